"""A replica's roles and elections, with the deviations that its `RaftProfile` names.

The rules are Figure 2 of Ongaro and Ousterhout, "In Search of an Understandable Consensus
Algorithm" (2014). As in etcd's library, `step` takes a message and `tick` the end of a timeout.
"""

from raftlab_model.calibrated.simulator import (
    detector,
    events,
    kinds,
    log,
    replication,
    safety,
    timers,
)
from raftlab_model.calibrated.simulator.chance import count_bits, draw
from raftlab_model.calibrated.simulator.disk import durable_at, persist
from raftlab_model.calibrated.simulator.network import connected_at, send
from raftlab_model.calibrated.simulator.state import (
    CANDIDATE,
    FOLLOWER,
    LEADER,
    NEVER,
    NONE,
    PRE_CANDIDATE,
    Event,
    Replica,
    World,
)


def reset(r: Replica, leader: int) -> None:
    r.role = LEADER if r.id == leader else FOLLOWER
    r.term = 1
    r.voted_for = r.leader = leader


def step(w: World, r: Replica, m: Event) -> None:
    asks_for_vote = m.kind == kinds.VOTE or m.kind == kinds.PRE_VOTE
    if m.term > r.term:
        if m.kind == kinds.PRE_VOTE and w.profile.grants_every_pre_vote:
            _answer_pre_vote(w, r, m, True)
            return
        if asks_for_vote and not m.forced and _in_lease(w, r, m.source):
            return
        # A pre-vote names the term that its sender would start, so it changes no one's term.
        if m.kind != kinds.PRE_VOTE and not (m.kind == kinds.PRE_VOTE_REPLY and m.granted):
            _become_follower(w, r, m.term)
    elif m.term < r.term:
        if w.profile.answers_stale_terms and (m.kind == kinds.APPEND or m.kind == kinds.PRE_VOTE):
            refusal = kinds.APPEND_REPLY if m.kind == kinds.APPEND else kinds.PRE_VOTE_REPLY
            send(w, r, refusal, m.source, durable_at(w, r)).round = 0
        return

    if m.kind == kinds.APPEND or m.kind == kinds.COMMIT:
        if r.role != FOLLOWER:
            _become_follower(w, r, r.term)
        r.leader = m.source
        r.detector.heard_leader_at = w.now
        timers.restart_timer(w, r, False)
        replication.handle_append(w, r, m)
    elif m.kind == kinds.APPEND_REPLY:
        if r.role == LEADER:
            replication.handle_append_reply(w, r, m)
    elif asks_for_vote:
        _handle_vote_request(w, r, m)
    elif m.kind == kinds.TIMEOUT_NOW:
        _become_candidate(w, r, True)
    elif r.role == (CANDIDATE if m.kind == kinds.VOTE_REPLY else PRE_CANDIDATE):
        _count_vote(w, r, m)


def tick(w: World, r: Replica) -> None:
    """The election timer has run out."""
    if r.role == LEADER:
        if not w.profile.check_quorum:
            return
        if count_bits(r.followers.active | 1 << r.id) >= w.group.majority:
            r.followers.active = 0
            timers.restart_timer(w, r, False)
            return
        _become_follower(w, r, r.term)
        if not w.profile.campaigns_on_step_down:
            return
    elif w.profile.detector_ms and r.role == FOLLOWER and detector.forbids_election(w, r):
        timers.restart_timer(w, r, False)
        return
    elif w.profile.waits_for_a_peer:
        connected = NEVER
        for peer in range(w.group.size):
            if peer != r.id:
                connected = min(connected, connected_at(w, r, peer))
        if connected > w.now:
            timers.arm_timer(w, r, connected)  # if all are down, the next to start arms it
            return
    if w.profile.pre_vote:
        set_role(w, r, PRE_CANDIDATE)
        timers.restart_timer(w, r, False)
        _ask_for_votes(w, r, kinds.PRE_VOTE, r.term + 1, w.now, False)
    else:
        _become_candidate(w, r, False)


def set_role(w: World, r: Replica, role: int) -> None:
    r.role = role
    if w.method.tracing:
        events.trace(w, kinds.ROLE, r)


def _become_follower(w: World, r: Replica, term: int) -> None:
    stepped_down, new_term = r.role != FOLLOWER, term > r.term
    if new_term:
        r.term = term
        r.voted_for = NONE
        persist(w, r)
    r.leader = NONE
    set_role(w, r, FOLLOWER)
    if (stepped_down and w.profile.step_down_resets_timer) or (
        new_term and w.profile.new_term_resets_timer
    ):
        timers.restart_timer(w, r, True)
    else:
        timers.arm_timer(w, r, timers.deadline(w, r))


def _become_candidate(w: World, r: Replica, forced: bool) -> None:
    r.term += 1
    r.voted_for = r.id
    set_role(w, r, CANDIDATE)
    timers.restart_timer(w, r, True)
    persist(w, r)
    _ask_for_votes(w, r, kinds.VOTE, r.term, durable_at(w, r) + draw(w, w.costs.request), forced)


def _ask_for_votes(w: World, r: Replica, kind: int, term: int, at: float, forced: bool) -> None:
    r.leader = NONE
    r.ballot.granted = 1 << r.id
    r.ballot.refused = 0
    for peer in range(w.group.size):
        if peer != r.id:
            request = send(w, r, kind, peer, at)
            request.term = term
            request.forced = forced


def _handle_vote_request(w: World, r: Replica, m: Event) -> None:
    free = r.voted_for == m.source or (r.voted_for == NONE and r.leader == NONE)
    grants = (free or m.term > r.term) and log.is_up_to_date(w, r, m.reign, m.index)
    if m.kind == kinds.PRE_VOTE:
        _answer_pre_vote(w, r, m, grants)
        return
    if grants:
        r.voted_for = m.source
        persist(w, r)
        timers.restart_timer(w, r, False)
    leaves_at = durable_at(w, r) + draw(w, w.costs.vote)
    send(w, r, kinds.VOTE_REPLY, m.source, leaves_at).granted = grants


def _answer_pre_vote(w: World, r: Replica, m: Event, grants: bool) -> None:
    # A pre-vote stores nothing and no calibration times it, so a write's cost stands in for it.
    reply = send(w, r, kinds.PRE_VOTE_REPLY, m.source, durable_at(w, r) + draw(w, w.costs.write))
    reply.term = m.term if grants else r.term
    reply.granted = grants


def _count_vote(w: World, r: Replica, m: Event) -> None:
    if not m.granted:
        r.ballot.refused |= 1 << m.source
        outvoted = count_bits(r.ballot.refused) > w.group.size - w.group.majority
        if outvoted and w.profile.gives_up_when_outvoted:
            _become_follower(w, r, r.term)
        return
    r.ballot.granted |= 1 << m.source
    if count_bits(r.ballot.granted) >= w.group.majority:
        if r.role == PRE_CANDIDATE:
            _become_candidate(w, r, False)
        else:
            _become_leader(w, r)


def _become_leader(w: World, r: Replica) -> None:
    r.leader = r.id
    r.writes.last_proposed = r.log.last_index
    replication.take_over(w, r)
    set_role(w, r, LEADER)
    safety.check_new_leader(w, r)
    log.begin_reign(w, r)
    timers.restart_timer(w, r, True)
    timers.restart_heartbeat(w, r)


def _in_lease(w: World, r: Replica, candidate: int) -> bool:
    if not w.profile.leader_lease:
        return False
    if r.role == LEADER:
        return True
    follows = r.leader != NONE or (w.profile.lease_after_any_reset and r.role == FOLLOWER)
    if w.profile.checks_periodically:  # it knows its leader until its own check fails
        return follows and candidate != r.leader
    return follows and w.now + timers.ROUNDING < r.timers.started_at + w.group.election_min
