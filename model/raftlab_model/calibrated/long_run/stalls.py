"""The elections and the downtime that a cluster's observed stalls cause under given timers.

Stalls are simulated one after another on the same cluster, since each leaves something to the next:
leadership moves away from a bad disk, and in etcd the short timeouts are weeded out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Components
from raftlab_model.calibrated.long_run.incidents import (
    Incidents,
    horizon_ms,
    late_write_ms,
    patience_ms,
)
from raftlab_model.calibrated.simulation import NO_BUDGET, Trials, run
from raftlab_model.calibrated.simulator import state
from raftlab_model.calibrated.world import new_world
from raftlab_model.san.arrays import Floats
from raftlab_records.formats.observed import EVERY_MEMBER, Observed, Stalls

ReplicaStalls: TypeAlias = tuple[tuple[Stalls, ...], ...]
"""What each replica suffers. A larger cluster has these over again."""

_STALLS = 3000
_BUDGET = 6_000_000  # events
_LONGEST_RUN = 500  # stalls on one cluster
_BATCHES = _STALLS // _LONGEST_RUN
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_DRAWS = 1000
_RUNS = 400
_LONGEST_TIMEOUTS = 4  # a longer stall does nothing new, so it is simulated as one of this length


@dataclass(frozen=True)
class StallEffects:
    """Rates are per millisecond. The interval is 95%, from the uncertainty of the observation."""

    elections: float = 0.0
    elections_interval: tuple[float, float] = (0.0, 0.0)
    unavailability: float = 0.0
    unavailability_error: float = 0.0  # half the 95% interval of the simulation alone


@dataclass(frozen=True)
class _Sources:
    """One entry for each bin of lengths of each replica."""

    replica: Floats
    kind: Floats
    low: Floats
    high: Floats
    count: Floats
    watched_ms: Floats

    @property
    def rates(self) -> Floats:
        return self.count / self.watched_ms


def stalls_in(observed: Observed | None) -> ReplicaStalls:
    """The stalls of each member that was watched, with those that stand for every member."""
    members = [member for member in observed.members if member.stalls] if observed else []
    common = next((m.stalls for m in members if m.name == EVERY_MEMBER), ())
    own = [member.stalls for member in members if member.name != EVERY_MEMBER]
    return tuple(
        (*stalls, *(each for each in common if each.cause not in {s.cause for s in stalls}))
        for stalls in own or [()] * bool(common)
    )


def stall_effects(incidents: Incidents, stalls: ReplicaStalls, failovers: float) -> StallEffects:
    """The long-run effects, if other failures bring `failovers` new leaders a millisecond."""
    cluster, components = incidents.cluster, incidents.components
    if not any(stalls):
        return StallEffects()
    rng, sources = np.random.default_rng(incidents.seed), _sources(cluster, stalls)
    # A stall longer than any seen may still come, and costs an election if it hits the leader.
    watched_ms = sum(min(each.watched_ms for each in own) for own in stalls if own)
    drawn = rng.gamma(0.5, size=_DRAWS) / watched_ms
    rate = float(sources.rates.sum())
    if not rate:
        return StallEffects(elections_interval=(0.0, float(np.quantile(drawn, 0.975))))
    in_a_run = round(min(max(rate / failovers, 1), _LONGEST_RUN)) if failovers else _LONGEST_RUN
    picks = rng.choice(len(sources.count), _STALLS, p=sources.rates / rate)
    position = rng.random(_STALLS)
    starts = np.arange(_STALLS) % in_a_run == 0
    budget = round(incidents.effort * _BUDGET)
    trials, left_out_ms = _simulate(incidents, sources, picks, position, starts, budget)
    picks, upper = picks[: len(trials)], position[: len(trials)] >= 0.5
    elections = trials["elections"]
    worst = np.minimum(trials["worst_write"], horizon_ms(cluster))
    late = worst > late_write_ms(cluster, components)
    waits = late * worst + left_out_ms[: len(trials)] * (late & (elections == 0))

    # Each draw gives each bin another rate, and another share of its stalls in its upper half.
    halves = [_means(picks[half], elections[half], len(sources.count)) for half in (~upper, upper)]
    for one, other in (halves, halves[::-1]):
        np.copyto(one, other, where=np.isnan(one))
    lower_mean, upper_mean = np.nan_to_num(halves, nan=float(elections.mean()))
    exact = sources.low == sources.high
    share = np.where(exact, 0.5, rng.random((_DRAWS, len(exact))))
    rates = rng.gamma(sources.count, size=share.shape) / sources.watched_ms
    drawn += (rates * (share * upper_mean + (1 - share) * lower_mean)).sum(axis=1)
    low, high = np.quantile(drawn, [0.025, 0.975])
    expected = rate * float(elections.mean())
    interval = min(float(low), expected), max(float(high), expected)
    down = min(1.0, rate * float(waits.mean()))
    return StallEffects(expected, interval, down, rate * _error_of_mean(waits))


def _error_of_mean(values: Floats) -> float:
    """From batches, since stalls in a row meet the same leader."""
    if len(values) < _BATCHES:
        return float(values.max())
    means = [batch.mean() for batch in np.array_split(values, _BATCHES)]
    return float(special.stdtrit(_BATCHES - 1, 0.975) * np.std(means, ddof=1) / _BATCHES**0.5)


def elections_within(
    cluster: Cluster,
    components: Components,
    stalls: ReplicaStalls,
    duration_ms: float,
    seed: int = 0,
) -> Floats:
    """The number of elections in each of some runs of `duration_ms` on a new cluster.

    Each run has rates and lengths of its own, drawn from what the observation allows.
    """
    rng, sources = np.random.default_rng(seed), _sources(cluster, stalls)
    picks, positions = [], []
    for _ in range(_RUNS):
        counts = rng.poisson(rng.gamma(sources.count) / sources.watched_ms * duration_ms)
        picks.append(rng.permutation(np.repeat(np.arange(len(counts)), counts)))
        in_upper_half = rng.random(len(picks[-1])) < rng.random(len(counts))[picks[-1]]
        positions.append((in_upper_half + rng.random(len(picks[-1]))) / 2)
    runs = np.repeat(np.arange(_RUNS), list(map(len, picks)))
    starts = np.diff(runs, prepend=-1) > 0
    chosen, position = np.concatenate(picks), np.concatenate(positions)
    incidents = Incidents(cluster, components, seed)
    trials, _ = _simulate(incidents, sources, chosen, position, starts, NO_BUDGET)
    return np.asarray(np.bincount(runs, trials["elections"], _RUNS), float)


def _sources(cluster: Cluster, stalls: ReplicaStalls) -> _Sources:
    """Leaves out the stalls that are too short to make a write late."""
    harmless_ms = patience_ms(cluster) / 2
    rows: Sequence[tuple[float, ...]] = [
        # A histogram's last bucket has no upper end. It is taken to be as wide as the others.
        (number, kind, low, high if high < math.inf else 2 * low, count, each.watched_ms)
        for number in range(cluster.replicas)
        for each in stalls[number % len(stalls)]
        for kind in [state.SLOW_SYNC if each.cause == "disk" else state.PAUSE]
        for low, high, count in each.bins
        if count and high > harmless_ms and (each.cause != "disk" or cluster.raft_profile.syncs)
    ]
    return _Sources(*np.array(rows, float).reshape(-1, 6).T)


def _simulate(
    incidents: Incidents,
    sources: _Sources,
    which: NDArray[np.int64],
    position: Floats,
    starts: NDArray[np.bool_],
    budget: int,
) -> tuple[Trials, Floats]:
    """The trials, and how much of each stall's length was left out of its simulation."""
    cluster, components, seed = incidents.cluster, incidents.components, incidents.seed
    high = sources.high[which]
    low = np.maximum(sources.low[which], high / 1000)
    lengths = low * (high / low) ** position
    longest_ms = _LONGEST_TIMEOUTS * max(cluster.election_ms[1], cluster.client_timeout_ms)
    longest_ms += cluster.raft_profile.detector_ms
    trials = np.zeros(len(which), state.Trial.dtype)
    trials["starts_run"], trials["length"] = starts, np.minimum(lengths, longest_ms)
    trials["victim"], trials["kind"] = sources.replica[which], sources.kind[which]
    # There may be few runs, so their first leaders are spread evenly instead of at random.
    spread = (np.random.default_rng(seed).random() + _GOLDEN_RATIO * np.cumsum(starts)) % 1
    trials["leader"] = np.searchsorted(np.cumsum(incidents.leader_shares)[:-1], spread, "right")
    worlds = new_world(cluster, components, Failures(), seed)
    worlds["schedule"], worlds["until"] = state.SCRIPTED, state.SETTLED
    worlds["horizon"] = horizon_ms(cluster) + longest_ms
    return run(worlds, trials, budget), lengths - trials["length"]


def _means(which: NDArray[np.int64], values: Floats, count: int) -> Floats:
    """The mean of `values` in each of `count` groups; NaN for an empty one."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.bincount(which, values, count) / np.bincount(which, minlength=count))
