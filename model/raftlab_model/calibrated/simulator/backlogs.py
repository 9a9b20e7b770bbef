"""Events that wait: in the inbox of a replica that is busy, or on a link that is cut.

A backlog is handled in one go when the wait ends. So a long one is kept short by merging what later
messages repeat, and nothing that would have an effect is ever dropped.
"""

from raftlab_model.calibrated.simulator.events import release
from raftlab_model.calibrated.simulator.state import (
    APPEND,
    APPEND_REPLY,
    CANCELLED,
    COMMIT,
    FORWARD,
    NOBODY,
    REQUEST,
    Backlog,
    Event,
    World,
)


def add(w: World, backlog: Backlog, event: Event, merge_every: int) -> None:
    _append(w, backlog, event)
    if backlog.size >= merge_every and backlog.size % merge_every == 0:
        _merge(w, backlog)


def take(w: World, backlog: Backlog) -> Event:
    oldest = w.events[backlog.first]
    backlog.first = oldest.next
    backlog.size -= 1
    return oldest


def _append(w: World, backlog: Backlog, event: Event) -> None:
    if backlog.size:
        w.events[backlog.last].next = event.slot
    else:
        backlog.first = event.slot
    backlog.last = event.slot
    backlog.size += 1


def _merge(w: World, backlog: Backlog) -> None:
    _cancel_repeated(w, backlog)
    for _ in range(backlog.size):
        event = take(w, backlog)
        if event.kind == CANCELLED:
            release(w, event)
        else:
            _append(w, backlog, event)


def _cancel_repeated(w: World, backlog: Backlog) -> None:
    for place in range(w.size * FORWARD):
        w.last_of_its_kind[place] = NOBODY
    slot = backlog.first
    for _ in range(backlog.size):
        event = w.events[slot]
        slot = event.next
        if event.kind == FORWARD or event.kind == REQUEST:
            if event.attempt != w.clients[event.client].attempt:  # its receiver would ignore it
                event.kind = CANCELLED
        elif event.kind < FORWARD:
            place = event.source * FORWARD + (APPEND if event.kind == COMMIT else event.kind)
            earlier = w.last_of_its_kind[place]
            if earlier != NOBODY and _absorb(event, w.events[earlier]):
                w.events[earlier].kind = CANCELLED
            w.last_of_its_kind[place] = event.slot


def _absorb(later: Event, earlier: Event) -> bool:
    """Make `later` say all that `earlier` does, if one message can. Both have the same sender."""
    if later.kind == APPEND or later.kind == COMMIT:
        if later.term != earlier.term or not earlier.previous <= later.previous <= earlier.index:
            return False
        later.previous = earlier.previous
        later.index = max(later.index, earlier.index)
        if earlier.kind == APPEND:
            later.kind = APPEND
        return True
    if later.term != earlier.term or later.granted != earlier.granted:
        return later.term > earlier.term
    if later.kind == APPEND_REPLY and later.granted:
        later.index = max(later.index, earlier.index)
    return True
