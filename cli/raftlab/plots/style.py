"""The one look of every figure, and saving a figure beside its data."""

import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from raftlab_records.files import replace_file
from raftlab_records.formats.tables import csv_text

# Okabe and Ito's palette for colour-blind readers, without the yellow that fades on white.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK = COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
)
GREY = "#666666"

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a user's label is a dollar sign
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.formatter.useoffset": False,
    "grid.color": "#E3E3E3",
    "font.size": 10,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.7,
    "figure.figsize": (6.4, 4.0),
    "figure.constrained_layout.use": True,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "raftlab",  # the same figure gives the same file
}
_UNDATED: dict[str, dict[str, None]] = {
    "svg": {"Date": None, "Creator": None, "Format": None, "Type": None},
    "pdf": {"CreationDate": None},
}


@contextmanager
def styled() -> Iterator[None]:
    """Build figures inside this, with matplotlib.figure.Figure(): no pyplot, no display."""
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        yield


def log_axis(axis: Any) -> None:
    """Put axes.xaxis or axes.yaxis on a log scale. Matplotlib's own labels would be mathtext."""

    def label(value: float, _position: int) -> str:
        plain = 1e-3 <= value < 1e6
        return f"{value:,.6g}" if plain else f"{value:.0e}".replace("e-0", "e-").replace("e+0", "e")

    def minor_label(value: float, position: int) -> str:
        low, high = sorted(axis.get_view_interval())
        wanted = high < 4 * low or (high < 40 * low and f"{value:e}"[0] in "25")
        return label(value, position) if wanted else ""

    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.set_minor_locator(LogLocator(subs="auto"))
    axis.set_major_formatter(label)
    axis.set_minor_formatter(minor_label)


def save_figure(
    figure: Figure, stem: Path, header: Sequence[str], rows: Iterable[Sequence[object]]
) -> list[Path]:
    """Write STEM.svg, STEM.pdf and STEM.csv, each atomically, and return their paths."""
    contents = {kind: _render(figure, kind) for kind in ("svg", "pdf")}
    contents["csv"] = csv_text([header, *rows]).encode(errors="replace")
    paths = [stem.with_name(f"{stem.name}.{kind}") for kind in contents]
    for path, content in zip(paths, contents.values(), strict=True):
        replace_file(path, content)
    return paths


def _render(figure: Figure, kind: str) -> bytes:
    content, layout = io.BytesIO(), figure.get_layout_engine()
    with styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # drawn as a box
        figure.savefig(content, format=kind, metadata=_UNDATED[kind], dpi=150)
    # Saving hands a figure with fixed margins the style's automatic layout. Take it off again.
    with matplotlib.rc_context({"figure.constrained_layout.use": False}):
        figure.set_layout_engine(layout)
    return content.getvalue()
