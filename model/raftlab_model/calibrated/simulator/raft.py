"""One replica's part in RAFT: Figure 2 of the paper, and the deviations in its `RaftProfile`.

As in etcd's library, `step` takes a message and `tick` the end of a timeout. A heartbeat is an
append without entries.
"""

from raftlab_model.calibrated.simulator import log, safety, timers
from raftlab_model.calibrated.simulator.chance import count_bits, draw
from raftlab_model.calibrated.simulator.disk import durable_at, persist
from raftlab_model.calibrated.simulator.events import post, trace
from raftlab_model.calibrated.simulator.network import connected_at, send
from raftlab_model.calibrated.simulator.state import (
    APPEND,
    APPEND_REPLY,
    CANDIDATE,
    COMMIT,
    FOLLOWER,
    LEADER,
    NEVER,
    NOBODY,
    PRE_CANDIDATE,
    PRE_VOTE,
    PRE_VOTE_REPLY,
    ROLE,
    SYNCED,
    TIMEOUT_NOW,
    VOTE,
    VOTE_REPLY,
    Event,
    Replica,
    World,
)

_DETECTOR_PATIENCE = 18  # timeouts, after which OpenDaylight stands whatever its detector says


def step(w: World, r: Replica, m: Event) -> None:
    asks_for_vote = m.kind == VOTE or m.kind == PRE_VOTE
    if m.term > r.term:
        if m.kind == PRE_VOTE and w.profile.grants_every_pre_vote:
            _answer_pre_vote(w, r, m, True)
            return
        if asks_for_vote and not m.granted and _in_lease(w, r):
            return
        # A pre-vote names the term that its sender would start, so it changes no one's term.
        if m.kind != PRE_VOTE and not (m.kind == PRE_VOTE_REPLY and m.granted):
            become_follower(w, r, m.term)
    elif m.term < r.term:
        if w.profile.answers_stale_terms and (m.kind == APPEND or m.kind == PRE_VOTE):
            reply = APPEND_REPLY if m.kind == APPEND else PRE_VOTE_REPLY
            send(w, r, reply, m.source, durable_at(w, r)).granted = False
        return

    if m.kind == APPEND or m.kind == COMMIT:
        _handle_append(w, r, m)
    elif m.kind == APPEND_REPLY:
        if r.role == LEADER:
            _handle_append_reply(w, r, m)
    elif asks_for_vote:
        _handle_vote_request(w, r, m)
    elif m.kind == TIMEOUT_NOW:
        _become_candidate(w, r, True)
    elif r.role == (CANDIDATE if m.kind == VOTE_REPLY else PRE_CANDIDATE):
        _count_vote(w, r, m)


def tick(w: World, r: Replica) -> None:
    """The election timer has run out."""
    if r.role == LEADER:
        if not w.profile.check_quorum:
            return
        if count_bits(r.granted | 1 << r.id) >= w.majority:
            r.granted = 0
            timers.restart_timer(w, r, False)
            return
        become_follower(w, r, r.term)
        if not w.profile.campaigns_on_step_down:
            return
    elif w.profile.detector_ms and r.role == FOLLOWER and _detector_objects(w, r):
        timers.restart_timer(w, r, False)
        return
    elif w.profile.waits_for_a_peer:
        connected = NEVER
        for peer in range(w.size):
            if peer != r.id:
                connected = min(connected, connected_at(w, r, peer))
        if connected > w.now:
            timers.arm_timer(w, r, connected)  # if all are down, the next to start arms it
            return
    if w.profile.pre_vote:
        _become_pre_candidate(w, r)
    else:
        _become_candidate(w, r, False)


def set_role(w: World, r: Replica, role: int) -> None:
    r.role = role
    if w.tracing:
        row = trace(w, ROLE, r.id, role, r.term)
        row.index = r.last_index
        row.reign = r.reign


def become_follower(w: World, r: Replica, term: int) -> None:
    stepped_down, new_term = r.role != FOLLOWER, term > r.term
    if new_term:
        r.term = term
        r.voted_for = NOBODY
        persist(w, r)
    r.leader = NOBODY
    set_role(w, r, FOLLOWER)
    if (stepped_down and w.profile.step_down_resets_timer) or (
        new_term and w.profile.new_term_resets_timer
    ):
        timers.restart_timer(w, r, True)
    else:
        timers.arm_timer(w, r, timers.deadline(w, r))


def _become_pre_candidate(w: World, r: Replica) -> None:
    set_role(w, r, PRE_CANDIDATE)
    timers.restart_timer(w, r, False)
    _ask_for_votes(w, r, PRE_VOTE, r.term + 1, w.now, False)


def _become_candidate(w: World, r: Replica, handed_over: bool) -> None:
    r.term += 1
    r.voted_for = r.id
    set_role(w, r, CANDIDATE)
    timers.restart_timer(w, r, True)
    persist(w, r)
    _ask_for_votes(w, r, VOTE, r.term, durable_at(w, r) + draw(w, w.request_cost), handed_over)


def _ask_for_votes(w: World, r: Replica, kind: int, term: int, at: float, forced: bool) -> None:
    r.leader = NOBODY
    r.granted = 1 << r.id
    r.refused = 0
    for peer in range(w.size):
        if peer != r.id:
            request = send(w, r, kind, peer, at)
            request.term = term
            request.granted = forced  # by the old leader, so its lease does not count


def _handle_vote_request(w: World, r: Replica, m: Event) -> None:
    free = r.voted_for == m.source or (r.voted_for == NOBODY and r.leader == NOBODY)
    grants = (free or m.term > r.term) and log.is_up_to_date(w, r, m.reign, m.index)
    if m.kind == PRE_VOTE:
        _answer_pre_vote(w, r, m, grants)
        return
    if grants:
        r.voted_for = m.source
        persist(w, r)
        timers.restart_timer(w, r, False)
    send(w, r, VOTE_REPLY, m.source, durable_at(w, r) + draw(w, w.vote_cost)).granted = grants


def _answer_pre_vote(w: World, r: Replica, m: Event, grants: bool) -> None:
    # Nothing is stored for a pre-vote, and calibrations do not time it apart from a write.
    reply = send(w, r, PRE_VOTE_REPLY, m.source, durable_at(w, r) + draw(w, w.write_cost))
    reply.term = m.term if grants else r.term
    reply.granted = grants


def _count_vote(w: World, r: Replica, m: Event) -> None:
    if not m.granted:
        r.refused |= 1 << m.source
        if w.profile.gives_up_when_outvoted and count_bits(r.refused) > w.size - w.majority:
            become_follower(w, r, r.term)
        return
    r.granted |= 1 << m.source
    if count_bits(r.granted) >= w.majority:
        if r.role == PRE_CANDIDATE:
            _become_candidate(w, r, False)
        else:
            _become_leader(w, r)


def _become_leader(w: World, r: Replica) -> None:
    r.leader = r.id
    r.granted = r.probed = 0
    r.probing = (1 << w.size) - 1 if w.profile.probes_followers else 0
    r.sent_up_to = r.last_write = r.last_index
    for peer in range(w.size):
        r.match[peer] = 0
        r.next[peer] = r.last_index + 1
    set_role(w, r, LEADER)
    safety.check_new_leader(w, r)
    log.begin_reign(w, r)
    timers.restart_timer(w, r, True)
    timers.restart_heartbeat(w, r)


def _in_lease(w: World, r: Replica) -> bool:
    if not w.profile.leader_lease:
        return False
    if r.role == LEADER:
        return True
    follows = r.leader != NOBODY or (w.profile.lease_after_any_reset and r.role == FOLLOWER)
    return follows and w.now + timers.ROUNDING < r.timer_from + w.election_min


def _detector_objects(w: World, r: Replica) -> bool:
    """Whether the leader still seems to be reachable, or no one does."""
    patient = w.now - r.heard_at < _DETECTOR_PATIENCE * w.election_min
    if r.leader != NOBODY and w.now < r.suspects_at[r.leader] and patient:
        return True
    for peer in range(w.size):  # noqa: SIM110 - numba has no generator expressions
        if peer != r.id and w.now < r.suspects_at[peer]:
            return False
    return True


def replicate(w: World, r: Replica) -> None:
    """Sync and send the entries that the leader has taken since it last did, as one batch."""
    r.sent_up_to = r.last_index
    persist(w, r)
    if w.profile.sync_blocks or r.synced_at <= w.now:
        r.match[r.id] = r.last_index
    else:
        synced = post(w, SYNCED, r.id, r.synced_at)
        synced.term = r.term
        synced.index = r.last_index
    for peer in range(w.size):
        if peer != r.id and not r.probed >> peer & 1:
            _send_append(w, r, APPEND, peer)
    if w.profile.writes_postpone_heartbeats:
        timers.restart_heartbeat(w, r)


def send_heartbeats(w: World, r: Replica) -> None:
    if not w.profile.heartbeats_only_when_idle or w.now - r.answered_at >= w.heartbeat:
        for peer in range(w.size):
            if peer != r.id:
                probed = r.probed >> peer & 1
                heartbeat = _send_append(w, r, APPEND, peer)
                if probed:  # further entries wait for the answer to the probe
                    heartbeat.index = heartbeat.previous
    timers.restart_heartbeat(w, r)


def _send_append(w: World, r: Replica, kind: int, peer: int) -> Event:
    append = send(w, r, kind, peer, w.now)
    append.previous = r.next[peer] - 1
    append.commit = r.commit
    if kind == COMMIT:
        append.index = append.previous
    elif r.probing >> peer & 1:
        r.probed |= 1 << peer
    else:
        r.next[peer] = r.last_index + 1
    return append


def _handle_append(w: World, r: Replica, m: Event) -> None:
    if r.role != FOLLOWER:
        become_follower(w, r, r.term)
    r.leader = m.source
    r.heard_at = w.now
    timers.restart_timer(w, r, False)
    shared = log.common_length(w, r, m.reign, m.index)
    matches = shared >= m.previous
    if matches:
        if shared < m.index:
            log.replace_log(w, r, m.reign, m.index, shared)
            shared = m.index
            persist(w, r)
        r.commit = max(r.commit, min(m.commit, shared))
    if m.kind == APPEND:
        reply = send(w, r, APPEND_REPLY, m.source, durable_at(w, r))
        reply.index = shared
        reply.granted = matches


def _handle_append_reply(w: World, r: Replica, m: Event) -> None:
    peer, bit = m.source, 1 << m.source
    r.granted |= bit
    r.answered_at = w.now
    if not m.granted:
        r.match[peer] = min(r.match[peer], m.index)  # less only if a power cut took entries
        r.next[peer] = m.index + 1
        _send_append(w, r, APPEND, peer)
        return
    r.match[peer] = max(r.match[peer], m.index)
    if r.probing & bit:
        r.probing &= ~bit
        r.probed &= ~bit
        r.next[peer] = m.index + 1
        if m.index < r.sent_up_to:
            _send_append(w, r, APPEND, peer)
    if m.index > r.commit:
        advance_commit(w, r)


def advance_commit(w: World, r: Replica) -> None:
    """Commit the last entry of the leader's own term that a majority has, and tell the others."""
    commit = max(r.commit, w.reigns[r.reign].first - 1)
    before = commit
    while True:
        ahead, least = 0, r.last_index
        for peer in range(w.size):
            if r.match[peer] > commit:
                ahead += 1
                least = min(least, r.match[peer])
        if ahead < w.majority:
            break
        commit = least
    if commit > before:
        r.commit = commit
        for peer in range(w.size):
            if peer != r.id and not r.probing >> peer & 1:
                _send_append(w, r, COMMIT, peer)
        if w.profile.writes_postpone_heartbeats:
            timers.restart_heartbeat(w, r)
