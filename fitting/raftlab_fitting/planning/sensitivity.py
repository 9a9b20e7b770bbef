"""Which parameters matter to a design: what doubling each does to its response and downtime."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from raftlab_fitting.planning.designs import Design
from raftlab_fitting.planning.judging import Goals
from raftlab_fitting.planning.results import Sensitivity
from raftlab_fitting.results import finite
from raftlab_records.formats.rows import CRASHES

_SETTINGS = ("client_timeout", "retry_pause", "poll")
_RATES = tuple(f"{kind}_{what}" for kind in CRASHES for what in ("mttf", "repair"))
_HIGHEST_LEVEL = 0.99
_REPLICATIONS = 3000
_DOWNTIME_NOISE = 0.05  # a smaller relative change in downtime may be simulation error


@dataclass(frozen=True)
class Change:
    parameter: str
    design: Design
    affects_response: bool = True


@dataclass(frozen=True)
class Outcome:
    response_ms: tuple[float, float, float] | None  # with the ends of its interval
    unavailability: float
    stalls_error: float


def changes(design: Design) -> Iterator[Change]:
    """The design as it is, and then with each parameter doubled."""
    cluster, timers = design.cluster, design.timers
    kinds = {kind for failures in design.failures for kind in failures.kinds}

    def affects_response(name: str) -> bool:
        kind = name.partition("_")[0]
        return kind not in CRASHES or (kind in kinds and not name.endswith("mttf"))

    yield Change("", design)
    longer = replace(
        timers, low=2 * timers.low, high=2 * timers.high, heartbeat=2 * timers.heartbeat
    )
    yield Change("election_timeout", replace(design, cluster=longer.set_in(cluster)))
    slower = replace(cluster, delay_ms=tuple(map(tuple, (2 * cluster.delays).tolist())))
    yield Change("delay", replace(design, cluster=slower))
    for name in (*_SETTINGS, *["disk_sync"] * bool(cluster.disk_sync_ms)):
        changed = replace(cluster, **{f"{name}_ms": 2 * getattr(cluster, f"{name}_ms")})
        yield Change(name, replace(design, cluster=changed))
    for name, component in design.components.items():
        if component.quantiles[-1]:
            components = {**design.components, name: component.scaled(2)}
            yield Change(name, replace(design, components=components), affects_response(name))
    for name in _RATES:
        rates = replace(design.service.rates, **{name: 2 * getattr(design.service.rates, name)})
        service = replace(design.service, rates=rates)
        yield Change(name, replace(design, service=service), affects_response(name))


def outcome(goals: Goals, change: Change) -> Outcome:
    in_service = change.design.in_service()
    down = in_service.unavailability, in_service.in_stalls_error
    if not change.affects_response:
        return Outcome(None, *down)
    level = min(goals.probability, _HIGHEST_LEVEL)
    margin = 2.5 * math.sqrt(level * (1 - level) / _REPLICATIONS)
    levels = np.clip([level, level - margin, level + margin], 0, 1)
    found = change.design.response(goals.deadline_ms, _REPLICATIONS, quick=True)
    middle, low, high = found.quantile(levels).tolist()
    return Outcome((middle, low, high), *down)


def effect(name: str, before: Outcome, after: Outcome) -> Sensitivity:
    assert before.response_ms
    was, was_low, was_high = before.response_ms
    now, low, high = after.response_ms or before.response_ms
    response = finite(now / was - 1) if math.isfinite(was) else None
    if response and low <= was_high and was_low <= high:
        response = 0.0
    usual, more = before.unavailability, after.unavailability - before.unavailability
    noise = max(_DOWNTIME_NOISE * usual, math.hypot(before.stalls_error, after.stalls_error))
    downtime = more / usual if usual and abs(more) > noise else 0.0
    return Sensitivity(parameter=name, response=response, downtime=downtime)
