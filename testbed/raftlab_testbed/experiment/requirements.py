"""Holds a run against the [requirements] of its experiment."""

from collections import Counter

from raftlab_records.durations import format_duration
from raftlab_records.formats.rows import STEADY, WARMUP, Repair, Write
from raftlab_records.formats.run import Run
from raftlab_testbed.experiment.settings import Requirements

_UNFINISHED = {"pending": "has not run", "running": "has not finished", "incomplete": "broke off"}


def unmet(run: Run, required: Requirements) -> list[str]:
    """A sentence for each requirement that a case fails, or gives no evidence for."""
    problems = []
    if required.p99 is not None:
        problems += _slow_writes(run, required.p99)
    if required.outage is not None:
        problems += _long_outages(run, required.outage)
    if required.no_lost_write:
        problems += [
            f"{case.name}: no_lost_write: the verdict is {case.verdict}: {case.verdict_reason}."
            for case in run.cases
            if case.verdict != "valid"
        ]
    if required.p99 is not None or required.outage is not None or required.no_lost_write:
        # The writes and trials that were never made might have failed.
        problems += [
            f"{case.name}: the case {_UNFINISHED[case.status]}, so it meets no requirement."
            for case in run.manifest.cases
            if case.status in _UNFINISHED
        ]
    return problems


def _slow_writes(run: Run, limit_ms: float) -> list[str]:
    writes: Counter[str] = Counter()
    slow: Counter[str] = Counter()
    for write in run.rows(Write):
        if write.scenario == STEADY:
            writes[write.case] += 1
            slow[write.case] += write.outcome != "ok" or write.latency_ms > limit_ms
    return [
        f"{case.name}: p99: {slow[case.name]:,} of {writes[case.name]:,} steady writes were not "
        f"acknowledged within {format_duration(limit_ms)}."
        for case in run.cases
        if not writes[case.name] or 100 * slow[case.name] > writes[case.name]
    ]


def _long_outages(run: Run, limit_ms: float) -> list[str]:
    longest: dict[str, tuple[bool, float]] = {}
    for repair in run.rows(Repair):
        outage = ("outage" in repair.censored_phases, repair.longest_wait_ms)
        longest[repair.case] = max(outage, longest.get(repair.case, outage))
    problems, last_writes = [], _last_writes_under_faults(run)
    for case in run.cases:
        endless, outage_ms = longest.get(case.name, (False, None))
        if outage_ms is None:
            problems.append(f"{case.name}: outage: no fault was recorded.")
        elif endless or outage_ms > limit_ms:
            problems.append(
                f"{case.name}: outage: one {'had not ended after' if endless else 'took'} "
                f"{format_duration(outage_ms)}; the limit is {format_duration(limit_ms)}."
            )
        elif case.name in last_writes and last_writes[case.name].outcome != "ok":
            problems.append(
                f"{case.name}: outage: the last write was not acknowledged, "
                "so the client's wait had not ended."
            )
    return problems


def _last_writes_under_faults(run: Run) -> dict[str, Write]:
    """By case, the one that was sent last. Rows are stored in the order in which they ended."""
    last: dict[str, Write] = {}
    for write in run.rows(Write):
        if write.scenario not in (WARMUP, STEADY):
            last[write.case] = max(write, last.get(write.case, write), key=lambda w: w.sent_ms)
    return last
