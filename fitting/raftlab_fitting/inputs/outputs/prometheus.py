"""Prometheus histograms: a scrape, a pasted part of one, or the JSON answer to a query."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from raftlab_fitting.inputs.hints import Hints, Origin, Remarks
from raftlab_fitting.inputs.samples import Sample
from raftlab_fitting.inputs.samples.counts import bins_up_to
from raftlab_fitting.inputs.samples.quantities import stated_or_given_unit
from raftlab_fitting.inputs.samples.series import choose_series
from raftlab_fitting.inputs.unpack import refuse_many
from raftlab_records.durations import unit_named
from raftlab_records.errors import InputError

MAX_SCRAPE_LINES = 500_000
_SIGNATURE = re.compile(
    r'^(?>.*?_bucket\{).*\ble="|^# TYPE \S+ (counter|gauge|summary|histogram|untyped)'
    r'|^[^\S\n]*[\w:]+\{\w+="[^\n]*\} +[-+\dN]',
    re.MULTILINE,
)
_ANSWER = re.compile(r'"resultType" *: *"(matrix|vector)"')
# Whatever grep, a quotation or a log put before the metric is skipped, and so is an exemplar.
_LINE = re.compile(r"(?<![\w])([a-zA-Z_]\w*_(?:bucket|sum|count)(?:\{.*?\})?)\s+(\S+)")
_NOT_TIME = re.compile(r"_(bytes|size|ratio|objects|total|count|entries|percent)$")
_NOT_AN_ANSWER = (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError)

Point = tuple[int, str, dict[str, str], float]
"""A line, a metric's name, its labels and its value."""


@dataclass
class _Histogram:
    metric: str
    up_to: dict[float, float] = field(default_factory=dict)
    totals: dict[str, float] = field(default_factory=dict)  # "sum" and "count"
    lines: list[int] = field(default_factory=list)

    @property
    def size(self) -> float:
        return max(self.totals.get("count", 0), *self.up_to.values())


def is_prometheus(text: str) -> bool:
    if text.lstrip()[:1] == "{":
        return _ANSWER.search(text[:1000]) is not None
    return _SIGNATURE.search(text[:100_000]) is not None


def read_prometheus(text: str, path: Path, hints: Hints, column: str | None) -> Sample:
    remarks, wanted = Remarks(), [*hints.series, *filter(None, [column])]
    if text.lstrip()[:1] != "{":
        refuse_many(text.count("\n"), "lines of metrics", path, MAX_SCRAPE_LINES)
        return _read_histogram(_scraped(text, remarks), path, hints, wanted, remarks)
    try:
        answer = json.loads(text)
        series = [
            (
                {label: str(value) for label, value in each["metric"].items()},
                [float(value) for _, value in each.get("values") or [each["value"]]],
            )
            for each in answer.get("data", answer)["result"]
        ]
    except _NOT_AN_ANSWER as error:
        raise InputError(f"{path}: not a whole answer to a Prometheus query: {error}.") from error
    if not any("le" in labels for labels, _ in series):
        return _read_points(series, path, hints, wanted, remarks)
    if any(len(values) > 1 for _, values in series):
        remarks.notes.append("Of each bucket, the last point is used.")
    points = ((1, own.pop("__name__", "query_bucket"), own, values[-1]) for own, values in series)
    return _read_histogram(points, path, hints, wanted, remarks)


def _scraped(text: str, remarks: Remarks) -> Iterator[Point]:
    from prometheus_client.parser import text_string_to_metric_families

    # Line by line, since a pasted part lacks its TYPE and may be cut or indented.
    for line, content in enumerate(text.split("\n"), start=1):
        found = None if content.lstrip().startswith("#") else _LINE.search(content[:4096])
        if found is None:
            continue
        try:
            (family,) = text_string_to_metric_families(f"{found[1]} {found[2]}\n")
            (sample,) = family.samples
            value = float(sample.value)
        except (ValueError, IndexError, OverflowError):
            remarks.leave_out("no metric", line, content.strip())
        else:
            yield line, sample.name, dict(sample.labels), value


def _name(metric: str, labels: dict[str, str]) -> str:
    inside = ",".join(f"{key}={value}" for key, value in sorted(labels.items()))
    return f"{metric}{{{inside}}}" if inside else metric


def _histograms(points: Iterator[Point], remarks: Remarks) -> dict[str, _Histogram]:
    """By name. One that occurs again, from a later scrape or another member, gets a number."""
    found: dict[str, _Histogram] = {}
    repeats: Counter[str] = Counter()
    for line, name, labels, value in points:
        metric, _, part = name.rpartition("_")
        try:
            end = float(labels.pop("le", "nan")) if part == "bucket" else 0.0
        except ValueError:
            end = math.nan
        if math.isnan(end) or not 0 <= value < math.inf:
            remarks.leave_out("no bucket", line, name)
            continue
        series = _name(metric, labels)
        repeats[key := f"{series} {part} {end}"] += 1
        series += f" #{repeats[key]}" * (repeats[key] > 1)
        histogram = found.setdefault(series, _Histogram(metric))
        histogram.lines.append(line)
        if part == "bucket":
            histogram.up_to[end] = value
        else:
            histogram.totals[part] = value
    again = {name.rpartition(" #")[0] for name in found}
    return {name + " #1" * (name in again): own for name, own in found.items() if own.up_to}


def _read_histogram(
    points: Iterator[Point], path: Path, hints: Hints, wanted: list[str], remarks: Remarks
) -> Sample:
    every = _histograms(points, remarks)
    if not every:
        raise InputError(
            f"{path}: these Prometheus metrics hold no histogram (no _bucket lines). Counters, "
            "gauges and a summary's quantiles are no sample of durations."
        )
    timed = {name: own for name, own in every.items() if not _NOT_TIME.search(own.metric)}
    if not timed:
        raise InputError(f"{path}: its histograms are not of durations: {', '.join(every):.200}.")
    filled = {name: own for name, own in timed.items() if own.size}
    if not filled:
        raise InputError(f"{path}: every histogram in it is empty.")
    wanted = [re.sub(r"_bucket\b", "", part) for part in wanted]
    sizes = {name: int(own.size) for name, own in (timed if wanted else filled).items()}
    names = choose_series(sizes, wanted, path)
    chosen = [timed[name] for name in names]
    if len({(own.metric, *sorted(own.up_to)) for own in chosen}) > 1:
        raise InputError(
            f"{path}: only series of one metric, with the same buckets, can be pooled."
        )
    if len({name.partition(" #")[0] for name in names}) < len(names):
        remarks.notes.append(
            "Repeats of one series are added up. That is right for different members; of two "
            "scrapes of one member, the later already holds the earlier."
        )
    name = names[0] if len(names) == 1 else chosen[0].metric
    up_to = {end: sum(own.up_to[end] for own in chosen) for end in sorted(chosen[0].up_to)}
    size, counted = sum(own.size for own in chosen), all("count" in own.totals for own in chosen)
    if math.inf not in up_to and not counted and len(set(list(up_to.values())[-2:])) > 1:
        raise InputError(
            f"{path}: '{name}' stops at le={max(up_to):g} while it still rises, so its slowest "
            'values are missing. Add its le="+Inf" line or its _count.'
        )
    up_to.setdefault(math.inf, size)
    counts = [b - a for a, b in pairwise([0.0, *up_to.values()])]
    if min(counts) < 0:
        raise InputError(f"{path}: the buckets of '{name}' should be cumulative, but they fall.")
    if not all(map(float.is_integer, counts)):
        raise InputError(
            f"{path}: the buckets of '{name}' are not whole counts. A rate does not say how many "
            "values there were: query the buckets themselves, or round(increase(...))."
        )
    unit, source = _unit(chosen[0].metric, path, hints)
    summed = size and all("sum" in own.totals for own in chosen)
    mean = sum(own.totals["sum"] for own in chosen) / size if summed else None
    lines = [line for own in chosen for line in own.lines]
    remarks.origin = Origin.of(f"the histogram '{name}'", source, lines)
    bins = bins_up_to(list(zip(up_to, map(int, counts), strict=True)))
    return Sample(name, unit, [], [], remarks, bins, mean)


def _read_points(
    series: list[tuple[dict[str, str], list[float]]],
    path: Path,
    hints: Hints,
    wanted: list[str],
    remarks: Remarks,
) -> Sample:
    named = {_name(own.pop("__name__", ""), own) or "query": values for own, values in series}
    if not named:
        raise InputError(f"{path}: the query found no series.")
    names = choose_series({name: len(values) for name, values in named.items()}, wanted, path)
    metric = names[0].partition("{")[0]
    if _NOT_TIME.search(metric) or metric.endswith("_sum") or re.search("_time(stamp)?_s", metric):
        raise InputError(f"{path}: '{metric}' is a counter, a size or a clock, not a duration.")
    values = [value for name in names for value in named[name] if 0 < value < math.inf]
    if not values:
        raise InputError(f"{path}: '{names[0]}' has no value above zero.")
    unit, source = _unit(metric or names[0], path, hints)
    if missing := sum(len(named[name]) for name in names) - len(values):
        remarks.notes.append(f"{missing:,} points are zero, negative or NaN, and are left out.")
    remarks.notes.append(
        "These are the points of a query. If it takes a quantile or a mean, the fit is of that "
        "figure over time, not of single durations."
    )
    remarks.origin = Origin.of(f"the series '{names[0]}'", source, [1], len(values))
    return Sample(names[0], unit, values, [False] * len(values), remarks)


def _unit(metric: str, path: Path, hints: Hints) -> tuple[str, str]:
    words = [word for word in metric.split("_")[1:] if len(word) > 1 and word != "min"]
    stated = next(filter(None, map(unit_named, reversed(words))), None)
    return stated_or_given_unit(stated, f"the metric '{metric}'", path, hints)
