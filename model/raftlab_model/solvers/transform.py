"""First passage through a SAN that runs one `Stages` activity at a time, by its transform.

Such a chain has long rows of stages, which a transient solver must step through one by one. But the
Laplace transform of a row is a power, that of activities in turn is a product, and that of a loop
is a geometric series. So the transform of the whole passage is known exactly, and one inverse FFT
gives the chain's whole distribution, in a time that hardly depends on its number of states.

Source: Abate and Whitt, "The Fourier-series method for inverting transforms of probability
distributions", Queueing Systems 10 (1992).
"""

import graphlib
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from raftlab_model.san.arrays import Floats
from raftlab_model.san.definition import SAN
from raftlab_model.san.delays import Stages
from raftlab_model.san.firing import Branches, Firing, Tokens
from raftlab_model.san.marking import ModelError, Predicate

MOST_FREQUENCIES = 2**18
_LEAST_POINTS, _POINTS_IF_STEEP = 2**16, 2**18
_MOST_BETWEEN_POINTS = 5e-6  # how far the line between two points may be from the curve
_NEGLIGIBLE = 1e-11

_Values: TypeAlias = NDArray[Any]  # of a transform, at real or at imaginary arguments
_Shares: TypeAlias = dict[Tokens, float]


@dataclass(frozen=True)
class Passage:
    """The probability of having arrived by each of `times`, which reach until all but 1e-11 have.

    `error_bound` estimates how far a value, or a line between two, is from the chain's exact one.
    """

    times: Floats
    values: Floats
    error_bound: float
    states: int

    def cdf(self, times: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(times, float), self.times, self.values))

    def quantile(self, levels: ArrayLike) -> Floats:
        """Infinite for a level that is never reached."""
        at = np.asarray(levels, float)
        return np.asarray(np.interp(at, self.values, self.times, right=np.inf))


def passage(san: SAN, until: Predicate) -> Passage:
    """Solve for the time until `until` holds.

    Raises ModelError unless each stable marking enables at most one activity, whose delay is
    `Stages`, and the only loops are activities that start again.
    """
    net = _Net(san, until)
    period = net.horizon()
    frequencies = min(MOST_FREQUENCIES, 2 + int(net.bandwidth() * period / (2 * np.pi)))
    spectrum = net.transform(2j * np.pi / period * np.arange(frequencies))
    count = max(_LEAST_POINTS, 1 << (4 * len(spectrum) - 1).bit_length())
    # The density's series, integrated term by term.
    terms = np.append(0, spectrum[1:] / (2j * np.pi * np.arange(1, len(spectrum))))
    arrives = float(spectrum[0].real)
    for points in sorted({count, max(count, _POINTS_IF_STEEP)}):
        waves, steps = points * np.fft.irfft(terms, points), np.arange(points + 1) / points
        values = arrives * steps + np.append(waves, waves[0]) - waves[0]
        if (between_points := np.abs(np.diff(values, 2)).max() / 8) < _MOST_BETWEEN_POINTS:
            break
    left_out = np.abs(spectrum[MOST_FREQUENCIES // 2 :]).max(initial=_NEGLIGIBLE)
    bound = float(10 * left_out + between_points)
    values = np.maximum.accumulate(values).clip(0, min(1, arrives))
    return Passage(period * steps, values, bound, net.states)


class _Net:
    """The stable markings, each with its delay and the chances of those that follow it."""

    def __init__(self, san: SAN, until: Predicate) -> None:
        firing = Firing(san)
        self._start = _shares(firing.initial())
        self._running: dict[Tokens, tuple[Stages, _Shares]] = {}
        self._arrived: set[Tokens] = set()
        waiting, seen = list(self._start), set(self._start)
        while waiting:
            tokens = waiting.pop()
            if until(firing.marking(tokens)):
                self._arrived.add(tokens)
                continue
            scales = zip(firing.timed, firing.scales(tokens), strict=True)
            enabled = [timed for timed, scale in scales if scale < math.inf]
            for activity, delay in enabled:
                if len(enabled) > 1 or not isinstance(delay, Stages):
                    raise ModelError(f"Activity '{activity.name}' must be Stages, and run alone.")
                following = _shares(firing.fire(activity, tokens))
                self._running[tokens] = delay, following
                waiting += following.keys() - seen
                seen |= following.keys()
        if self._arrived & self._start.keys():
            raise ModelError("The passage must not be over at time zero.")
        later = {key: after.keys() - {key} for key, (_, after) in self._running.items()}
        try:
            self._order = list(graphlib.TopologicalSorter(later).static_order())[::-1]
        except graphlib.CycleError:
            raise ModelError("A loop of several activities has no simple transform.") from None
        self.states = len(seen) + sum(delay.most - 1 for delay, _ in self._running.values())

    def horizon(self) -> float:
        """A time that a negligible share of passages outlast, by Chernoff's bound."""
        longest = sum(delay.most * delay.stage for delay, _ in self._running.values()) or 1.0
        tilts = np.geomspace(1e-4, 1e4, 100) / longest
        with np.errstate(all="ignore"):  # it does not converge at the larger ones
            moments = self.transform(-tilts)
            times = np.log(moments / _NEGLIGIBLE) / tilts[: len(moments)]
        return float(times[times > 0].min(initial=1e6 * longest if moments.any() else 1.0))

    def bandwidth(self) -> float:
        """The angular frequency above which some delay on every path has a negligible transform."""
        onwards = dict.fromkeys(self._arrived, math.inf)
        for tokens in filter(self._running.__contains__, self._order[::-1]):
            delay, following = self._running[tokens]
            widest = max(onwards.get(after, 0.0) for after in following)
            onwards[tokens] = min(_bandwidth(delay), widest)
        return max(onwards.get(tokens, 0.0) for tokens in self._start)

    def transform(self, at: _Values) -> _Values:
        """The mean of exp(-s t) over the passages, for each s. Negligible last ones are cut off."""
        inflow: dict[Tokens, _Values] = defaultdict(lambda: np.zeros(1))
        inflow |= {tokens: np.full(len(at), share) for tokens, share in self._start.items()}
        for tokens in filter(self._running.__contains__, self._order):
            (delay, following), arrivals = self._running[tokens], inflow.pop(tokens)
            own = _of_delay(delay, at[: len(arrivals)], arrivals)
            again = following.get(tokens, 0.0) * own
            leaves = np.where(np.abs(again) < 1, arrivals[: len(own)] * own / (1 - again), np.inf)
            for after in following.keys() - {tokens}:
                inflow[after] = _sum(inflow[after], following[after] * leaves)
        total = np.zeros(1)
        for tokens in self._arrived:
            total = _sum(total, inflow[tokens])
        return total


def _shares(branches: Branches) -> _Shares:
    found: _Shares = defaultdict(float)
    for (tokens, _), share in branches.items():
        found[tokens] += share
    return dict(sorted(found.items()))


def _bandwidth(delay: Stages) -> float:
    return math.sqrt(_NEGLIGIBLE ** (-2 / delay.fewest) - 1) / delay.stage


def _of_delay(delay: Stages, at: _Values, arrivals: _Values) -> _Values:
    """Its transform, as far as it still matters to these `arrivals`."""
    if np.iscomplexobj(at):
        at = at[: np.searchsorted(at.imag, _bandwidth(delay)) + 1]
        matters = np.flatnonzero(np.abs(arrivals[: len(at)]) > _NEGLIGIBLE)
        at = at[: matters[-1] + 1 if len(matters) else 1]
        # By parts, since numpy's complex log1p loses the digits of a short stage.
        angle = at.imag * delay.stage
        one = -np.log1p(angle**2) / 2 - 1j * np.arctan(angle)
    else:
        one = -np.log1p(at * delay.stage)
    a_bin = np.expm1(delay.width * one)
    within = np.divide(a_bin, delay.width * np.expm1(one), out=np.ones_like(one), where=one != 0)
    return np.asarray(np.exp(delay.fewest * one) * within * _polynomial(delay.shares, 1 + a_bin))


def _polynomial(coefficients: Floats, x: _Values) -> _Values:
    """Horner's rule in place, which takes half the time of numpy's."""
    value = np.zeros_like(x)
    for coefficient in coefficients[::-1].tolist():
        value *= x
        value += coefficient
    return value


def _sum(one: _Values, other: _Values) -> _Values:
    total = np.zeros(max(len(one), len(other)), np.result_type(one, other))
    total[: len(one)] = one
    total[: len(other)] += other
    return total
