"""The event queue: a binary heap. Events at the same time come in the order of their posting."""

from raftlab_model.calibrated.simulator.state import (
    EVENTS_FULL,
    MAX_EVENTS,
    NONE,
    TRACE_FULL,
    Event,
    Queue,
    Replica,
    TraceRow,
    World,
)


def reset(w: World) -> None:
    w.queue.size = w.queue.posted = w.queue.slots_used = 0
    w.queue.free_slot = NONE


def new_event(w: World, kind: int, target: int) -> Event:
    slot = w.queue.free_slot
    if slot != NONE:
        w.queue.free_slot = w.queue.events[slot].next
    elif w.queue.slots_used < MAX_EVENTS - 1:
        slot = w.queue.slots_used
        w.queue.slots_used += 1
    else:
        slot = MAX_EVENTS - 1  # a spare, so that the caller can finish before the loop stops
        w.output.full = EVENTS_FULL
    event = w.queue.events[slot]
    event.slot = slot
    event.kind = kind
    event.target = target
    return event


def release(w: World, event: Event) -> None:
    event.next = w.queue.free_slot
    w.queue.free_slot = event.slot


def schedule(w: World, event: Event, at: float) -> None:
    if w.output.full:
        return
    w.queue.posted += 1
    hole = w.queue.size
    w.queue.size += 1
    while hole and w.queue.at[(hole - 1) >> 1] > at:
        parent = (hole - 1) >> 1
        w.queue.at[hole] = w.queue.at[parent]
        w.queue.order[hole] = w.queue.order[parent]
        hole = parent
    w.queue.at[hole] = at
    w.queue.order[hole] = w.queue.posted * MAX_EVENTS + event.slot


def post(w: World, kind: int, target: int, at: float) -> Event:
    event = new_event(w, kind, target)
    schedule(w, event, at)
    return event


def queued_event(w: World, place: int) -> Event:
    return w.queue.events[w.queue.order[place] & (MAX_EVENTS - 1)]


def pop(w: World) -> Event:
    queue, first = w.queue, queued_event(w, 0)
    w.output.events_done += 1
    queue.size -= 1
    last, hole = queue.size, 0
    while 2 * hole + 1 < last:
        child = 2 * hole + 1
        child += _is_before(queue, child + 1, child)
        if not _is_before(queue, child, last):
            break
        queue.at[hole] = queue.at[child]
        queue.order[hole] = queue.order[child]
        hole = child
    queue.at[hole] = queue.at[last]
    queue.order[hole] = queue.order[last]
    return first


def _is_before(queue: Queue, one: int, other: int) -> bool:
    # Bitwise operators, because a processor cannot predict these branches.
    at, other_at = queue.at[one], queue.at[other]
    return (at < other_at) | ((at == other_at) & (queue.order[one] < queue.order[other]))


def trace(w: World, kind: int, r: Replica) -> TraceRow:
    """Add a row with r's state to the trace, for the caller to complete."""
    row = w.output.trace[w.output.traced]
    if w.output.traced < MAX_EVENTS - 1:
        w.output.traced += 1
    else:
        w.output.full = TRACE_FULL
    row.at, row.kind, row.replica = w.now, kind, r.id
    row.role, row.term, row.fault = r.role, r.term, r.process.fault
    row.last_index, row.reign, row.synced_at = r.log.last_index, r.log.reign, r.disk.synced_at
    return row
