"""What a stall does, by its length. Every length is simulated, however rare it is.

Stalls that last seconds may be one in 100,000, and still cause every election. So each class of
lengths gets its own trials, and `stalls` weights them by the observed rates.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.long_run.incidents import Incidents, horizon_ms, late_write_ms
from raftlab_model.calibrated.simulation import Trials, simulate_stalls
from raftlab_model.calibrated.simulator import settings, state
from raftlab_model.calibrated.world import usual_write_ms
from raftlab_model.san.arrays import Floats
from raftlab_records.formats.observed import Cause

SURVIVED, DEPOSED, OF_FOLLOWER = OUTCOMES = range(3)
"""The leader stalled and stayed, the leader stalled and was replaced, or a follower stalled."""

_TRIALS = 1500  # of leaders' stalls. Followers' have half as many
_FEWEST = 8  # in a class
_PROBES = 1500
_LONGEST_TIMEOUTS = 3  # a longer stall does nothing new, so it is simulated as one of this length
_STAND_IN = 1e-9  # the weight of a made-up trial, which counts only where there is no other
_LEVELS = 20  # of a kept timeout that is not counted in ticks


def length_class(ms: Floats) -> NDArray[np.int64]:
    """The class of each length. There are two classes to a doubling."""
    return np.asarray(np.floor(2 * np.log2(ms)), np.int64)


def kept_timeouts(cluster: Cluster) -> tuple[Floats, Floats]:
    """The values that the followers' shortest timeout can keep through a reign, and their chances.

    Where timeouts are drawn anew at each heartbeat, nothing is kept, and the one value is zero.
    """
    if not cluster.raft_profile.keeps_timeout:
        return np.zeros(1), np.ones(1)
    low, high = cluster.election_ms
    ticks = cluster.raft_profile.counts_ticks
    count = max(1, round((high - low) / cluster.heartbeat_ms)) if ticks else _LEVELS
    steps = np.arange(count + 1) / count
    chances = -np.diff((1 - steps) ** (cluster.replicas - 1))
    return low + (high - low) * (steps[:-1] + (not ticks) * 0.5 / count), chances


@dataclass(frozen=True)
class StallTrials:
    """Simulated stalls of one cause, with an entry for each. Each began with fresh timeouts."""

    classes: NDArray[np.int64]  # those that occur, in order
    group: NDArray[np.int64]  # the index of its class, times three, plus its outcome
    weight: Floats  # zero for one that only probes where stalls begin to depose
    length_ms: Floats
    wait_ms: Floats  # of the write that was held longest
    late: NDArray[np.bool_]
    elections: Floats
    slack_ms: Floats  # by how much it outlasted the kept timeout; NaN unless a leader really had it

    @classmethod
    def of(cls, incidents: Incidents, cause: Cause, ms: Floats, rates: Floats) -> "StallTrials":
        """Within a class, the trials' lengths are drawn from `ms` by their `rates`."""
        cluster, rng = incidents.cluster, np.random.default_rng(incidents.seed)
        classes = np.unique(length_class(ms))
        members = length_class(ms) == classes[:, None]
        # Half of the trials go where the stalled time is, for the sake of the downtime.
        shares = (1 / len(classes) + members @ (rates * ms) / (rates @ ms)) / 2
        counts = np.maximum(_FEWEST, np.ceil(incidents.effort * _TRIALS * shares)).astype(int)
        of_leader, of_follower, middles = (
            np.concatenate(
                [_spaced(ms[m], rates[m], n) for m, n in zip(members, each, strict=True)]
            )
            for each in (counts, counts // 2, np.ones_like(counts))
        )
        probes = _probes(cluster, ms, math.ceil(incidents.effort * _PROBES))
        lengths = np.concatenate([of_leader, of_follower, probes])
        roles = np.repeat([0, 1, 2], [len(of_leader), len(of_follower), len(probes)])
        trials = _simulate(incidents, cause, lengths, roles == 1, rng)
        deposed = (trials["elections"] > 0) & (roles != 1)
        waits = np.minimum(trials["worst_write"], horizon_ms(cluster) + trials["length"])
        # Long stalls are simulated shortened. A write that waited one out gets the rest added.
        waits += (waits >= trials["length"]) * (lengths - trials["length"])
        outcomes = np.where(roles == 1, OF_FOLLOWER, deposed)
        index = np.searchsorted(classes, length_class(lengths)).clip(0, len(classes) - 1)
        kept = trials["shortest_timeout"] * cluster.raft_profile.keeps_timeout
        found = cls(
            classes,
            len(OUTCOMES) * index + outcomes,
            (roles != 2).astype(float),
            lengths,
            waits,
            waits > late_write_ms(cluster, incidents.components),
            trials["elections"].astype(float),
            np.where(roles == 1, np.nan, trials["length"] - kept),
        )
        return found._with_stand_ins(middles)

    def _with_stand_ins(self, ms: Floats) -> "StallTrials":
        """Give each class both of a leader's outcomes, since other timeouts may bring either.

        In these made-up trials the client waits for the whole stall.
        """
        lengths, first = np.tile(ms, 2), len(OUTCOMES) * np.arange(len(ms))
        count = len(lengths)
        return replace(
            self,
            group=np.concatenate([self.group, first + SURVIVED, first + DEPOSED]),
            weight=np.append(self.weight, np.full(count, _STAND_IN)),
            length_ms=np.append(self.length_ms, lengths),
            wait_ms=np.append(self.wait_ms, lengths),
            late=np.append(self.late, np.ones(count, bool)),
            elections=np.append(self.elections, np.repeat([0.0, 1.0], len(ms))),
            slack_ms=np.append(self.slack_ms, np.full(count, np.nan)),
        )

    def deposing(self, slack_ms: Floats, weights: Floats) -> Floats:
        """The chance that a leader's stall with this slack deposes it, for each row of `weights`.

        The chance is fitted as one that never falls with more slack.
        """
        from scipy.optimize import isotonic_regression  # slow to load, and only stalls need it

        known = np.flatnonzero(np.isfinite(self.slack_ms))
        slacks, which = np.unique(self.slack_ms[known], return_inverse=True)
        places, deposed = np.arange(len(slacks)), self.elections[known] > 0
        at, chances = np.interp(slack_ms, slacks, places), []
        for row in weights[:, known]:
            totals = np.bincount(which, row)
            shares = np.bincount(which, row * deposed) / totals
            chances.append(isotonic_regression(shares, weights=totals).x)
        below, above = (np.array(chances)[:, end(at).astype(int)] for end in (np.floor, np.ceil))
        return np.asarray(below + at % 1 * (above - below))

    def sums(self, values: ArrayLike, weights: Floats | float = 1.0) -> Floats:
        """The weighted sum of `values`: a row for each class, and a column for each outcome."""
        size = len(self.classes) * len(OUTCOMES)
        sums = np.bincount(self.group, weights * self.weight * np.asarray(values), size)
        return np.asarray(sums.reshape(-1, len(OUTCOMES)))


def _spaced(ms: Floats, rates: Floats, count: int) -> Floats:
    levels, weights = (np.arange(count) + 0.5) / count, rates if rates.any() else None
    return np.asarray(np.quantile(ms, levels, weights=weights, method="inverted_cdf"))


def _probes(cluster: Cluster, ms: Floats, count: int) -> Floats:
    """Lengths around the timeouts, where the chance of an election rises, if a stall gets there."""
    low, high = cluster.silence_ms
    margin_ms = 2 * cluster.heartbeat_ms + float(cluster.quorum_round_trips.max())
    if ms.max() < low - margin_ms:
        return np.empty(0)
    if cluster.raft_profile.keeps_timeout:  # the shortest is mostly near the least
        high = low + (high - low) / cluster.replicas
    start, end = max(low - margin_ms, low / 10), high + margin_ms + cluster.raft_profile.detector_ms
    return np.linspace(start, end, count)


def _simulate(
    incidents: Incidents,
    cause: Cause,
    lengths: Floats,
    of_follower: NDArray[np.bool_],
    rng: np.random.Generator,
) -> Trials:
    cluster = incidents.cluster.kept_busy
    # Writes back to back would be most of the work, and long stalls need not be timed so finely.
    gap_ms = min(lengths.min() / 50, cluster.election_ms[0] / 100)
    usual_ms = usual_write_ms(cluster, incidents.components).max()
    if cluster.clients == 1 and not cluster.write_gap_ms and gap_ms > 4 * usual_ms:
        cluster = replace(cluster, write_gap_ms=gap_ms)
    longest_ms = _LONGEST_TIMEOUTS * max(cluster.election_ms[1], cluster.client_timeout_ms)
    longest_ms += cluster.raft_profile.detector_ms
    trials = np.zeros(len(lengths), state.Trial.dtype)
    trials["starts_run"], trials["length"] = True, np.minimum(lengths, longest_ms)
    trials["kind"] = settings.SLOW_SYNC if cause == "disk" else settings.KINDS.index("pause")
    trials["leader"] = rng.choice(cluster.replicas, len(trials), p=incidents.leader_shares)
    further = of_follower * rng.integers(1, cluster.replicas, len(trials))
    trials["victim"] = (trials["leader"] + further) % cluster.replicas
    horizon = horizon_ms(cluster) + longest_ms
    return simulate_stalls(cluster, incidents.components, trials, horizon, incidents.seed)
