"""The figures of `raftlab predict`: one for each scenario, with a curve for each case."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from raftlab.plots.chart import WIDE, Chart, ChartFolder, blank, heading, short, show_times
from raftlab.plots.style import COLOURS, GREY, log_axis, styled
from raftlab_fitting.forecast.results import (
    ExperimentPrediction,
    Method,
    PredictedCurve,
    PredictedLoad,
)
from raftlab_fitting.results import LEVELS
from raftlab_records.formats.rows import STEADY, of_reads
from raftlab_records.result_folder import replacing

_MODELS = {"simulated": "the simulator", "analytic": "the analytic model"}
_HEADER = ("case", "scenario", "share_done", "share_longer", "time_ms", "low_ms", "high_ms")
_DASHES = ("solid", "dashed", "dotted", "dashdot")
_BODY = 0.99  # slower answers are left to the tail's panel
_LEGEND_CHARACTERS = 120  # in a row


def save_prediction_charts(result: ExperimentPrediction, model: Method, folder: Path) -> list[Path]:
    """They replace the last figures of the same model in `folder`."""
    cases = list(dict.fromkeys(entry.case for entry in result.cases))
    scenarios: dict[str, dict[str, PredictedCurve]] = {}
    for entry in result.cases:
        if entry.curve:
            scenarios.setdefault(entry.scenario, {})[entry.case] = entry.curve
    with replacing(folder, f"predict {model}") as draft, styled():
        charts, paths = ChartFolder(draft), []
        for scenario, curves in scenarios.items():
            chart = prediction_chart(scenario, model, curves, cases)
            paths += charts.save(chart, f"{scenario} {model}")
        if loads := [each for each in result.load if each.curve]:
            paths += charts.save(load_chart(loads, cases), f"load {model}")
    return [folder / path.name for path in paths]


def prediction_chart(
    scenario: str, model: Method, curves: Mapping[str, PredictedCurve], cases: Sequence[str]
) -> Chart:
    """The CDFs beside their tails. A case's place in `cases` gives it one look in every figure."""
    labels = {case: short(case, 90) + " (no prediction)" * (case not in curves) for case in cases}
    columns = max(1, _LEGEND_CHARACTERS // (8 + max(map(len, labels.values()))))
    top = 0.42 + 0.18 * math.ceil(len(cases) / columns)
    height = 3.5 + top
    figure = Figure((WIDE, height), layout="none")  # type: ignore[arg-type]
    figure.subplots_adjust(0.07, 0.72 / height, 0.98, 1 - top / height, wspace=0.2)
    body, tail = figure.subplots(1, 2)
    for number, case in enumerate(cases):
        colour, dashes = COLOURS[number % len(COLOURS)], _DASHES[number % len(_DASHES)]
        body.plot([], [], color=colour, ls=dashes if case in curves else "", label=labels[case])
        if curve := curves.get(case):
            for axes, shares in ((body, curve.levels), (tail, 1 - curve.levels)):
                is_bounded = np.isfinite(curve.high_ms)
                axes.plot(curve.time_ms, shares, color=colour, ls=dashes, alpha=0.45)
                axes.plot(curve.time_ms[is_bounded], shares[is_bounded], color=colour, ls=dashes)
                band = shares, curve.low_ms, curve.high_ms
                axes.fill_betweenx(*band, color=colour, alpha=0.18, linewidth=0)
    drawn = list(curves.values())
    latencies = {STEADY: "Write latency", of_reads(STEADY): "Read latency"}
    quantity = latencies.get(scenario, "Response time")
    label = f"{'Outage' if drawn[0].quantity == 'outage_ms' else quantity} (ms)"
    body.set(xlabel=label, ylabel="Share done by then", ylim=(-0.02, 1.02))
    rarest = min(1 - curve.levels[-1] for curve in drawn)
    tail.set(xlabel=label, ylabel="Share that takes longer", ylim=(rarest / 1.5, 1.3))
    log_axis(tail.yaxis)
    tail.yaxis.set_ticks([], minor=True)
    _frame_times(body, drawn, _BODY)
    _frame_times(tail, drawn, 1)
    heading(figure, f"{scenario}, by {_MODELS[model]}", columns)
    note = "Bands are 95% intervals."
    if any((np.isinf(curve.high_ms) & np.isfinite(curve.time_ms)).any() for curve in drawn):
        note += " A pale line has no upper bound: too few samples lie behind it."
    figure.text(0.01, 0.06 / height, note, color=GREY, fontsize=8)
    rows = [
        (case, scenario, round(float(level), 12), *map(_cell, (1 - level, *times)))
        for case, c in curves.items()
        for level, *times in zip(c.levels, c.time_ms, c.low_ms, c.high_ms, strict=True)
    ]
    return Chart(figure, _HEADER, rows)


def load_chart(loads: Sequence[PredictedLoad], cases: Sequence[str]) -> Chart:
    """The median and the p99 of a write against the rate, up to where each case saturates."""
    figure, axes = blank((WIDE, 3.9 + 0.18 * len(loads)), top=0.42 + 0.18 * len(loads))
    for each in loads:
        colour = COLOURS[cases.index(each.case) % len(COLOURS)]
        rates = [point.rate_per_s for point in each.curve]
        for level, dashes in (("p50", "solid"), ("p99", "dashed")):
            times = [point.latency_ms[level] or np.nan for point in each.curve]
            label = f"{short(each.case, 60)}, {level}"
            axes.plot(rates, times, color=colour, ls=dashes, marker=".", label=label)
        axes.axvline(each.saturation_per_s or 0.0, color=colour, ls="dotted")
    axes.set(xlabel="Writes a second. A dotted line marks saturation", ylabel="Write latency (ms)")
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    heading(figure, "Latency against load, by the simulator", 2)
    rows = [
        (
            each.case,
            point.share,
            *map(_cell, (point.rate_per_s, *(point.latency_ms[n] or np.inf for n in LEVELS))),
        )
        for each in loads
        for point in each.curve
    ]
    return Chart(figure, ("case", "share", "rate_per_s", *(f"{n}_ms" for n in LEVELS)), rows)


def _frame_times(axes: Axes, curves: Sequence[PredictedCurve], deepest: float) -> None:
    ends = [ms[c.levels <= deepest] for c in curves for ms in (c.time_ms, c.high_ms)]
    times = np.concatenate(ends)
    times = times[np.isfinite(times)]
    if len(times):
        show_times(axes, times.min(), times.max())


def _cell(value: float) -> float | None:
    return float(f"{value:.7g}") if math.isfinite(value) else None
