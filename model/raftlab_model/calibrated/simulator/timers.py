"""A replica's election and heartbeat timers.

Each append restarts a timer. To spare the queue, that only moves the deadline: the pending event
stays, and is posted again if it turns out to be early. Ticks are worked out, and are no events.
"""

from raftlab_model.calibrated.simulator.chance import uniform
from raftlab_model.calibrated.simulator.events import post
from raftlab_model.calibrated.simulator.state import (
    CANDIDATE,
    ELECTION_TIMER,
    HEARTBEAT_TIMER,
    LEADER,
    Replica,
    World,
)

ROUNDING = 1e-6
"""Milliseconds, so that the moment of a tick counts as after that tick."""
_FAR_BACK = 2**20  # ticks; keeps the quotient positive, so that int() rounds down


def last_tick(w: World, r: Replica, at: float) -> float:
    ticks = int((at + ROUNDING - r.tick_phase) / w.tick + _FAR_BACK) - _FAR_BACK
    return r.tick_phase + ticks * w.tick


def draw_timeout(w: World, r: Replica) -> None:
    if r.pins:
        r.timeout = r.pinned[min(r.draws, r.pins - 1)]
        r.draws += 1
        return
    extra = uniform(w) * (w.election_max - w.election_min)
    if w.profile.counts_ticks:
        r.timeout = w.election_min + int(extra / w.tick) * w.tick
    else:
        divisor = w.profile.candidate_divisor if r.role == CANDIDATE else 1.0
        r.timeout = (w.election_min + extra) / divisor + uniform(w) * w.lateness


def deadline(w: World, r: Replica) -> float:
    """When r stands for election or, as a leader, checks that it still has a quorum."""
    if r.role == LEADER and w.profile.counts_ticks:
        return r.timer_from + w.election_min
    return r.timer_from + r.timeout


def restart_timer(w: World, r: Replica, new_role: bool) -> None:
    r.timer_from = last_tick(w, r, w.now) if w.profile.counts_ticks else w.now
    if new_role or not w.profile.keeps_timeout:
        draw_timeout(w, r)
    arm_timer(w, r, deadline(w, r))


def arm_timer(w: World, r: Replica, at: float) -> None:
    at = max(at, w.now)
    if at < r.timer_at:
        r.timer_at = at
        post(w, ELECTION_TIMER, r.id, at)


def restart_heartbeat(w: World, r: Replica) -> None:
    if w.profile.counts_ticks:
        r.beat_at = last_tick(w, r, w.now) + w.heartbeat
    else:
        r.beat_at = w.now + w.heartbeat + uniform(w) * w.lateness
    arm_heartbeat(w, r)


def arm_heartbeat(w: World, r: Replica) -> None:
    at = max(r.beat_at, w.now)
    if at < r.beat_timer_at:
        r.beat_timer_at = at
        post(w, HEARTBEAT_TIMER, r.id, at)


def drop_missed_ticks(w: World, r: Replica) -> None:
    """After a stall. A Go ticker keeps one tick for a receiver that was busy."""
    if w.profile.counts_ticks:
        missed = last_tick(w, r, w.now) - last_tick(w, r, r.busy_since)
        r.timer_from += max(0.0, missed - w.tick)
