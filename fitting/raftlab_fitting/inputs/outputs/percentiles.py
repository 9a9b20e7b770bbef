"""Percentiles with the counts behind them, as HdrHistogram, wrk2 and wrk print them."""

import math
import re
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from raftlab_fitting.inputs.hints import Hints, Origin, Remarks
from raftlab_fitting.inputs.metrics import Histogram
from raftlab_fitting.inputs.samples import Sample, bins_up_to
from raftlab_fitting.inputs.samples.quantities import output_unit
from raftlab_fitting.inputs.samples.series import choose_series, numbered
from raftlab_records.durations import UNIT_MS
from raftlab_records.errors import InputError

_HEADER = re.compile(r"(?i)\bValue[\s\",;]+(Percentile|Quantile)[\s\",;]+Total ?Count")
_TITLE = re.compile(r"Latency Distribution(?: \(HdrHistogram - ([^()]+))?")
_NUMBER = r"\d+(?:[.,]\d+)?"
_ROW = re.compile(rf"\s*({_NUMBER})[\s;,]+([01][.,]\d+|[01])[\s;,]+(\d{{1,15}})(?:[\s;,]+\S+)?\s*")
_BARE_ROW = re.compile(r" *[\d.]+ +(0\.\d+) +\d+ +(\d+\.\d\d) *")
_LEVEL = re.compile(r"\s*(\d{1,3}(?:\.\d+)?)%\s+(\d+(?:\.\d+)?)(us|ms|s|m|h)\s*")
_MEAN = re.compile(rf"#\[Mean\s*=\s*({_NUMBER})")
_TOTAL = re.compile(r"Total count\s*=\s*(\d{1,15})|(\d{1,15}) requests in ")
_INTERVAL_LOG = re.compile(r",HISTF?A{2}|Interval_Compressed_Histogram")
_MAX_ROW_LENGTH = 200


@dataclass
class _Spectrum:
    """One table of percentiles.

    `rows` are HdrHistogram's: (line, value, percentile, total count). `levels` are the few that wrk
    prints with a unit: (line, ms) by percentile.
    """

    title: str
    rows: list[tuple[int, float, float, int]] = field(default_factory=list)
    levels: dict[float, tuple[int, float]] = field(default_factory=dict)
    mean: float | None = None
    total: int = 0

    @property
    def size(self) -> int:
        """How many values it has, also if its last rows were cut off."""
        if self.total or not self.rows:
            return self.total
        _, _, level, count = self.rows[-1]
        return round(count / level) if level else count


def is_percentiles(text: str) -> bool:
    head = text[:100_000]
    lines = head.split("\n")
    if _HEADER.search(head) or _TITLE.search(head):
        return any(map(_is_row, lines))
    # Rows that were pasted without their header still have 1/(1-Percentile) in the last column.
    rows = list(filter(None, map(_BARE_ROW.fullmatch, lines[:50])))
    inverse = [abs((1 - float(row[1])) * float(row[2]) - 1) < 0.01 for row in rows]
    return sum(inverse) >= max(2, len(rows) / 2) or _INTERVAL_LOG.search(head) is not None


def _row(line: str) -> re.Match[str] | None:
    line = " ".join(line.replace('"', "").split())
    return _ROW.fullmatch(line) if len(line) <= _MAX_ROW_LENGTH else None


def _is_row(line: str) -> bool:
    return bool(_row(line) or _LEVEL.fullmatch(line))


def read_percentiles(text: str, path: Path, hints: Hints, column: str | None) -> Sample:
    if _INTERVAL_LOG.search(text[:100_000]):
        raise InputError(
            f"{path}: this is an HdrHistogram interval log, whose histograms are compressed. Turn "
            "it into percentiles with HistogramLogProcessor, and give its .hgrm file."
        )
    if column is not None and column.casefold() not in ("value", "1"):
        raise InputError(f"{path}: in a table of percentiles, only 'Value' holds durations.")
    named = numbered([(own.title, own) for own in _spectra(text) if own.rows or own.levels])
    if not named:
        raise InputError(f"{path}: it looks like a table of percentiles, but no row can be read.")
    name, *more = choose_series({key: own.size for key, own in named.items()}, hints.series, path)
    if more:
        raise InputError(f"{path}: tables of percentiles cannot be pooled. Choose one.")
    spectrum, remarks = named[name], Remarks()
    if not spectrum.size:
        raise InputError(f"{path}: it has percentiles, but not the number of values behind them.")
    rows = spectrum.rows or [
        (line, ms, level, round(level * spectrum.size))
        for level, (line, ms) in spectrum.levels.items()
    ]
    unit, source = _unit(spectrum, path, hints)
    for (_, low, _, before), (line, high, _, count) in pairwise(rows):
        if high < low or count < before:
            raise InputError(f"{path}, line {line}: values and counts should only rise.")
    lines, values, _, counts = zip(*rows, strict=True)
    whole = Histogram((*values, math.inf), (*counts, max(spectrum.size, counts[-1])))
    bins = bins_up_to((high, count) for _, high, count in whole.bins)
    remarks.origin = Origin.of(f"the percentiles of '{name}' as a histogram", source, lines)
    stated = {level: ms / UNIT_MS[unit] for level, (_, ms) in spectrum.levels.items()}
    stated = {level: value for _, value, level, _ in spectrum.rows} | stated
    return Sample(name, unit, [], [], remarks, bins, spectrum.mean or None, stated)


def _spectra(text: str) -> list[_Spectrum]:
    found = [_Spectrum("Value")]
    for line, content in enumerate(text.split("\n"), start=1):
        last = found[-1]
        if title := _TITLE.search(content):
            found.append(_Spectrum((title[1] or "Latency").strip()))
        elif _HEADER.search(content) and last.rows:
            found.append(_Spectrum("Value"))
        elif row := _row(content):
            value, level = (float(part.replace(",", ".")) for part in row.group(1, 2))
            last.rows.append((line, value, level, int(row[3])))
        elif own := _LEVEL.fullmatch(content):
            ms = float(own[2]) * UNIT_MS["min" if own[3] == "m" else own[3]]
            last.levels[float(own[1]) / 100] = line, ms
        elif mean := _MEAN.search(content):
            last.mean = float(mean[1].replace(",", "."))
        elif (total := _TOTAL.search(content)) and (total[1] or not last.rows):
            last.total = int(total[1] or total[2])
    return found


def _unit(spectrum: _Spectrum, path: Path, hints: Hints) -> tuple[str, str]:
    """The rows have no unit, and wrk2's forks differ. Its median, printed with one, tells it."""
    stated = None if spectrum.rows else "ms"
    median = next((value for _, value, level, _ in spectrum.rows if level >= 0.5), None)
    if median and 0.5 in spectrum.levels:
        ratio = spectrum.levels[0.5][1] / median
        stated = next((unit for unit, ms in UNIT_MS.items() if 0.8 < ratio / ms < 1.25), None)
    return output_unit(stated, "this table of percentiles", path, hints)
