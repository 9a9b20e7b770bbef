"""Simulated times and trials, with their quantiles and the bands around those."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from raftlab_model.calibrated.simulation import Trials
from raftlab_model.san.arrays import Floats

_BLOCK = 50  # trials; by then most timeouts are redrawn, so blocks are nearly independent
_RESAMPLED_RUNS = 2000


@dataclass(frozen=True)
class Prediction:
    """A predicted distribution of times, in milliseconds.

    A sample is infinite if its replication had not ended by the horizon. `method` says in words how
    the samples were made.
    """

    samples: Floats  # ascending
    draws: list[Floats]  # the same, for each bootstrap draw of the components
    method: str
    # The same, for each other rule that the system may have. The bands reach at least that far.
    alternatives: list[Floats] = field(default_factory=list, kw_only=True)

    def cdf(self, times: ArrayLike) -> Floats:
        """The fraction of samples at or below each of `times` (milliseconds)."""
        return _cdf(self.samples, times)

    def quantile(self, levels: ArrayLike) -> Floats:
        """The time in milliseconds at each of `levels` (0 to 1), without interpolation."""
        return _quantile(self.samples, levels)

    def cdf_band(self, times: ArrayLike) -> tuple[Floats, Floats]:
        """The low and high ends of a pointwise 95% interval around `cdf(times)`.

        It comes from the spread of the bootstrap draws, and has no width with fewer than two.
        """
        ends = band(self.cdf(times), [_cdf(draw, times) for draw in self.draws], most=1)
        return _spanning(*ends, *(_cdf(each, times) for each in self.alternatives))

    def quantile_band(self, levels: ArrayLike) -> tuple[Floats, Floats]:
        """The low and high ends of a 95% interval around `quantile(levels)`, in milliseconds.

        It has no width with fewer than two bootstrap draws. Otherwise it is unbounded where the
        quantile of a draw is infinite.
        """
        draws = [_quantile(draw, levels) for draw in self.draws]
        others = (_quantile(each, levels) for each in self.alternatives)
        return ordered(levels, *_spanning(*band(self.quantile(levels), draws), *others))


def _spanning(*values: Floats) -> tuple[Floats, Floats]:
    return np.min(values, axis=0), np.max(values, axis=0)


def ordered(levels: ArrayLike, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Intervals of quantiles, narrowed by the fact that a higher quantile is never lower."""
    at = np.asarray(levels)
    if not at.ndim:
        return low, high
    lows = np.where(at <= at[:, None], low, -np.inf).max(axis=1)
    return lows, np.where(at >= at[:, None], high, np.inf).min(axis=1)


def band(centre: ArrayLike, draws: ArrayLike, most: float = math.inf) -> tuple[Floats, Floats]:
    """95%, from the spread of the draws. Unbounded if one of them is infinite."""
    from scipy.special import stdtrit

    middle, count = np.asarray(centre, float), len(np.asarray(draws))
    if count < 2:
        return middle, middle
    with np.errstate(invalid="ignore"):
        margin = stdtrit(count - 1, 0.975) * np.std(np.asarray(draws), axis=0, ddof=1)
        return np.fmax(middle - margin, 0), np.fmin(middle + margin, most)


@dataclass(frozen=True)
class PredictedTrials:
    """Simulated trials. Times are in milliseconds."""

    trials: Trials
    draws: list[Trials]  # the same, for each bootstrap draw of the components
    repeat: int  # trials in a row on one cluster
    failovers: Callable[[], "PredictedTrials"] | None = None  # other trials, to time elections by
    alternatives: list[Trials] = field(default_factory=list)  # as in `Prediction`

    @property
    def method(self) -> str:
        return method_of(len(self.trials))

    @cached_property
    def outage(self) -> Prediction:
        return self.of(lambda trials: trials["outage"])

    @cached_property
    def worst_write(self) -> Prediction:
        return self.of(lambda trials: trials["worst_write"])

    @cached_property
    def election(self) -> Prediction | None:
        """Until a new leader, in the trials whose fault cost the leader; None if those are few."""

        def elections(trials: Trials) -> Floats:
            lost = np.isfinite(trials["election"]) | np.isinf(trials["outage"])
            return np.asarray(trials["election"][lost])

        timed = self.failovers() if self.failovers else self
        enough = all(len(elections(each)) for each in (timed.trials, *timed.draws))
        return timed.of(elections) if enough else None

    @property
    def elections_per_trial(self) -> float:
        return float(self.trials["elections"].mean())

    @property
    def split_vote_share(self) -> float | None:
        """The share of the failovers that took more than one term."""
        terms = self.trials["terms"][self.trials["terms"] > 0]
        return float((terms > 1).mean()) if len(terms) else None

    def elections_in_a_run(self, risk: float = 0.05) -> tuple[int, int]:
        """The number of elections in `repeat` trials lies outside this with a chance of `risk`.

        Few long runs are simulated, so more are put together from blocks of them.
        """
        rng, totals = np.random.default_rng(0), []
        for trials in (self.trials, *self.draws, *self.alternatives):
            runs = trials["elections"][: len(trials) // self.repeat * self.repeat]
            blocks = np.add.reduceat(
                runs.reshape(-1, self.repeat), range(0, self.repeat, _BLOCK), 1
            )
            picks = rng.integers(len(blocks), size=(_RESAMPLED_RUNS, blocks.shape[1]))
            totals.append(np.take_along_axis(blocks, picks, 0).sum(axis=1))
        low, high = np.quantile(totals, [risk / 2, 1 - risk / 2], method="inverted_cdf")
        return int(low), int(high)

    def of(self, times: Callable[[Trials], Floats]) -> Prediction:
        """The distribution of any time that can be worked out for each trial."""
        draws = [np.sort(times(each)) for each in self.draws]
        others = [np.sort(own) for own in map(times, self.alternatives) if len(own)]
        return Prediction(np.sort(times(self.trials)), draws, self.method, alternatives=others)


def method_of(replications: int) -> str:
    return f"message-level simulation, {replications:,} replications"


def _cdf(samples: Floats, times: ArrayLike) -> Floats:
    return np.asarray(np.searchsorted(samples, times, side="right") / len(samples))


def _quantile(samples: Floats, levels: ArrayLike) -> Floats:
    ranks = np.ceil(np.asarray(levels, float) * len(samples) - 1e-9).astype(int)
    return np.asarray(samples[np.maximum(ranks, 1) - 1])
