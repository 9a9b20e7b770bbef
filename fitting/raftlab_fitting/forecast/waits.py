"""The client's waits in one scenario, by the calibrated model."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from raftlab_fitting.forecast.limits import limit_of
from raftlab_fitting.forecast.question import Question
from raftlab_model.analytic.predictions import Analysis
from raftlab_model.calibrated import inputs, predictions
from raftlab_model.calibrated.cluster import Failures
from raftlab_model.calibrated.long_run.quorums import utilisation
from raftlab_model.calibrated.long_run.stalls import StallEffects
from raftlab_model.calibrated.samples import PredictedTrials, Prediction
from raftlab_model.calibrated.simulation import NO_BUDGET
from raftlab_model.san.arrays import Floats

_DRAWS = 12
_REPLICATIONS = 20_000
_EVENT_BUDGET = 6_000_000  # about a third of a second
_EVENTS_A_TRIAL = 1000  # that a trial may take on average, if the user asked for their number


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
    analysis: Analysis | None = None  # of the analytic model, which has further curves
    to_settle: str = ""  # the measurement that would give what the model does not


def calibrated_forecast(question: Question, replications: int | None = None) -> Forecast:
    """What a run would measure. `replications` is the number of writes or trials to simulate."""
    if limit := limit_of(question):
        return Forecast(why_unsupported=limit.reason, to_settle=limit.to_settle)
    failures, count = question.failures, replications or _REPLICATIONS
    if failures is None:
        found = write_latency(question, count, draws=_DRAWS)
        return Forecast(found.method, distribution=found)
    if failures.schedule == "poisson":
        return _poisson(question, failures)
    served = _trials(question, count, False, NO_BUDGET if replications else _EVENT_BUDGET, _DRAWS)
    if failures.schedule == "burst":
        return Forecast(served.method, distribution=_until_answered(served, failures))
    budget = max(_EVENT_BUDGET, (replications or 0) * _EVENTS_A_TRIAL)
    settled = _trials(question, count, True, budget, _DRAWS)
    # A stall can depose the leader after the client's first answer, where `served` stops.
    elected = settled if failures.definition.deposes_late else served
    return Forecast(served.method, "", served.outage, election=elected.election, settled=settled)


def worst_wait(question: Question, count: int, quick: bool = False) -> Prediction:
    """The wait of the request that the failures hit hardest, for a question within `limit_of`.

    `quick` spares the search for who leads how often, if it can.
    """
    asked = led_from_the_target(question)
    cluster, failures = asked.cluster, asked.failures
    assert failures is not None
    if asked.leader is not None:
        if (
            inputs.loses_majority(cluster, failures)
            and not cluster.watches(failures.kind)
            and failures.wait_ms(failures.kind) > question.longest_wait_ms
        ):
            return Prediction(np.full(count, np.inf), [], "the majority is lost")
    elif quick and failures.target == "leader" and failures.schedule == "trials":
        asked = replace(asked, leader=0)  # each trial elects the next one's leader
    trials = _trials(asked, count, harms_late(asked), 3 * _EVENTS_A_TRIAL * count)
    return _until_answered(trials, failures)


def led_from_the_target(question: Question) -> Question:
    """The worst case: the cluster is busy, and its leader is in the zone that fails, if any."""
    assert question.failures is not None
    in_zone = question.cluster.named(question.failures.target)
    return replace(question, cluster=question.cluster.kept_busy, leader=next(iter(in_zone), None))


def harms_late(question: Question) -> bool:
    """Whether worse may follow the first answer, as when a follower returns and deposes."""
    failures = question.failures
    assert failures is not None
    hits_leader = failures.target == "leader" or bool(question.cluster.named(failures.target))
    return failures.in_trials and not (hits_leader and failures.definition.restarts)


def write_latency(
    question: Question, count: int, stalls: StallEffects | None = None, draws: int = 0
) -> Prediction:
    """With no failure, for a question within `limit_of`. With `stalls`, that is in service."""
    cluster = question.cluster
    found = predictions.predict_write(
        cluster, question.costs, leader=question.leader, replications=count, draws=draws
    )
    patience_ms = cluster.client_timeout_ms + (cluster.give_up_ms if cluster.retry else 0)

    def answered(latencies: Floats) -> Floats:
        if stalls and stalls.holdup_rates.any():
            latencies = _held_up(latencies, stalls, utilisation(cluster, question.costs))
        return np.where(latencies > patience_ms, np.inf, latencies)

    others, alternatives = (list(map(answered, each)) for each in (found.draws, found.alternatives))
    return Prediction(answered(found.samples), others, found.method, alternatives=alternatives)


def _held_up(latencies: Floats, stalls: StallEffects, busy: float) -> Floats:
    """The latencies of writes that come at random moments, some of which fall into a stall.

    One that does waits for what is left of it. The backlog of a cluster that is `busy` for a share
    of the time takes a while to drain, and holds up later writes too.
    """
    order = np.argsort(-stalls.holdups_ms)
    waits, rates = np.append(stalls.holdups_ms[order], 0), stalls.holdup_rates[order]
    # The share of all writes that wait for longer than each of `waits`.
    longer = np.append(0, np.cumsum(np.cumsum(rates) * -np.diff(waits))) / max(1 - busy, 1e-9)
    count = len(latencies)
    held = min(count, math.ceil(longer[-1] * count))
    in_stalls = np.interp((np.arange(held) + 0.5) / count, longer, waits)
    others = latencies[((np.arange(count - held) + 0.5) * count / (count - held or 1)).astype(int)]
    return np.sort(np.concatenate([others, np.maximum(in_stalls, np.median(latencies))]))


def _trials(
    question: Question, count: int, settle: bool, event_budget: int, draws: int = 0
) -> PredictedTrials:
    assert question.failures is not None
    return predictions.predict_trials(
        question.cluster,
        question.costs,
        question.failures,
        horizon_ms=question.longest_wait_ms,
        replications=count,
        draws=draws,
        leader=question.leader,
        settle=settle,
        event_budget=event_budget,
    )


def _until_answered(found: PredictedTrials, failures: Failures) -> Prediction:
    """The longest wait of each trial, or that of a burst's request. One given up has no end."""
    worst = "outage" if failures.schedule == "burst" else "worst_write"
    return found.of(lambda t: np.where(t["given_up"], np.inf, np.maximum(t["outage"], t[worst])))


def _poisson(question: Question, failures: Failures) -> Forecast:
    cluster, costs = question.cluster, question.costs
    share, draws, method = predictions.predict_downtime(
        cluster, costs, failures, question.horizon_ms, draws=_DRAWS
    )
    # Without a majority, the client waits for a repair and then for an election.
    repairs = (predictions.mean_repair_ms(cluster, costs, failures, k) for k in failures.kinds)
    return Forecast(
        method,
        unavailability=share,
        unavailability_draws=draws,
        long_outage_ms=max(repairs) + cluster.election_ms[1],
    )
