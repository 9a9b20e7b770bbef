"""Made-up pairs of cases whose true difference is known, and what `diff` says of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from benchmarks.analysis.simulated_verdicts import Truth, outage_ms
from raftlab_fitting.comparison.measured import Measured
from raftlab_fitting.difference.drift import Pace
from raftlab_fitting.difference.estimates import estimates_of
from raftlab_fitting.difference.lives import Life
from raftlab_fitting.difference.ratios import Ratio, risk_of

Intervals = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Cases:
    """Steady writes, then failures of the leader. Each repetition has a drift of its own.

    Attributes:
        delays_ms: The part of a write that does not drift. The rest is lognormal, about 1 ms.
        correlation: Of each write with the one before.
        work_drift, outage_drift: Standard deviations of the logarithm, between repetitions.
        cut_ms: Longer outages are censored.
        storms: The share of trials that have further elections, four on average.
        longer: Multiplies every outage.
    """

    trials: int = 100  # in each repetition, as are the writes
    writes: int = 1000
    repetitions: int = 1
    delays_ms: float = 10.0
    correlation: float = 0.5
    work_drift: float = 0.0
    outage_drift: float = 0.0
    cut_ms: float = np.inf
    storms: float = 0.0
    longer: float = 1.0

    def draw(self, rng: np.random.Generator) -> dict[str, list[Life]]:
        steady, trials = zip(*(self._lives(rng) for _ in range(self.repetitions)), strict=True)
        return {"steady": list(steady), "failover": list(trials)}

    def _lives(self, rng: np.random.Generator) -> tuple[Life, Life]:
        work = Truth("write latency", lambda p: np.exp(0.6 * special.ndtri(p)), self.correlation)
        work_ms = work.draw(rng, self.writes) * rng.lognormal(0, self.work_drift)
        writes = Measured("write latency", self.delays_ms + work_ms, np.zeros(self.writes, bool))
        waits = outage_ms(rng.random(self.trials)) * rng.lognormal(0, self.outage_drift)
        waits *= self.longer
        outages = Measured("client outage", waits.clip(max=self.cut_ms), waits > self.cut_ms)
        further = (rng.random(self.trials) < self.storms) * rng.geometric(0.25, self.trials)
        usual = self.delays_ms, float(np.median(work_ms))
        return (
            Life(writes, Pace(*usual)),
            Life(
                outages,
                Pace(*usual, timers_ms=(75, 1100)),
                (1 + further).astype(float),
                self.trials,
            ),
        )


def ratios(a: Cases, b: Cases, rng: np.random.Generator) -> dict[str, Ratio]:
    """By names such as "failover p50"."""
    of_a, of_b = a.draw(rng), b.draw(rng)
    figures = {
        (scenario, measure): both
        for scenario in of_a
        for measure, both in estimates_of(of_a[scenario], of_b[scenario]).items()
    }
    measures = [measure for _, measure in figures]
    return {
        f"{scenario} {measure}": Ratio(*both, risk_of(measure, measures), interleaved=True)
        for (scenario, measure), both in figures.items()
    }


def intervals(a: Cases, b: Cases, pairs: int, seed: int) -> Iterator[Intervals]:
    rng = np.random.default_rng(seed)
    for _ in range(pairs):
        yield {name: ratio.interval() for name, ratio in ratios(a, b, rng).items()}
