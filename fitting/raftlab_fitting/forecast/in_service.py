"""The downtime and the elections of a question's cluster in service, as far as they are known."""

from dataclasses import replace

from scipy import special

from raftlab_fitting.forecast.limits import (
    USE_THE_SIMULATOR,
    Limit,
    analytic_refuted,
    beyond_the_model,
    limit_of,
    unknown_downtime,
    unknown_elections,
)
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.results import InService
from raftlab_model.analytic.incidents import AnalyticIncidents, why_not_in_service
from raftlab_model.calibrated.long_run.incidents import Incidents
from raftlab_model.calibrated.long_run.service import failover_rate, long_run
from raftlab_model.calibrated.long_run.stalls import StallEffects, stall_effects
from raftlab_records.formats.observed import Observed
from raftlab_records.systems.description import system_named

_REFUTING_LEVEL = 0.01


def in_service(
    question: Question, effort: float = 1.0, analytic: bool = False
) -> tuple[InService, StallEffects]:
    """`question` is that of steady writes, and `effort` the share of the usual simulation."""
    # Downtime is that of the writes.
    question = replace(question, cluster=replace(question.cluster, reads=0.0, times_reads=False))
    found, stalls = _with_its_own_rules(question, effort, analytic)
    for other in question.alternatives:
        theirs = _with_its_own_rules(other, effort, analytic)[0]
        for name in ("unavailability_interval", "needless_elections_interval"):
            if (own := getattr(found, name)) and not (ends := getattr(theirs, name)):
                return theirs, stalls
            if own:
                found = found.model_copy(update={name: (min(*own, *ends), max(*own, *ends))})
    return found, stalls


def _with_its_own_rules(
    question: Question, effort: float, analytic: bool
) -> tuple[InService, StallEffects]:
    if limit := beyond_the_model(question) or (analytic_refuted(question) if analytic else None):
        return _without_figures(limit), StallEffects()
    if question.cluster.retry_pauses_ms:
        limit = Limit("it is not known how long its own client waits for a host that is dead")
        return _without_figures(limit), StallEffects()
    inputs = question.cluster, question.costs, question.service
    if analytic and (reason := why_not_in_service(*inputs)):
        return _without_figures(Limit(reason, USE_THE_SIMULATOR)), StallEffects()
    found = long_run(*inputs, effort=effort, model=AnalyticIncidents if analytic else Incidents)
    downtime = {
        "unavailability": found.unavailability,
        "unavailability_interval": found.unavailability_interval,
        "without_majority": found.without_majority,
        "links_too_slow": found.too_slow,
        "overloaded": found.overloaded,
        "in_failovers": found.in_failovers,
        "in_stalls": found.stalls.unavailability,
    }
    if found.never_serves:
        return InService().model_copy(update=downtime), found.stalls
    limit = Limit(found.unknown, "Measure it with `raftlab run`.") if found.unknown else None
    if limit := limit or unknown_elections(question):
        return _without_figures(limit), found.stalls
    elections = {
        "elections_per_day": found.elections_per_day,
        "needless_elections_per_day": found.needless_elections_per_day,
        "needless_elections_interval": found.needless_elections_interval,
    }
    if limit := unknown_downtime(question):
        return _without_figures(limit).model_copy(update=elections), found.stalls
    return InService().model_copy(update=downtime | elections), found.stalls


def effects_of_stalls(question: Question, effort: float) -> StallEffects:
    """Those of the known stalls alone, to rank or check timers by. Zero if the model cannot say."""
    if limit_of(question) or question.cluster.retry_pauses_ms:
        return StallEffects()
    incidents = Incidents(question.cluster, question.costs, effort=effort)
    failovers = failover_rate(question.cluster, question.service)
    return stall_effects(incidents, question.service.stalls, failovers)


def has_unexplained_elections(question: Question, observed: Observed) -> bool:
    """Whether the model, at the observed cluster's own timers, expects far fewer than it had."""
    # Each restart may have cost an election, and a total may include the first leader.
    changes = (observed.leader_changes or 0) - sum(each.restarts for each in observed.members) - 1
    system = system_named(observed.raft or "")
    if changes <= 0 or not (observed.watched_ms and system.observable and (rule := system.timers)):
        return False
    timeout_ms = observed.election_timeout_ms or rule.default.election_min_ms
    heartbeat_ms = observed.heartbeat_ms or rule.default.heartbeat_ms
    tick_ms = min(heartbeat_ms, timeout_ms / rule.least_heartbeats)
    cluster = replace(
        question.cluster,
        election_ms=(timeout_ms, rule.end_ms(timeout_ms)),
        heartbeat_ms=tick_ms,
        tick_ms=tick_ms,
    )
    own = replace(question, cluster=cluster)
    most = effects_of_stalls(own, 0.2).elections_interval[1] * observed.watched_ms
    return bool(special.pdtrc(changes - 1, most) < _REFUTING_LEVEL)


def _without_figures(limit: Limit) -> InService:
    return InService(not_modelled=limit.reason, to_settle=limit.to_settle)
