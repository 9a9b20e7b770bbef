"""Turns what the user asked for, and what they have, into the space of candidates."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from raftlab_fitting.forecast.limits import shortest_safe_timeout_ms
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.forecast.setups import Inputs, inputs_without_a_file
from raftlab_fitting.parameter_file.file import GivenParameters
from raftlab_fitting.parameter_file.sources import (
    ChosenParameters,
    implementation_of,
    parameters_for,
)
from raftlab_fitting.planning.judging import Goals
from raftlab_fitting.planning.layouts import Geography, Layout
from raftlab_fitting.planning.space import Space
from raftlab_fitting.planning.timers import Tuning, runnable, usual_timers, why_not_advised
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError
from raftlab_records.formats.rows import STEADY

SIZES = (3, 5, 7)
MAX_TIMERS = 40
_USUAL_READS = 0.5  # unless the file has a share
_LONGER_TIMEOUTS_S = (7.5, 10, 15, 20, 30, 50, 75, 100, 150, 200, 300, 600)


@dataclass(frozen=True)
class PlanRequest:
    """Whatever is left empty gets its usual range."""

    scenario: str = "process:leader"
    replicas: Sequence[int] = ()
    timeouts_ms: Sequence[tuple[float, float | None]] = ()  # an end of None follows from the start
    delay_ms: float | None = None
    watchdogs: Sequence[bool] = ()
    raft: str | None = None
    zones: Sequence[str] = ()  # that replicas may be in
    reads: str | None = None  # the kind of read that the deadline is for, in place of writes
    # The rest comes from an experiment file or an observation.
    geography: Geography | None = None
    placements: Sequence[Mapping[str, int]] = ()
    own_layout: Layout | None = None
    own_timers: Tuning | None = None
    stated: Sequence[Failures] = ()  # the faults of the experiment file


def space_without_a_file(
    parameters: GivenParameters | None, request: PlanRequest, goals: Goals
) -> Space:
    """Around the cluster that was calibrated on or observed."""
    if request.zones:
        raise InputError("--zones needs an experiment file with a network.matrix.")
    raft = request.raft or implementation_of(parameters)
    source = parameters_for(raft, parameters)
    return space_of(request, goals, source, inputs_without_a_file(raft, source))


def space_of(request: PlanRequest, goals: Goals, source: ChosenParameters, inputs: Inputs) -> Space:
    cluster, notes = inputs.question.cluster, [*source.notes, *inputs.notes]
    if request.delay_ms is not None:
        if request.geography:
            raise InputError("--delay gives every link the same delay, but there are zones.")
        cluster = replace(cluster, delay_ms=request.delay_ms)
        notes = [note for note in notes if not note.startswith(("Every link", "The links"))]
    if request.reads:
        cluster = _timing_reads(cluster, request.reads)
    request = _with_what_was_observed(request, source, cluster)
    own_size = [request.own_layout.replicas] if request.own_layout else []
    sizes = sorted({*request.replicas} or {*SIZES, *own_size})
    for size in sizes:
        Cluster(replicas=size)  # refuses a size that the model cannot take
    layouts, geography = [Layout(size) for size in sizes], request.geography
    if geography and request.placements:
        layouts = [geography.layout_of(placement) for placement in request.placements]
        layouts = [
            each for each in layouts if each.replicas in (request.replicas or [each.replicas])
        ]
        if not layouts:
            raise InputError(
                "No placement in the file has as many replicas as --replicas asks for."
            )
    elif geography:
        near = geography.narrowed(sizes)
        if len(near.allowed) < len(geography.allowed):
            notes.append(
                f"Of {len(geography.allowed)} zones, only the {len(near.allowed)} nearest were "
                f"searched: {', '.join(near.allowed)}. Name others with --zones."
            )
        layouts = [layout for size in sizes for layout in near.every_layout(size)]
    elif not cluster.is_uniform and sizes != [cluster.replicas]:
        notes.append(f"With other than {cluster.replicas} replicas, every link has the mean delay.")
    base = replace(inputs.question, cluster=cluster, horizon_ms=goals.deadline_ms)
    timers, remarks = _timers(request, cluster)
    if not request.timeouts_ms:
        # A failover takes longer than the timeout. Steady writes set it no limit.
        unlimited = request.scenario == STEADY and goals.max_elections
        longer = _longer_timers(base, timers[-1], math.inf if unlimited else goals.deadline_ms)
        timers = sorted({*timers, *longer})
    return Space(
        source,
        base,
        request.scenario,
        list(dict.fromkeys(layouts)),
        timers,
        request.watchdogs or (not cluster.retry_pauses_ms,),  # see `why_unsupported`
        geography,
        request.own_layout,
        request.own_timers,
        request.stated,
        notes + remarks,
    )


def _timing_reads(cluster: Cluster, read: str) -> Cluster:
    if cluster.system.driver and read not in cluster.system.reads:
        raise InputError(f"--reads: {cluster.raft} has no {read} read.")
    return replace(cluster, reads=cluster.reads or _USUAL_READS, read=read, times_reads=True)


def _with_what_was_observed(
    request: PlanRequest, source: ChosenParameters, cluster: Cluster
) -> PlanRequest:
    observed = source.file.observed()
    if not observed or not observed.election_timeout_ms or request.own_timers:
        return request
    timers = runnable(cluster, observed.election_timeout_ms)
    if (rule := cluster.system.timers) and rule.kind == "ticks":
        heartbeat_ms = observed.heartbeat_ms or rule.default.heartbeat_ms
        if rule.refusal(observed.election_timeout_ms, heartbeat_ms):
            return request  # it cannot be running these, so its own are not known
        low = observed.election_timeout_ms // heartbeat_ms * heartbeat_ms  # in whole ticks
        timers = Tuning(low, rule.end_ms(low), heartbeat_ms)
    own_layout = request.own_layout or (None if request.geography else Layout(cluster.replicas))
    return replace(request, own_timers=timers, own_layout=own_layout)


def _timers(request: PlanRequest, cluster: Cluster) -> tuple[list[Tuning], list[str]]:
    """The timers to try, and a remark on each that had to be changed so that it can be run."""
    own, remarks = request.own_timers, []
    timers = [runnable(cluster, *ends) for ends in request.timeouts_ms]
    for (asked_ms, _), each in zip(request.timeouts_ms, timers, strict=True):
        if each.low != asked_ms:
            remarks.append(
                f"{cluster.raft} cannot run a timeout of {format_duration(asked_ms)}, so "
                f"{format_duration(each.low)} takes its place."
            )
    if not timers:
        timers = [*usual_timers(cluster), *filter(None, [own])]
    elif not own and Tuning.of(cluster).low in {each.low for each in timers}:
        own = Tuning.of(cluster)  # the calibrated timers keep their heartbeat
    same = {each for each in timers if own and (each.low, each.high) == (own.low, own.high)}
    if own and not request.timeouts_ms and why_not_advised(cluster, own):
        same = set()  # the same timeout may be advised with another heartbeat or detector
    if len(timers) > MAX_TIMERS:
        raise InputError(f"A plan can try up to {MAX_TIMERS} election timeouts.")
    return sorted({own if own and each in same else each for each in timers}), remarks


def _longer_timers(base: Question, longest: Tuning, limit_ms: float) -> Iterator[Tuning]:
    """Those beyond the usual ones, until they outlast every known stall and every ballot."""
    bins = (each for own in base.service.stalls for stalls in own for each in stalls.bins)
    stall_ms = max((high for _, high, count in bins if count), default=0.0)
    # A stall may begin just before a heartbeat is due.
    enough_ms = max(
        stall_ms / (1 - longest.heartbeat / longest.low), shortest_safe_timeout_ms(base)
    )
    enough_s = math.ceil(min(enough_ms / 1000, _LONGER_TIMEOUTS_S[-1]))
    for seconds in (*(s for s in _LONGER_TIMEOUTS_S if s < enough_s), enough_s):
        if longest.low < 1000 * seconds < limit_ms and longest.low < enough_ms:
            yield runnable(base.cluster, 1000 * seconds)
