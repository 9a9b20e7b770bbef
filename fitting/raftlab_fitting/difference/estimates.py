"""One side's figures in a scenario, each with bounds on its sampling error.

A censored or flagged duration is known only to lie in a range. Lower bounds take each duration at
its least, and upper bounds at its most, so neither assumes anything of what was not seen.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from raftlab_fitting.comparison.bounds import downtime_bounds, least_share
from raftlab_fitting.comparison.measured import Measured
from raftlab_fitting.difference.drift import OF_TIMERS, OF_WORK
from raftlab_fitting.difference.lives import PERIODS, Life
from raftlab_fitting.difference.results import Measure, Unit, Value
from raftlab_fitting.results import LEVELS
from raftlab_model.san.arrays import Floats

_TRIMMED = 0.1  # of the longest, which may be censored or stalls
_FEWEST_FOR_A_MEAN = 5
_BATCHES = 20
_NEXT_LEVEL: dict[Measure, float] = {"p50": 0.9, "p90": 0.99, "p99": 1.0}


class Bounds(NamedTuple):
    """The estimate lies from `least` to `most`, and the true figure from `low` to `high`."""

    low: float
    least: float
    most: float
    high: float


@dataclass(frozen=True)
class Estimate:
    """`bounds(risk, more)` has one-sided bounds, as if there were `more` times as many samples."""

    unit: Unit
    value: float
    samples: int
    repetitions: Floats  # the figure of each
    assumed_drift: float
    bounds: Callable[[float, float], Bounds]
    at_least: bool = False

    def shown(self) -> Value:
        return Value(
            value=self.value,
            at_least=self.at_least,
            samples=self.samples,
            repetitions=len(self.repetitions),
        )


def estimates_of(a: Sequence[Life], b: Sequence[Life]) -> dict[Measure, tuple[Estimate, Estimate]]:
    """The figures that both sides' repetitions of a scenario are large enough to give."""
    sides = _Side(a), _Side(b)
    found: dict[Measure, tuple[Estimate, Estimate]] = {}

    def add(measure: Measure, estimate: Callable[[_Side], Estimate]) -> None:
        found[measure] = estimate(sides[0]), estimate(sides[1])

    if a[0].duration_ms:
        longest_ms = max(side.all.values.max(initial=0) for side in sides)
        add("downtime", lambda side: side.downtime(longest_ms))
    else:
        if a[0].measured.quantity != "write latency":
            add("typical", _Side.typical)
        fewest = min(len(side.all.values) for side in sides)
        for name in _NEXT_LEVEL:
            if name == "p50" or fewest * (1 - LEVELS[name]) > 0.999:
                found[name] = sides[0].quantile(name), sides[1].quantile(name)
        unended = np.concatenate([side.all.values[side.all.censored] for side in sides])
        if len(unended):
            add("unanswered", lambda side: side.share_from(unended.min()))
    if all(len(life.elections) for life in (*a, *b)):
        add("elections", _Side.elections)
    return found


class _Side:
    def __init__(self, lives: Sequence[Life]) -> None:
        self.lives, self.pace = lives, lives[0].pace
        self.each = [life.measured.values for life in lives]
        censored = np.concatenate([life.measured.censored for life in lives])
        self.all = Measured(lives[0].measured.quantity, np.concatenate(self.each), censored)

    @cached_property
    def ascending(self) -> Floats:
        return np.sort(self.all.values)

    @cached_property
    def shortest(self) -> Floats:
        return np.sort(np.concatenate([life.shortest for life in self.lives]))

    @cached_property
    def longest(self) -> Floats:
        return np.sort(np.concatenate([life.longest for life in self.lives]))

    def quantile(self, name: Measure) -> Estimate:
        """Bounded by order statistics, of as many samples as correlated writes are worth."""
        level = LEVELS[name]
        worth = cache(lambda risk: self.all.effective_size(level, risk) / self._spells(level))

        def bounds(risk: float, more: float) -> Bounds:
            n = max(1, int(worth(risk) * more))
            if name == "p50":
                # However the writes are correlated, a median beyond nearly all of them is drift.
                n = max(n, min(int(len(self.ascending) * more), int(np.log2(1 / risk)) + 1))
            below, above = stats.binom.ppf([risk, 1 - risk], n, level)
            return Bounds(
                _at(self.shortest, below / n) if below else 0.0,
                _at(self.shortest, level),
                _at(self.longest, level),
                _at(self.longest, (above + 1) / n) if above < n else np.inf,
            )

        value = _at(self.ascending, level)
        each = np.array([_at(np.sort(values), level) for values in self.each])
        drift = self.pace.drift(np.array([value]), self._tail(name))
        at_least = _at(np.sort(self.all.longest), level) > value
        return Estimate("ms", value, len(self.all.values), each, drift, bounds, at_least)

    def typical(self) -> Estimate:
        """The trimmed geometric mean, which shows a shift with half the trials of a median."""
        n = len(self.all.values)
        (least, below), (most, above) = _trimmed(self.shortest), _trimmed(self.longest)

        def bounds(risk: float, more: float) -> Bounds:
            if n * more < _FEWEST_FOR_A_MEAN:
                return Bounds(0.0, least, most, np.inf)
            t = -special.stdtrit(n * more - int(_TRIMMED * n * more) - 1, risk) / np.sqrt(more)
            with np.errstate(over="ignore"):
                return Bounds(least * np.exp(-t * below), least, most, most * np.exp(t * above))

        value, _ = _trimmed(self.ascending)
        each = np.array([_trimmed(np.sort(values))[0] for values in self.each])
        at_least = _trimmed(np.sort(self.all.longest))[0] > value
        drift = self.pace.drift(self.ascending, self._tail("p50"))
        return Estimate("ms", value, n, each, drift, bounds, at_least)

    def share_from(self, horizon_ms: float) -> Estimate:
        """The share that had no answer within a time for which both sides waited."""
        marked = self.all.values >= horizon_ms
        least, most = (float(np.mean(ms >= horizon_ms)) for ms in (self.shortest, self.longest))
        worth = cache(lambda risk: self.all.effective_size(1.0, risk, marked))

        def bounds(risk: float, more: float) -> Bounds:
            n = worth(risk) * more
            if self.all.quantity == "write latency" and least:
                # One incident fails many writes in a row, so it counts as one sample.
                streaks = marked[0] + np.count_nonzero(marked[1:] & ~marked[:-1])
                n = min(n, more * streaks / least)
            low, high = least_share(least, n, risk), 1 - least_share(1 - most, n, risk)
            return Bounds(low, least, most, high)

        each = np.array([np.mean(values >= horizon_ms) for values in self.each])
        return Estimate("share", float(marked.mean()), len(marked), each, OF_WORK, bounds)

    def downtime(self, longest_ms: float) -> Estimate:
        """A side that had no outage may have missed one as long as the other side's longest."""
        outages, total_ms = self.all.values, sum(life.duration_ms for life in self.lives)
        share = float(outages.sum()) / total_ms

        def bounds(risk: float, more: float) -> Bounds:
            if any(life.flags for life in self.lives):
                return Bounds(0.0, 0.0, np.inf, np.inf)
            low, high = downtime_bounds(outages, total_ms, risk, 0 if share else longest_ms)
            shrunk = more**-0.5
            return Bounds(
                share - (share - low) * shrunk, share, share, share + (high - share) * shrunk
            )

        each = np.array([life.measured.values.sum() / life.duration_ms for life in self.lives])
        return Estimate("share", share, len(outages), each, OF_WORK, bounds)

    def elections(self) -> Estimate:
        counts = np.concatenate([life.elections for life in self.lives])
        minutes = np.mean([life.duration_ms for life in self.lives]) / PERIODS / 60_000
        doubt = np.mean([life.leeway.elections for life in self.lives])
        mean, per = float(counts.mean()), float(minutes) or 1.0

        def bounds(risk: float, more: float) -> Bounds:
            low, high = _mean_count_bounds(counts, risk, more)
            ends = np.array([low - doubt, mean - doubt, mean + doubt, high + doubt])
            return Bounds(*ends.clip(0) / per)

        # Those that no fault explains come from the machine's hiccups, and drift with them.
        needless = max(0.0, 1 - sum(life.leaders_hit for life in self.lives) / (counts.sum() or 1))
        drift = float(np.hypot(OF_TIMERS, OF_WORK * needless))
        each = np.array([life.elections.mean() for life in self.lives]) / per
        if minutes:
            return Estimate("per minute", mean / per, len(self.all.values), each, drift, bounds)
        return Estimate("per trial", mean, len(counts), each, drift, bounds)

    def _spells(self, level: float) -> float:
        """How many batches of writes in a row count as one, since a slow spell can span several."""
        slow = self.all.values > _at(self.ascending, level)
        if self.all.quantity != "write latency" or len(slow) < _BATCHES or not slow.any():
            return 1.0
        shares = np.array([batch.mean() for batch in np.array_split(slow, _BATCHES)])
        shares -= shares.mean()
        correlation = max(0.0, float(shares[1:] @ shares[:-1] / (shares @ shares or 1)))
        return (1 + correlation) / (1 - correlation)

    def _tail(self, name: Measure) -> float:
        return self.pace.tail(*(_at(self.ascending, q) for q in (LEVELS[name], _NEXT_LEVEL[name])))


def _at(ascending: Floats, level: float) -> float:
    return float(ascending[max(0, int(np.ceil(level * len(ascending) - 1e-9)) - 1)])


def _trimmed(ascending: Floats) -> tuple[float, float]:
    """The trimmed geometric mean, and Yuen's (1974) standard error of its logarithm."""
    n, cut = len(ascending), int(_TRIMMED * len(ascending))
    kept = ascending[: n - cut]
    if kept[-1] == np.inf or kept[0] <= 0:
        return (np.inf if kept[-1] == np.inf else 0.0), 0.0
    logs = np.log(kept)
    squares = n * np.pad(logs, (0, cut), mode="edge").var()
    return float(np.exp(logs.mean())), float(np.sqrt(squares / max(1, len(kept) * (len(kept) - 1))))


def _mean_count_bounds(counts: Floats, risk: float, more: float) -> tuple[float, float]:
    """Gaffke's (2005) bounds, by a beta distribution with the same two moments.

    Each allows for one more trial: with no election, or with one more than any had. Unlike
    Poisson's bounds, they narrow if every trial has one election, and widen if some have storms.
    """
    top, n = counts.max() + 1, len(counts) * more

    def bound(unseen: float, level: float) -> float:
        mean, square = ((n * np.mean((counts / top) ** k) + unseen) / (n + 1) for k in (1, 2))
        if not mean:
            return 0.0
        size = mean * (1 - mean) * (n + 2) / (square - mean**2) - 1
        return float(top * special.betaincinv(mean * size, (1 - mean) * size, level))

    return bound(0.0, risk), bound(1.0, 1 - risk)
