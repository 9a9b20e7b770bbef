"""The replicas' timers, leases and logs at the moment when the leader is lost."""

from dataclasses import replace

import numpy as np

from raftlab_model.analytic.ballot import TO_BE_DRAWN, Voters, timeouts
from raftlab_model.analytic.laws import Laws
from raftlab_model.analytic.points import Mask, nth, of
from raftlab_model.analytic.writes import DIALLING_HOPS, Absences
from raftlab_model.san.arrays import Floats, Ints

_PEER_CHECK_MS = 50.0  # how often a starting etcd looks for peers, before it advances its ticks
_DETECTOR_PATIENCE = 18  # timeouts, after which OpenDaylight stands whatever its detector says
_FUTILE_TIMEOUTS = 2  # before a majority is back, from when whole rounds are worked out
_REMEMBERED_TIMEOUTS = 20


def voters_after(
    laws: Laws,
    leader: Ints,
    away: Absences,
    *,
    lost_at: Floats,
    last_sent_at: Floats,
    follows: Mask,
    log: Ints,
    left_in_order: Mask,
) -> Voters:
    """Those that `follow` the leader were up and in touch with it. The others will restart."""
    profile, out = laws.cluster.raft_profile, laws.hops(leader)[0]
    voters = replace(restarted_voters(laws, away), log=log)
    heard_at = last_sent_at + out
    if not laws.corrections.timers:  # one that has not fired while the leader lived starts anew
        heard_at = np.maximum(heard_at, lost_at)
    voters = _with_followers(laws, voters, follows, heard_at)
    if profile.detector_ms:
        voters = _with_detector(laws, voters, follows, leader, away, left_in_order)
    if profile.hands_over:
        voters = _with_heir(voters, follows, lost_at + out, left_in_order)
    is_leader = np.arange(len(follows))[:, None] == leader
    voters = replace(voters, breaks_leases=is_leader & profile.checks_periodically)
    return _without_futile_rounds(laws, _with_deposed(laws, voters, follows & is_leader, lost_at))


def restarted_voters(laws: Laws, away: Absences) -> Voters:
    """Every replica as it would be just after its restart."""
    cluster, profile = laws.cluster, laws.cluster.raft_profile
    starts_at, never = away.starts_at.clip(0), np.full(away.starts_at.shape, -np.inf)
    hurries_at = lease_until = never
    if profile.advances_ticks_on_start:
        hops = DIALLING_HOPS * cluster.delays + cluster.delays.T
        greeted_at = np.maximum(away.listens_at[:, None], away.listens_at[None]) + hops[:, :, None]
        is_later = away.starts_at[None] > away.starts_at[:, None]
        greeted_at[is_later | np.eye(len(never), dtype=bool)[:, :, None]] = np.inf
        checks = 1 + np.floor((nth(greeted_at.transpose(1, 0, 2), 2) - starts_at) / _PEER_CHECK_MS)
        hurries_at = starts_at + checks * _PEER_CHECK_MS
    if profile.leader_lease and profile.lease_after_any_reset:
        lease_until = starts_at + laws.lease_ms
    return Voters(
        timer_from=starts_at,
        timeout=np.full(never.shape, TO_BE_DRAWN),
        tick_phase=starts_at,
        hurries_at=hurries_at,
        lease_until=lease_until,
        breaks_leases=np.zeros(never.shape, bool),
        listens_at=away.listens_at,
        term=np.zeros(never.shape, np.int16),
        has_voted=np.ones(never.shape, bool),
        is_candidate=np.zeros(never.shape, bool),
        log=np.zeros(never.shape, int),
    )


def _with_followers(laws: Laws, voters: Voters, follows: Mask, heard_at: Floats) -> Voters:
    """Those that `follow` the leader to its end count from its last message."""
    cluster = laws.cluster
    tick_phase = cluster.heartbeat_ms * laws.uniform(True)
    timer_from = laws.timer_start(heard_at, tick_phase)
    timeout, lease_ms = voters.timeout, np.asarray(laws.lease_ms)
    if cluster.raft_profile.checks_periodically and laws.corrections.timers:
        lease_ms = laws.periodic_timeouts()
        timeout = np.where(follows, lease_ms, timeout)
    lease_until = timer_from + lease_ms * cluster.raft_profile.leader_lease - 1e-6
    return replace(
        voters,
        timeout=timeout,
        timer_from=np.where(follows, timer_from, voters.timer_from),
        tick_phase=np.where(follows, tick_phase, voters.tick_phase),
        hurries_at=np.where(follows, -np.inf, voters.hurries_at),
        lease_until=np.where(follows, lease_until, voters.lease_until),
    )


def _with_detector(
    laws: Laws, voters: Voters, follows: Mask, leader: Ints, away: Absences, left_in_order: Mask
) -> Voters:
    """A follower lets its timer run again and again, until its detector suspects the leader."""
    cluster, profile = laws.cluster, laws.cluster.raft_profile
    silence_ms = profile.detector_ms - profile.detector_period_ms * laws.uniform(True)
    silence_ms += profile.detector_check_ms * laws.uniform(True)
    suspects_at = of(away.fails_at, leader) + np.where(left_in_order, 0.0, silence_ms)
    patient_until = voters.timer_from + _DETECTOR_PATIENCE * cluster.election_ms[0]
    timer_from, timeout = voters.timer_from, laws.timeouts()
    while True:
        due = timer_from + timeout
        suspects = (suspects_at <= due) & (due < of(away.starts_at, leader))
        if not (waits := follows & ~suspects & (due < patient_until)).any():
            return replace(voters, timer_from=timer_from, timeout=timeout)
        timer_from = np.where(waits, due, timer_from)
        timeout = np.where(waits, laws.timeouts(), timeout)


def _with_heir(voters: Voters, follows: Mask, told_at: Floats, hands_over: Mask) -> Voters:
    """A leader that stops in good order tells its nearest follower to stand."""
    nearest = np.where(follows, told_at, np.inf).argmin(axis=0)
    is_heir = hands_over & (np.arange(len(follows))[:, None] == nearest)
    timer_from = np.where(is_heir, told_at, voters.timer_from)
    return replace(voters, timer_from=timer_from, timeout=np.where(is_heir, 0.0, voters.timeout))


def _with_deposed(laws: Laws, voters: Voters, is_deposed: Mask, at: Floats) -> Voters:
    profile = laws.cluster.raft_profile
    stands_at_once = profile.campaigns_on_step_down or not profile.step_down_resets_timer
    return replace(
        voters,
        timer_from=np.where(is_deposed, at, voters.timer_from),
        timeout=np.where(is_deposed & stands_at_once, 0.0, voters.timeout),
        tick_phase=np.where(is_deposed, at, voters.tick_phase),
        lease_until=np.where(is_deposed, -np.inf, voters.lease_until),
    )


def _without_futile_rounds(laws: Laws, voters: Voters) -> Voters:
    """Long before a majority is back, each replica only times out again and again."""
    cluster, profile = laws.cluster, laws.cluster.raft_profile
    until = nth(voters.listens_at, cluster.majority) - _FUTILE_TIMEOUTS * cluster.election_ms[1]
    if profile.waits_for_a_peer:  # a replica that is alone lets its timer stand
        until = np.where(voters.listens_at < nth(voters.listens_at, 2), -np.inf, until)
    if not (voters.timer_from < until).any():
        return voters
    # By then the timers have forgotten their phase, so most of a long wait can be left out.
    skipped_ms = (until - voters.timer_from - _REMEMBERED_TIMEOUTS * cluster.election_ms[1]).clip(0)
    timer_from, tick_phase = voters.timer_from + skipped_ms, voters.tick_phase + skipped_ms
    timeout, term = timeouts(laws, voters), voters.term
    while (times_out := timer_from + timeout < until).any():
        timer_from = np.where(times_out, timer_from + timeout, timer_from)
        term = term + (times_out & (not profile.pre_vote))
        if not (profile.keeps_timeout and profile.pre_vote and laws.corrections.timers):
            timeout = np.where(times_out, laws.timeouts(), timeout)
    return replace(voters, timer_from=timer_from, tick_phase=tick_phase, timeout=timeout, term=term)
