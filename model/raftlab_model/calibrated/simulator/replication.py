"""Appends, their replies, and the commit index. A heartbeat is an append without entries."""

from raftlab_model.calibrated.simulator import events, kinds, log, timers
from raftlab_model.calibrated.simulator.disk import durable_at, persist
from raftlab_model.calibrated.simulator.network import send
from raftlab_model.calibrated.simulator.state import LEADER, LONG_AGO, Event, Replica, World


def reset(w: World, r: Replica) -> None:
    """At rest, every follower has the whole log and has just replied."""
    followers = r.followers
    followers.sent_up_to = r.log.last_index
    followers.probing = followers.probed = 0
    followers.active = (1 << w.group.size) - 1
    followers.replied_at = LONG_AGO
    for peer in range(w.group.size):
        followers.match[peer] = r.log.last_index
        followers.next[peer] = r.log.last_index + 1


def take_over(w: World, r: Replica) -> None:
    """A new leader knows nothing of its followers' logs."""
    followers = r.followers
    followers.sent_up_to = r.log.last_index
    followers.active = followers.probed = r.reads.askers = 0
    followers.probing = (1 << w.group.size) - 1 if w.profile.probes_followers else 0
    for peer in range(w.group.size):
        followers.match[peer] = 0
        followers.next[peer] = r.log.last_index + 1


def replicate(w: World, r: Replica) -> None:
    """Sync and send the entries that the leader has taken since it last did, as one batch."""
    r.followers.sent_up_to = r.log.last_index
    persist(w, r)
    if w.profile.sync_blocks or r.disk.synced_at <= w.now:
        r.followers.match[r.id] = r.log.last_index
    else:
        synced = events.post(w, kinds.SYNCED, r.id, r.disk.synced_at)
        synced.term = r.term
        synced.index = r.log.last_index
    for peer in range(w.group.size):
        if peer != r.id and not r.followers.probed >> peer & 1:
            _send_append(w, r, kinds.APPEND, peer)
    if w.profile.writes_postpone_heartbeats:
        timers.restart_heartbeat(w, r)


def send_heartbeats(w: World, r: Replica) -> None:
    idle = w.now - r.followers.replied_at >= w.group.heartbeat
    if idle or not w.profile.heartbeats_only_when_idle:
        broadcast_heartbeat(w, r)
    timers.restart_heartbeat(w, r)


def broadcast_heartbeat(w: World, r: Replica) -> None:
    for peer in range(w.group.size):
        if peer != r.id:
            probed = r.followers.probed >> peer & 1
            heartbeat = _send_append(w, r, kinds.APPEND, peer)
            if probed:  # further entries wait for the answer to the probe
                heartbeat.index = heartbeat.previous


def _send_append(w: World, r: Replica, kind: int, peer: int) -> Event:
    append = send(w, r, kind, peer, w.now)
    append.previous = r.followers.next[peer] - 1
    append.commit = r.log.commit
    append.round = r.followers.round
    if kind == kinds.COMMIT:
        append.index = append.previous
    elif r.followers.probing >> peer & 1:
        r.followers.probed |= 1 << peer
    else:
        r.followers.next[peer] = r.log.last_index + 1
    return append


def handle_append(w: World, r: Replica, m: Event) -> None:
    shared = log.common_length(w, r, m.reign, m.index)
    matched = shared >= m.previous
    if matched:
        if shared < m.index:
            log.replace_log(w, r, m.reign, m.index, shared)
            shared = m.index
            persist(w, r)
        r.log.commit = max(r.log.commit, min(m.commit, shared))
    if m.kind == kinds.APPEND:
        reply = send(w, r, kinds.APPEND_REPLY, m.source, durable_at(w, r))
        reply.index = shared
        reply.matched = matched
        reply.round = m.round


def handle_append_reply(w: World, r: Replica, m: Event) -> None:
    followers, peer, bit = r.followers, m.source, 1 << m.source
    followers.active |= bit
    followers.replied_at = w.now
    followers.answered_round[peer] = max(followers.answered_round[peer], m.round)
    if not m.matched:
        # The match falls only if a power cut took entries from the follower.
        followers.match[peer] = min(followers.match[peer], m.index)
        followers.next[peer] = m.index + 1
        _send_append(w, r, kinds.APPEND, peer)
        return
    followers.match[peer] = max(followers.match[peer], m.index)
    if followers.probing & bit:
        followers.probing &= ~bit
        followers.probed &= ~bit
        followers.next[peer] = m.index + 1
        if m.index < followers.sent_up_to:
            _send_append(w, r, kinds.APPEND, peer)
    if m.index > r.log.commit:
        _advance_commit(w, r)


def handle_own_sync(w: World, r: Replica, synced: Event) -> None:
    """A leader counts toward the majority only with what is on its disk."""
    if r.role == LEADER and synced.term == r.term:
        r.followers.match[r.id] = synced.index
        _advance_commit(w, r)


def _advance_commit(w: World, r: Replica) -> None:
    """Commit the last entry of the leader's own term that a majority has, and tell the others."""
    commit = before = max(r.log.commit, w.reigns[r.log.reign].first - 1)
    while True:
        ahead, least = 0, r.log.last_index
        for peer in range(w.group.size):
            match = r.followers.match[peer]
            if match > commit:
                ahead += 1
                least = min(least, match)
        if ahead < w.group.majority:
            break
        commit = least
    if commit > before:
        r.log.commit = commit
        for peer in range(w.group.size):
            if peer != r.id and not r.followers.probing >> peer & 1:
                _send_append(w, r, kinds.COMMIT, peer)
        if w.profile.writes_postpone_heartbeats:
            timers.restart_heartbeat(w, r)
