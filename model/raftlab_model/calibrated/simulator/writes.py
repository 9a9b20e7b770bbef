"""What a replica does with a client's write: hold it, forward it, propose it and answer it."""

from raftlab_model.calibrated.simulator import log, safety
from raftlab_model.calibrated.simulator.clients import FORWARDED, HELD, PROPOSED, answer
from raftlab_model.calibrated.simulator.disk import apply_entries
from raftlab_model.calibrated.simulator.network import send
from raftlab_model.calibrated.simulator.state import (
    FORWARD,
    LEADER,
    NOBODY,
    REQUEST,
    Client,
    Event,
    Replica,
    World,
)


def receive(w: World, r: Replica, event: Event) -> None:
    """A client's request, or a write that a follower forwarded."""
    c = w.clients[event.client]
    if event.attempt != c.attempt:
        return
    if event.kind == REQUEST:
        r.waiting += 1
        _route(w, r, c)
    elif r.role == LEADER and _is_taking_writes(w, r):
        _propose(w, r, c)
    elif r.role == LEADER:
        c.state = HELD  # its follower forwards it again on hearing of the next commit
    elif not w.profile.drops_forwarded_writes:
        answer(w, w.replicas[c.replica], c, False, w.now + r.delay_to[c.replica])


def serve(w: World, r: Replica, leader_changed: bool) -> None:
    """After r has handled events: answer what has committed, and pass on what it can now."""
    advanced = r.commit > r.answered_up_to
    if not advanced and not leader_changed:
        return
    r.answered_up_to = r.commit
    applied_at = apply_entries(w, r) if advanced else w.now
    if not r.waiting:
        return
    r.waiting = 0
    held = NOBODY
    own = w.writers + 1 + r.id
    for number in range(w.writers + 2):
        c = w.clients[number if number <= w.writers else own]
        if c.replica != r.id or not HELD <= c.state <= PROPOSED:
            continue
        if c.state == PROPOSED and c.index <= r.commit and log.has_entry(w, r, c.reign, c.index):
            _acknowledge(w, r, c, applied_at)
            continue
        overwritten = c.state == PROPOSED and c.index <= r.commit
        orphaned = leader_changed and c.state != HELD and not log.has_entry(w, r, c.reign, c.index)
        if (overwritten or orphaned) and not w.profile.drops_forwarded_writes:
            answer(w, r, c, False, w.now)
            continue
        r.waiting += 1
        if c.state == HELD and not w.profile.one_write_at_a_time:
            _route(w, r, c)
        elif c.state == HELD and (held == NOBODY or c.attempt_at < w.clients[held].attempt_at):
            held = c.id
    if held != NOBODY:
        _route(w, r, w.clients[held])
        if w.clients[held].state > PROPOSED:
            r.answered_up_to = 0  # it took no entry, so the next one need not wait for a commit


def _acknowledge(w: World, r: Replica, c: Client, at: float) -> None:
    safety.check_acknowledged(w, r, c)
    answer(w, r, c, True, at)


def _route(w: World, r: Replica, c: Client) -> None:
    c.state = HELD
    if not r.serves and c.id <= w.writers:
        return
    if r.role == LEADER:
        if _is_taking_writes(w, r):
            _propose(w, r, c)
    elif r.leader != NOBODY:
        c.state = FORWARDED
        c.index = r.last_index + 1
        c.reign = NOBODY
        forward = send(w, r, FORWARD, r.leader, w.now + w.forward_cost)
        forward.client = c.id
        forward.attempt = c.attempt
    elif not w.profile.holds_writes and c.id <= w.writers:
        answer(w, r, c, False, w.now)


def _is_taking_writes(w: World, leader: Replica) -> bool:
    return not w.profile.one_write_at_a_time or leader.commit >= leader.last_write


def _propose(w: World, r: Replica, c: Client) -> None:
    repeated = 0 < c.index <= r.commit and log.has_entry(w, r, c.reign, c.index)
    if repeated and w.profile.detects_repeated_writes and c.replica == r.id:
        _acknowledge(w, r, c, w.now)
        return
    r.last_index += 1
    c.state = PROPOSED
    c.index = r.last_write = r.last_index
    c.reign = r.reign
