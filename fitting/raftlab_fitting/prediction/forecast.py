"""What the calibrated model predicts for one scenario."""

from dataclasses import dataclass, field
from functools import partial

from raftlab_model.calibrated import predictions
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Components, median_of
from raftlab_model.calibrated.long_run.service import Service
from raftlab_model.calibrated.predictions import PredictedTrials, Prediction
from raftlab_model.calibrated.simulation import NO_BUDGET

_DRAWS = 12
_REPLICATIONS = 20_000
_EVENT_BUDGET = 6_000_000  # about a third of a second
_EVENTS_A_TRIAL = 1000  # that a trial may take on average, if the user asked for their number


@dataclass(frozen=True)
class Question:
    """The inputs of both models for one scenario: settings and parameters, never its results."""

    cluster: Cluster
    components: Components | None  # None: there is no calibrated model of this implementation
    service: Service
    failures: Failures | None = None  # None: steady writes
    leader: int | None = None  # of the steady writes, or before the first fault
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
    election: Prediction | None = None
    settled: PredictedTrials | None = None  # fewer trials, each followed to its end


def calibrated_forecast(question: Question, replications: int | None = None) -> Forecast:
    """`replications` is the number of writes or trials to simulate, if not the usual one."""
    cluster, components, failures = question.cluster, question.components, question.failures
    if components is None:
        return Forecast(why_unsupported=f"the parameters were not calibrated on {cluster.raft}")
    if failures and (reason := predictions.why_unsupported(cluster, failures)):
        return Forecast(why_unsupported=reason)
    if not predictions.holds_rate(cluster, components, question.leader or 0):
        return Forecast(why_unsupported=_why_overloaded(cluster, components))
    count = replications or _REPLICATIONS
    if failures is None:
        found = predictions.predict_write(
            cluster, components, leader=question.leader, replications=count, draws=_DRAWS
        )
        return Forecast(found.method, distribution=found)
    if failures.schedule == "poisson":
        return _poisson(cluster, components, failures, question.horizon_ms)
    simulate = partial(
        predictions.predict_trials,
        cluster,
        components,
        failures,
        horizon_ms=question.horizon_ms,
        replications=count,
        draws=_DRAWS,
        leader=question.leader,
    )
    served = simulate(settle=False, event_budget=NO_BUDGET if replications else _EVENT_BUDGET)
    if failures.schedule == "burst":
        return Forecast(served.method, distribution=served.outage)
    settled = simulate(event_budget=max(_EVENT_BUDGET, (replications or 0) * _EVENTS_A_TRIAL))
    # A stall can depose the leader after the client's first answer, where `served` stops.
    elected = settled if failures.kind == "disk" else served
    return Forecast(served.method, "", served.outage, election=elected.election, settled=settled)


def _why_overloaded(cluster: Cluster, components: Components) -> str:
    reason = (
        f"by the model, {cluster.clients} clients cannot hold {1000 / cluster.write_gap_ms:,.4g} "
        "writes a second here, so latencies grow without end"
    )
    if median_of(components, "service_time") < cluster.write_gap_ms:
        return reason
    return f"{reason}. If the calibration's load was lighter, the real limit may be higher"


def _poisson(
    cluster: Cluster, components: Components, failures: Failures, duration_ms: float
) -> Forecast:
    share, draws, method = predictions.predict_downtime(
        cluster, components, failures, duration_ms, draws=_DRAWS
    )
    # Without a majority, the client waits for a repair and then for an election.
    repairs = (predictions.mean_repair_ms(cluster, components, failures, k) for k in failures.kinds)
    return Forecast(
        method,
        unavailability=share,
        unavailability_draws=draws,
        long_outage_ms=max(repairs) + cluster.election_ms[1],
    )
