"""The quantiles of a predicted distribution and their intervals, as far as its model can tell."""

from bisect import bisect
from collections.abc import Callable, Mapping

import numpy as np
from scipy import special

from raftlab_fitting.forecast.results import PredictedCurve, PredictedScenario
from raftlab_fitting.results import DEEP_LEVELS, JUDGED_LEVELS, Interval, Quantiles, finite
from raftlab_model.analytic.predictions import Curve
from raftlab_model.calibrated.samples import Prediction, ordered
from raftlab_model.san.arrays import Floats

_Padding = Callable[[Floats], Floats]

# Even steps for the body of a curve, and twenty to each power of ten for its tail.
_CURVE_LEVELS = np.r_[0.001, np.arange(1, 191) / 200, 1 - np.logspace(-1.35, -6, 94)]
_FEWEST_BEYOND = 10  # simulated samples beyond the last point of a curve


def describe(
    entry: PredictedScenario, quantity: str, found: Prediction, at_worst: _Padding = np.asarray
) -> None:
    setattr(entry, quantity, quantiles(found))
    entry.intervals_ms[quantity] = ranges(found, _simulated(found), at_worst)
    if entry.n:
        entry.run_range_ms[quantity] = ranges(found, min(entry.n, len(found.samples)), at_worst)


def curve_of(
    found: Prediction, quantity: str, at_worst: _Padding, is_unvouched: Callable[[float], bool]
) -> PredictedCurve:
    """The band has no upper end from the first level that `is_unvouched` by the calibration."""
    rarest = found.unresolved if isinstance(found, Curve) else _FEWEST_BEYOND / len(found.samples)
    levels = _CURVE_LEVELS[(1 - _CURVE_LEVELS).round(12) >= rarest]
    low, high = _bounds(found, levels, _simulated(found), at_worst)
    high[bisect(levels.tolist(), False, key=is_unvouched) :] = np.inf
    return PredictedCurve(quantity, levels, found.quantile(levels), low, high)


def quantiles(found: Prediction) -> Quantiles:
    return {name: finite(float(found.quantile(at))) for name, at in _levels(found).items()}


def ranges(
    found: Prediction, n: int | None, at_worst: _Padding = np.asarray
) -> dict[str, Interval]:
    named = _levels(found) if n is None else _levels(found, JUDGED_LEVELS)
    ends = zip(named, *_bounds(found, np.array(list(named.values())), n, at_worst), strict=True)
    return {name: (finite(start), finite(end)) for name, start, end in ends}


def _bounds(
    found: Prediction, levels: Floats, n: int | None, at_worst: _Padding
) -> tuple[Floats, Floats]:
    """Where the quantiles of `n` samples lie: the levels of order statistics are Beta variables."""
    lowest = highest = levels
    if n:
        ranks = np.ceil(levels * n)
        lowest, highest = (special.betaincinv(ranks, n - ranks + 1, p) for p in (0.025, 0.975))
    centre = found.quantile(levels)
    band_low, band_high = found.quantile_band(levels)
    with np.errstate(invalid="ignore"):  # the two errors are independent
        low = centre - np.hypot(centre - found.quantile(lowest), centre - band_low)
        high = centre + np.hypot(found.quantile(highest) - centre, band_high - centre)
    low = np.where(np.isinf(centre), np.minimum(found.quantile(lowest), band_low), low)
    high = at_worst(np.where(np.isnan(high), np.inf, high))
    return ordered(levels, low.clip(0), high)


def _simulated(found: Prediction) -> int | None:
    return None if isinstance(found, Curve) else len(found.samples)


def _levels(found: Prediction, deepest: Mapping[str, float] = DEEP_LEVELS) -> Mapping[str, float]:
    """Those that the model can tell."""
    if not isinstance(found, Curve):
        return JUDGED_LEVELS
    return {name: at for name, at in deepest.items() if round(1 - at, 12) >= found.unresolved}
