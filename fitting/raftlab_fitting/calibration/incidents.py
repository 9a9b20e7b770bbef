"""Failure rates and repair times from a log of incidents."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import special

from raftlab_fitting.distributions.means import repair_interval
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.parameter_file.logged_downtime import INCIDENTS, incidents_table
from raftlab_model.paper.parameters import PaperParameters
from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError, choices
from raftlab_records.faults import CRASHES
from raftlab_records.formats.parameters import Parameter, ParameterTables, measured

CANNOT_TELL = (
    "A log shows neither the replicas that never failed nor the quiet time at its ends, and "
    "without them the MTTFs would be too short."
)
_LOGGED = "from an incident log"
_BOUND = "the shortest that an incident log with no such failure allows"


@dataclass(frozen=True)
class Incident:
    """One failure of one replica in production, as input to `failure_rates`.

    `start_ms` and `end_ms` are in milliseconds on any clock that all the incidents share. `end_ms`
    is None if the replica was still down when the log ended. `kind` is "bundle", "process" or
    "hardware", and `replica` is any name that tells the replicas apart.
    """

    start_ms: float
    end_ms: float | None
    kind: str
    replica: str


@dataclass(frozen=True)
class KindRate:
    """The mean time to failure and the mean repair time of one kind of failure.

    Both are in milliseconds, with 95% intervals. That of the MTTF takes failures to come at a
    constant rate. That of the repair allows for a heavy tail, and may have no upper end.
    """

    failures: int
    mttf_ms: float  # of one running replica
    mttf_interval_ms: tuple[float, float]
    repairs: int  # that had ended
    repair_ms: float | None
    repair_interval_ms: tuple[float, float] | None


@dataclass(frozen=True)
class FailureRates:
    """The result of `failure_rates`: `replicas` replicas were watched for `observed_ms`.

    `kinds` has the mean time to failure and the mean repair time, in milliseconds, of each kind of
    failure that occurred. `warnings` are sentences that say what to distrust. The replicas ran for
    `running_ms` in all. Taken as one cluster, they lost their majority `majority_losses` times, for
    `without_majority_ms` in all. The log lacks the `undecided_kinds`, but may hide them in rows
    that were not counted, so nothing is claimed of them.
    """

    replicas: int
    observed_ms: float
    kinds: dict[str, KindRate]
    warnings: list[str]
    running_ms: float = 0.0
    without_majority_ms: float = 0.0
    majority_losses: int = 0
    undecided_kinds: tuple[str, ...] = ()

    def to_json(self) -> dict[str, Any]:
        """Return the fields as nested dictionaries for `json.dumps`, with times in milliseconds."""
        return asdict(self)

    def to_parameters(self) -> dict[str, Parameter]:
        """Return the KIND_mttf and KIND_repair entries of the [paper] table, in milliseconds.

        The logged repairs are taken to be repairs made without a watchdog. A kind that the log
        lacks gets the shortest MTTF that the log allows, if that is longer than the paper's.
        """
        found = _bounds_of_absent_kinds(self, {})
        for kind, rate in self.kinds.items():
            found[f"{kind}_mttf"] = measured(
                rate.mttf_ms, rate.failures, rate.mttf_interval_ms, note=_LOGGED
            )
            if rate.repair_ms is not None:
                found[f"{kind}_repair"] = measured(
                    rate.repair_ms, rate.repairs, rate.repair_interval_ms, note=_LOGGED
                )
        return found


def failure_rates(
    incidents: Sequence[Incident], *, replicas: int | None = None, observed_ms: float | None = None
) -> FailureRates:
    """Estimate the mean time to failure (MTTF) and mean repair time of each kind of failure.

    The MTTF is the total time for which the replicas ran, divided by the number of `incidents` of
    that kind. `replicas` is how many were watched, and `observed_ms` for how many milliseconds.
    Both are needed, since a log shows neither the replicas that never failed nor the quiet time at
    its ends. Times in the result are in milliseconds.

    Raises InputError if there is no incident, if one is invalid, or if `replicas` or `observed_ms`
    is missing or contradicts the log.
    """
    _check(incidents)
    first = min(incident.start_ms for incident in incidents)
    named = len({incident.replica for incident in incidents})
    if replicas is None or observed_ms is None:
        raise InputError(f"Give replicas and observed_ms. {CANNOT_TELL}")
    return rates_within(incidents, (first, _last_ms(incidents)), named, (), replicas, observed_ms)


def rates_within(
    incidents: Sequence[Incident],
    span_ms: tuple[float, float],
    named: int,
    hidden_kinds: Collection[str],
    replicas: int,
    observed_ms: float,
) -> FailureRates:
    """`failure_rates`, for a log that has more rows than these, which may be of `hidden_kinds`."""
    first, last = span_ms
    warnings = []
    if replicas < named:
        raise InputError(f"The log names {named} replicas, more than the {replicas} given.")
    if observed_ms < last - first:
        raise InputError(
            f"The log spans {format_duration(last - first)}, more than the "
            f"{format_duration(observed_ms)} given as observed."
        )
    spans = _lengths(incidents, last)
    down = sum(end - start for start, end in _times_down(spans))
    if down < sum(length for _, length in spans) * (1 - 1e-9):
        warnings.append("Some incidents of one replica overlap. Each counts as a failure.")
    running = replicas * observed_ms - down
    if running <= 0:
        raise InputError("The log shows no time in which a replica ran. Give the time observed.")
    kinds, undecided = {}, []
    for kind in CRASHES:
        own = [(incident, length) for incident, length in spans if incident.kind == kind]
        if not own and kind in hidden_kinds:
            undecided.append(kind)
            continue
        if not own:
            warnings.append(
                f"No {kind} failure is in the log. With 95% confidence its MTTF is above "
                f"{format_duration(_shortest_mttf(running), 3)}, which replaces any shorter one."
            )
            continue
        kinds[kind] = _rate(own, running)
        if len(own) < 10:
            warnings.append(f"The {kind} MTTF rests on too few failures ({len(own)}) to be sharp.")
    if undecided:
        warnings.append(
            f"The log says nothing of {' or '.join(undecided)} failures: rows that were left out, "
            "or that were all given one kind, may be such failures."
        )
    without_majority = time_without_majority(incidents, replicas)
    return FailureRates(
        replicas, observed_ms, kinds, warnings, running, *without_majority, tuple(undecided)
    )


def time_without_majority(incidents: Sequence[Incident], replicas: int) -> tuple[float, int]:
    """For how many milliseconds, and how often, a cluster of `replicas` had no majority up."""
    changes: Counter[float] = Counter()
    for start, end in _times_down(_lengths(incidents, _last_ms(incidents))):
        changes[start] += 1
        changes[end] -= 1
    moments = sorted(changes)
    lost = np.cumsum([changes[moment] for moment in moments]) > (replicas - 1) // 2
    losses = np.diff(lost.astype(int), prepend=0) == 1
    return float(np.diff(moments) @ lost[:-1]), int(losses.sum())


def with_incident_log(
    tables: ParameterTables, rates: FailureRates
) -> tuple[ParameterTables, list[str]]:
    """The tables with the log's rates and its own downtime, and a warning if the two conflict.

    They replace those of an earlier log, except for the kinds that this one says nothing of.
    """
    paper = {
        name: entry
        for name, entry in tables.get("paper", {}).items()
        if entry.note not in (_LOGGED, _BOUND) or name.split("_")[0] in rates.undecided_kinds
    }
    logged = {n: p for n, p in rates.to_parameters().items() if n.split("_")[0] in rates.kinds}
    own = incidents_table(
        rates.replicas, rates.observed_ms, rates.without_majority_ms, rates.majority_losses
    )
    paper = paper | logged | _bounds_of_absent_kinds(rates, paper)
    updated = tables | {"paper": paper, INCIDENTS: own}
    downtime = ParameterFile.of(updated).logged_downtime()
    warning = downtime.warning() if downtime else None
    return updated, [warning] if warning else []


def _shortest_mttf(running_ms: float) -> float:
    """With any shorter MTTF, a log without a failure has a chance below 5%."""
    return float(running_ms / np.log(20))


def _bounds_of_absent_kinds(
    rates: FailureRates, paper: Mapping[str, Parameter]
) -> dict[str, Parameter]:
    """New entries for the MTTFs in `paper` that the log refutes by showing no such failure."""
    bound, current = _shortest_mttf(rates.running_ms), PaperParameters.from_table(paper)
    return {
        f"{kind}_mttf": measured(bound, 0, (bound, np.inf), note=_BOUND)
        for kind in CRASHES
        if kind not in (*rates.kinds, *rates.undecided_kinds)
        and getattr(current, f"{kind}_mttf") < bound
    }


def _check(incidents: Sequence[Incident]) -> None:
    if not incidents:
        raise InputError("The log holds no incident.")
    for number, incident in enumerate(incidents, 1):
        if incident.kind not in CRASHES:
            hint = choices(incident.kind, CRASHES)
            raise InputError(f"Incident {number}: '{incident.kind}' is no failure kind. {hint}")
        end = incident.start_ms if incident.end_ms is None else incident.end_ms
        if not 0 <= end - incident.start_ms < np.inf:
            raise InputError(f"Incident {number} must end after it starts.")


def _last_ms(incidents: Sequence[Incident]) -> float:
    return max(i.start_ms if i.end_ms is None else i.end_ms for i in incidents)


def _lengths(incidents: Sequence[Incident], last_ms: float) -> list[tuple[Incident, float]]:
    """An incident that has not ended lasts until `last_ms`."""
    return [(i, (last_ms if i.end_ms is None else i.end_ms) - i.start_ms) for i in incidents]


def _times_down(spans: list[tuple[Incident, float]]) -> list[tuple[float, float]]:
    """When each replica was down. Overlapping incidents of one replica count once.

    Incidents that name no replica and overlap are taken to be of different ones.
    """
    found = []
    down_until: dict[str, float] = {}
    for incident, length in sorted(spans, key=lambda span: span[0].start_ms):
        start = max(incident.start_ms, down_until.get(incident.replica, -np.inf))
        found.append((start, max(start, incident.start_ms + length)))
        if incident.replica:
            down_until[incident.replica] = found[-1][1]
    return found


def _rate(spans: list[tuple[Incident, float]], running_ms: float) -> KindRate:
    failures = len(spans)
    most, fewest = special.gammaincinv([failures + 1, failures], [0.975, 0.025])
    mttf = (running_ms / failures, (float(running_ms / most), float(running_ms / fewest)))
    repairs = sum(incident.end_ms is not None for incident, _ in spans)
    down = sum(length for _, length in spans)
    if not repairs or not down:
        return KindRate(failures, *mttf, repairs, None, None)
    lengths = np.array([length for _, length in spans], float)
    still_down = np.array([incident.end_ms is None for incident, _ in spans])
    return KindRate(failures, *mttf, repairs, down / repairs, repair_interval(lengths, still_down))
