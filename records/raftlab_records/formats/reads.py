"""What the readers of a run suffered: their waits after each fault, and stale values."""

import bisect
import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from raftlab_records.formats.aftermath import key_of, with_aftermath
from raftlab_records.formats.registers import Lag, Registers
from raftlab_records.formats.rows import STEADY, WARMUP, Fault, Read, Repair, Role, Write
from raftlab_records.formats.run import Run, file_version

_Answers = dict[str, list[tuple[float, float]]]  # by case: when an attempt began, and its answer


@dataclass(frozen=True)
class Staleness:
    """Of the answered reads of one scenario."""

    scenario: str
    reads: int
    lags: list[Lag]  # of those that were stale, the shortest first


@dataclass(frozen=True)
class Readers:
    repairs: list[Repair]  # with the outage and the longest wait of reads, not those of writes
    staleness: dict[str, list[Staleness]]  # by case


def readers_of(run: Run) -> Readers:
    cases = tuple(
        (case.name, case.setup.keys, case.setup.retries_apply_once)
        for case in run.cases
        if case.setup.reads
    )
    if not cases:
        return Readers([], {})
    versions = tuple(file_version(run.table_path(table)) for table in (Read, Write, Repair))
    return _readers(run.path, cases, versions)


@functools.lru_cache(maxsize=8)
def _readers(folder: Path, cases: tuple[tuple[str, int, bool], ...], versions: object) -> Readers:
    """It reads every operation, and a report asks often, so it is cached for these `versions`."""
    run, registers = Run.open(folder), {name: Registers(*rest) for name, *rest in cases}  # type: ignore[arg-type]
    for write in run.rows(Write):
        if write.case in registers:
            registers[write.case].add_write(write)
    counts: Counter[tuple[str, str]] = Counter()
    lags: dict[tuple[str, str], list[Lag]] = defaultdict(list)
    answers: _Answers = defaultdict(list)
    last_ms: dict[str, float] = {}

    def noted(reads: Iterable[Read]) -> Iterator[Read]:
        for read in (each for each in reads if each.case in registers):
            last_ms[read.case] = ended_ms = read.due_ms + read.latency_ms
            if read.outcome == "ok" and read.scenario != WARMUP:
                counts[read.case, read.scenario] += 1
                if read.scenario != STEADY:
                    answers[read.case].append((read.attempt_ms, ended_ms))
                if read.stale and (
                    lag := registers[read.case].lag(read.key, read.saw, read.attempt_ms)
                ):
                    lags[read.case, read.scenario].append(lag)
            yield read

    faults, own = list(run.rows(Fault)), (r for r in run.rows(Repair) if r.case in registers)
    repairs = with_aftermath(own, faults, run.rows(Role), noted(run.rows(Read)))
    staleness = defaultdict(list)
    for (case, scenario), count in counts.items():
        staleness[case].append(Staleness(scenario, count, sorted(lags[case, scenario])))
    return Readers(list(_with_outages(repairs, faults, answers, last_ms)), dict(staleness))


def _with_outages(
    repairs: list[Repair], faults: list[Fault], answers: _Answers, last_ms: dict[str, float]
) -> Iterator[Repair]:
    """As for writes, an outage ends with the first answer to an attempt from after the fault."""
    errors_ms = {key_of(fault): fault.error_ms for fault in faults}
    first_ends = {}  # among the attempts from each one on
    for case, own in answers.items():
        own.sort()
        first_ends[case] = list(itertools.accumulate((end for _, end in reversed(own)), min))[::-1]
    for repair in repairs:
        start_ms = repair.at_ms + errors_ms.get(key_of(repair), 0.0)
        place = bisect.bisect_left(answers[repair.case], (start_ms,))
        phases = [name for name in repair.censored_phases.split("+") if name not in ("", "outage")]
        if place < len(answers[repair.case]):
            end_ms = first_ends[repair.case][place]
        else:
            end_ms, phases = last_ms.get(repair.case, 0.0), [*phases, "outage"]
        yield replace(
            repair,
            outage_ms=round(max(0.0, end_ms - repair.at_ms), 4),
            censored=bool(phases),
            censored_phases="+".join(phases),
        )
