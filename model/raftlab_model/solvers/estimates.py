"""What a simulation found, with confidence intervals."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from raftlab_model.san.arrays import Floats, Ints
from raftlab_model.solvers.rewards import Solution
from raftlab_records.errors import InputError

_BOUND_CONFIDENCE = 0.999


@dataclass(frozen=True)
class Estimate:
    """A point estimate `value`, and the ends `low` and `high` of its confidence interval.

    All three have the shape and the unit of what was asked for.
    """

    value: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True)
class Simulation:
    """The result of `simulate`. Each array has a row for each replication.

    Times are in the model's unit. `events` counts the timed firings of all replications. The
    methods return an `Estimate`, with a two-sided interval at the level `confidence`.

    Student's interval of a mean is too narrow if only a handful of replications saw the event.
    """

    horizon: float
    passage_times: Floats  # when `until` first held; infinite if it did not by the horizon
    final: dict[str, Ints]  # the tokens of each place at the end
    sampled: dict[str, Floats]  # each reward at each of the time points
    accumulated: dict[str, Floats]  # each reward integrated until the passage or the horizon
    events: int

    def probability(self, times: ArrayLike, confidence: float = 0.95) -> Estimate:
        """Estimate the probability that `until` has held by each of `times`.

        The interval is Clopper and Pearson's. Raises InputError for a time past the horizon.
        """
        if (np.asarray(times) > self.horizon).any():
            raise InputError(f"The simulation says nothing past its horizon of {self.horizon:g}.")
        reached = np.sort(self.passage_times[np.isfinite(self.passage_times)])
        hits = np.searchsorted(reached, np.asarray(times, float), side="right")
        return proportion(hits, len(self.passage_times), confidence)

    def quantile(self, levels: ArrayLike, confidence: float = 0.95) -> Estimate:
        """Estimate the passage time's quantile at each of `levels` (between 0 and 1).

        The interval runs between two order statistics. A value past the horizon is infinite.
        """
        from scipy.stats import binom

        level, count = np.asarray(levels, float), len(self.passage_times)
        if not ((level > 0) & (level < 1)).all():
            raise InputError("Quantile levels lie between 0 and 1.")
        ranked = np.concatenate([[0], np.sort(self.passage_times), [math.inf]])
        tail = _tail(confidence)
        low, high = binom.ppf(tail, count, level), binom.ppf(1 - tail, count, level) + 1
        return Estimate(*(ranked[np.int64(rank)] for rank in (np.ceil(level * count), low, high)))

    def at(self, reward: str, confidence: float = 0.95) -> Estimate:
        """Estimate the mean of the reward named `reward` at each of the simulation's `times`.

        The interval is Clopper and Pearson's if every sample is 0 or 1, and otherwise Student's.
        """
        samples = self.sampled[reward]
        if np.isin(samples, (0, 1)).all():
            return proportion(samples.sum(axis=0), len(samples), confidence)
        return _mean(samples, confidence)

    def total(self, reward: str, confidence: float = 0.95) -> Estimate:
        """Estimate the mean integral of the reward named `reward`, with Student's interval.

        Its unit is the reward's times the model's unit of time. The integral stops at the passage
        or the horizon; without `until`, dividing by the horizon gives the time average.
        """
        return _mean(self.accumulated[reward], confidence)


@dataclass(frozen=True)
class SimulatedSolution(Solution):
    """A `Solution` that was simulated because its chain is too large. Its `states` is zero.

    `error_bound` holds at all times together, with the probability `confidence`. `low` and `high`
    are the ends of each value's own 95% interval, which is much narrower near 0 and 1.
    """

    confidence: float
    low: Floats
    high: Floats
    replications: int
    seed: int


def simulated_solution(run: Simulation, times: Floats, seed: int) -> SimulatedSolution:
    """The probability of a passage by each of `times`, in the form that `first_passage` gives.

    The bound is that of Dvoretzky, Kiefer and Wolfowitz, with Massart's constant.
    """
    count, estimate = len(run.passage_times), run.probability(times)
    return SimulatedSolution(
        times,
        estimate.value,
        error_bound=math.sqrt(-math.log(_tail(_BOUND_CONFIDENCE)) / (2 * count)),
        states=0,
        method="simulation",
        confidence=_BOUND_CONFIDENCE,
        low=estimate.low,
        high=estimate.high,
        replications=count,
        seed=seed,
    )


def _tail(confidence: float) -> float:
    if not 0 < confidence < 1:
        raise InputError(f"A confidence level lies between 0 and 1, not at {confidence}.")
    return (1 - confidence) / 2


def proportion(successes: ArrayLike, count: int, confidence: float = 0.95) -> Estimate:
    """Estimate a probability from `successes` of `count`, with Clopper and Pearson's interval."""
    from scipy.special import betaincinv

    hits, tail = np.asarray(successes, float), _tail(confidence)
    low = np.where(hits > 0, betaincinv(hits, count - hits + 1, tail), 0.0)
    high = np.where(hits < count, betaincinv(hits + 1, count - hits, 1 - tail), 1.0)
    return Estimate(hits / count, low, high)


def _mean(samples: Floats, confidence: float) -> Estimate:
    from scipy.special import stdtrit

    count, mean, margin = len(samples), samples.mean(axis=0), math.inf
    if count > 1:
        spread = samples.std(axis=0, ddof=1) / math.sqrt(count)
        margin = stdtrit(count - 1, 1 - _tail(confidence)) * spread
    return Estimate(mean, mean - margin, mean + margin)
