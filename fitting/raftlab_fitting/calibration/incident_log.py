"""The rates and repair times in an operator's incident log, of which some rows may not count."""

import re
from dataclasses import replace

from raftlab_fitting.calibration.incidents import (
    CANNOT_TELL,
    FailureRates,
    Incident,
    rates_within,
    time_without_majority,
)
from raftlab_fitting.inputs.failures.incidents import IncidentLog, IncidentRow
from raftlab_fitting.inputs.hints import line_list
from raftlab_fitting.inputs.samples import Sample
from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError
from raftlab_records.faults import CRASHES


def rates_of_log(log: IncidentLog, replicas: int | None, observed_ms: float | None) -> FailureRates:
    """Like `failure_rates`. Rows that are left out still show when and what was watched."""
    known = [_incident(row) for row in log.incidents if row.kind in CRASHES]
    if replicas is None or observed_ms is None:
        needed = ["how many replicas it covers, with --replicas"] * (replicas is None)
        span = format_duration(log.last_ms - log.first_ms)
        needed += [f"how long it covers, with --observed (its rows span {span})"] * (
            observed_ms is None
        )
        raise InputError(f"say {', and '.join(needed)}. {CANNOT_TELL}")
    names, every = {each.replica for each in known}, {row.replica for row in log.incidents}
    # A row of another kind may be about a switch. It is about a replica if its name is like theirs.
    forms = set(map(_without_numbers, names))
    alike = {name for name in every if _without_numbers(name) in forms}
    try:
        rates = rates_within(
            known, (log.first_ms, log.last_ms), len(names), log.hidden_kinds, replicas, observed_ms
        )
    except InputError as error:
        raise InputError(f"{error} See --replicas and --observed.") from None
    # Rows of other kinds, such as a power cut, give no rate, but they count as time without a
    # majority. Take the widest set of names that the cluster's size allows.
    counted = next(own for own in (every, alike, names) if len(own) <= rates.replicas)
    outages = [_incident(row) for row in log.incidents if row.replica in counted]
    without_ms, losses = time_without_majority(outages, rates.replicas)
    without_ms = min(without_ms, rates.observed_ms)
    return replace(rates, without_majority_ms=without_ms, majority_losses=losses)


def repair_samples(log: IncidentLog) -> dict[str, Sample]:
    """The repair times of each kind that has any, in minutes."""
    rows = [row for row in log.incidents if row.kind in CRASHES]
    if instant := sorted(row.line for row in rows if log.length_ms(row) == 0):
        log.remarks.notes.append(
            f"Zero in length, so counted as failures and not fitted: {line_list(instant)}."
        )
    samples = {
        kind: log.lengths([row for row in rows if row.kind == kind], f"{kind} repair", "min")
        for kind in dict.fromkeys(row.kind for row in rows)
    }
    return {kind: sample for kind, sample in samples.items() if sample.values}


def _incident(row: IncidentRow) -> Incident:
    return Incident(row.start_ms, row.end_ms, row.kind, row.replica)


def _without_numbers(name: str) -> str:
    return re.sub(r"\d+", "0", name)
