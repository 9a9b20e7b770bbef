"""A figure together with the numbers in it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from raftlab.plots.style import log_axis, save_figure

NARROW = (4.8, 3.3)  # inches: its text is still readable on a phone
WIDE = 9.8
_LONGEST_LABEL = 38


@dataclass(frozen=True)
class Chart:
    figure: Figure
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


class ChartFolder:
    """Saves charts as NAME.svg, NAME.pdf and NAME.csv, under safe names that do not collide."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._names: set[str] = set()

    def save(self, chart: Chart, description: str) -> list[Path]:
        stem = name = "-".join(re.findall(r"[a-z0-9]+", description.lower()))[-120:].strip("-")
        copy = 1
        while name in self._names:
            copy += 1
            name = f"{stem}-{copy}"
        self._names.add(name)
        return save_figure(chart.figure, self._path / name, chart.header, chart.rows)


def blank(
    size: tuple[float, float] = NARROW, left: float = 0.72, top: float = 0.55
) -> tuple[Figure, Axes]:
    """An empty figure. Margins are in inches, and fixed: automatic layout doubles drawing time."""
    width, height = size
    figure = Figure(size, layout="none")  # type: ignore[arg-type]
    figure.subplots_adjust(left / width, 0.5 / height, 1 - 0.2 / width, 1 - top / height)
    return figure, figure.add_subplot()


def heading(figure: Figure, title: str, columns: int = 4) -> None:
    """The title, and under it the legend, where it hides no data."""
    width, height = figure.get_size_inches()
    # Not bold: a second font doubles the time that a PDF takes.
    figure.text(0.01, 1 - 0.06 / height, short(title, round(11.5 * width)), va="top")
    if any(axes.get_legend_handles_labels()[0] for axes in figure.axes):
        figure.legend(
            loc="upper left",
            bbox_to_anchor=(0, 1 - 0.2 / height),
            ncols=columns,
            columnspacing=1.1,
            handlelength=1.9,
            handletextpad=0.5,
            labelspacing=0.3,
        )


def show_times(axes: Axes, low: float, high: float) -> None:
    """Set the x axis to this range with a margin, on a log scale if the range is wide."""
    if high > 12 * low > 0:
        log_axis(axes.xaxis)
        axes.set_xlim(low / 1.2, high * 1.2)
    else:
        margin = max(0.06 * (high - low), 0.01 * high, 1e-6)
        axes.set_xlim(max(0, low - margin), high + margin)


def short(label: str, most: int = _LONGEST_LABEL) -> str:
    """Shorten a label in the middle, because the names of cases differ at their ends."""
    # Matplotlib leaves a label that starts with an underscore out of the legend.
    text = "".join(c if c.isprintable() else " " for c in label).lstrip("_")
    return text if len(text) <= most else f"{text[: most // 3]}…{text[most // 3 + 1 - most :]}"
