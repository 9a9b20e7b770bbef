"""The event queue: a binary heap. Events at the same time come in the order of their posting."""

from raftlab_model.calibrated.simulator.state import (
    EVENTS_FULL,
    MAX_EVENTS,
    NOBODY,
    TRACE_FULL,
    Event,
    World,
)


def clear(w: World) -> None:
    w.queued = w.posted = w.slots_used = 0
    w.free_slot = NOBODY


def new_event(w: World, kind: int, target: int) -> Event:
    slot = w.free_slot
    if slot != NOBODY:
        w.free_slot = w.events[slot].next
    elif w.slots_used < MAX_EVENTS - 1:
        slot = w.slots_used
        w.slots_used += 1
    else:
        slot = MAX_EVENTS - 1  # a spare, so that the caller can finish before the loop stops
        w.full = EVENTS_FULL
    event = w.events[slot]
    event.slot = slot
    event.kind = kind
    event.target = target
    return event


def release(w: World, event: Event) -> None:
    event.next = w.free_slot
    w.free_slot = event.slot


def schedule(w: World, event: Event, at: float) -> None:
    if w.full:
        return
    event.at = at
    w.posted += 1
    hole = w.queued
    w.queued += 1
    while hole and w.queue_at[(hole - 1) >> 1] > at:
        parent = (hole - 1) >> 1
        w.queue_at[hole] = w.queue_at[parent]
        w.queue_order[hole] = w.queue_order[parent]
        hole = parent
    w.queue_at[hole] = at
    w.queue_order[hole] = w.posted * MAX_EVENTS + event.slot


def post(w: World, kind: int, target: int, at: float) -> Event:
    event = new_event(w, kind, target)
    schedule(w, event, at)
    return event


def queued_event(w: World, place: int) -> Event:
    return w.events[w.queue_order[place] & (MAX_EVENTS - 1)]


def pop(w: World) -> Event:
    first = queued_event(w, 0)
    w.queued -= 1
    last, hole = w.queued, 0
    while 2 * hole + 1 < last:
        child = 2 * hole + 1
        child += _is_before(w, child + 1, child)
        if not _is_before(w, child, last):
            break
        w.queue_at[hole] = w.queue_at[child]
        w.queue_order[hole] = w.queue_order[child]
        hole = child
    w.queue_at[hole] = w.queue_at[last]
    w.queue_order[hole] = w.queue_order[last]
    return first


def _is_before(w: World, one: int, other: int) -> bool:
    at, other_at = w.queue_at[one], w.queue_at[other]
    return (at < other_at) | ((at == other_at) & (w.queue_order[one] < w.queue_order[other]))


def trace(w: World, kind: int, source: int, target: int, term: int) -> Event:
    """Add a row to the trace, for the caller to complete."""
    row = w.trace[w.traced]
    if w.traced < MAX_EVENTS - 1:
        w.traced += 1
    else:
        w.full = TRACE_FULL
    row.at = w.now
    row.kind = kind
    row.source = source
    row.target = target
    row.term = term
    return row
