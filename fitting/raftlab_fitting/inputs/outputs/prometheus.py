"""Prometheus histograms: a scrape, a pasted part of one, or the JSON answer to a query."""

import math
import re
import sys
from collections.abc import Iterable, Iterator
from functools import reduce
from pathlib import Path

from raftlab_fitting.inputs import metrics
from raftlab_fitting.inputs.answers import is_answer, read_answers
from raftlab_fitting.inputs.hints import Hints, Origin, Remarks
from raftlab_fitting.inputs.metrics import Histogram, HistogramLines, Point, series_name
from raftlab_fitting.inputs.samples import Sample, bins_up_to
from raftlab_fitting.inputs.samples.quantities import output_unit
from raftlab_fitting.inputs.samples.series import choose_series, numbered
from raftlab_fitting.inputs.samples.summaries import refuse_series_of_percentiles
from raftlab_fitting.inputs.unpack import refuse_many
from raftlab_records.durations import unit_named
from raftlab_records.errors import InputError, prefixed

MAX_SCRAPE_LINES = 500_000
_SIGNATURE = re.compile(
    r'^(?>.*?_bucket\{).*\ble="|^# TYPE \S+ (counter|gauge|summary|histogram|untyped)'
    r'|^[^\S\n]*[\w:]+\{\w+="[^\n]*\} +[-+\dN]',
    re.MULTILINE,
)
# Skips what stands before the metric, such as grep's file name, and what follows its value.
_LINE = re.compile(r"(?<!\w)[a-zA-Z_]\w*_(?:bucket|sum|count)(?:\{.*?\})?\s+\S+")
_NOT_TIME = re.compile(r"_(bytes|size|ratio|objects|total|count|entries|percent)$")


def is_prometheus(text: str) -> bool:
    if is_answer(text) or text.lstrip()[:1] == "{":
        return is_answer(text)
    return _SIGNATURE.search(text[:100_000]) is not None


def read_prometheus(text: str, path: Path, hints: Hints, column: str | None) -> Sample:
    remarks, wanted = Remarks(), [*hints.series, *filter(None, [column])]
    if not is_answer(text):
        refuse_many(text.count("\n"), "lines of metrics", path, MAX_SCRAPE_LINES)
        return _read_histogram(_scraped(text, remarks), path, hints, wanted, remarks)
    with prefixed(f"{path}: "):
        series = [(each.labels, each.values.tolist()) for each in read_answers(text)]
    if not any("le" in labels for labels, _ in series):
        return _read_points(series, path, hints, wanted, remarks)
    series = [(labels, values) for labels, values in series if _of_a_histogram(labels)]
    if any(len(values) > 1 for _, values in series):
        remarks.notes.append("Of each bucket, the last point is used.")
    points = (Point(1, own.pop("__name__", "query_bucket"), own, ys[-1]) for own, ys in series)
    return _read_histogram(points, path, hints, wanted, remarks)


def _of_a_histogram(labels: dict[str, str]) -> bool:
    return "le" in labels or labels.get("__name__", "").endswith(("_sum", "_count"))


def _scraped(text: str, remarks: Remarks) -> Iterator[Point]:
    for line, content in enumerate(text.split("\n"), start=1):
        if not content.lstrip().startswith("#") and (found := _LINE.search(content[:4096])):
            try:
                yield metrics.parse_point(line, found[0])
            except (ValueError, IndexError):
                remarks.leave_out("no metric", line, content.strip())


def _usable(points: Iterable[Point], remarks: Remarks) -> Iterator[Point]:
    for point in points:
        no_edge = point.name.endswith("_bucket") and math.isnan(point.edge)
        if no_edge or not 0 <= point.value <= sys.float_info.max:
            remarks.leave_out("no bucket", point.line, point.name)
        else:
            yield point


def _size(own: HistogramLines) -> float:
    return max(own.totals.get("count", 0), *own.buckets.values())


def _read_histogram(
    points: Iterable[Point], path: Path, hints: Hints, wanted: list[str], remarks: Remarks
) -> Sample:
    found = metrics.group_histograms(_usable(points, remarks))
    named = numbered([(own.name, own) for own in found])
    every = {name: own for name, own in named.items() if own.buckets}
    if not every:
        raise InputError(
            f"{path}: these Prometheus metrics hold no histogram (no _bucket lines). Counters, "
            "gauges and a summary's quantiles are no sample of durations."
        )
    timed = {name: own for name, own in every.items() if not _NOT_TIME.search(own.metric)}
    if not timed:
        raise InputError(f"{path}: its histograms are not of durations: {', '.join(every):.200}.")
    if not any(map(_size, timed.values())):
        raise InputError(f"{path}: every histogram in it is empty.")
    wanted = [re.sub(r"_bucket\b", "", part) for part in wanted]
    sizes = {name: int(size) for name, own in timed.items() if (size := _size(own)) or wanted}
    names = choose_series(sizes, wanted, path)
    chosen = [timed[name] for name in names]
    if len({(own.metric, *sorted(own.buckets)) for own in chosen}) > 1:
        raise InputError(
            f"{path}: only series of one metric, with the same buckets, can be pooled."
        )
    if len({name.partition(" #")[0] for name in names}) < len(names):
        remarks.notes.append(
            "Repeats of one series are added up. That is right for different members; of two "
            "scrapes of one member, the later already holds the earlier."
        )
    name = names[0] if len(names) == 1 else chosen[0].metric
    pooled = _pooled(chosen, name, path)
    unit, source = _unit(chosen[0].metric, path, hints)
    size = sum(map(_size, chosen))
    mean = pooled.sum / size if size and pooled.sum is not None else None
    lines = [line for own in chosen for line in own.lines]
    remarks.origin = Origin.of(f"the histogram '{name}'", source, lines)
    bins = bins_up_to((high, count) for _, high, count in pooled.bins)
    return Sample(name, unit, [], [], remarks, bins, mean)


def _pooled(chosen: list[HistogramLines], name: str, path: Path) -> Histogram:
    """The sum of histograms with the same buckets. Refuses rates, and one that is cut off."""
    if any(count % 1 for own in chosen for count in (_size(own), *own.buckets.values())):
        raise InputError(
            f"{path}: the buckets of '{name}' are not whole counts. A rate does not say how many "
            "values there were: query the buckets themselves, or round(increase(...))."
        )
    pooled = reduce(Histogram.plus, (own.histogram(_size(own)) for own in chosen))
    complete = all(math.inf in own.buckets or "count" in own.totals for own in chosen)
    if not complete and len(set(pooled.cumulative[-3:-1])) > 1:
        raise InputError(
            f"{path}: '{name}' stops at le={pooled.edges[-2]:g} while it still rises, so its "
            'slowest values are missing. Add its le="+Inf" line or its _count.'
        )
    if pooled.falls:
        raise InputError(f"{path}: the buckets of '{name}' should be cumulative, but they fall.")
    return pooled


def _read_points(
    series: list[tuple[dict[str, str], list[float]]],
    path: Path,
    hints: Hints,
    wanted: list[str],
    remarks: Remarks,
) -> Sample:
    """The answer to a query that is no histogram: each of its points is one duration."""
    named = {series_name(own.pop("__name__", ""), own) or "query": ys for own, ys in series}
    if not named:
        raise InputError(f"{path}: the query found no series.")
    names = choose_series({name: len(values) for name, values in named.items()}, wanted, path)
    metric = names[0].partition("{")[0]
    if _NOT_TIME.search(metric) or metric.endswith("_sum") or re.search("_time(stamp)?_s", metric):
        raise InputError(f"{path}: '{metric}' is a counter, a size or a clock, not a duration.")
    refuse_series_of_percentiles(names[0], path)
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
    return output_unit(stated, f"the metric '{metric}'", path, hints)
