"""Histograms drawn as text, by etcd's `benchmark`, hey and oha, and by BCC and bpftrace."""

import math
import re
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from pathlib import Path

from raftlab_fitting.inputs.hints import Hints, Origin, Remarks
from raftlab_fitting.inputs.samples import (
    Bin,
    Sample,
    bins_up_to,
    bins_up_to_ranks,
    ranks_of_percentiles,
)
from raftlab_fitting.inputs.samples.quantities import output_unit
from raftlab_fitting.inputs.samples.series import choose_series
from raftlab_records.durations import UNIT_MS, unit_named
from raftlab_records.errors import InputError

_WHOLE = r"\d{1,15}[KMG]?"
_BAR = re.compile(
    r"^[ \t]*(?:(?P<up_to>\d{1,15}\.\d+) ?(?P<unit>[mnu]?s)? +\[(?=\d+\])"  # hey
    rf"|(?P<first>{_WHOLE}) +-> (?P<last>{_WHOLE}) +: "  # BCC
    rf"|\[(?P<low>{_WHOLE})(?:, (?P<high>{_WHOLE}|\.\.\.)\)|\]) +)"  # bpftrace
    r"(?P<count>\d{1,15})\]?[ \t]+\|",
    re.MULTILINE,
)
_UNIT = re.compile(r"(?<![a-z])([mun]?s)(?:ecs?)?(?![a-z])")
_NOT_TIME = re.compile(r"(?i)bytes|size|length")
_PERCENTILE = re.compile(r"\s*(\d{1,2}(?:\.\d+)?)%+ in (\d{1,15}\.\d+) ([mnu]?s)(?:ecs?)?\b")
_AVERAGE = re.compile(r"Average:\s+(\d+\.\d+) secs")


@dataclass
class _Chart:
    title: str
    mean_s: float | None
    bars: list[tuple[int, re.Match[str]]] = field(default_factory=list)
    percentiles: list[re.Match[str]] = field(default_factory=list)  # printed below the bars

    @property
    def size(self) -> int:
        return sum(int(bar["count"]) for _, bar in self.bars)


def is_bar_chart(text: str) -> bool:
    return len(_BAR.findall(text[:100_000])) > 1


def read_bar_chart(text: str, path: Path, hints: Hints) -> Sample:
    charts = _charts(text)
    if not charts:
        raise InputError(f"{path}: its histograms are empty, or of sizes and not of durations.")
    name, *more = choose_series({key: own.size for key, own in charts.items()}, hints.series, path)
    if more:
        raise InputError(f"{path}: histograms that are drawn as text cannot be pooled. Choose one.")
    chart = charts[name]
    bars = [bar for _, bar in chart.bars]
    if bars[0]["up_to"]:
        stated: str | None = bars[0]["unit"] or "s"
        bins = _bins_of_hey(bars)
    else:
        named = _UNIT.search(chart.title)
        stated, bins = named and unit_named(named[1]), list(map(_bin_of_a_tracer, bars))
    if any(after.low < before.high for before, after in pairwise(bins)):
        raise InputError(f"{path}: the bins of '{name}' do not ascend.")
    unit, source = output_unit(stated, f"the histogram '{name}'", path, hints)
    lines = [line for line, _ in chart.bars]
    remarks = Remarks(origin=Origin.of(f"the histogram '{name}'", source, lines))
    mean = chart.mean_s and chart.mean_s * UNIT_MS["s"] / UNIT_MS[unit]
    if not (bars[0]["up_to"] and chart.percentiles):
        return Sample(name, unit, [], [], remarks, bins, mean or None)
    percentiles, step = _percentiles(chart, unit)
    bins = _divided(bins, percentiles, step, path)
    return Sample(name, unit, [], [], remarks, bins, mean or None, percentiles)


def _percentiles(chart: _Chart, unit: str) -> tuple[dict[float, float], float]:
    """The values by level, and the last digit's worth. hey prints zeros where it has too few."""
    found, step = {}, 0.0
    for percent, text, own_unit in (match.groups() for match in chart.percentiles):
        scale = UNIT_MS[own_unit] / UNIT_MS[unit]
        step = max(step, 10.0 ** -len(text.partition(".")[2]) * scale)
        if float(percent) and float(text):
            found[round(float(percent) / 100, 10)] = float(text) * scale
    return found, step


def _divided(
    bins: list[Bin], percentiles: dict[float, float], step: float, path: Path
) -> list[Bin]:
    """The bars, divided at the percentiles. One slow request puts all the others in one bar."""
    ranks = {bins[0].low: 0}
    ranks |= zip((each.high for each in bins), accumulate(each.size for each in bins), strict=True)
    size = max(ranks.values())
    for value, rank in ranks_of_percentiles(percentiles, size, step).items():
        # The tools differ by one in the rank that they take for a percentile.
        below = max((n for end, n in ranks.items() if end < value - 2 * step), default=0)
        above = min((n for end, n in ranks.items() if end > value + 2 * step), default=size)
        if not below - 1 <= rank <= above + 1 or value > bins[-1].high + 2 * step:
            raise InputError(f"{path}: its percentiles contradict its bars, as if of another run.")
        if bins[0].low < value < bins[-1].high and value not in ranks:
            least = max(n for end, n in ranks.items() if end < value)
            most = min(n for end, n in ranks.items() if end > value)
            ranks[value] = min(max(rank, least), most)
    return bins_up_to_ranks(ranks)


def _charts(text: str) -> dict[str, _Chart]:
    """Each chart is named by the line above it, and numbered if there are several."""
    charts, title, mean_s, form = list[_Chart](), "histogram", None, None
    for line, content in enumerate(text.split("\n"), start=1):
        bar = _BAR.match(content)
        if charts and (percentile := _PERCENTILE.match(content)):
            charts[-1].percentiles.append(percentile)
        elif bar is None:
            title = content.partition(":")[0].strip()[:80] or title
            mean_s = float(found[1]) if (found := _AVERAGE.search(content)) else mean_s
        elif form != bool(bar["up_to"]):
            charts.append(_Chart(title, mean_s, [(line, bar)]))
            mean_s = None
        else:
            charts[-1].bars.append((line, bar))
        form = bool(bar["up_to"]) if bar else None
    return {
        chart.title + f" #{number}" * (len(charts) > 1): chart
        for number, chart in enumerate(charts, start=1)
        if chart.size and not _NOT_TIME.search(chart.title)
    }


def _bins_of_hey(bars: list[re.Match[str]]) -> list[Bin]:
    """Each bar counts the values up to its label. The first holds only the fastest request."""
    bins = bins_up_to([(float(bar["up_to"]), int(bar["count"])) for bar in bars])
    if len(bins) > 1 and bins[0].size == 1:
        bins[:2] = [bins[1]._replace(size=bins[1].size + 1)]
    return bins


def _bin_of_a_tracer(bar: re.Match[str]) -> Bin:
    """BCC and bpftrace round down to whole numbers, so `2 -> 3` reaches up to 4."""
    low = _whole(bar["first"] or bar["low"])
    high = _whole(bar["high"]) if bar["high"] else _whole(bar["last"] or bar["low"]) + 1
    return Bin(low, high, int(bar["count"]))


def _whole(text: str) -> float:
    if text == "...":
        return math.inf
    return float(text.rstrip("KMG")) * 1024.0 ** ("KMG".find(text[-1]) + 1)
