"""The times of the syncs in fio's report, as text or as JSON."""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from raftlab_fitting.inputs.answers import MALFORMED
from raftlab_fitting.inputs.hints import Hints, Origin, Remarks
from raftlab_fitting.inputs.samples import Bin, Sample, bins_up_to_ranks, ranks_of_percentiles
from raftlab_fitting.inputs.samples.series import choose_series, numbered
from raftlab_records.errors import InputError

_SIGNATURE = re.compile(
    r'"fio version"\s*:|\(groupid=\d+, jobs=\d+\)|\b(?:sync|clat) percentiles \([num]sec\)'
)
_JSON_START = re.compile(r'^[ \t]*(?=\{\s*")', re.MULTILINE)
_JOB = re.compile(r"(?<!\S)(\S{1,200}): \(groupid=\d+, jobs=(\d{1,6})\)")
_NUMBER = r"\s*(\d{1,15}(?:\.\d+)?[kM]?)"
_SUMMARY = re.compile(rf"\bsync \(([num])sec\): min={_NUMBER}, max={_NUMBER}, avg={_NUMBER}")
_PERCENTILES = re.compile(r"\bsync percentiles \(([num])sec\):([\s>|,\d.th=\[\]]*)")
_PERCENTILE = re.compile(r"(\d{1,3}\.\d+)th=\[\s*(\d{1,15})\]")
_ISSUED = re.compile(r"issued rwts: total=\d+,\d+,\d+,(\d{1,15}),?\s+short=(\d{1,15})")
_RUNTIME = re.compile(r"\bwrite: IOPS=.{0,200}/(\d{1,15})msec\)")
_MS = {"n": 1e-6, "u": 1e-3, "m": 1.0}
_HALF_A_BUCKET = 1 / 128  # fio has 64 buckets to a doubling, and names each by its middle


@dataclass(frozen=True)
class DiskTest:
    """`runtime_ms` is summed over the processes that synced; None if the report lacks it."""

    syncs: Sample
    runtime_ms: float | None


@dataclass(frozen=True)
class _Job:
    """All times are in milliseconds. `step` is what the percentiles are rounded up to."""

    lines: list[int]
    count: int
    runtime: float | None
    least: float
    most: float
    mean: float
    percentiles: dict[float, float]
    step: float
    buckets: dict[float, int] = field(default_factory=dict)  # only with --output-format=json+


def is_fio(text: str) -> bool:
    return _SIGNATURE.search(text[:100_000]) is not None


def read_fio(text: str, path: Path, hints: Hints) -> DiskTest:
    try:
        jobs = numbered(list(_json_jobs(text) if '"fio version"' in text else _text_jobs(text)))
    except MALFORMED as error:
        raise InputError(f"{path}: not a whole report of fio: {error}.") from None
    if not jobs:
        raise InputError(
            f"{path}: this report of fio has no times of syncs, and RAFT waits for those. Run it "
            "with --rw=write --ioengine=sync --fdatasync=1, and give all that it prints."
        )
    name, *more = choose_series({key: job.count for key, job in jobs.items()}, hints.series, path)
    if more:
        raise InputError(f"{path}: fio's jobs cannot be pooled. Choose one, or --group_reporting.")
    job = jobs[name]
    if not job.count:
        raise InputError(
            f"{path}: it has fio's percentiles, but not the number of syncs behind them. Include "
            "the line 'issued rwts'."
        )
    if not job.percentiles:
        raise InputError(f"{path}: it has fio's mean of the syncs, but not their percentiles.")
    values = [value for _, value in sorted(job.percentiles.items())]
    if values != sorted(values) or not 0 < values[0] <= values[-1] < math.inf:
        raise InputError(f"{path}: the percentiles of the syncs should be above zero, and rise.")
    if hints.unit:
        raise InputError(f"{path}: fio states its units, so --unit does not apply.")
    what = f"the syncs of fio's job '{name}'"
    remarks = Remarks(origin=Origin.of(what, "the file", job.lines, len(job.percentiles)))
    sample = Sample("syncs", "ms", [], [], remarks, _bins(job), job.mean, job.percentiles)
    return DiskTest(sample, job.runtime or None)


def _bins(job: _Job) -> list[Bin]:
    if job.buckets:
        bins = [Bin(0.0, 0.0, 0)]
        for middle, count in sorted(job.buckets.items()):
            low = max(bins[-1].high, middle * (1 - _HALF_A_BUCKET))
            bins.append(Bin(low, middle * (1 + _HALF_A_BUCKET), count))
        return bins[1:]
    ranks = ranks_of_percentiles(job.percentiles, job.count, job.step)
    # A percentile is the middle of a bucket, so it may lie a little beyond the least or the most.
    ranks[max(job.most, *ranks)] = job.count
    if job.least < min(ranks):
        ranks[job.least] = 0
    return bins_up_to_ranks(ranks)


def _text_jobs(text: str) -> Iterator[tuple[str, _Job]]:
    starts = [match.start() for match in _JOB.finditer(text)]
    line = 1
    for start, end in zip([0, *starts], [*starts, len(text)], strict=True):
        part = text[start:end]
        if summary := _SUMMARY.search(part):
            title, issued, runtime = _JOB.match(part), _ISSUED.search(part), _RUNTIME.search(part)
            table = _PERCENTILES.search(part)
            step = _MS[table[1]] if table else 0.0
            pairs = _PERCENTILE.findall(table[2] if table else "")
            first = line + part.count("\n", 0, summary.start())
            last = line + part.count("\n", 0, part.rfind("]", 0, table.end())) if table else first
            least, most, mean = (_number(n) * _MS[summary[1]] for n in summary.group(2, 3, 4))
            job = _Job(
                lines=[first, last],
                # fio counts each fdatasync as a short read, and only an fsync as a sync.
                count=int(issued[1]) or int(issued[2]) if issued else 0,
                runtime=int(runtime[1]) * int(title[2] if title else 1) if runtime else None,
                least=least,
                most=most,
                mean=mean,
                percentiles={_level(level): int(value) * step for level, value in pairs},
                step=step,
            )
            yield title[1] if title else "fio", job
        line += part.count("\n")


def _number(text: str) -> float:
    return float(text.replace("k", "e3").replace("M", "e6"))


def _level(percent: str) -> float:
    if not 0 < (level := round(float(percent) / 100, 10)) <= 1:
        raise ValueError(f"{percent} is no percentile")
    return level


def _json_jobs(text: str) -> Iterator[tuple[str, _Job]]:
    """fio may print notes before its JSON, and its text after it."""
    end = 0
    while start := _JSON_START.search(text, end):
        report, end = json.JSONDecoder().raw_decode(text, start.end())
        lines = [text.count("\n", 0, at) + 1 for at in (start.start(), end)]
        for job in report.get("jobs") or report["client_stats"]:
            if job.get("sync", {}).get("lat_ns", {}).get("max"):
                yield str(job["jobname"]), _json_job(job, lines)


def _json_job(job: dict[str, Any], lines: list[int]) -> _Job:
    times, ns = job["sync"]["lat_ns"], _MS["n"]
    count = times.get("N") or job["sync"].get("total_ios") or job["read"]["short_ios"]
    return _Job(
        lines=lines,
        count=int(count),
        runtime=float(job.get("job_runtime") or job["write"]["runtime"]),
        least=times["min"] * ns,
        most=times["max"] * ns,
        mean=times["mean"] * ns,
        percentiles={_level(at): value * ns for at, value in times.get("percentile", {}).items()},
        step=ns,
        buckets={int(at) * ns: int(count) for at, count in times.get("bins", {}).items()},
    )
