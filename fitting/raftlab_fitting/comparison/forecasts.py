"""What both models predict for one scenario."""

from dataclasses import dataclass, field, replace

import numpy as np

from raftlab_fitting.results import Model
from raftlab_model.calibrated import predictions
from raftlab_model.calibrated.availability import kinds_of, long_run_unavailability
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Components
from raftlab_model.calibrated.predictions import Prediction
from raftlab_model.calibrated.timings import Timings
from raftlab_model.paper import measures
from raftlab_model.paper.parameters import PaperParameters
from raftlab_model.san.arrays import Floats
from raftlab_records.formats.rows import CRASHES

_DRAWS = 12
_PAPER_REPLICATIONS = 20_000
_PAPER_POINTS = 1500
_NO_DELAY_MS = 1e-3


@dataclass(frozen=True)
class Question:
    """The inputs of both models for one scenario: settings and parameters, never its results."""

    cluster: Cluster
    components: Components | None  # None: there is no calibrated model of this implementation
    paper: PaperParameters
    failures: Failures | None = None  # None: steady writes
    leader: int | None = None
    horizon_ms: float = 30_000.0  # for Poisson failures, how long they are injected


@dataclass(frozen=True)
class Forecast:
    """One model's prediction. If it does not cover the scenario, `why_unsupported` says why."""

    method: str = ""
    why_unsupported: str = ""
    distribution: Prediction | None = None
    unavailability: float | None = None
    unavailability_draws: list[float] = field(default_factory=list)
    long_outage_ms: float = 0.0  # how long a rare outage lasts, one that a short run may not show


def forecast(question: Question) -> dict[Model, Forecast]:
    return {"calibrated": _calibrated(question), "paper": _paper(question)}


def long_run(question: Question) -> dict[Model, float | None]:
    """Each model's long-run unavailability at production failure rates.

    In production a dead host resets no connections, so hardware failures are taken as silent.
    """
    cluster, calibrated = replace(question.cluster, silent_hardware=True), None
    if question.components is not None:
        kinds = kinds_of(cluster, question.components, question.paper)
        calibrated = long_run_unavailability(cluster.replicas, kinds)
    # The long-run result does not depend on the number of Erlang stages, so use one.
    paper = replace(_for_cluster(question.paper, cluster), stages=1)
    solved = measures.availability(paper, replicas=cluster.replicas, watchdog=cluster.watchdog)
    return {"calibrated": calibrated, "paper": solved.unavailability}


def _calibrated(question: Question) -> Forecast:
    cluster, components, failures = question.cluster, question.components, question.failures
    if components is None:
        return Forecast(why_unsupported=f"the parameters were not calibrated on {cluster.raft}")
    if failures is None:
        found = predictions.predict_write(cluster, components, leader=question.leader, draws=_DRAWS)
    elif reason := predictions.why_unsupported(cluster, failures):
        return Forecast(why_unsupported=reason)
    elif failures.schedule == "poisson":
        share, draws, method = predictions.predict_downtime(
            cluster, components, failures, question.horizon_ms, draws=_DRAWS
        )
        # Without a majority, the client waits for a repair and then for an election.
        repairs = Timings(cluster, components, failures).repair(np.random.default_rng(0), 1000)
        return Forecast(
            method,
            unavailability=share,
            unavailability_draws=draws,
            long_outage_ms=float(np.quantile(repairs, 0.9)) + cluster.election_ms[1],
        )
    else:
        found = predictions.predict_failure(
            cluster, components, failures, horizon_ms=question.horizon_ms, draws=_DRAWS
        )
    return Forecast(found.method, distribution=found)


def _for_cluster(paper: PaperParameters, cluster: Cluster) -> PaperParameters:
    """The fitted costs and repair times, with this cluster's links and timers."""
    trips = np.sort(cluster.round_trips, axis=1)
    timeout = sum(cluster.election_ms) / 2
    return replace(
        paper,
        majority_delay=max(float(trips[:, cluster.majority - 2].mean()) / 2, _NO_DELAY_MS),
        replica_delay=0.0 if cluster.entry == "leader" else float(trips.mean()) / 2,
        client_delay=2 * cluster.client_delay_ms,
        follower_timeout=timeout,
        candidate_timeout=timeout,
        link_delays=None,
    )


def _paper(question: Question) -> Forecast:
    cluster, failures = question.cluster, question.failures
    paper = _for_cluster(question.paper, cluster)
    if failures is None:
        return _paper_steady(paper, cluster)
    if not set(failures.kinds) <= set(CRASHES):
        return Forecast(why_unsupported="it knows no pauses or partitions")
    wait = max(failures.down_for_ms, _NO_DELAY_MS)
    paper = replace(paper, hardware_repair=wait, process_repair=wait, bundle_repair=wait)
    if failures.schedule == "poisson":
        mttf = len(failures.kinds) * failures.mttf_ms
        hardware, process, bundle = (
            mttf if kind in failures.kinds else np.inf for kind in ("hardware", "process", "bundle")
        )
        paper = replace(paper, hardware_mttf=hardware, process_mttf=process, bundle_mttf=bundle)
        solved = measures.availability(
            replace(paper, data_plane_mttf=np.inf),
            replicas=cluster.replicas,
            watchdog=cluster.watchdog,
        )
        return Forecast(
            f"CTMC, {solved.states:,} states",
            unavailability=solved.unavailability,
            long_outage_ms=wait + cluster.election_ms[1],
        )
    trials = failures.schedule == "trials"
    simulation = measures.simulate_response(
        replace(paper, injection_window=_NO_DELAY_MS if trials else failures.window_ms),
        _PAPER_REPLICATIONS,
        question.horizon_ms,
        replicas=cluster.replicas,
        failures=failures.count,
        watchdog=cluster.watchdog,
        failure_mix=failures.kind,
        target=failures.target if trials and failures.target != "random" else None,
    )
    method = f"SAN simulator, {_PAPER_REPLICATIONS:,} replications"
    return Forecast(method, distribution=Prediction(np.sort(simulation.passage_times), [], method))


def _paper_steady(paper: PaperParameters, cluster: Cluster) -> Forecast:
    links = 2 * (paper.majority_delay + paper.replica_delay) + paper.client_delay
    longest = 3 * links + 12 * (paper.commit_time + paper.application_time)
    times = np.linspace(0, longest, _PAPER_POINTS)
    if cluster.entry == "leader":
        solution, shift = measures.short_path(paper, times), paper.client_delay
    else:
        shift = 0.0
        solution = measures.response_time(
            paper, replicas=cluster.replicas, failures=0, times_ms=times
        )
    method = f"CTMC by uniformization, {solution.states:,} states"
    return Forecast(method, distribution=_from_cdf(times + shift, solution.values, method))


def _from_cdf(times: Floats, cdf: Floats, method: str) -> Prediction:
    levels = (np.arange(_PAPER_REPLICATIONS) + 0.5) / _PAPER_REPLICATIONS
    return Prediction(np.interp(levels, np.maximum.accumulate(cdf), times), [], method)
