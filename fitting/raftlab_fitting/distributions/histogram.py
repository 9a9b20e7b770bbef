"""Fits binned durations to every family, ranks the fits, and says what to distrust."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from raftlab_fitting.distributions.binned_families import BINNED_ESTIMATORS
from raftlab_fitting.distributions.bins import BinnedSample
from raftlab_fitting.distributions.goodness import chi_square_p_value, ks_distance
from raftlab_fitting.distributions.laws import log_likelihood
from raftlab_fitting.distributions.phase_type import phase_type
from raftlab_fitting.distributions.sample import (
    Fit,
    SampleFit,
    fit_in_unit,
    ranking_warnings,
    summary_of,
    wanted_families,
    widened,
)
from raftlab_records.errors import InputError

_GROUPS = 400
_FEW_BINS = 5


def fit_bins(
    bins: Sequence[tuple[float, float, int]],
    *,
    unit: str = "ms",
    mean: float | None = None,
    families: Sequence[str] | None = None,
    states: int = 20,
) -> SampleFit:
    """Like `fit_sample`, for bins of (low, high, count) that ascend and do not overlap.

    The last `high` may be infinite. `mean` is the sample's own mean, if its source states one.
    """
    wanted = wanted_families(families, states)
    given = _checked(bins, unit)
    scale = float(np.minimum(given.quantile(np.array([0.5])), given.ended[-1])[0])
    data = BinnedSample.between(given.low / scale, given.high / scale, given.counts)
    estimators = BINNED_ESTIMATORS | {"phase-type": (3, partial(phase_type, states=states))}
    fits: list[Fit] = []
    with np.errstate(all="ignore"):
        for family in wanted:
            fewest, estimator = estimators[family]
            # A bin without an end gives a family's shape nothing to start from.
            enough = len(data.counts) >= fewest and len(data.ended) >= min(fewest - 1, 2)
            estimate = estimator(data.grouped(_GROUPS)) if enough else None
            if estimate is None or not math.isfinite(estimate.law.mean * scale):
                continue
            if math.isfinite(log_lik := log_likelihood(estimate.law, data)):
                p_value = chi_square_p_value(estimate.law, estimate.free, data)
                fits.append(fit_in_unit(family, estimate, log_lik, p_value, data, scale))
        if not fits:
            raise InputError(
                f"No {' or '.join(wanted)} distribution can be fitted to these "
                f"{len(data.counts)} filled bins. Try another family."
            )
        memoryless = BINNED_ESTIMATORS["exponential"][1](data.grouped(_GROUPS))
        assert memoryless is not None
        gap = ks_distance(memoryless.law, data)
    # Rounded, so that two families that give the same distribution stay in the order given.
    fits.sort(key=lambda fit: round(fit.aic, 3))
    if len(wanted) > 1:
        fits = [widened(fit, _mean_interval(given, mean)) for fit in fits]
    warnings = _warnings(given, fits[0], mean, unit) + ranking_warnings(data, fits[0], gap)
    if families and (left_out := set(wanted) - {fit.family for fit in fits}):
        warnings.append(f"The bins do not determine: {', '.join(sorted(left_out))}.")
    if mean is None and not len(given.censored):
        mean = given.exposure() / given.n
    summary = summary_of(mean, given.quantile(np.array([0.5, 0.99])))
    censored = given.n - given.events
    return SampleFit(given.n, censored, unit, fits, warnings, given, summary, len(given.counts))


def _checked(bins: Sequence[tuple[float, float, int]], unit: str) -> BinnedSample:
    filled = [entry for entry in bins if entry[2]]
    if not filled:
        raise InputError("Every bin is empty, so nothing can be fitted.")
    low, high, counts = np.array(filled, float).T
    in_range = (low >= 0) & (low < 1e100) & (high > 1e-100) & (counts > 0) & (counts < 1e18)
    if not (in_range.all() and (low < high).all() and (low[1:] >= high[:-1] * (1 - 1e-9)).all()):
        raise InputError("Bins must ascend from zero without overlap, and have a count above zero.")
    if len(filled) == 1:
        where = f"between {low[0]:g} and {high[0]:g}" if high[0] < np.inf else f"above {low[0]:g}"
        raise InputError(
            f"All {counts[0]:,.0f} durations lie {where} {unit}. One bin shows no shape to fit: "
            "measure with a finer resolution."
        )
    return BinnedSample.between(low, high, counts)


def _mean_interval(data: BinnedSample, mean: float | None) -> tuple[float, float]:
    """An interval for any family. Without a stated mean, values may lie anywhere in their bins."""
    if len(data.censored):
        return mean or float(data.low @ data.counts / data.n), math.inf
    least, most = (mean or ends @ data.counts / data.n for ends in (data.low, data.high))
    deviation = math.sqrt((data.high - least) ** 2 @ data.counts / (data.n - 1))
    margin = special.stdtrit(data.n - 1, 0.975) * deviation / math.sqrt(data.n)
    return max(float(least - margin), 0.0), float(most + margin)


def _warnings(data: BinnedSample, best: Fit, mean: float | None, unit: str) -> list[str]:
    found = []
    fullest = int(np.argmax(data.counts))
    share = data.counts[fullest] / data.n
    if len(data.counts) < _FEW_BINS:
        found.append(f"Only {len(data.counts)} bins are filled: too few to tell families apart.")
    if share > 0.5 and np.isfinite(data.high[fullest]):
        found.append(
            f"{share:.0%} of the values lie in one bin, {data.low[fullest]:g} to "
            f"{data.high[fullest]:g} {unit}. Where they lie within it, each family only guesses."
        )
    if len(data.censored):
        found.append(
            f"{data.counts[-1]:,.0f} of the values are known only to exceed {data.low[-1]:g} "
            f"{unit}, so a fit's mean rests on its family's tail."
        )
    least, most = (mean or ends @ data.counts / data.n for ends in (data.low, data.high))
    if not 0.95 * least <= best.mean <= 1.05 * most:
        own = f"{mean:.4g}" if mean else f"between {least:.4g} and {most:.4g}"
        found.append(
            f"The sample's own mean is {own} {unit}, and the best fit's is {best.mean:.4g} {unit}. "
            "Use the sample's."
        )
    return found
