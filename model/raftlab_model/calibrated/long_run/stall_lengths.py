"""Turns the counts and bins of observed stalls into lengths, each with its rate."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from raftlab_model.san.arrays import Floats
from raftlab_records.formats.observed import EVERY_MEMBER, Observed, Stalls

ReplicaStalls: TypeAlias = tuple[tuple[Stalls, ...], ...]
"""What each replica suffers. A larger cluster has these over again."""

_POINTS_AN_OCTAVE = 16
_STEEPEST_TILT = 2000.0  # in e-folds over the widest bin


def stalls_in(observed: Observed | None) -> ReplicaStalls:
    """The stalls of each member that was watched, with those that stand for every member."""
    members = [member for member in observed.members if member.stalls] if observed else []
    common = next((m.stalls for m in members if m.name == EVERY_MEMBER), ())
    own = [member.stalls for member in members if member.name != EVERY_MEMBER]
    return tuple(
        (*stalls, *(each for each in common if each.cause not in {s.cause for s in stalls}))
        for stalls in own or [()] * bool(common)
    )


@dataclass(frozen=True)
class Lengths:
    """The lengths that stand for one record's bins, spread evenly on a log scale within each.

    A histogram does not say where in its bin a stall lay. So beside the `likely` share of its bin
    that each length has, there is one for `short` and one for `long` stalls. All three keep to the
    record's bounds on the total length.
    """

    ms: Floats
    bin: NDArray[np.int64]
    counts: Floats  # of each bin
    watched_ms: float
    likely: Floats
    short: Floats
    long: Floats

    @classmethod
    def of(cls, stalls: Stalls) -> "Lengths":
        bins: Counter[tuple[float, float]] = Counter()
        for low, high, count in stalls.bins:
            if count and high:
                # A histogram's last bucket has no upper end, but its stalls fit into the watch.
                end = high if high < math.inf else max(stalls.watched_ms / count, 2 * low)
                bins[float(f"{low or end / 1000:.3g}"), float(f"{end:.3g}")] += count
        spreads = [_spread(*ends) for ends in bins]
        which = np.repeat(np.arange(len(bins)), [len(each) for each in spreads]).astype(np.int64)
        ms, counts = np.concatenate([[], *spreads]), np.array(list(bins.values()), float)
        low, high = np.array(list(bins), float).reshape(-1, 2)[which].T
        middle = np.sqrt(low * high)
        halves = ms <= np.minimum(middle, low * 2**0.5), ms >= middle
        odds = (np.zeros(len(ms)), *(np.where(half, 0.0, -20.0) for half in halves))
        shares = (_within_total(each, ms, which, counts, stalls.total_ms) for each in odds)
        return cls(ms, which, counts, stalls.watched_ms, *shares)

    def rates(self, draws: int, rng: np.random.Generator) -> Floats:
        """Per millisecond, for each length: as observed, then in `draws` that the data allow."""
        counts = np.vstack([self.counts, rng.gamma(self.counts, size=(draws, len(self.counts)))])
        toward_long = rng.random((draws, 1))
        shares = np.vstack([self.likely, toward_long * self.long + (1 - toward_long) * self.short])
        return np.asarray(counts[:, self.bin] * shares / self.watched_ms)


def _spread(low: float, high: float) -> Floats:
    count = max(2, math.ceil(_POINTS_AN_OCTAVE * math.log2(high / low))) if high > low else 1
    return np.asarray(low * (high / low) ** ((np.arange(count) + 0.5) / count))


def _within_total(
    log_odds: Floats,
    ms: Floats,
    which: NDArray[np.int64],
    counts: Floats,
    total_ms: tuple[float, float] | None,
) -> Floats:
    """Each length's share of its bin, changed as little as it takes to keep to `total_ms`.

    The least change, by relative entropy, is a tilt by an exponential of the length.
    """
    if not len(ms):
        return ms
    firsts = np.flatnonzero(np.diff(which, prepend=-1))
    widest = float((ms - ms[firsts][which]).max())

    def shares(tilt: float) -> Floats:
        tilted = log_odds + tilt * ms / (widest or 1)
        odds = np.exp(tilted - np.maximum.reduceat(tilted, firsts)[which])
        return np.asarray(odds / np.add.reduceat(odds, firsts)[which])

    def total(tilt: float) -> float:
        return float(shares(tilt) * ms @ counts[which])

    steepest = _STEEPEST_TILT * max(1.0, widest / ms.min())
    wanted = np.clip(np.clip(total(0), *total_ms or (0, np.inf)), total(-steepest), total(steepest))
    if math.isclose(wanted, total(0)):
        return shares(0)
    from scipy.optimize import brentq  # slow to load, and few predictions know stalls

    return shares(brentq(lambda tilt: total(tilt) - wanted, -steepest, steepest))
