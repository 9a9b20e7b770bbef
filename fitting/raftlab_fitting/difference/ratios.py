"""The interval of B / A for one figure, its verdict, and what would settle an open one."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from raftlab_fitting.difference.drift import Drift
from raftlab_fitting.difference.estimates import Bounds, Estimate
from raftlab_fitting.difference.results import Measure, Verdict

_RISK = 0.05
_ONE_SIGMA = float(special.ndtr(-1))
_MORE = (1.5, 2, 3, 5, 7, 10, 15, 20, 30, 50, 100)
_MOST_REPETITIONS = 100


def risk_of(measure: Measure, among: Iterable[Measure]) -> float:
    """Bonferroni's share for each end of its interval. The most telling figure gets more."""

    def weight(each: Measure) -> int:
        return 2 if each == "typical" else 1

    return _RISK / 2 * weight(measure) / sum(map(weight, among))


def verdict_of(low: float, high: float, margin: float) -> Verdict:
    if low > 1 or high < 1:
        return "worse" if low > 1 else "better"
    return "same" if low >= 1 - margin and high <= 1 + margin else "cannot tell"


@dataclass(frozen=True)
class Ratio:
    a: Estimate
    b: Estimate
    risk: float
    interleaved: bool  # they are cases of one run

    def interval(self, samples: float = 1, repetitions: float = 1) -> tuple[float, float]:
        """As it would be with so many times the samples in each repetition, and the repetitions."""
        a, b = (
            _widened(
                side.bounds(self.risk, samples * repetitions),
                drift.of_mean(
                    len(side.repetitions), repetitions, side.assumed_drift, self.interleaved
                ),
                self.risk,
            )
            for side, drift in zip((self.a, self.b), self._drifts, strict=True)
        )
        inverse = _least_ratio(a, b)
        return _least_ratio(b, a), 1 / inverse if inverse else math.inf

    def to_settle(self, margin: float) -> tuple[int | None, int | None]:
        """How many more samples would give a verdict, or else how many repetitions in one run."""
        for more in _MORE:
            if verdict_of(*self.interval(samples=more), margin) != "cannot tell":
                return math.ceil((more - 1) * min(self.a.samples, self.b.samples)) or None, None
        one_run = replace(self, interleaved=True)
        now = min(len(self.a.repetitions), len(self.b.repetitions))
        for needed in sorted({math.ceil(now * more) for more in (1, *_MORE)}):
            if needed > _MOST_REPETITIONS:
                break
            if verdict_of(*one_run.interval(repetitions=needed / now), margin) != "cannot tell":
                return None, needed
        return None, None

    @cached_property
    def _drifts(self) -> list[Drift]:
        sides = self.a, self.b
        counts = np.array([len(side.repetitions) for side in sides])
        excess = np.array([_excess_variance(side) for side in sides])
        if excess.min() < 0 < excess.max():
            # Only their sum matters. To round each up to zero would mistake noise for drift.
            excess = (excess > 0) * counts * (excess / counts).sum()
        drifts = [
            Drift.of_one_cluster(side.assumed_drift, int(count), max(0.0, float(variance)))
            for side, count, variance in zip(sides, counts, excess, strict=True)
        ]
        if counts.min() == 1 < counts.max():
            # A side with one repetition drifts at least as much as the other is seen to.
            drifts[counts.argmin()] = max(drifts, key=lambda drift: drift.variance)
        return drifts


def _excess_variance(side: Estimate) -> float:
    """By how much the repetitions' figures vary more than sampling alone would make them."""
    each = side.repetitions
    if len(each) == 1 or not each.any():
        return 0.0
    scatter = (np.log(each) if each.all() else each / each.mean()).var(ddof=1)
    low, least, most, high = side.bounds(_ONE_SIGMA, 1)
    error = min(_log_ratio(least, low), _log_ratio(high, most))
    return float(scatter - len(each) * error**2 if math.isfinite(error) else scatter)


def _log_ratio(larger: float, smaller: float) -> float:
    return math.log(larger / smaller) if 0 < smaller < math.inf and larger > 0 else math.inf


def _widened(bounds: Bounds, drift: Drift, risk: float) -> Bounds:
    """Adds the drift to the sampling error, with Satterthwaite's degrees of freedom."""
    z = -special.ndtri(risk)

    def factor(larger: float, smaller: float) -> float:
        variance = (_log_ratio(larger, smaller) / z) ** 2 + drift.variance
        t = -special.stdtrit(drift.freedom * (variance / drift.variance) ** 2, risk)
        return math.exp(min(t * math.sqrt(variance), 100))

    low, least, most, high = bounds
    return bounds._replace(
        low=least / factor(least, low) if low else 0.0,
        high=most * factor(high, most) if most and math.isfinite(high) else high,
    )


def _least_ratio(top: Bounds, bottom: Bounds) -> float:
    """Donner and Zou's (2012) lower bound on a ratio, from the bounds of its two parts.

    It is the r at which top - r × bottom equals the two parts' errors, added in quadrature. It
    keeps a quantile's lopsided bounds, and takes a count of zero.
    """
    if not top.low or math.isinf(bottom.high):
        return 0.0
    product = top.least * bottom.most
    of_top = top.low * (2 * top.least - top.low)
    of_bottom = bottom.high * (2 * bottom.most - bottom.high)
    return float(of_top / (product + math.sqrt(max(0.0, product**2 - of_top * of_bottom)) or 1e-9))
