"""Lines of Prometheus metrics, and the histograms in them, for both `fit` and `observe`."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from raftlab_records.formats.observed import Bins


class Point(NamedTuple):
    """One line of metrics. `timestamp` is the number after the value, divided by 1,000."""

    line: int
    name: str
    labels: dict[str, str]
    value: float
    timestamp: float | None = None

    @property
    def edge(self) -> float:
        """The label `le`, which is a bucket's upper end. NaN if it is absent or not a number."""
        try:
            return float(self.labels.get("le", "nan"))
        except ValueError:
            return math.nan


def parse_point(line: int, text: str) -> Point:
    """Raises ValueError, IndexError or OverflowError unless `text` is a metric and its value.

    Lines are parsed one by one, since a pasted part of a page lacks its TYPE and may be cut off.
    """
    import prometheus_client.parser  # slow to import, and most files hold no metrics

    (family,) = prometheus_client.parser.text_string_to_metric_families(text)
    name, labels, value, timestamp = family.samples[0][:4]
    return Point(line, name, labels, value, None if timestamp is None else float(timestamp))


@dataclass(frozen=True, slots=True)
class Histogram:
    """`cumulative[i]` values were at most `edges[i]`. The last edge is infinite."""

    edges: tuple[float, ...]
    cumulative: tuple[int, ...]
    sum: float | None = None

    @property
    def count(self) -> int:
        return self.cumulative[-1]

    @property
    def bins(self) -> Bins:
        """Every bucket with its own count, also the empty ones."""
        sizes = (b - a for a, b in zip((0, *self.cumulative), self.cumulative, strict=False))
        return tuple(zip((0.0, *self.edges), self.edges, sizes, strict=False))

    @property
    def falls(self) -> bool:
        """Whether a bucket counts fewer than the one below it, which no one scrape can show."""
        return any(size < 0 for _, _, size in self.bins)

    def on_edges(self, edges: set[float]) -> "Histogram":
        """With only the buckets that end at one of `edges`."""
        kept = {e: n for e, n in zip(self.edges, self.cumulative, strict=True) if e in edges}
        return Histogram(tuple(kept), tuple(kept.values()), self.sum)

    def plus(self, other: "Histogram", sign: int = 1) -> "Histogram":
        """On the edges that both have, since a pasted part of a page may lack some."""
        mine, theirs = self.on_edges(set(other.edges)), other.on_edges(set(self.edges))
        counts = (a + sign * b for a, b in zip(mine.cumulative, theirs.cumulative, strict=True))
        total = None if self.sum is None or other.sum is None else self.sum + sign * other.sum
        return Histogram(mine.edges, tuple(counts), total)

    def since(self, earlier: "Histogram | None") -> "Histogram":
        """What was added after `earlier`. If a bucket fell, it was reset and all of it is new."""
        return self if earlier is None or (added := self.plus(earlier, -1)).falls else added

    def round_down(self, value: float) -> float:
        """The last edge at or below `value`, or else the first edge."""
        return max((edge for edge in self.edges if edge <= value), default=self.edges[0])


@dataclass(slots=True)
class HistogramLines:
    """The lines of one histogram as they were found. Some may be missing."""

    name: str  # with its labels
    metric: str
    labels: dict[str, str]
    buckets: dict[float, float] = field(default_factory=dict)  # cumulative, by upper end
    totals: dict[str, float] = field(default_factory=dict)  # "sum" and "count"
    lines: list[int] = field(default_factory=list)

    def histogram(self, count: float) -> Histogram:
        """`count` stands in for the bucket le="+Inf" if that is missing."""
        edges, cumulative = zip(*sorted(({math.inf: count} | self.buckets).items()), strict=True)
        return Histogram(edges, tuple(map(int, cumulative)), self.totals.get("sum"))


def series_name(metric: str, labels: Mapping[str, str]) -> str:
    inside = ",".join(map("=".join, sorted(labels.items())))
    return f"{metric}{{{inside}}}" if inside else metric


def group_histograms(points: Iterable[Point]) -> list[HistogramLines]:
    """Group _bucket, _sum and _count lines by their metric and labels.

    A line that comes again, from a later scrape or another member, goes into another histogram.
    """
    found: dict[tuple[str, int], HistogramLines] = {}
    repeats: dict[tuple[str, float | str], int] = {}
    for point in points:
        metric, _, part = point.name.rpartition("_")
        slot, labels = point.edge if part == "bucket" else part, point.labels.copy()
        labels.pop("le", None)
        name = series_name(metric, labels)
        repeat = repeats[name, slot] = repeats.get((name, slot), 0) + 1
        if (own := found.get((name, repeat))) is None:
            own = found[name, repeat] = HistogramLines(name, metric, labels)
        own.lines.append(point.line)
        if isinstance(slot, str):
            own.totals[slot] = float(point.value)
        else:
            own.buckets[slot] = float(point.value)
    return list(found.values())
