"""Sizes a cluster: which replicas, timers and watchdog meet a deadline and an availability."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Literal

import numpy as np
from pydantic import BaseModel

from raftlab_fitting.parameter_file import (
    GivenParameters,
    LoggedDowntime,
    ParameterFile,
    Provenance,
)
from raftlab_fitting.planning.designs import Design, chance_in_time
from raftlab_fitting.results import finite
from raftlab_model.calibrated.long_run import service as long_run
from raftlab_model.calibrated.predictions import why_unsupported
from raftlab_model.calibrated.stored import Calibrated, settings_of
from raftlab_model.sweeps import sweep
from raftlab_records.durations import HOUR, format_duration
from raftlab_records.errors import InputError
from raftlab_records.progress import Progress, silent

SIZES = (3, 5, 7)
MAX_OPTIONS = 500
HIGHEST_PROBABILITY = 0.99999
_TIMER_FACTORS = (1 / 3, 1 / 2, 1, 2)
_SCREENING_REPLICATIONS = 5000
_MAX_REPLICATIONS = 500_000
_DOWNTIME_NOISE = 0.02  # a smaller relative change in downtime may be simulation error

Verdict = Literal["meets", "misses", "too close to call", "unstable", "cannot tell"]


class Option(BaseModel):
    """One candidate cluster, its predicted performance, and whether it meets the goals."""

    replicas: int
    election_timeout_ms: tuple[float, float]
    heartbeat_ms: float
    watchdog: bool
    probability: float  # of an answer by the deadline, in the scenario
    probability_interval: tuple[float, float]  # 95%: the simulation's error
    response_ms: float | None  # the quantile at the goal's probability; None past the horizon
    unavailability: float
    verdict: Verdict
    reason: str  # empty if it meets the goals
    beyond_measured: list[str]  # settings outside the range that was calibrated on
    method: str


class Sensitivity(BaseModel):
    """The relative change in response time and in downtime when one parameter is doubled.

    0.5 means 50% more. A change within the simulation's error is reported as zero.
    """

    parameter: str
    response: float | None  # of response_ms; None if that is past the horizon before or after
    downtime: float


class Plan(BaseModel):
    """The result of `plan`: its inputs, every option tried, and the recommendation.

    Times are in milliseconds, and `delay_ms` is the mean one-way link delay. `probability` and
    `availability` are the goals, as fractions. `recommended` is the index in `options` of the
    smallest cluster that meets them, or None. `effects` says how doubling each parameter changes
    the option at index `effects_on`. `warnings` are sentences that say what to distrust.

    `assumed` names the unmeasured parameters behind the "response" and the "availability" of that
    option. `calibration` has the flags, findings, driver options and sample sizes of the runs that
    were fitted, and `incident_log` a fitted log's own time without a majority.
    """

    raft: str
    scenario: str
    deadline_ms: float
    probability: float
    availability: float | None
    delay_ms: float
    options: list[Option]
    recommended: int | None
    effects_on: int  # the recommended option, or else the nearest miss
    effects: list[Sensitivity]  # largest first
    warnings: list[str]
    assumed: dict[str, list[str]] = {}
    calibration: Provenance | None = None
    incident_log: LoggedDowntime | None = None


@dataclass(frozen=True)
class _Goals:
    deadline_ms: float
    probability: float
    availability: float | None

    @property
    def replications(self) -> int:
        """Enough for a few dozen late answers at the wanted probability."""
        return min(max(round(30 / (1 - self.probability)), 20_000), _MAX_REPLICATIONS)


def plan(
    parameters: GivenParameters,
    *,
    deadline_ms: float,
    probability: float = 0.999,
    availability: float | None = None,
    scenario: str = "process:leader",
    raft: str | None = None,
    replicas: Sequence[int] = SIZES,
    election_timeouts_ms: Sequence[tuple[float, float]] = (),
    delay_ms: float | None = None,
    progress: Progress | None = None,
    scheduler: str | None = None,
    workers: int | None = 1,
) -> Plan:
    """Find the smallest cluster that meets a deadline and, optionally, an availability.

    `parameters` is a parameter file, a run directory that holds one, or `Calibration.parameters`;
    `raft` picks the implementation if it has several. A request must be answered within
    `deadline_ms` milliseconds with `probability` in `scenario`, which is "steady", "KIND:TARGET" or
    "burst:KIND:COUNT". `availability` is the required fraction of uptime in the long run.

    Every size in `replicas` is tried with every (minimum, maximum) in `election_timeouts_ms`, with
    and without the watchdog. The default ranges are a third, a half, once and twice the calibrated
    one. `delay_ms` replaces the calibrated one-way link delay. `progress`, `scheduler` and
    `workers` are as in `compare`.

    Returns a `Plan`, even if no option meets the goals. Raises InputError for a goal out of range
    or a scenario that the model does not cover.
    """
    goals = _checked(_Goals(deadline_ms, probability, availability))
    file = ParameterFile.of(parameters)
    known = file.calibrated(raft)
    cluster = replace(known.cluster, silent_hardware=True)
    if delay_ms is not None:
        cluster = replace(cluster, delay_ms=delay_ms)
    base = Design(cluster, known.components, file.paper(cluster.raft), scenario)
    low, high = cluster.election_ms
    timers = sorted({*election_timeouts_ms} or {(low * f, high * f) for f in _TIMER_FACTORS})
    sizes = sorted(set(replicas))
    if not 0 < 2 * len(sizes) * len(timers) <= MAX_OPTIONS:
        raise InputError(f"Sizes × timer ranges × 2 must be 1 to {MAX_OPTIONS} options.")
    designs = [
        replace(base, cluster=replace(cluster, replicas=size, watchdog=on)).with_timers(*ends)
        for size, ends, on in product(sizes, timers, (True, False))
    ]
    for design in designs:
        if design.failures and (reason := why_unsupported(design.cluster, design.failures)):
            raise InputError(f"The model cannot do the scenario '{scenario}': {reason}.")
    solve = partial(sweep, scheduler=scheduler, workers=workers, progress=progress or silent)
    logged = file.logged_downtime()
    simulated = solve(partial(_option, goals, known), designs, step="Trying the options")
    options = [
        _unless_unfounded(option, _doubt(file, logged, goals, design))
        for option, design in zip(simulated, designs, strict=True)
    ]
    recommended, chosen = _choose(options, goals, low)
    changes = [("", designs[chosen], True), *designs[chosen].doubled()]
    outcomes = solve(partial(_outcome, goals), changes, step="Ranking the parameters")
    effects = [
        _sensitivity(name, outcomes[0], outcome)
        for (name, *_), outcome in zip(changes[1:], outcomes[1:], strict=True)
    ]
    marked = designs[chosen]
    assumed = {
        "response": file.assumed_for_response(marked.cluster, marked.failures),
        "availability": file.assumed_for_availability(marked.cluster),
    }
    return Plan(
        raft=cluster.raft,
        scenario=scenario,
        deadline_ms=deadline_ms,
        probability=probability,
        availability=availability,
        delay_ms=float(cluster.links.mean()),
        options=options,
        recommended=recommended,
        effects_on=chosen,
        effects=sorted(effects, key=lambda e: -max(abs(e.response or 0), abs(e.downtime))),
        warnings=[
            *_option_warnings(options, chosen),
            *_input_warnings(file, marked, assumed, delay_given=delay_ms is not None),
        ],
        assumed=assumed,
        calibration=file.provenance(cluster.raft),
        incident_log=logged,
    )


def _checked(goals: _Goals) -> _Goals:
    if not 0 < goals.deadline_ms <= HOUR:
        raise InputError("The deadline must be above zero, and an hour at most.")
    if not 0 < goals.probability <= HIGHEST_PROBABILITY:
        raise InputError(
            f"The probability is a fraction such as 0.999, not {goals.probability:g}. The "
            f"simulation can confirm up to {HIGHEST_PROBABILITY}."
        )
    if goals.availability is not None and not 0 < goals.availability < 1:
        raise InputError(
            f"The availability is a fraction below one such as 0.99999, not {goals.availability:g}."
        )
    return goals


def _option(goals: _Goals, known: Calibrated, design: Design) -> Option:
    """Evaluate one design. A short simulation first rules out those that are clearly too slow."""
    for count in (_SCREENING_REPLICATIONS, goals.replications):
        response = design.response(goals.deadline_ms, count)
        chance, low, high = chance_in_time(response, goals.deadline_ms)
        if high < goals.probability:
            break
    cluster, unavailability = design.cluster, design.unavailability()
    down = goals.availability is not None and unavailability > 1 - goals.availability
    missed = ["deadline"] * (high < goals.probability) + ["availability"] * down
    verdict: Verdict = "meets"
    reason = ""
    if cluster.election_ms[0] < (safe := design.shortest_safe_timeout_ms()):
        verdict = "unstable"
        reason = f"timers under {format_duration(safe, 3)} cause elections without a failure"
    elif missed:
        verdict, reason = "misses", " and ".join(missed)
    elif low < goals.probability:
        verdict, reason = "too close to call", "the deadline is within the simulation's error"
    return Option(
        replicas=cluster.replicas,
        election_timeout_ms=cluster.election_ms,
        heartbeat_ms=cluster.heartbeat_ms,
        watchdog=cluster.watchdog,
        probability=chance,
        probability_interval=(low, high),
        response_ms=finite(float(response.quantile(goals.probability))),
        unavailability=unavailability,
        verdict=verdict,
        reason=reason,
        beyond_measured=_beyond_measured(design, known),
        method=f"{response.method}; {long_run.METHOD}",
    )


def _doubt(
    file: ParameterFile, logged: LoggedDowntime | None, goals: _Goals, design: Design
) -> str:
    """Why the model's word is not enough to say that the design meets the goals; or empty."""
    if logged and goals.availability is not None:
        if logged.refutes_model:
            return "the incident log refutes the model"
        no_larger = design.cluster.replicas <= logged.replicas
        if no_larger and logged.unavailability > 1 - goals.availability:
            return f"the incident log's {logged.replicas} replicas missed the availability"
    return file.too_few_samples(design.cluster, design.failures, goals.probability)


def _unless_unfounded(option: Option, doubt: str) -> Option:
    if doubt and option.verdict in ("meets", "too close to call"):
        return option.model_copy(update={"verdict": "cannot tell", "reason": doubt})
    return option


def _beyond_measured(design: Design, known: Calibrated) -> list[str]:
    settings, seen = settings_of(design.cluster), known.measured
    names = {
        "replicas": "replicas",
        "delay": "delay",
        "election_min": "timers",
        "election_max": "timers",
    }
    outside = (
        label
        for name, label in names.items()
        if not 0.99 * min(seen[name]) <= settings[name] <= 1.01 * max(seen[name])
    )
    return list(dict.fromkeys(outside))


def _choose(options: list[Option], goals: _Goals, measured_ms: float) -> tuple[int | None, int]:
    """The index of the recommended option, if any, and of the best even if it misses the goals.

    Prefer the fewest replicas, then the timers nearest to those measured, then no watchdog.
    """

    def rank(index: int) -> tuple[float, ...]:
        option = options[index]
        away = abs(math.log(option.election_timeout_ms[0] / measured_ms))
        if option.verdict == "meets":
            return 0, option.replicas, away, option.watchdog
        late = max(1.0, (1 - option.probability) / (1 - goals.probability))
        down = max(1.0, option.unavailability / (1 - (goals.availability or 0)))
        return 1 + (option.verdict == "unstable"), late * down, option.replicas, away

    best = min(range(len(options)), key=rank)
    return (best if options[best].verdict == "meets" else None), best


_Outcome = tuple[tuple[float, float, float] | None, float]
"""The response time with the ends of its interval, if it was simulated; the unavailability."""


def _outcome(goals: _Goals, change: tuple[str, Design, bool]) -> _Outcome:
    _, design, affects_response = change
    if not affects_response:
        return None, design.unavailability()
    level, count = goals.probability, goals.replications
    margin = 2.5 * math.sqrt(level * (1 - level) / count)
    levels = np.clip([level, level - margin, level + margin], 0, 1)
    middle, low, high = design.response(goals.deadline_ms, count).quantile(levels).tolist()
    return (middle, low, high), design.unavailability()


def _sensitivity(name: str, before: _Outcome, after: _Outcome) -> Sensitivity:
    assert before[0]
    (was, was_low, was_high), (now, low, high) = before[0], after[0] or before[0]
    response = finite(now / was - 1) if math.isfinite(was) else None
    if response and low <= was_high and was_low <= high:
        response = 0.0
    downtime = after[1] / before[1] - 1 if before[1] else 0.0
    downtime = downtime if abs(downtime) > _DOWNTIME_NOISE else 0.0
    return Sensitivity(parameter=name, response=response, downtime=downtime)


def _option_warnings(options: list[Option], chosen: int) -> Iterator[str]:
    option = options[chosen]
    if beyond := ", ".join(option.beyond_measured):
        yield (
            f"The marked option goes beyond what was measured in {beyond}. Run it, and check "
            "with `raftlab compare RUN --params FILE`."
        )
    unstable = {o.election_timeout_ms[0] for o in options if o.verdict == "unstable"}
    if unstable:
        yield (
            f"Timers that start at {', '.join(format_duration(ms, 3) for ms in sorted(unstable))} "
            "are short enough against the link delay and the measured stalls to cause elections "
            "without a failure. The model has no such elections, so those rows are too hopeful."
        )
    for reason in dict.fromkeys(o.reason for o in options if o.verdict == "cannot tell"):
        yield f'Some options get "cannot tell", because {reason}.'


def _input_warnings(
    file: ParameterFile, design: Design, assumed: dict[str, list[str]], delay_given: bool
) -> Iterator[str]:
    raft = design.cluster.raft
    yield from file.warnings(raft)
    yield from file.downtime_warnings(raft)
    if names := ", ".join(assumed["availability"]):
        yield (
            f"The availability rests on assumed {names}. "
            "Measure them in a run or an incident log, or edit the parameter file."
        )
    if names := ", ".join(assumed["response"]):
        yield f"The response time rests on assumed {names}."
    if not delay_given and "delay" in file.calibrated(raft).replaced:
        yield "The link delay is taken from paper.majority_delay, not from a run."
    if cores := design.cluster.shared_cores:
        yield (
            f"The costs were measured with all replicas on one machine of {cores} cores, and are "
            "predicted so. Calibrate on your own hosts before you rely on them."
        )
