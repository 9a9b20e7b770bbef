"""Events that wait: in the inbox of a replica that is busy, or on a link that is cut.

A backlog is handled in one go when the wait ends. So a long one is kept short by merging what later
messages repeat, and nothing that would have an effect is ever dropped.
"""

from raftlab_model.calibrated.simulator import events, kinds
from raftlab_model.calibrated.simulator.state import NONE, Backlog, Event, World


def add(w: World, backlog: Backlog, event: Event, merge_every: int) -> None:
    _append(w, backlog, event)
    if backlog.size >= merge_every and backlog.size % merge_every == 0:
        _merge(w, backlog)


def take(w: World, backlog: Backlog) -> Event:
    oldest = w.queue.events[backlog.first]
    backlog.first = oldest.next
    backlog.size -= 1
    return oldest


def _append(w: World, backlog: Backlog, event: Event) -> None:
    if backlog.size:
        w.queue.events[backlog.last].next = event.slot
    else:
        backlog.first = event.slot
    backlog.last = event.slot
    backlog.size += 1


def _merge(w: World, backlog: Backlog) -> None:
    _cancel_repeated(w, backlog)
    for _ in range(backlog.size):
        event = take(w, backlog)
        if event.kind == kinds.CANCELLED:
            events.release(w, event)
        else:
            _append(w, backlog, event)


def _cancel_repeated(w: World, backlog: Backlog) -> None:
    for place in range(w.group.size * kinds.FORWARD):
        w.last_of_its_kind[place] = NONE
    slot = backlog.first
    for _ in range(backlog.size):
        event = w.queue.events[slot]
        slot = event.next
        if event.kind == kinds.FORWARD or event.kind == kinds.REQUEST:
            if event.attempt != w.clients[event.client].attempt:  # its receiver would ignore it
                event.kind = kinds.CANCELLED
        elif event.kind < kinds.FORWARD:
            kind = kinds.APPEND if event.kind == kinds.COMMIT else event.kind
            place = event.source * kinds.FORWARD + kind
            earlier = w.last_of_its_kind[place]
            if earlier != NONE and _absorb(event, w.queue.events[earlier]):
                w.queue.events[earlier].kind = kinds.CANCELLED
            w.last_of_its_kind[place] = event.slot


def _absorb(later: Event, earlier: Event) -> bool:
    """Make `later` say all that `earlier` does, if one message can. Both have the same sender."""
    if later.kind == kinds.APPEND or later.kind == kinds.COMMIT:
        if later.term != earlier.term or not earlier.previous <= later.previous <= earlier.index:
            return False
        later.previous = earlier.previous
        later.index = max(later.index, earlier.index)
        if earlier.kind == kinds.APPEND:
            later.kind = kinds.APPEND
        return True
    alike = later.granted == earlier.granted and later.matched == earlier.matched
    if later.term != earlier.term or not alike or later.forced != earlier.forced:
        return later.term > earlier.term
    if later.matched:
        later.index = max(later.index, earlier.index)
    return True
