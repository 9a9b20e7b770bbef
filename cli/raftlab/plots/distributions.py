"""Measured and modelled distributions: CDFs, tails, overlays, and the checks of a fit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from raftlab.plots.chart import NARROW, Chart, ChartFolder, blank, heading, short, show_times
from raftlab.plots.style import BLACK, BLUE, COLOURS, GREEN, GREY, VERMILION, log_axis, styled
from raftlab.wording import SOURCES
from raftlab_fitting.distributions.sample import SampleFit
from raftlab_fitting.results import Curves, ScenarioComparison, Source
from raftlab_model.san.arrays import Floats
from raftlab_records.result_folder import replacing

Curve = tuple[Floats, Floats]

MAX_OVERLAID = 12
# Each line has its own dashes too, for printing in greyscale.
_LINE_STYLES: dict[Source, dict[str, Any]] = {
    "measured": {"color": BLACK, "drawstyle": "steps-post", "linewidth": 1.4, "zorder": 3},
    "calibrated": {"color": BLUE, "linestyle": (0, (5, 1.5)), "zorder": 4},
    "analytic": {"color": GREEN, "linestyle": (0, (4, 1.2, 1, 1.2)), "zorder": 5},
    "paper": {"color": VERMILION, "linestyle": (0, (1.2, 1.2))},
}
_DASHES = ("solid", "dashed", "dotted", "dashdot")
_MARKERS = "os^"
_FITS_DRAWN = 3


def cdf_chart(entry: ScenarioComparison) -> Chart:
    figure, axes = blank()
    times = np.array(entry.curves.time_ms)
    columns = {str(source): shares for source, shares in entry.curves.probability.items()}
    for source, curve in _resolved(entry.curves).items():
        axes.plot(*curve, label=SOURCES[source], **_LINE_STYLES[source])
    bands: dict[Source, Any] = {
        "calibrated": entry.curves.band,
        "analytic": entry.curves.analytic_band,
    }
    for source, band in bands.items():
        if band:
            colour = _LINE_STYLES[source]["color"]
            axes.fill_between(times, *band, color=colour, alpha=0.15, linewidth=0)
            columns |= {f"{source}_low": band[0], f"{source}_high": band[1]}
    curves = [(times, np.array(shares)) for shares in entry.curves.probability.values()]
    _frame_cdf(axes, curves, entry.quantity)
    heading(figure, f"{entry.case}: {entry.scenario}")
    rows = [list(map(_rounded, row)) for row in zip(times, *columns.values(), strict=True)]
    return Chart(figure, ["time_ms", *columns], rows)


def tail_chart(entry: ScenarioComparison, measured: Curve | None = None) -> Chart:
    """The survival curves on a log scale. `measured` replaces the comparison's coarser curve."""
    figure, axes = blank()
    tails = {source: (x, 1 - y) for source, (x, y) in _resolved(entry.curves).items()}
    if measured is not None:
        tails["measured"] = measured
    for source, (x, y) in tails.items():
        axes.plot(x, y, label=SOURCES[source], **_LINE_STYLES[source])
    _frame_tail(axes, list(tails.values()), 0.5 / entry.n, f"{entry.quantity.capitalize()} (ms)")
    heading(figure, f"{entry.case}: tail of {entry.scenario}")
    return Chart(figure, ["source", "time_ms", "share_longer"], _long_format_rows(tails))


def _resolved(curves: Curves) -> dict[Source, Curve]:
    """Each source's CDF. The analytic one stops at the share of which it says nothing."""
    times = np.array(curves.time_ms)
    cdfs = {source: (times, np.array(shares)) for source, shares in curves.probability.items()}
    if "analytic" in cdfs:
        shares = cdfs["analytic"][1]
        known = shares <= 1 - curves.analytic_unresolved
        cdfs["analytic"] = times[known], shares[known]
    return cdfs


def overlay_chart(title: str, quantity: str, cdfs: Mapping[str, Curve]) -> Chart:
    """Measured CDFs of several cases or runs."""
    figure, axes = _overlaid(title, cdfs)
    _frame_cdf(axes, list(cdfs.values()), quantity)
    return Chart(figure, ["case", "time_ms", "share_done"], _long_format_rows(cdfs))


def tail_overlay_chart(title: str, tails: Mapping[str, Curve], largest_n: int) -> Chart:
    figure, axes = _overlaid(title, tails)
    _frame_tail(axes, list(tails.values()), 0.5 / largest_n, "Write latency (ms)")
    return Chart(figure, ["case", "time_ms", "share_longer"], _long_format_rows(tails))


def write_tail(latencies: Floats, acknowledged: NDArray[np.bool_]) -> Curve:
    """The survival curve of write latency. An unacknowledged write counts as never finishing."""
    done = np.sort(latencies[acknowledged])
    if not len(done):
        return done, done
    from_the_end = len(done) - np.geomspace(1, len(done), 200)
    times = np.unique(done[np.append(np.linspace(0, len(done) - 1, 200), from_the_end).astype(int)])
    shares = 1 - np.searchsorted(done, times, side="right") / len(latencies)
    return np.r_[times[0], times, latencies.max()], np.r_[1, shares, shares[-1]]


def survival_chart(name: str, sample: SampleFit) -> Chart:
    figure, axes = blank(top=0.72)
    ended, surviving = sample.survival()
    curves = {"measured": (np.r_[ended[0], ended], np.r_[1, surviving])}
    axes.plot(*curves["measured"], label="measured", **_LINE_STYLES["measured"])
    times = np.geomspace(ended[0] / 1.2, ended[-1] * 1.2, 200)
    for fit, colour, dashes in zip(sample.fits[:_FITS_DRAWN], COLOURS, _DASHES[1:], strict=False):
        curves[fit.family] = times, fit.sf(times)
        axes.plot(*curves[fit.family], label=fit.family, color=colour, linestyle=dashes)
    lowest = max(0.5 / sample.n, float(surviving[-1]) / 2)
    _frame_tail(axes, list(curves.values()), lowest, f"Duration ({sample.unit})")
    heading(figure, f"{name}: survival", columns=2)
    return Chart(
        figure, ["source", f"time_{sample.unit}", "share_longer"], _long_format_rows(curves)
    )


def qq_chart(name: str, sample: SampleFit) -> Chart:
    figure, axes = blank(left=0.85)
    points = {fit.family: sample.qq(fit) for fit in sample.fits[:_FITS_DRAWN]}
    for (family, (fitted, observed)), marker in zip(points.items(), _MARKERS, strict=False):
        axes.plot(fitted, observed, marker, markersize=3.5, fillstyle="none", label=family)
    values = np.concatenate([axis for pair in points.values() for axis in pair])
    ends = [values[values > 0].min(), values[np.isfinite(values)].max()]
    axes.plot(ends, ends, color=GREY, linewidth=1, zorder=1)
    if ends[1] > 30 * ends[0]:
        log_axis(axes.xaxis)
        log_axis(axes.yaxis)
    axes.set(xlabel=f"Quantile of the fit ({sample.unit})", ylabel=f"Measured ({sample.unit})")
    heading(figure, f"{name}: Q-Q")
    return Chart(
        figure,
        ["family", f"fit_{sample.unit}", f"measured_{sample.unit}"],
        _long_format_rows(points),
    )


def _overlaid(title: str, curves: Mapping[str, Curve]) -> tuple[Any, Axes]:
    legend = 0.18 * len(curves)
    figure, axes = blank((NARROW[0], NARROW[1] + legend - 0.2), top=0.37 + legend)
    for index, (label, (x, y)) in enumerate(curves.items()):
        dashes = _DASHES[index % len(_DASHES)]
        axes.plot(x, y, label=short(label, 56), linestyle=dashes, drawstyle="steps-post")
    heading(figure, title, columns=1)
    return figure, axes


def _frame_cdf(axes: Axes, curves: list[Curve], quantity: str) -> None:
    """Limit the axes to where the curves rise. Rare slow values are left to the tail chart."""
    rising = [x[y > 0.005] for x, y in curves if (y > 0.005).any()]
    if rising:
        low = min(x[0] for x in rising)
        high = max(x[np.argmax(y >= 0.99 * y.max())] for x, y in curves)
        show_times(axes, low, high)
    axes.set(
        ylim=(-0.02, 1.02), xlabel=f"{quantity.capitalize()} (ms)", ylabel="Share done by then"
    )


def _frame_tail(axes: Axes, curves: list[Curve], lowest: float, label: str) -> None:
    axes.set_ylim(min(lowest, 0.5), 1.15)
    log_axis(axes.yaxis)
    if lowest < 0.01:
        axes.yaxis.set_ticks([], minor=True)
    shown = [x[(np.r_[1, y[:-1]] >= lowest) & (y < 0.999) & (x > 0)] for x, y in curves if len(x)]
    times = np.concatenate([[], *shown])
    if len(times):
        axes.set_xlim(times.min() / 1.1, times.max() * 1.1)
        if times.max() > 8 * times.min():
            log_axis(axes.xaxis)
    axes.set(xlabel=label, ylabel="Share that took longer")


def _rounded(value: float) -> float:
    return float(f"{value:.7g}")


def _long_format_rows(curves: Mapping[Any, Curve]) -> list[tuple[object, ...]]:
    return [
        (name, _rounded(x), _rounded(y))
        for name, curve in curves.items()
        for x, y in zip(*curve, strict=True)
    ]


def save_fit_charts(fits: Mapping[str, SampleFit], folder: Path) -> list[Path]:
    with replacing(folder) as draft, styled():
        charts, paths = ChartFolder(draft), []
        for name, fit in fits.items():
            paths += charts.save(qq_chart(name, fit), f"{name} qq")
            paths += charts.save(survival_chart(name, fit), f"{name} survival")
    return [folder / path.name for path in paths]
