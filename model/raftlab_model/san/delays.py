"""How long a timed activity takes: a fixed shape, stretched by a scale that may follow the marking.

When the scale changes while the activity runs, the fraction of the work that is left is kept. For
a phase-type delay that means the stage reached is kept. An infinite scale disables the activity.
"""

from __future__ import annotations  # or naming np.random.Generator would import all of np.random

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from raftlab_model.san.arrays import Floats
from raftlab_model.san.marking import Marking, ModelError, Quantity, value_of

MAX_STAGES = 1000


@dataclass(frozen=True, eq=False)
class Phases:
    """A phase-type distribution at scale 1: initial probabilities, and rates out of each phase."""

    initial: Floats
    moves: Mapping[int, Floats]  # for each step, the rate from every phase to the one that far on
    finish: Floats  # the rate at which the delay ends from each phase


class Delay:
    """The base class of a timed activity's delay: a sample of a fixed shape, times a scale.

    Delays are in the model's unit of time. A `mean`, `rate`, `delay` or `scale` is a number, or a
    function of the marking.
    """

    _scale: Quantity = 1.0
    _scale_name = "scale"

    def scale(self, marking: Marking) -> float:
        """Return the factor on the samples in `marking`. Infinity disables the activity."""
        scale = value_of(self._scale, marking)
        if not scale >= 0:
            raise ModelError(f"its {self._scale_name} is {scale}, and must not be negative")
        return scale

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Return `count` samples at scale 1, drawn with `rng`."""
        raise NotImplementedError

    def phases(self) -> Phases | None:
        """Return the phase-type form at scale 1, or None if the delay can only be simulated."""
        return None

    def shape_key(self) -> Hashable:
        """Return a key that is equal for delays of one shape, so they can be drawn together."""
        return id(self)


class Erlang(Delay):
    """A delay of `stages` equal exponential stages (1 to 1,000) that take `mean` in total.

    Its standard deviation is mean / sqrt(stages), so many stages approximate a fixed delay.
    """

    _scale_name = "mean"

    def __init__(self, mean: Quantity, stages: int) -> None:
        if not (1 <= stages <= MAX_STAGES and stages == int(stages)):
            raise ModelError(f"An Erlang delay has 1 to {MAX_STAGES} stages, not {stages}.")
        self._scale, self._stages = mean, int(stages)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.standard_gamma(self._stages, count) / self._stages

    def phases(self) -> Phases:
        return _in_a_row(np.arange(self._stages) == self._stages - 1, self._stages)

    def shape_key(self) -> Hashable:
        return "erlang", self._stages


class Exponential(Erlang):
    """An exponential delay, given by its `rate` (per unit of time) or by its `mean`, not both.

    A rate of zero disables the activity.
    """

    def __init__(self, rate: Quantity | None = None, *, mean: Quantity | None = None) -> None:
        if (rate is None) == (mean is None):
            raise ModelError("An exponential delay takes either a rate or a mean.")
        super().__init__(1.0 if mean is None else mean, 1)
        self._rate = rate

    def scale(self, marking: Marking) -> float:
        if self._rate is None:
            return super().scale(marking)
        rate = value_of(self._rate, marking)
        if not 0 <= rate < math.inf:
            raise ModelError(f"its rate is {rate}, and must be finite and not negative")
        return 1 / rate if rate else math.inf


class PhaseType(Delay):
    """The time until a Markov chain leaves its n phases, multiplied by `scale`.

    `initial` holds the probability of starting in each phase. `generator` is the n × n
    sub-generator, in rates per unit of time; minus a row's sum is the rate of ending from there.
    """

    def __init__(self, initial: ArrayLike, generator: ArrayLike, *, scale: Quantity = 1.0) -> None:
        start, rates = np.array(initial, float), np.array(generator, float)
        if start.ndim != 1 or rates.shape != 2 * start.shape or not np.isfinite(rates).all():
            raise ModelError("A phase-type delay takes n probabilities and n × n finite rates.")
        if not ((start >= 0).all() and abs(start.sum() - 1) < 1e-9):
            raise ModelError("The initial probabilities of a phase-type delay must sum to one.")
        leave = -np.diag(rates)
        moves = rates + np.diag(leave)
        finish = leave - moves.sum(axis=1)
        finish[np.abs(finish) < 1e-12 * leave] = 0
        if (moves < 0).any() or (finish < 0).any():
            raise ModelError("A phase-type delay has a negative rate, or a row sum above zero.")
        ends = finish > 0
        for _ in start:
            ends |= moves @ ends > 0
        if not ends.all():
            raise ModelError(f"Phase {np.argmin(ends)} of a phase-type delay never finishes.")
        source, target = np.nonzero(moves)
        by_step = {step: np.zeros(len(start)) for step in sorted(set((target - source).tolist()))}
        for i, j in zip(source, target, strict=True):
            by_step[j - i][i] = moves[i, j]
        self._scale, self._phases = scale, Phases(start / start.sum(), by_step, finish)
        self._steps = np.column_stack([moves, finish]).cumsum(axis=1)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        shape, steps = self._phases, self._steps
        leave, total = steps[:, -1], np.zeros(count)
        running = np.arange(count)
        phase = rng.choice(len(leave), count, p=shape.initial)
        while len(running):
            total[running] += rng.standard_exponential(len(running)) / leave[phase]
            pick = rng.random(len(running)) * leave[phase]
            phase = (steps[phase] <= pick[:, None]).sum(axis=1)
            running, phase = running[phase < len(leave)], phase[phase < len(leave)]
        return total

    def phases(self) -> Phases:
        return self._phases


class Stages(Delay):
    """A delay of a random number of equal exponential stages, whose mean length is `stage`.

    With short stages it can have any shape. The number of stages is a histogram: bins of `width`
    counts each, which begin at `fewest` and have the probabilities `shares`.
    """

    def __init__(self, stage: float, fewest: int, width: int, shares: ArrayLike) -> None:
        self.shares = np.array(shares, float)
        if not (0 < stage < math.inf and min(fewest, width) >= 1):
            raise ModelError("Stages take some time, and there is at least one of them.")
        if not ((self.shares >= 0).all() and abs(self.shares.sum() - 1) < 1e-9):
            raise ModelError("The shares of the numbers of stages must sum to one.")
        self.shares = np.trim_zeros(self.shares, "b")
        self.stage, self.fewest, self.width = stage, fewest, width

    @property
    def most(self) -> int:
        """The largest number of stages."""
        return self.fewest + self.width * len(self.shares) - 1

    @property
    def mean(self) -> float:
        bins = float(self.shares @ np.arange(len(self.shares)))
        return self.stage * (self.fewest + self.width * bins + (self.width - 1) / 2)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        bins = rng.choice(len(self.shares), count, p=self.shares)
        counts = self.fewest + self.width * bins + rng.integers(self.width, size=count)
        return np.asarray(rng.gamma(counts, self.stage))

    def phases(self) -> Phases:
        chances = np.append(np.zeros(self.fewest - 1), self.shares.repeat(self.width))
        return _in_a_row(chances / np.cumsum(chances[::-1])[::-1], 1 / self.stage)


def _in_a_row(ends: ArrayLike, rate: float) -> Phases:
    """Stages of one rate. `ends` has each one's chance to be the last, once it is reached."""
    last = np.asarray(ends, float)
    moves = {1: rate * (1 - last)} if len(last) > 1 else {}
    return Phases(np.eye(1, len(last))[0], moves, rate * last)


class Deterministic(Delay):
    """A delay of exactly `delay` units of time. It can only be simulated.

    Of activities that are due at the same instant, the one declared first fires first.
    """

    _scale_name = "delay"

    def __init__(self, delay: Quantity) -> None:
        self._scale = delay

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return np.ones(count)

    def shape_key(self) -> Hashable:
        return "deterministic"


class Uniform(Delay):
    """A delay uniform between `low` and `high`, times `scale`. It can only be simulated."""

    def __init__(self, low: float, high: float, *, scale: Quantity = 1.0) -> None:
        if not 0 <= low <= high < math.inf:
            raise ModelError(f"A uniform delay needs 0 <= low <= high, not {low} and {high}.")
        self._scale, self._ends = scale, (low, high)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.uniform(*self._ends, count)

    def shape_key(self) -> Hashable:
        return self._ends


class Empirical(Delay):
    """A delay drawn from `samples` with equal chances, times `scale`. It can only be simulated."""

    def __init__(self, samples: ArrayLike, *, scale: Quantity = 1.0) -> None:
        self._scale, self._samples = scale, np.array(samples, float).ravel()
        if not (self._samples.size and ((self._samples >= 0) & (self._samples < math.inf)).all()):
            raise ModelError("An empirical delay needs samples, all finite and not negative.")

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self._samples[rng.integers(len(self._samples), size=count)]


class Sampled(Delay):
    """A delay of any distribution, times `scale`. It can only be simulated.

    `draw(rng, count)` returns `count` delays. It must use only `rng`, or seeded runs will differ.
    """

    def __init__(
        self, draw: Callable[[np.random.Generator, int], ArrayLike], *, scale: Quantity = 1.0
    ) -> None:
        self._scale, self._draw = scale, draw

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        samples = np.asarray(self._draw(rng, count), float)
        if samples.shape != (count,) or not (samples >= 0).all():
            raise ModelError(f"its sampler must return {count} delays, none negative")
        return samples

    def shape_key(self) -> Hashable:
        return id(self._draw)
