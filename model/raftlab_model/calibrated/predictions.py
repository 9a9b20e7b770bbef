"""Response times and outages from the calibrated SAN, with the uncertainty of its components."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from raftlab_model.calibrated.client import SERVED
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Components, resampled
from raftlab_model.calibrated.network import calibrated_san, replicas_in, structure_of
from raftlab_model.calibrated.timings import Timings
from raftlab_model.san.arrays import Floats
from raftlab_model.san.definition import SAN
from raftlab_model.solvers.simulation import Simulator
from raftlab_records.errors import InputError
from raftlab_records.formats.rows import CRASHES

T = TypeVar("T")

_SMALLER = 2  # a bootstrap draw gets this many times fewer replications
_FAILURES_A_REPLICATION = (20, 200)
_KEPT_SIMULATORS = 6


class _OfThread(threading.local):
    def __init__(self) -> None:
        self.simulators: dict[str, tuple[Simulator, Timings]] = {}


_THREAD = _OfThread()


@dataclass(frozen=True)
class Prediction:
    """A predicted distribution of times, in milliseconds.

    A sample is infinite if its replication had not ended by the horizon. `method` says in words how
    the samples were made.
    """

    samples: Floats  # ascending
    draws: list[Floats]  # the same, for each bootstrap draw of the components
    method: str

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
        return band(self.cdf(times), [_cdf(draw, times) for draw in self.draws], most=1)

    def quantile_band(self, levels: ArrayLike) -> tuple[Floats, Floats]:
        """The low and high ends of a 95% interval around `quantile(levels)`, in milliseconds.

        It has no width with fewer than two bootstrap draws. Otherwise it is unbounded where the
        quantile of a draw is infinite.
        """
        return band(self.quantile(levels), [_quantile(draw, levels) for draw in self.draws])


def band(centre: ArrayLike, draws: ArrayLike, most: float = math.inf) -> tuple[Floats, Floats]:
    """95%, from the spread of the draws. Unbounded if one of them is infinite."""
    from scipy.special import stdtrit

    middle, count = np.asarray(centre, float), len(np.asarray(draws))
    if count < 2:
        return middle, middle
    with np.errstate(invalid="ignore"):
        margin = stdtrit(count - 1, 0.975) * np.std(np.asarray(draws), axis=0, ddof=1)
        return np.fmax(middle - margin, 0), np.fmin(middle + margin, most)


def why_unsupported(cluster: Cluster, failures: Failures) -> str | None:
    """Why the model does not cover these failures, if it does not."""
    if not set(failures.kinds) <= set(CRASHES):
        if failures.kind not in ("pause", "partition"):
            return f"'{failures.kind}' is no kind of failure"
        if failures.schedule != "trials" or failures.count >= cluster.majority:
            return "it covers pauses and partitions only in trials that spare a majority"
        if failures.down_for_ms < cluster.election_ms[1]:
            return "it does not cover a leader that returns before it is replaced"
    elif not set(failures.kinds) <= set(cluster.crash_kinds):
        return f"{cluster.raft} has no bundle that could fail"
    if not 1 <= failures.count <= cluster.replicas:
        return f"1 to {cluster.replicas} replicas can fail, not {failures.count}"
    return None


def predict_write(
    cluster: Cluster,
    components: Components,
    *,
    leader: int | None = None,
    replications: int = 20_000,
    draws: int = 0,
    seed: int = 0,
) -> Prediction:
    """Predict the latency of a write with no failure, in milliseconds.

    `components` are the measured costs, as in `Calibrated.components`. `leader` is the index of the
    leading replica, and matters only where links differ. `replications` writes are sampled. `draws`
    bootstrap resamples of the components give the prediction its bands. The same `seed` gives the
    same result.
    """
    timings = Timings(cluster, components)

    def run(count: int) -> Floats:
        return np.sort(timings.write(np.random.default_rng(seed), count, leader))

    method = f"sampled from links and costs, {replications:,} writes"
    return Prediction(*_bootstrap(run, timings, replications, draws, seed), method)


def predict_failure(
    cluster: Cluster,
    components: Components,
    failures: Failures,
    *,
    horizon_ms: float = 30_000.0,
    replications: int = 8000,
    draws: int = 0,
    seed: int = 0,
) -> Prediction:
    """Predict the client's outage (trials) or a request's response time (burst), in milliseconds.

    `components` are the measured costs, as in `Calibrated.components`. Each of `replications` runs
    until the client is served, and counts as infinite after `horizon_ms`. `draws` bootstrap
    resamples of the components give the prediction its bands. The same `seed` gives the same
    result. Raises InputError for Poisson failures, and for others that the model does not cover.
    """
    if failures.schedule == "poisson":
        raise InputError("Poisson failures give an unavailability, not a response time.")
    _check(cluster, failures)
    simulator, timings = _until_served(cluster, components, failures)

    def run(count: int) -> Floats:
        return np.sort(simulator.run(count, horizon=horizon_ms, seed=seed).passage_times)

    return Prediction(*_bootstrap(run, timings, replications, draws, seed), _method(replications))


def predict_election(
    cluster: Cluster,
    components: Components,
    *,
    short_logs: int = 0,
    horizon_ms: float = 30_000.0,
    replications: int = 8000,
    seed: int = 0,
) -> Prediction:
    """From the crash of a leader that stays down until the next has its votes."""
    failures = Failures(kind="hardware", down_for_ms=2 * horizon_ms)
    san = calibrated_san(cluster, failures, Timings(cluster, components, failures), short_logs)
    simulator = _simulator(
        san, cluster, until=lambda m: m.leader and not (m.to_fail or m.struck or m.counting)
    )
    times = simulator.run(replications, horizon=horizon_ms, seed=seed).passage_times
    return Prediction(np.sort(times), [], _method(replications))


def predict_downtime(
    cluster: Cluster,
    components: Components,
    failures: Failures,
    duration_ms: float,
    *,
    replications: int = 300,
    draws: int = 0,
    seed: int = 0,
) -> tuple[float, list[float], str]:
    """The share of an accelerated run that the client spends in outages, its draws, the method."""
    _check(cluster, failures)
    timings = Timings(cluster, components, failures)
    san = calibrated_san(cluster, failures, timings)
    simulator = _simulator(san, cluster, rewards={"out": lambda m: m.client != SERVED})
    # Long enough for the healthy start not to matter; a longer run adds nothing.
    repair = timings.repair(np.random.default_rng(seed), 100).mean()
    shortest, longest = (n * failures.mttf_ms / cluster.replicas for n in _FAILURES_A_REPLICATION)
    horizon = min(duration_ms, longest, max(shortest, 40 * repair))

    def run(count: int) -> float:
        return float(simulator.run(count, horizon=horizon, seed=seed).total("out").value / horizon)

    return *_bootstrap(run, timings, replications, draws, seed), _method(replications)


def _until_served(
    cluster: Cluster, components: Components, failures: Failures
) -> tuple[Simulator, Timings]:
    """Meeting a SAN's markings is half the work, and a plan asks much of one structure."""
    wanted = Timings(cluster, components, failures, down=int(failures.schedule == "trials"))
    recent, key = _THREAD.simulators, structure_of(cluster, failures)
    if key not in recent:
        if len(recent) == _KEPT_SIMULATORS:
            del recent[next(iter(recent))]
        san = calibrated_san(cluster, failures, wanted)
        recent[key] = _simulator(san, cluster, until=lambda m: m.client == SERVED), wanted
    simulator, timings = recent[key]
    timings.become(wanted)
    return simulator, timings


def _simulator(san: SAN, cluster: Cluster, **options: Any) -> Simulator:
    return Simulator(san, interchangeable=replicas_in(san, cluster), **options)


def _check(cluster: Cluster, failures: Failures) -> None:
    if reason := why_unsupported(cluster, failures):
        raise InputError(f"The calibrated model cannot do this: {reason}.")
    if failures.schedule == "poisson" and not 0 < failures.mttf_ms < math.inf:
        raise InputError("Poisson failures need a finite MTTF above zero.")


def _method(replications: int) -> str:
    return f"SAN simulator, {replications:,} replications"


def _bootstrap(
    run: Callable[[int], T], timings: Timings, replications: int, draws: int, seed: int
) -> tuple[T, list[T]]:
    fitted, centre, others = timings.components, run(replications), []
    for draw in range(draws):
        timings.components = resampled(fitted, np.random.default_rng([seed, draw]))
        others.append(run(max(1, replications // _SMALLER)))
    return centre, others


def _cdf(samples: Floats, times: ArrayLike) -> Floats:
    return np.asarray(np.searchsorted(samples, times, side="right") / len(samples))


def _quantile(samples: Floats, levels: ArrayLike) -> Floats:
    ranks = np.ceil(np.asarray(levels, float) * len(samples) - 1e-9).astype(int)
    return np.asarray(samples[np.maximum(ranks, 1) - 1])
