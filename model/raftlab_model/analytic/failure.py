"""What a failure leaves behind: an answer after all, or a cluster that must elect.

Time zero is the fault of a trial, or the request of a burst.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from raftlab_model.analytic.ballot import Voters, deadlines, timeouts
from raftlab_model.analytic.client import Client, retried, waiting_client
from raftlab_model.analytic.laws import Laws
from raftlab_model.analytic.points import Mask, nth, of
from raftlab_model.analytic.voters import restarted_voters, voters_after
from raftlab_model.analytic.writes import (
    DIALLING_HOPS,
    Absences,
    Write,
    heartbeat_period_ms,
    next_heartbeat,
    write,
)
from raftlab_model.calibrated.cluster import Failures
from raftlab_model.san.arrays import Floats, Ints
from raftlab_records.faults import fault_kind

_SHORTEST_MS = 1e-9


@dataclass(frozen=True)
class Aftermath:
    """Where `served_at` is infinite, the leader was lost, and the rest says what follows."""

    served_at: Floats
    weight: Floats  # a fault falls into a write in proportion to its length
    waited_ms: Floats  # before time zero, for a write that was unanswered then
    away: Absences
    voters: Voters
    client: Client


def aftermath(laws: Laws, failures: Failures, leader: Ints) -> Aftermath:
    cluster, is_burst = laws.cluster, failures.schedule == "burst"
    is_leader = np.arange(cluster.replicas)[:, None] == leader
    kinds = fault_kind(failures.kind).members
    kind_of = (laws.uniform(True) * len(kinds)).astype(int)
    fails_at = _failure_times(laws, failures, is_leader)
    starts_at = fails_at + np.choose(kind_of, [laws.repairs(failures, kind) for kind in kinds])
    starts_at[np.isinf(fails_at)] = -np.inf
    away = Absences(fails_at, starts_at, starts_at + laws.rejoins(failures))

    def have(flag: str) -> Mask:
        by_kind = np.array([getattr(kind, flag) for kind in kinds])
        return np.asarray(by_kind[kind_of] & (fails_at < np.inf))

    # A trial's outage ends with the first write that began after the fault: the second here.
    if is_burst:
        first = second = write(laws, leader, np.zeros(len(leader)), away)
        writes = [first]
    else:
        _, first, second = writes = _writes_around_the_fault(laws, leader, away)
    appends_at = np.array([each.appended_at for each in writes])
    sends_at = np.array([*appends_at, *(each.committed_at for each in writes)])
    crashes_at = of(fails_at, leader)
    took_ms = [each.committed_at - each.appended_at for each in (first, second)]
    stalled = _where(took_ms[0] > took_ms[1], first, second)
    lost_at = np.minimum(crashes_at, _steps_down_at(laws, leader, away, stalled, appends_at))
    gave_up = first.answered_at > first.attempted_at + cluster.client_timeout_ms
    # The retry of a write that timed out is an attempt after the fault, and commits with it.
    counts = _where(gave_up, first, second)
    answered_at = retried(laws, leader, counts, away)
    served_at = np.where(counts.answer_leaves_at < lost_at, answered_at, np.inf)

    lost_at = np.where(np.isinf(served_at), lost_at, 0.0)
    crashed, out = crashes_at <= lost_at, laws.hops(leader)[0]
    is_back = away.listens_at + DIALLING_HOPS * out + cluster.heartbeat_period_ms < lost_at
    is_back &= ~is_leader & ~crashed
    follows = np.isinf(fails_at) | is_back
    log = np.zeros(out.shape, int)
    for each in (first, second)[is_burst:]:
        log += (each.appended_at < lost_at) & (follows | (each.appended_at + out < fails_at))
    if not cluster.raft_profile.syncs and (cluster.silent_hardware or not cluster.shared_cores):
        log[have("ends_host") & ~follows] = -1  # the power cut took its last entries
    voters = voters_after(
        laws,
        leader,
        away,
        lost_at=lost_at,
        last_sent_at=_last_sign(laws, sends_at, lost_at, is_burst),
        follows=follows,
        log=log,
        left_in_order=of(have("graceful"), leader),
    )

    is_second = (first.answer_leaves_at < lost_at) & (not is_burst)
    pending = _where(is_second, second, first)
    client = waiting_client(
        laws,
        pending,
        lost_at,
        entry=1 + is_second,
        counts=is_second | is_burst,
        crashed=crashed,
        silently=of(have("ends_host"), leader) & cluster.silent_hardware,
        stays_connected=of(have("keeps_process"), leader) & _led_before(laws, failures),
        to_leader_ms=cluster.client_delays[leader],
    )
    waited_ms = np.where(np.isinf(served_at) & ~is_second | gave_up, -first.attempted_at, 0.0)
    weight = np.ones(len(leader)) if is_burst else first.attempted_at - writes[0].attempted_at
    return Aftermath(served_at, weight.clip(_SHORTEST_MS), waited_ms, away, voters, client)


def _where(chosen: Mask, one: Write, other: Write) -> Write:
    pairs = zip(vars(one).values(), vars(other).values(), strict=True)
    return Write(*(np.where(chosen, a, b) for a, b in pairs))


def _led_before(laws: Laws, failures: Failures) -> Mask:
    """Whether the next leader had its turn earlier in the run, so that the client knows it."""
    size, trials = laws.cluster.replicas, failures.repeat
    new_leaders = (size - 1) * (1 - (1 - 1 / size) ** trials)
    return laws.uniform() > new_leaders / trials


def _failure_times(laws: Laws, failures: Failures, is_leader: Mask) -> Floats:
    """Of each replica; infinite for those that are spared."""
    cluster, is_burst = laws.cluster, failures.schedule == "burst"
    named = [] if is_burst else cluster.named(failures.target)
    count, turn = max(failures.count, len(named)), laws.uniform(True)
    if not is_burst and failures.target != "random":
        turn += is_leader * (-1 if failures.target == "leader" else 1)
        turn[named] -= 3
    rank = (turn[:, None] > turn[None]).sum(axis=1)
    times = np.zeros(turn.shape)
    if is_burst:
        gaps = -failures.window_ms / count * np.log1p(-laws.uniform(True))
        times = np.take_along_axis(failures.lag_ms + gaps.cumsum(axis=0), rank, 0)
    return np.where(rank < count, times, np.inf)


def _writes_around_the_fault(laws: Laws, leader: Ints, away: Absences) -> list[Write]:
    """The last two writes that began before the fault, and the first after it."""
    cluster, gap_ms = laws.cluster, laws.cluster.write_gap_ms
    same_costs = copy.deepcopy(laws.points)
    usual = write(laws, leader, np.zeros(len(leader)), Absences.none(laws))
    if cluster.poisson_writes and gap_ms:
        age_ms, next_at = (-gap_ms * np.log1p(-laws.uniform()) for _ in range(2))
    else:
        cycle_ms = np.maximum(usual.answered_at, gap_ms)
        age_ms = cycle_ms * laws.uniform()
        next_at = (cycle_ms - age_ms) * bool(gap_ms)
    first = write(replace(laws, points=same_costs), leader, -age_ms, away)
    second = write(laws, leader, np.maximum(first.answered_at, next_at).clip(0), away)
    earlier_ms = np.maximum(usual.answered_at, gap_ms) + age_ms
    return [Write(*(at - earlier_ms for at in vars(usual).values())), first, second]


def _last_sign(laws: Laws, sends_at: Floats, lost_at: Floats, is_idle: bool) -> Floats:
    """When the leader last sent anything: an entry, word of a commit, or a heartbeat."""
    profile, period = laws.cluster.raft_profile, heartbeat_period_ms(laws)
    beat_at = lost_at - period * laws.uniform()
    sent_at = np.where(sends_at <= lost_at, sends_at, -np.inf).max(axis=0)
    if profile.writes_postpone_heartbeats:
        wrote = sent_at > -np.inf
        return np.where(wrote, lost_at - (lost_at - np.where(wrote, sent_at, 0)) % period, beat_at)
    if profile.heartbeats_only_when_idle and not is_idle:
        beat_at = np.where(beat_at - sent_at < period, -np.inf, beat_at)
    return np.asarray(np.maximum(sent_at, beat_at))


def _steps_down_at(
    laws: Laws, leader: Ints, away: Absences, stalled: Write, appends_at: Floats
) -> Floats:
    """When a leader is deposed while the `stalled` write waits for a majority."""
    cluster, profile = laws.cluster, laws.cluster.raft_profile
    alone_from = nth(away.fails_at, cluster.replicas - cluster.majority + 1)
    found = np.full(len(leader), np.inf)
    if np.isinf(alone_from).all():
        return found
    if profile.check_quorum:
        # The check that is under way has had its answers. It is the next one that fails.
        trip_ms = cluster.quorum_round_trips[leader]
        heard_until = np.minimum(alone_from, stalled.committed_at) - trip_ms / 2
        answered_at = _last_sign(laws, appends_at, heard_until, False) + trip_ms
        fails_at = answered_at + _until_next_check(laws) + _check_periods(laws)[0]
        # A follower that returns refuses a heartbeat, a round trip before it has caught up.
        is_late = (alone_from < np.inf) & (fails_at < stalled.committed_at - trip_ms)
        found = np.where(is_late, fails_at, np.inf)
    heartbeat_after = partial(next_heartbeat, laws, stalled.appended_at)
    return np.asarray(np.minimum(found, deposed_at(laws, leader, away, heartbeat_after)))


def deposed_at(
    laws: Laws, leader: Ints, away: Absences, message_after: Callable[[Floats], Floats]
) -> Floats:
    """Without pre-vote, a replica that times out before it hears the leader again deposes it."""
    if laws.cluster.raft_profile.pre_vote:
        return np.full(len(leader), np.inf)
    restarted, out = restarted_voters(laws, away), laws.hops(leader)[0]
    due = deadlines(laws, replace(restarted, timeout=timeouts(laws, restarted)))
    linked_at = away.listens_at + DIALLING_HOPS * out
    hears_at = message_after(linked_at.clip(0)) + out
    deposes = (away.fails_at < np.inf) & (due < hears_at)
    return np.asarray(np.where(deposes, np.maximum(due, linked_at) + out, np.inf).min(axis=0))


def _check_periods(laws: Laws) -> Floats:
    if laws.cluster.raft_profile.counts_ticks:
        return np.full((laws.cluster.replicas, 1), laws.cluster.election_ms[0])
    return laws.timeouts()


def _until_next_check(laws: Laws) -> Floats:
    """A random moment falls into a period in proportion to its length."""
    periods = np.broadcast_to(_check_periods(laws)[0], laws.points.count)
    ends = np.cumsum(periods)
    moments = ends[-1] * laws.uniform()
    return np.asarray(ends[np.searchsorted(ends, moments)] - moments)
