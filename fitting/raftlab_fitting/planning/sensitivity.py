"""Which parameters matter to a design: what doubling each does to its response and downtime."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from raftlab_fitting.planning.designs import Design
from raftlab_fitting.planning.judging import Goals
from raftlab_fitting.planning.results import Sensitivity
from raftlab_fitting.results import finite
from raftlab_records.faults import CRASHES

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
    unavailability: float | None
    stalls_error: float


def changes(design: Design) -> Iterator[Change]:
    """The design as it is, and then with each parameter doubled."""
    cluster, timers = design.cluster, design.timers
    kinds = {kind for failures in design.failures for kind in failures.kinds}

    def affects_response(name: str) -> bool:
        kind = name.partition("_")[0]
        return kind not in CRASHES or (kind in kinds and not name.endswith("mttf"))

    def changed(name: str, **fields: Any) -> Change:
        question = replace(design.question, **fields)
        return Change(name, replace(design, question=question, memory=None), affects_response(name))

    yield Change("", design)
    longer = replace(
        timers, low=2 * timers.low, high=2 * timers.high, heartbeat=2 * timers.heartbeat
    )
    yield changed("election_timeout", cluster=longer.set_in(cluster))
    delays = tuple(map(tuple, (2 * cluster.delays).tolist()))
    yield changed("delay", cluster=replace(cluster, delay_ms=delays))
    for name in (*_SETTINGS, *["disk_sync"] * bool(cluster.disk_sync_ms)):
        doubled = {f"{name}_ms": 2 * getattr(cluster, f"{name}_ms")}
        yield changed(name, cluster=replace(cluster, **doubled))
    for name, component in design.components.items():
        if component.quantiles[-1]:
            yield changed(name, components={**design.components, name: component.scaled(2)})
    service = design.question.service
    for name in _RATES:
        rates = replace(service.rates, **{name: 2 * getattr(service.rates, name)})
        yield changed(name, service=replace(service, rates=rates))


def outcome(goals: Goals, change: Change) -> Outcome:
    found, stalls = change.design.in_service
    down = found.unavailability, stalls.simulation_error
    if not change.affects_response:
        return Outcome(None, *down)
    if change.design.limit:
        return Outcome((math.inf,) * 3, *down)
    level = min(goals.probability, _HIGHEST_LEVEL)
    margin = 2.5 * math.sqrt(level * (1 - level) / _REPLICATIONS)
    levels = np.clip([level, level - margin, level + margin], 0, 1)
    middle, low, high = change.design.response(_REPLICATIONS, quick=True).quantile(levels).tolist()
    return Outcome((middle, low, high), *down)


def effect(name: str, before: Outcome, after: Outcome) -> Sensitivity:
    assert before.response_ms
    was, was_low, was_high = before.response_ms
    now, low, high = after.response_ms or before.response_ms
    response = finite(now / was - 1) if math.isfinite(was) else None
    if response and low <= was_high and was_low <= high:
        response = 0.0
    if before.unavailability is None or after.unavailability is None:
        return Sensitivity(parameter=name, response=response, downtime=None)
    usual, more = before.unavailability, after.unavailability - before.unavailability
    noise = max(_DOWNTIME_NOISE * usual, math.hypot(before.stalls_error, after.stalls_error))
    downtime = more / usual if usual and abs(more) > noise else 0.0
    return Sensitivity(parameter=name, response=response, downtime=downtime)
