"""The elections and the downtime that a cluster's observed stalls cause under given timers.

A reign ends with the first stall that deposes its leader, or with a failure. So reigns on a bad
disk are short, and in etcd so are those in which a follower drew a short timeout. Each leader and
timeout therefore counts by how long its reign lasts, as in a semi-Markov process.

Arrays here have a row for each draw of what is uncertain. The first row is the estimate itself.

The draws allow for the counts, for where in its bucket each stall lay, for a longer stall than any
seen, and for the simulation.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.long_run.incidents import Incidents, patience_ms
from raftlab_model.calibrated.long_run.stall_lengths import Lengths, ReplicaStalls
from raftlab_model.calibrated.long_run.stall_trials import (
    OF_FOLLOWER,
    StallTrials,
    kept_timeouts,
    length_class,
)
from raftlab_model.san.arrays import Floats
from raftlab_records.formats.observed import CAUSES, Cause, Stalls

_DRAWS = 200
_AGES = (np.arange(5) + 0.5) / 5  # of the last heartbeat, as shares of its period


@dataclass(frozen=True)
class StallEffects:
    """Rates are per millisecond. Intervals are 95%, from the observation and the simulation."""

    elections: float = 0.0
    elections_interval: tuple[float, float] = (0.0, 0.0)
    unavailability: float = 0.0
    unavailability_interval: tuple[float, float] = (0.0, 0.0)
    simulation_error: float = 0.0  # of the unavailability: half of its 95% interval
    # For how long stalls hold up writes, and how often each of these holdups comes.
    holdups_ms: Floats = field(default_factory=lambda: np.empty(0))
    holdup_rates: Floats = field(default_factory=lambda: np.empty(0))

    def at_bound(self, side: int) -> "StallEffects":
        """At the bad (1) or the good (-1) end of the intervals."""
        down = self.unavailability_interval[side > 0]
        factor = down / self.unavailability if self.unavailability else 1.0
        return replace(
            self,
            elections=self.elections_interval[side > 0],
            unavailability=down,
            holdup_rates=factor * self.holdup_rates,
        )


def stall_effects(
    incidents: Incidents, stalls: ReplicaStalls, failovers: float, down: float = 0.0
) -> StallEffects:
    """The long-run effects, if other failures bring `failovers` new leaders a millisecond.

    `down` is the share of time for which those keep a replica down.
    """
    if not any(stalls):
        return StallEffects()
    cluster, rng = incidents.cluster, np.random.default_rng(incidents.seed)
    causes = [
        _OneCause(incidents, cause, records, rng)
        for cause in CAUSES
        if (records := _records(cluster, stalls, cause))
    ]
    # A stall longer than any seen may still come, and costs a failover if it hits the leader.
    watched_ms = sum(min(each.watched_ms for each in own) for own in stalls if own)
    unseen = np.append(0, rng.gamma(0.5, size=_DRAWS)) / watched_ms
    elections, waiting = unseen, unseen * (cluster.election_ms[1] + cluster.client_timeout_ms)
    if not causes:
        return StallEffects(*_estimate(elections), *_estimate(waiting))
    ends = np.sum([each.ends_of_reigns for each in causes], axis=0)
    # The unseen stalls end reigns too, or a short watch would make some reigns last for ever.
    ends += failovers + np.append(0.5 / watched_ms, unseen[1:])[:, None, None]
    reigns = np.outer(incidents.leader_shares, kept_timeouts(cluster)[1]) / ends
    reigns /= reigns.sum(axis=(1, 2), keepdims=True)
    counts, downtimes, errors, holdups = zip(
        *(each.effects(reigns) for each in causes), strict=True
    )
    alone = np.sum(downtimes, axis=0)

    stalled = np.sum([each.late_rates @ each.ms for each in causes], axis=0) + 1e-300
    # Overlaps that include a leader's stall are partly in `alone`, and must not count twice.
    counted = (alone / (reigns.sum(axis=2) * stalled).sum(axis=1)).clip(0, 1)
    leader_in_it = (cluster.replicas - cluster.majority + 1) / cluster.replicas
    overlaps = _overlaps(cluster, stalled, down).clip(0) * (1 - counted * leader_in_it)
    share = overlaps[0] / stalled[0].sum()
    holdups += tuple((each.ms, share * each.late_rates[0].sum(axis=0)) for each in causes)
    lengths, rates = map(np.concatenate, zip(*holdups, strict=True))
    return StallEffects(
        *_estimate(elections + np.sum(counts, axis=0)),
        *_estimate(np.minimum(1.0, waiting + alone + overlaps)),
        math.hypot(*errors),
        lengths,
        rates,
    )


def _records(cluster: Cluster, stalls: ReplicaStalls, cause: Cause) -> dict[Stalls, Floats]:
    """Each record of `cause`, and how often it stands for each replica."""
    found: dict[Stalls, Floats] = {}
    for number in range(cluster.replicas if cause != "disk" or cluster.raft_profile.syncs else 0):
        for each in stalls[number % len(stalls)]:
            if each.cause == cause and any(high and count for _, high, count in each.bins):
                found.setdefault(each, np.zeros(cluster.replicas))[number] += 1
    return found


class _OneCause:
    """The stalls of one cause. Axes are named d (draw), r (replica), t (timeout) and l (length)."""

    def __init__(
        self,
        incidents: Incidents,
        cause: Cause,
        records: dict[Stalls, Floats],
        rng: np.random.Generator,
    ) -> None:
        cluster = self._cluster = incidents.cluster
        lengths = list(map(Lengths.of, records))
        self.ms = np.unique(np.concatenate([each.ms for each in lengths]))
        self._rates = np.zeros((1 + _DRAWS, cluster.replicas, len(self.ms)))
        for each, replicas in zip(lengths, records.values(), strict=True):
            own = np.zeros((len(self.ms), 1 + _DRAWS))
            np.add.at(own, np.searchsorted(self.ms, each.ms), each.rates(_DRAWS, rng).T)
            self._rates += np.einsum("ld,r->drl", own, replicas)
        trials = self._trials = StallTrials.of(incidents, cause, self.ms, self._rates[0].sum(0))
        # A Bayesian bootstrap of the trials gives the simulation's error.
        self._weights = rng.exponential(size=(1 + _DRAWS, len(trials.weight)))
        self._weights[0] = 1
        self._class = np.searchsorted(trials.classes, length_class(self.ms))
        # A pause may begin when the last message is already old. A disk stalls only in a write.
        ages = _AGES * cluster.heartbeat_ms if cause == "pause" and cluster.is_idle else [0.0]
        slack_ms = np.add.outer(ages, self.ms - kept_timeouts(cluster)[0][:, None])
        self._deposing = trials.deposing(slack_ms, self._weights).mean(axis=1)

    @property
    def late_rates(self) -> Floats:
        """Of the stalls that are long enough to make a write late, by d, r and l."""
        return np.asarray(self._rates * (self.ms > patience_ms(self._cluster)))

    @property
    def ends_of_reigns(self) -> Floats:
        """The rate at which these stalls end a reign, by d, r and t."""
        disrupts = self._ratio(self._trials.elections > 0, 1.0)[..., OF_FOLLOWER]
        by_follower = np.einsum("drl,dl->dr", self._rates, disrupts)
        by_others = by_follower.sum(axis=1, keepdims=True) - by_follower
        return np.asarray(self._rates @ self._deposing.swapaxes(1, 2) + by_others[..., None])

    def effects(self, reigns: Floats) -> tuple[Floats, Floats, float, tuple[Floats, Floats]]:
        """Elections, downtime, its error and holdups, for these shares of time by d, r and t."""
        trials = self._trials
        of_leader = np.einsum("dr,drl->dl", reigns.sum(axis=2), self._rates)
        deposed = (reigns @ self._deposing * self._rates).sum(axis=1)
        rates = np.stack([of_leader - deposed, deposed, self._rates.sum(1) - of_leader], 2).clip(0)
        elections = (rates * self._ratio(trials.elections, 1.0)).sum(axis=(1, 2))
        stalled = rates * self.ms[:, None]
        waits = self._ratio(trials.wait_ms * trials.late, trials.length_ms)
        error = 1.96 * float((stalled[0] * waits).sum(axis=(1, 2)).std())
        by_class = np.zeros_like(trials.sums(1.0))
        np.add.at(by_class, self._class, stalled[0])
        of_trial = trials.weight * (by_class / trials.sums(trials.length_ms)).flat[trials.group]
        return elections, (stalled * waits).sum(axis=(1, 2)), error, (trials.wait_ms, of_trial)

    def _ratio(self, values: ArrayLike, per: ArrayLike) -> Floats:
        """Of the trials' sums in each length's class, by d, l and outcome."""
        sums = self._trials.sums
        return np.array([sums(values, w) / sums(per, w) for w in self._weights])[:, self._class]


def _overlaps(cluster: Cluster, stalled: Floats, down: float) -> Floats:
    """The share of time in which stalls take the majority away, with the replicas that are down."""

    def lacking(away: Floats) -> Floats:
        chances = np.eye(cluster.replicas + 1)[[0] * len(away)]  # of each number that is away
        for share in away.T[..., None]:
            chances = chances * (1 - share) + np.roll(chances, 1, axis=1) * share
        return np.asarray(chances[:, cluster.replicas - cluster.majority + 1 :].sum(axis=1))

    return lacking(down + (1 - down) * stalled.clip(0, 1)) - lacking(np.full_like(stalled, down))


def _estimate(draws: Floats) -> tuple[float, tuple[float, float]]:
    low, high = np.quantile(draws[1:], [0.025, 0.975])
    return float(draws[0]), (float(min(low, draws[0])), float(max(high, draws[0])))
