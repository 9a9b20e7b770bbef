"""Whether a fit describes its sample, and whether the sample can be trusted to be one."""

import numpy as np
from scipy import special

from raftlab_fitting.distributions.censored import Flags, Observations
from raftlab_fitting.distributions.families import Estimator
from raftlab_fitting.distributions.laws import Law
from raftlab_model.san.arrays import Floats

_REPLICATES = 99
_ENOUGH_WORSE = 12
_REPLICATE_EVENTS = 300
_MOST_REPLICATE_ROWS = 20_000
_MOST_POINTS = 50_000


def ks_distance(law: Law, data: Observations) -> float:
    """The largest gap to the Kaplan-Meier curve."""
    return float(_gaps(law, data).max())


def _statistic(law: Law, data: Observations) -> float:
    """Hall and Wellner's: Kolmogorov's, with less weight where censoring has thinned the data."""
    survivors = np.maximum(data.at_risk - data.ended_counts, 1)
    greenwood = np.cumsum(data.ended_counts / (data.at_risk * survivors))
    noise = np.append(1, (data.survival * (1 + data.n * greenwood))[:-1])
    return float((_gaps(law, data) / noise[_thinned(data)]).max() * np.sqrt(data.n))


def _thinned(data: Observations) -> slice:
    return slice(None, None, 1 + len(data.ended) // _MOST_POINTS)


def _gaps(law: Law, data: Observations) -> Floats:
    """A rounded value stands for its whole step."""
    pick = _thinned(data)
    after, before = data.survival[pick], np.append(1, data.survival[:-1])[pick]
    at, half = data.ended[pick], data.resolution / 2
    late = np.exp(law.logsf(at + half))
    early = np.exp(law.logsf(at - half)) if half else late
    return np.asarray(np.maximum(np.abs(late - after), np.abs(early - before)))


def bootstrap_p_value(
    law: Law, estimator: Estimator, data: Observations, rng: np.random.Generator
) -> float | None:
    """How often a sample from the fit, censored alike and fitted anew, lies as far from its fit.

    The statistic hardly depends on n, so large samples get smaller replicates.
    Drawing stops once enough of them were worse (Besag and Clifford's sequential test).
    """
    observed = _statistic(law, data)
    # Estimating parameters only shortens the distance, so the classical test is an upper bound.
    bound = float(special.kolmogorov(observed))
    if bound < 1 / (_REPLICATES + 1):
        return bound
    size = min(data.n, _REPLICATE_EVENTS * data.n // data.events, _MOST_REPLICATE_ROWS)
    limits = data.draw_censoring_times(rng, size * _REPLICATES).reshape(_REPLICATES, size)
    worse = drawn = 0
    for limit in limits:
        values = np.maximum(law.quantile(rng.random(size)), 1e-300)
        replicate = Observations.of(np.minimum(values, limit), values > limit)
        refit = (
            estimator(replicate.grouped(_REPLICATE_EVENTS)) if len(replicate.ended) > 2 else None
        )
        if refit is None:
            continue
        drawn += 1
        worse += _statistic(refit.law, replicate) >= observed
        if worse == _ENOUGH_WORSE:
            return float(worse / drawn)
    return float((worse + 1) / (drawn + 1)) if drawn >= 20 else None


def drift(values: Floats, censored: Flags) -> tuple[float, float] | None:
    """The medians of the first and last third, if 5% apart and rank follows order."""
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
