"""Made-up measurements whose true distribution is known, and the verdicts that they get."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import signal, special

from raftlab_fitting.comparison.judging import judge_distribution, judge_unavailability
from raftlab_fitting.comparison.measured import Measured
from raftlab_fitting.forecast.waits import Forecast
from raftlab_fitting.results import Quantity
from raftlab_model.calibrated.samples import Prediction
from raftlab_model.san.arrays import Floats

_GIVE_UP_MS = 30_000.0


@dataclass(frozen=True)
class Truth:
    """A distribution, and how strongly each sample depends on the one before."""

    quantity: Quantity
    quantile: Callable[[Floats], Floats]
    correlation: float = 0.0
    replications: int = 8000  # of the simulation that predicts it

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        noise = rng.normal(size=n)
        noise[1:] *= np.sqrt(1 - self.correlation**2)
        return self.quantile(special.ndtr(signal.lfilter([1], [1, -self.correlation], noise)))


def write_ms(levels: Floats) -> Floats:
    """A round trip of 10 ms and a lognormal cost."""
    return np.asarray(10 + np.exp(0.6 * special.ndtri(levels)))


def wide_write_ms(levels: Floats) -> Floats:
    """No fixed delay, so the tolerances hide little of the sampling error."""
    return np.asarray(np.exp(special.ndtri(levels)))


def outage_ms(levels: Floats) -> Floats:
    """The first of two timers of 150 to 300 ms, and a longer wait after one vote in twenty."""
    first = 310 - 150 * np.sqrt(1 - np.minimum(levels / 0.95, 1))
    return np.asarray(first - 100 * np.log(np.minimum((1 - levels) / 0.05, 1)))


def burst_ms(levels: Floats) -> Floats:
    """Seven requests in ten get through untouched."""
    return np.asarray(np.where(levels < 0.7, write_ms(levels), outage_ms(levels)))


def distribution_verdicts(
    truth: Truth, n: int, runs: int, *, slower: float = 1.0, unanswered: float = 0.0
) -> Counter[str]:
    """The real times are `slower` times the predicted ones, and a share of them never ends."""
    rng, verdicts = np.random.default_rng(n), Counter[str]()
    for _ in range(runs):
        predicted = Prediction(np.sort(truth.quantile(rng.random(truth.replications))), [], "")
        censored = rng.random(n) < unanswered
        values = np.where(censored, _GIVE_UP_MS, slower * truth.draw(rng, n))
        measured = Measured(truth.quantity, values, censored)
        verdicts[judge_distribution(measured, predicted).verdict] += 1
    return verdicts


def downtime_verdicts(outages: int, runs: int, *, worse: float = 1.0) -> Counter[str]:
    """Runs with that many outages on average, down `worse` times the predicted share of time.

    One outage in twenty is a lost majority, ten times as long as a failover.
    """
    rng, verdicts = np.random.default_rng(outages), Counter[str]()
    share, mean_ms = 0.1, 0.95 * 200 + 0.05 * 2000
    duration_ms = outages * mean_ms / share
    for _ in range(runs):
        size = 3 * outages + 20
        down = rng.uniform(150, 250, size) * np.where(rng.random(size) < 0.05, 10, 1)
        ends = np.cumsum(rng.exponential(mean_ms * (1 - share) / share, size) + down)
        seen = np.minimum(ends, duration_ms) - (ends - down)
        simulated = share / worse * rng.normal(1, 0.03)
        forecast = Forecast(unavailability=simulated, long_outage_ms=2400)
        verdicts[judge_unavailability(seen[seen > 0], duration_ms, forecast).verdict] += 1
    return verdicts
