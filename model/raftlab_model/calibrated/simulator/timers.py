"""A replica's election and heartbeat timers.

Each append restarts a timer. To spare the queue, that only moves the deadline: the pending event
stays, and is posted again if it turns out to be early. Ticks are computed, not posted.
"""

from raftlab_model.calibrated.simulator import events, kinds
from raftlab_model.calibrated.simulator.chance import draw, uniform
from raftlab_model.calibrated.simulator.state import (
    CANDIDATE,
    FOLLOWER,
    LEADER,
    NEVER,
    Replica,
    World,
)

ROUNDING = 1e-6
"""Milliseconds, so that the moment of a tick counts as after that tick."""
_FAR_BACK = 2**20  # ticks; keeps the quotient positive, so that int() rounds down
_SETTLING_CHECKS = 8  # after so many, a free-running timer has forgotten its phase


def reset(w: World, leader: Replica, fresh_timeouts: bool) -> None:
    """Start every timer as if the leader's last heartbeat had gone out within the last period."""
    for number in range(w.group.size):
        w.replicas[number].timers.pending_at = NEVER
        w.replicas[number].timers.beat_pending_at = NEVER
    if not leader.pins.count:
        leader.timers.tick_phase = -uniform(w) * w.group.heartbeat
    last_beat = leader.timers.tick_phase
    leader.timers.beat_at = last_beat + w.group.heartbeat
    arm_heartbeat(w, leader)
    for number in range(w.group.size):
        r, follows = w.replicas[number], number != leader.id
        if follows and not r.pins.count:
            r.timers.tick_phase = -uniform(w) * w.group.tick
        if fresh_timeouts or not w.profile.keeps_timeout:
            _draw_timeout(w, r)
        if follows:
            w.trial.shortest_timeout = min(w.trial.shortest_timeout, r.timers.timeout)
        if follows or r.pins.count:
            started_at = last_beat + leader.delays.to_peer[number]
        elif w.profile.check_quorum:
            started_at = -_since_last_check(w, r)
        else:  # nothing has restarted the leader's timer since its election, so it has run out
            started_at = -2 * w.group.election_max
        r.timers.started_at = _last_tick(w, r, started_at) if w.profile.counts_ticks else started_at
        if w.profile.checks_periodically:
            r.timers.check_at = -(_SETTLING_CHECKS + uniform(w)) * w.group.election_max
            if follows:
                _await_check(w, r)
        if follows or w.profile.check_quorum:
            arm_timer(w, r, deadline(w, r))


def _since_last_check(w: World, leader: Replica) -> float:
    """A trial begins at any moment, so it falls between two checks in proportion to their gap."""
    if w.profile.counts_ticks:
        return uniform(w) * w.group.election_min
    while True:
        age = uniform(w) * (w.group.election_max + w.group.lateness)
        if age < leader.timers.timeout:
            return age
        _draw_timeout(w, leader)


def _last_tick(w: World, r: Replica, at: float) -> float:
    ticks = int((at + ROUNDING - r.timers.tick_phase) / w.group.tick + _FAR_BACK) - _FAR_BACK
    return r.timers.tick_phase + ticks * w.group.tick


def _draw_timeout(w: World, r: Replica) -> None:
    if r.pins.count:
        r.timers.timeout = r.pins.ms[min(r.timers.pins_used, r.pins.count - 1)]
        r.timers.pins_used += 1
        return
    if w.group.has_timeout_law:
        r.timers.timeout = draw(w, w.costs.timeout)
        return
    extra = uniform(w) * (w.group.election_max - w.group.election_min)
    if w.profile.counts_ticks:
        r.timers.timeout = w.group.election_min + int(extra / w.group.tick) * w.group.tick
    else:
        divisor = w.profile.candidate_divisor if r.role == CANDIDATE else 1.0
        timeout = (w.group.election_min + extra) / divisor
        r.timers.timeout = timeout + uniform(w) * w.group.lateness


def _await_check(w: World, r: Replica) -> None:
    """Checks that come too soon after the last message would do nothing, so they are skipped."""
    low, high = w.group.election_min, w.group.election_max
    while r.timers.check_at < r.timers.started_at + low:
        r.timers.check_at += low + uniform(w) * (high - low)
    r.timers.timeout = r.timers.check_at - r.timers.started_at


def deadline(w: World, r: Replica) -> float:
    """When r stands for election or, as a leader, checks that it still has a quorum."""
    if r.role == LEADER and w.profile.counts_ticks:
        return r.timers.started_at + w.group.election_min
    return r.timers.started_at + r.timers.timeout


def restart_timer(w: World, r: Replica, new_role: bool) -> None:
    r.timers.started_at = _last_tick(w, r, w.now) if w.profile.counts_ticks else w.now
    if w.profile.checks_periodically and r.role == FOLLOWER:
        if new_role:
            r.timers.check_at = w.now
        _await_check(w, r)
    elif new_role or not w.profile.keeps_timeout:
        _draw_timeout(w, r)
    arm_timer(w, r, deadline(w, r))


def arm_timer(w: World, r: Replica, at: float) -> None:
    at = max(at, w.now)
    if at < r.timers.pending_at:
        r.timers.pending_at = at
        events.post(w, kinds.ELECTION_TIMER, r.id, at)


def restart_heartbeat(w: World, r: Replica) -> None:
    if w.profile.counts_ticks:
        r.timers.beat_at = _last_tick(w, r, w.now) + w.group.heartbeat
    else:
        r.timers.beat_at = w.now + w.group.heartbeat + uniform(w) * w.group.lateness
    arm_heartbeat(w, r)


def arm_heartbeat(w: World, r: Replica) -> None:
    at = max(r.timers.beat_at, w.now)
    if at < r.timers.beat_pending_at:
        r.timers.beat_pending_at = at
        events.post(w, kinds.HEARTBEAT_TIMER, r.id, at)


def drop_missed_ticks(w: World, r: Replica) -> None:
    """After a stall. A Go ticker keeps one tick for a receiver that was busy."""
    if w.profile.counts_ticks:
        missed = _last_tick(w, r, w.now) - _last_tick(w, r, r.process.busy_since)
        r.timers.started_at += max(0.0, missed - w.group.tick)
