"""95% intervals for the mean of durations whose distribution is not known.

The mean of a heavy-tailed duration is mostly made by values too rare for a small sample to hold, so
no interval from the sample's spread alone keeps its coverage. The interval here spans Student's,
corrected for skew, and the exact one of a lognormal tail wherever the sample allows such a tail.

The price is width: with 30 values, its ends are typically a factor of 3.7 apart for an exponential,
and 60 for a lognormal with sigma 2. No interval holds for every tail: a Lomax of shape 1.5, which
has no variance, is covered 90% of the time at 300 values.
"""

import math

import numpy as np
from scipy import special

from raftlab_fitting.distributions.censored import CensoredMask, CensoredSample
from raftlab_fitting.distributions.families import lognormal, lognormal_mean_interval
from raftlab_model.san.arrays import Floats
from raftlab_records.formats.parameters import Parameter, measured

Interval = tuple[float, float]

_SHORTEST_MS = 1e-3
_NO_BOUND = 1e6  # times the mean: an upper end beyond this says nothing
_GROUPS = 4000
_FEWEST_FOR_A_SHIFT = 8


def measured_mean(times_ms: Floats, censored: CensoredMask, note: str) -> Parameter:
    """The mean as a parameter: the total time, divided by the number of times that ended."""
    mean = max(float(times_ms.sum() / (~censored).sum()), _SHORTEST_MS)
    return measured(mean, len(times_ms), mean_interval(times_ms, censored), note=note)


def student_interval(values: Floats) -> Interval:
    """Student's interval, for values that are close to normal, such as the means of batches."""
    count = len(values)
    margin = special.stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count)
    return max(float(values.mean() - margin), 0.0), float(values.mean() + margin)


def repair_interval(times: Floats, censored: CensoredMask) -> Interval:
    """`mean_interval`, but never narrower than for exponential times.

    A few repairs by hand that took equally long do not show that the next one will.
    """
    return span(mean_interval(times, censored), _exponential(times, censored))


def mean_interval(times: Floats, censored: CensoredMask) -> Interval:
    """The interval for `times`, of which one at least is not `censored`. It may end at infinity."""
    ended = int((~censored).sum())
    mean = float(times.sum() / ended)
    if not mean:
        return 0.0, 0.0
    relative, found = times / mean, [(1.0, 1.0)]
    if ended == 1 or censored.any():
        found.append(_exponential(relative, censored))
    if ended > 1 and np.ptp(relative) > 1e-9:
        found += [student_interval(relative), _skew_corrected(relative)]
        found += _lognormal_tails(relative, censored)
    low, high = span(*found)
    return mean * max(low, 0.0), mean * high if high < _NO_BOUND else math.inf


def span(*intervals: Interval) -> Interval:
    """The shortest interval that holds all of `intervals`."""
    return min(low for low, _ in intervals), max(high for _, high in intervals)


def _exponential(times: Floats, censored: CensoredMask) -> Interval:
    low, high = times.sum() / special.gammaincinv((~censored).sum(), [0.975, 0.025])
    return float(low), float(high)


def _skewness(values: Floats) -> float:
    spread = values.std()
    scores = (values - values.mean()) / (spread or 1.0)
    return float(scores**2 @ scores / len(values))


def _skew_corrected(times: Floats) -> Interval:
    """Hall's transformation of Student's statistic (J. R. Statist. Soc. B 54, 1992)."""
    root = math.sqrt(len(times))
    skew = _skewness(times) / root
    if abs(skew) < 1e-6:
        return student_interval(times)
    ends = special.stdtrit(len(times) - 1, [0.975, 0.025])
    pivots = 3 / skew * (np.cbrt(1 + skew * (ends - skew / 6)) - 1)
    low, high = times.mean() - pivots * times.std(ddof=1) / root
    return float(low), float(high)


def _lognormal_tails(times: Floats, censored: CensoredMask) -> list[Interval]:
    """The intervals of a lognormal, and of one that starts later, unless the sample is lighter."""
    positive = times > 0
    share, times, censored = float(positive.mean()), times[positive], censored[positive]
    if len(np.unique(times[~censored])) < 2:
        return []
    found = []
    if censored.any():
        with np.errstate(all="ignore"):
            fit = lognormal(CensoredSample.of(times, censored).grouped(_GROUPS))
            ends = fit.intervals().get("mean")
        # Censoring cuts the upper tail off, so skewness cannot rule a lognormal out.
        found += [ends] if ends and not math.isnan(sum(ends)) else []
    for shift in {0.0, _shift(times)}:
        logs = np.log(times - shift)
        # Skewed to the left by three standard errors, the logarithms are not normal.
        if _skewness(logs) > -3 * math.sqrt(6 / len(logs)):
            low, high = lognormal_mean_interval(float(logs.mean()), float(logs.std()), len(logs))
            found.append((shift + low, shift + high))
    return [(share * low, share * high) for low, high in found]


def _shift(times: Floats) -> float:
    """The start of a lognormal for which the least and the greatest time are equally extreme."""
    least, median, most = np.quantile(times, [0, 0.5, 1])
    lopsided = least + most - 2 * median
    if len(times) < _FEWEST_FOR_A_SHIFT or lopsided <= 0:
        return 0.0
    shift = float(least - (median - least) ** 2 / lopsided)
    return shift if 0 < shift < least else 0.0
