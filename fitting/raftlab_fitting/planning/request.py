"""Turns what the user asked for, and what they have, into the space of candidates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from raftlab_fitting.parameter_file.sources import Source
from raftlab_fitting.planning.layouts import Geography, Layout
from raftlab_fitting.planning.space import Space
from raftlab_fitting.planning.timers import Timers, runnable, usual_timers, why_not_advised
from raftlab_fitting.prediction.setups import Inputs
from raftlab_model.calibrated.cluster import Cluster
from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError
from raftlab_records.systems import ETCD_HEARTBEAT_MS, etcd_timers_problem

SIZES = (3, 5, 7)
MAX_TIMERS = 40
_NOTABLE_RATE = 200  # writes a second


@dataclass(frozen=True)
class Request:
    """Whatever is left empty gets its usual range."""

    scenario: str = "process:leader"
    replicas: Sequence[int] = ()
    timeouts_ms: Sequence[tuple[float, float | None]] = ()  # an end of None follows from the start
    delay_ms: float | None = None
    watchdogs: Sequence[bool] = (True,)
    geography: Geography | None = None
    placements: Sequence[Mapping[str, int]] = ()
    own_layout: Layout | None = None
    own_timers: Timers | None = None
    lengths_ms: dict[str, float] = field(default_factory=dict)


def space_of(request: Request, source: Source, inputs: Inputs) -> Space:
    cluster, notes = inputs.question.cluster, [*source.notes, *inputs.notes]
    if request.delay_ms is not None:
        if request.geography:
            raise InputError("--delay gives every link the same delay, but there are zones.")
        cluster = replace(cluster, delay_ms=request.delay_ms)
        notes = [note for note in notes if not note.startswith(("Every link", "The links"))]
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
    observed = source.file.observed()
    if observed and (observed.writes_per_s or 0) > _NOTABLE_RATE and not cluster.write_gap_ms:
        notes.append(
            f"The cluster took {observed.writes_per_s:,.0f} writes a second, but this is for one "
            "write at a time. Give its load as the [workload] of an experiment file."
        )
    timers, remarks = _timers(request, cluster)
    return Space(
        source,
        replace(inputs.question, cluster=cluster),
        request.scenario,
        list(dict.fromkeys(layouts)),
        timers,
        request.watchdogs,
        geography,
        request.own_layout,
        request.own_timers,
        request.lengths_ms,
        notes + remarks,
    )


def _with_what_was_observed(request: Request, source: Source, cluster: Cluster) -> Request:
    observed = source.file.observed()
    if not observed or not observed.election_timeout_ms or request.own_timers:
        return request
    timers = runnable(cluster, observed.election_timeout_ms)
    if cluster.raft == "etcd":
        heartbeat_ms = observed.heartbeat_ms or ETCD_HEARTBEAT_MS
        if etcd_timers_problem(observed.election_timeout_ms, heartbeat_ms):
            return request  # no etcd runs these, so its own are not known
        low = observed.election_timeout_ms // heartbeat_ms * heartbeat_ms  # in whole ticks
        timers = Timers(low, 2 * low, heartbeat_ms)
    own_layout = request.own_layout or (None if request.geography else Layout(cluster.replicas))
    return replace(request, own_timers=timers, own_layout=own_layout)


def _timers(request: Request, cluster: Cluster) -> tuple[list[Timers], list[str]]:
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
    elif not own and Timers.of(cluster).low in {each.low for each in timers}:
        own = Timers.of(cluster)  # the calibrated timers keep their heartbeat
    same = {each for each in timers if own and (each.low, each.high) == (own.low, own.high)}
    if own and not request.timeouts_ms and why_not_advised(cluster, own):
        same = set()  # the same timeout may be advised with another heartbeat or detector
    if len(timers) > MAX_TIMERS:
        raise InputError(f"A plan can try up to {MAX_TIMERS} election timeouts.")
    return sorted({own if own and each in same else each for each in timers}), remarks
