"""What a replica does with a client's write: hold it, forward it, propose it and answer it."""

from raftlab_model.calibrated.simulator import kinds, log, safety
from raftlab_model.calibrated.simulator.clients import (
    ANNOUNCER,
    FORWARDED,
    HELD,
    PROPOSED,
    announcer,
    answer,
)
from raftlab_model.calibrated.simulator.disk import apply_entries
from raftlab_model.calibrated.simulator.network import send
from raftlab_model.calibrated.simulator.settings import WRITES
from raftlab_model.calibrated.simulator.state import LEADER, NONE, Client, Event, Replica, World


def reset(r: Replica) -> None:
    r.writes.serves = True
    r.writes.may_have_some = r.writes.look_again = False
    r.writes.answered_up_to = r.writes.last_proposed = r.log.last_index


def receive(w: World, r: Replica, event: Event) -> None:
    """A client's request, or a write that a follower forwarded."""
    c = w.clients[event.client]
    if event.attempt != c.attempt:
        return
    if event.kind == kinds.REQUEST:
        r.writes.may_have_some = True
        _route(w, r, c)
    elif r.role == LEADER and _is_taking_writes(w, r):
        _propose(w, r, c)
    elif r.role == LEADER:
        c.state = HELD  # its follower forwards it again on hearing of the next commit
    elif not w.profile.drops_forwarded_writes:
        answer(w, w.replicas[c.replica], c, False, w.now + r.delays.to_peer[c.replica])


def serve(w: World, r: Replica, leader_changed: bool) -> None:
    """After r has handled events: answer what has committed, and pass on what it can now."""
    advanced = r.log.commit > r.writes.answered_up_to or r.writes.look_again
    if not advanced and not leader_changed:
        return
    r.writes.answered_up_to = r.log.commit
    r.writes.look_again = False
    applied_at = apply_entries(w, r) if advanced else w.now
    if not r.writes.may_have_some:
        return
    r.writes.may_have_some = False
    held = NONE
    for number in range(w.workload.clients + 2):
        c = w.clients[number] if number <= w.workload.clients else announcer(w, r)
        if c.replica != r.id or c.stream != WRITES or not HELD <= c.state <= PROPOSED:
            continue
        decided = c.state == PROPOSED and c.index <= r.log.commit
        if decided and log.has_entry(w, r, c.reign, c.index):
            _acknowledge(w, r, c, applied_at)
            continue
        orphaned = leader_changed and c.state != HELD and not log.has_entry(w, r, c.reign, c.index)
        if (decided or orphaned) and not w.profile.drops_forwarded_writes:
            answer(w, r, c, False, w.now)
            continue
        r.writes.may_have_some = True
        if c.state == HELD and not w.profile.one_write_at_a_time:
            _route(w, r, c)
        elif c.state == HELD and (held == NONE or c.attempt_at < w.clients[held].attempt_at):
            held = c.id
    if held != NONE:
        _route(w, r, w.clients[held])
        # A write that is answered at once makes no entry, so no commit will call up the next one.
        r.writes.look_again = w.clients[held].state > PROPOSED


def _acknowledge(w: World, r: Replica, c: Client, at: float) -> None:
    safety.check_acknowledged(w, r, c)
    answer(w, r, c, True, at)


def _route(w: World, r: Replica, c: Client) -> None:
    c.state = HELD
    if not r.writes.serves and c.purpose != ANNOUNCER:
        return
    if r.role == LEADER:
        if _is_taking_writes(w, r):
            _propose(w, r, c)
    elif r.leader != NONE:
        c.state = FORWARDED
        c.reign = NONE
        forward = send(w, r, kinds.FORWARD, r.leader, w.now + w.costs.forward)
        forward.client = c.id
        forward.attempt = c.attempt
    elif not w.profile.holds_writes and c.purpose != ANNOUNCER:
        answer(w, r, c, False, w.now)


def _is_taking_writes(w: World, leader: Replica) -> bool:
    return not w.profile.one_write_at_a_time or leader.log.commit >= leader.writes.last_proposed


def _propose(w: World, r: Replica, c: Client) -> None:
    repeated = c.index <= r.log.commit and log.has_entry(w, r, c.reign, c.index)
    if repeated and w.profile.detects_repeated_writes and c.replica == r.id:
        _acknowledge(w, r, c, w.now)
        return
    r.log.last_index += 1
    c.state = PROPOSED
    c.index = r.writes.last_proposed = r.log.last_index
    c.reign = r.log.reign
