"""Goodness-of-fit tests for censored and binned samples, and a test for drift over time."""

import numpy as np
from scipy import special

from raftlab_fitting.distributions.bins import BinnedSample
from raftlab_fitting.distributions.censored import CensoredMask, CensoredSample
from raftlab_fitting.distributions.families import Estimator
from raftlab_fitting.distributions.laws import Law
from raftlab_model.san.arrays import Floats

_REPLICATES = 99
_STOP_AFTER_WORSE = 12
_REPLICATE_EVENTS = 300
_MAX_REPLICATE_ROWS = 20_000
_MAX_POINTS = 50_000
_LEAST_EXPECTED = 5
_MOST_CELLS = 200


def ks_distance(law: Law, data: CensoredSample) -> float:
    """The Kolmogorov-Smirnov distance between the distribution and the Kaplan-Meier curve.

    For bins it is taken at their edges, the only places where the sample's CDF is known.
    """
    if not isinstance(data, BinnedSample):
        return float(_gaps(law, data).max())
    after = data.share_up_to_high
    edges, shares = np.append(data.low, data.high), np.r_[0, after[:-1], after]
    known = np.isfinite(edges)
    return float(np.abs(-np.expm1(law.logsf(edges[known])) - shares[known]).max())


def chi_square_p_value(law: Law, free: int, data: BinnedSample) -> float | None:
    """Pearson's test of a fit with `free` parameters; None if no degree of freedom is left.

    Empty stretches between the bins count as bins. Neighbours are joined until each cell expects
    five values.
    """
    edges = np.unique(np.append(data.low, data.high))
    edges = edges[(edges > 0) & np.isfinite(edges)]
    expected = -np.expm1(law.logsf(edges)) * data.n
    seen = np.append(0, np.cumsum(data.counts))[np.searchsorted(data.high, edges * (1 + 1e-9))]
    cuts: list[int] = []
    for at in range(0, len(edges), 1 + len(edges) // _MOST_CELLS):
        since = expected[at] - (expected[cuts[-1]] if cuts else 0)
        if min(since, data.n - expected[at]) >= _LEAST_EXPECTED:
            cuts.append(at)
    if len(cuts) <= free:
        return None
    wanted, found = (np.diff(np.r_[0, total[cuts], data.n]) for total in (expected, seen))
    return float(special.chdtrc(len(cuts) - free, ((found - wanted) ** 2 / wanted).sum()))


def _statistic(law: Law, data: CensoredSample) -> float:
    """The Hall-Wellner statistic: Kolmogorov's, weighted down where censoring leaves few data."""
    survivors = np.maximum(data.at_risk - data.ended_counts, 1)
    greenwood = np.cumsum(data.ended_counts / (data.at_risk * survivors))
    noise = np.append(1, (data.survival * (1 + data.n * greenwood))[:-1])
    return float((_gaps(law, data) / noise[_thinned(data)]).max() * np.sqrt(data.n))


def _thinned(data: CensoredSample) -> slice:
    return slice(None, None, 1 + len(data.ended) // _MAX_POINTS)


def _gaps(law: Law, data: CensoredSample) -> Floats:
    """The gap between the two curves at each value. A rounded value covers its rounding step."""
    pick = _thinned(data)
    after, before = data.survival[pick], np.append(1, data.survival[:-1])[pick]
    at, half = data.ended[pick], data.resolution / 2
    late = np.exp(law.logsf(at + half))
    early = np.exp(law.logsf(at - half)) if half else late
    return np.asarray(np.maximum(np.abs(late - after), np.abs(early - before)))


def bootstrap_p_value(
    law: Law, estimator: Estimator, data: CensoredSample, rng: np.random.Generator
) -> float | None:
    """The p-value of the fit by parametric bootstrap; None if too few replicates can be fitted.

    Each replicate is drawn from the fit, censored like the data, and fitted again. The statistic
    hardly depends on n, so large samples get smaller replicates. Drawing stops once enough
    replicates fit worse than the data (Besag and Clifford's sequential test).
    """
    observed = _statistic(law, data)
    # Estimating parameters only shortens the distance, so the classical test is an upper bound.
    bound = float(special.kolmogorov(observed))
    if bound < 1 / (_REPLICATES + 1):
        return bound
    size = min(data.n, _REPLICATE_EVENTS * data.n // data.events, _MAX_REPLICATE_ROWS)
    limits = data.draw_censoring_times(rng, size * _REPLICATES).reshape(_REPLICATES, size)
    worse = drawn = 0
    for limit in limits:
        values = np.maximum(law.quantile(rng.random(size)), 1e-300)
        replicate = CensoredSample.of(np.minimum(values, limit), values > limit)
        refit = (
            estimator(replicate.grouped(_REPLICATE_EVENTS)) if len(replicate.ended) > 2 else None
        )
        if refit is None:
            continue
        drawn += 1
        worse += _statistic(refit.law, replicate) >= observed
        if worse == _STOP_AFTER_WORSE:
            return float(worse / drawn)
    return float((worse + 1) / (drawn + 1)) if drawn >= 20 else None


def drift(values: Floats, censored: CensoredMask) -> tuple[float, float] | None:
    """The medians of the first and last third of the sample if it drifts, else None.

    It drifts if they differ by over 5% and the rank correlation with time is significant at 1%.
    """
    ended = values[~censored]
    if len(ended) < 12:
        return None
    _, index, counts = np.unique(ended, return_inverse=True, return_counts=True)
    if len(counts) == 1:
        return None
    ranks = (np.cumsum(counts) - counts / 2)[index]
    correlation = np.corrcoef(ranks, np.arange(len(ended)))[0, 1]
    third = len(ended) // 3
    first, last = float(np.median(ended[:third])), float(np.median(ended[-third:]))
    significant = abs(correlation) * np.sqrt(len(ended) - 1) > special.ndtri(0.995)
    return (first, last) if significant and abs(last - first) > 0.05 * first else None
