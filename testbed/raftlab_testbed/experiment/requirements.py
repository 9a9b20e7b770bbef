"""Holds a run against the [requirements] of its experiment."""

from collections import Counter
from collections.abc import Iterable, Iterator

from raftlab_records.durations import format_duration
from raftlab_records.formats.reads import readers_of
from raftlab_records.formats.rows import STEADY, WARMUP, Read, Repair, Write
from raftlab_records.formats.run import Run
from raftlab_testbed.experiment.settings import Requirements

_UNFINISHED = {"pending": "has not run", "running": "has not finished", "incomplete": "broke off"}


def unmet(run: Run, required: Requirements) -> list[str]:
    """A sentence for each requirement that a case fails, or gives no evidence for."""
    problems = []
    if required.p99 is not None:
        problems += _too_slow(run, "p99", Write, required.p99)
    if required.read_p99 is not None:
        problems += _too_slow(run, "read_p99", Read, required.read_p99)
    if required.outage is not None:
        problems += _long_outages(run, "outage", Write, run.rows(Repair), required.outage)
    if required.read_outage is not None:
        repairs = readers_of(run).repairs
        problems += _long_outages(run, "read_outage", Read, repairs, required.read_outage)
    if required.staleness is not None or required.stale_writes is not None or required.linearizable:
        problems += _stale_reads(run, required)
    for key in (key for key in ("no_lost_write", "linearizable") if getattr(required, key)):
        problems += [
            f"{case.name}: {key}: the verdict is {case.verdict}: {case.verdict_reason}."
            for case in run.cases
            if case.verdict != "valid"
        ]
    if required.model_dump(exclude_defaults=True):
        # The writes and trials that were never made might have failed.
        problems += [
            f"{case.name}: the case {_UNFINISHED[case.status]}, so it meets no requirement."
            for case in run.manifest.cases
            if case.status in _UNFINISHED
        ]
    return problems


def _too_slow(run: Run, key: str, table: type[Write], limit_ms: float) -> list[str]:
    writes: Counter[str] = Counter()
    slow: Counter[str] = Counter()
    for write in run.rows(table):
        if write.scenario == STEADY:
            writes[write.case] += 1
            slow[write.case] += write.outcome != "ok" or write.latency_ms > limit_ms
    return [
        f"{case.name}: {key}: {slow[case.name]:,} of {writes[case.name]:,} steady "
        f"{table.__name__.lower()}s were not acknowledged within {format_duration(limit_ms)}."
        for case in run.cases
        if not writes[case.name] or 100 * slow[case.name] > writes[case.name]
    ]


def _stale_reads(run: Run, required: Requirements) -> Iterator[str]:
    staleness = readers_of(run).staleness
    for case in run.cases:
        if case.name not in staleness:
            yield f"{case.name}: no read was answered, so none is known to be fresh."
        lags = [lag for each in staleness.get(case.name, ()) for lag in each.lags]
        if lags and (limit_ms := required.staleness) is not None and max(lags).ms > limit_ms:
            yield (
                f"{case.name}: staleness: one read was {format_duration(max(lags).ms)} out of "
                f"date; the limit is {format_duration(limit_ms)}."
            )
        missed = max((lag.writes for lag in lags), default=0)
        if required.stale_writes is not None and missed > required.stale_writes:
            yield (
                f"{case.name}: stale_writes: one read missed {missed:,}; the limit is "
                f"{required.stale_writes:,}."
            )


def _long_outages(
    run: Run, key: str, table: type[Write], repairs: Iterable[Repair], limit_ms: float
) -> list[str]:
    longest: dict[str, tuple[bool, float]] = {}
    for repair in repairs:
        outage = ("outage" in repair.censored_phases, repair.longest_wait_ms)
        longest[repair.case] = max(outage, longest.get(repair.case, outage))
    problems, last_writes = [], _last_under_faults(run, table)
    for case in run.cases:
        endless, outage_ms = longest.get(case.name, (False, None))
        if outage_ms is None:
            problems.append(
                f"{case.name}: {key}: no fault was recorded{' with reads' * (table is Read)}."
            )
        elif endless or outage_ms > limit_ms:
            problems.append(
                f"{case.name}: {key}: one {'had not ended after' if endless else 'took'} "
                f"{format_duration(outage_ms)}; the limit is {format_duration(limit_ms)}."
            )
        elif case.name in last_writes and last_writes[case.name].outcome != "ok":
            problems.append(
                f"{case.name}: {key}: the last {table.__name__.lower()} was not acknowledged, "
                "so the client's wait had not ended."
            )
    return problems


def _last_under_faults(run: Run, table: type[Write]) -> dict[str, Write]:
    """By case, the one that was sent last. Rows are stored in the order in which they ended."""
    last: dict[str, Write] = {}
    for write in run.rows(table):
        if write.scenario not in (WARMUP, STEADY):
            last[write.case] = max(write, last.get(write.case, write), key=lambda w: w.sent_ms)
    return last
