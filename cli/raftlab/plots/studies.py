"""The figures of `raftlab study`, each drawn from the rows of its CSV."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from raftlab.plots.style import COLOURS, GREY, log_axis, styled
from raftlab_model.paper.studies import Row

_WIDE = (9.6, 3.9)
_MIN_SHOWN = 1e-8  # ten times the solver's tolerance
_WATCHDOG = {True: ("--", "with watchdog"), False: ("-", "without watchdog")}  # as in the paper


def draw_study(name: str, rows: list[Row]) -> Figure:
    return _drawn(*_FIGURES[name], rows)


def draw_analytic_study(name: str, rows: list[Row], raft: str) -> Figure:
    title, draw = _LONG_RUN if name == "unavailability" else _FIGURES[name]
    return _drawn(f"{title} (the analytic model of {raft})", draw, rows)


def _drawn(title: str, draw: Callable[[Figure, list[Row]], None], rows: list[Row]) -> Figure:
    with styled():
        figure = Figure(figsize=_WIDE)
        figure.suptitle(title, x=0.01, ha="left")
        draw(figure, rows)
    return figure


def _split(rows: list[Row], column: str) -> dict[Any, list[Row]]:
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[column], []).append(row)
    return groups


def _column(rows: list[Row], name: str) -> Any:
    return np.array([row[name] for row in rows])


def _coloured(rows: list[Row], column: str) -> list[tuple[Any, list[Row], Any]]:
    """Group the rows by `column` and colour each group, from viridis if the palette runs out."""
    groups = _split(rows, column)
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(groups)))
    colours = COLOURS if len(groups) <= len(COLOURS) else shades
    return [(key, own, colour) for (key, own), colour in zip(groups.items(), colours, strict=False)]


def _legend(figure: Figure, colours: dict[str, Any], styles: dict[str, str]) -> None:
    lines = [Line2D([], [], color=colour, label=label) for label, colour in colours.items()]
    lines += [Line2D([], [], color=GREY, ls=style, label=label) for label, style in styles.items()]
    figure.legend(handles=lines, loc="outside right center")


def _response(by: str, label: str, figure: Figure, rows: list[Row]) -> None:
    answered, late = figure.subplots(1, 2)
    compares_watchdog, colours = len(_split(rows, "watchdog")) > 1, {}
    for _, own, colour in _coloured(rows, by):
        colours[label.format(**own[0])] = colour
        for watchdog, curve in _split(own, "watchdog").items():
            look = {"color": colour, "ls": _WATCHDOG[watchdog][0] if compares_watchdog else "-"}
            times, chance = _column(curve, "time_ms"), _column(curve, "probability")
            answered.plot(times, chance, **look)
            late.plot(times, np.where(1 - chance > _MIN_SHOWN, 1 - chance, np.nan), **look)
    answered.set(xlabel="Deadline (ms)", ylabel="P(answered in time)", ylim=(0, 1.02))
    late.set(xlabel="Deadline (ms)", ylabel="P(late)")
    log_axis(late.yaxis)
    styles = {text: style for style, text in _WATCHDOG.values()} if compares_watchdog else {}
    _legend(figure, colours, styles)


def _unavailability(figure: Figure, rows: list[Row]) -> None:
    sizes = _split(rows, "replicas")
    for axes, (replicas, own) in zip(figure.subplots(1, len(sizes)), sizes.items(), strict=True):
        for watchdog, curve in _split(own, "watchdog").items():
            times, values = _column(curve, "time_h"), _column(curve, "unavailability")
            axes.plot(times, values, color=COLOURS[0], ls=_WATCHDOG[watchdog][0])
        axes.set(title=f"{replicas} replicas", xlabel="Time (h)", ylabel="P(no leader)")
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:.1e}" if value else "0")
        axes.set_ylim(bottom=0)
    _legend(figure, {}, {text: style for style, text in _WATCHDOG.values()})


def _long_run(figure: Figure, rows: list[Row]) -> None:
    axes: Axes = figure.subplots()
    labels = {"unavailability": "in all", "without_majority": "for lack of a majority"}
    for column, colour in zip(labels, COLOURS, strict=False):
        for watchdog, own in _split(rows, "watchdog").items():
            sizes, shares = _column(own, "replicas"), _column(own, column)
            axes.plot(sizes, shares, color=colour, ls=_WATCHDOG[watchdog][0], marker=".")
    axes.set(xlabel="Replicas", ylabel="Share of time", xticks=list(_split(rows, "replicas")))
    log_axis(axes.yaxis)
    colours = dict(zip(labels.values(), COLOURS, strict=False))
    _legend(figure, colours, {text: style for style, text in _WATCHDOG.values()})


def _stage_error(figure: Figure, rows: list[Row]) -> None:
    axes: Axes = figure.subplots()
    for stages, own, colour in _coloured(rows, "stages"):
        times, errors = _column(own, "time_ms"), _column(own, "error")
        axes.plot(times, errors, color=colour, label=f"{stages} stages")
    against = rows[0]["reference_stages"]
    axes.set(xlabel="Deadline (ms)", ylabel=f"P(answered), less its value at {against} stages")
    log_axis(axes.xaxis)
    figure.legend(loc="outside right center")


def _scalability(figure: Figure, rows: list[Row]) -> None:
    labels = {"states": "States", "generation_s": "Generation (s)", "solve_s": "Solve (s)"}
    styles, colours = {"all fail": "-", "a majority fails": ":"}, {}
    for axes, (column, label) in zip(figure.subplots(1, 3), labels.items(), strict=True):
        for stages, own, colour in _coloured(rows, "stages"):
            colours[f"{stages} stages"] = colour
            for everyone, style in zip((True, False), styles.values(), strict=True):
                line = [row for row in own if (row["failures"] == row["replicas"]) == everyone]
                sizes = _column(line, "replicas")
                axes.plot(sizes, _column(line, column), color=colour, ls=style, marker=".")
        axes.set(xlabel="Replicas", title=label, xticks=sizes)
        log_axis(axes.yaxis)
    _legend(figure, colours, styles)


_LONG_RUN = "Unavailability in the long run", _long_run
_majority = partial(_response, "replicas", "{failures} of {replicas} replicas")
_FIGURES: dict[str, tuple[str, Callable[[Figure, list[Row]], None]]] = {
    "cluster-size": (
        "Response time with one failure",
        partial(_response, "replicas", "{replicas} replicas"),
    ),
    "majority-mixed": ("Response time when a majority fails: mixed failures", _majority),
    "majority-bundle": ("Response time when a majority fails: bundle failures", _majority),
    "seven-replicas": (
        "Response time of 7 replicas: mixed failures",
        partial(_response, "failures", "{failures} of 7 failed"),
    ),
    "unavailability": ("Unavailability after a healthy start", _unavailability),
    "erlang-stages": ("The error from fewer Erlang stages: 4 of 7 replicas fail", _stage_error),
    "scalability": ("The cost of 1,000 points over one second, to 1e-9", _scalability),
}
