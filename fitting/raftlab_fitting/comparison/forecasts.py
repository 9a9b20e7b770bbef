"""What each model predicts for one scenario."""

from dataclasses import replace
from typing import Any

import numpy as np

from raftlab_fitting.forecast.analytic import analytic_forecast
from raftlab_fitting.forecast.in_service import in_service
from raftlab_fitting.forecast.limits import beyond_both_models
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.forecast.waits import Forecast, calibrated_forecast
from raftlab_fitting.results import InService, Model
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.samples import Prediction
from raftlab_model.paper import measures
from raftlab_model.paper.parameters import PaperParameters
from raftlab_model.san.arrays import Floats
from raftlab_records.faults import CRASHES

_PAPER_REPLICATIONS = 20_000
_PAPER_POINTS = 1500
_NO_DELAY_MS = 1e-3


def forecast(question: Question) -> dict[Model, Forecast]:
    return {
        "calibrated": calibrated_forecast(question),
        "analytic": analytic_forecast(question),
        "paper": paper_forecast(question),
    }


def long_run(question: Question) -> dict[Model, InService]:
    """Each model's long-run unavailability at production failure rates."""
    cluster, service, calibrated = question.cluster, question.service, in_service(question)[0]
    ours: dict[Model, InService] = {
        "calibrated": calibrated,
        "analytic": in_service(question, analytic=True)[0],
    }
    if beyond_both_models(question) or (question.components and calibrated.not_modelled):
        return ours | {"paper": InService()}

    def by_paper(rates: PaperParameters) -> float:
        # The long-run result does not depend on the number of Erlang stages, so use one.
        paper = replace(_for_cluster(rates, cluster), stages=1)
        solved = measures.availability(paper, replicas=cluster.replicas, watchdog=cluster.watchdog)
        return solved.unavailability

    likely = by_paper(service.rates)
    ends = [by_paper(service.at_bound(side).rates) for side in (-1, 1) if service.intervals]
    interval = min([likely, *ends]), max([likely, *ends])
    return ours | {"paper": InService(unavailability=likely, unavailability_interval=interval)}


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


def paper_forecast(question: Question) -> Forecast:
    cluster, failures = question.cluster, question.failures
    if limit := beyond_both_models(question):
        return Forecast(why_unsupported=limit.reason)
    if failures and failures.schedule == "burst" and not cluster.retry:
        return Forecast(why_unsupported="it retries a request, and this client did not")
    if cluster.times_reads:
        return Forecast(why_unsupported="it knows no reads")
    if failures and (failures.schedule == "rolling" or failures.definition.is_maintenance):
        return Forecast(why_unsupported="it knows no maintenance")
    paper = _for_cluster(question.service.rates, cluster)
    if failures is None:
        return _paper_steady(paper, cluster)
    if not failures.definition.is_crash:
        return Forecast(why_unsupported="it knows no pauses, partitions or disks")
    if failures.schedule == "trials" and failures.target.startswith("zone:"):
        return Forecast(why_unsupported="it knows no zones")
    wait = max(failures.down_for_ms, _NO_DELAY_MS)
    paper = replace(paper, hardware_repair=wait, process_repair=wait, bundle_repair=wait)
    if failures.schedule == "poisson":
        mttf = len(failures.kinds) * failures.mttf_ms
        mttfs: dict[str, Any] = {
            f"{k}_mttf": mttf if k in failures.kinds else np.inf for k in CRASHES
        }
        solved = measures.availability(
            replace(paper, data_plane_mttf=np.inf, **mttfs),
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
        target=failures.target if trials and failures.target in ("leader", "follower") else None,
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
    method = f"CTMC by {solution.method}, {solution.states:,} states"
    return Forecast(method, distribution=_from_cdf(times + shift, solution.values, method))


def _from_cdf(times: Floats, cdf: Floats, method: str) -> Prediction:
    levels = (np.arange(_PAPER_REPLICATIONS) + 0.5) / _PAPER_REPLICATIONS
    return Prediction(np.interp(levels, np.maximum.accumulate(cdf), times), [], method)
