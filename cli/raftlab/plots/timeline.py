"""What happened when: the latency of writes over faults, elections and repairs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from raftlab import wording
from raftlab.plots.chart import WIDE, Chart, blank, heading, short
from raftlab.plots.style import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION, log_axis
from raftlab_fitting.results import PHASES, RepairSummary

_COLUMNS, _LEVELS = 500, 40  # of the grid in which only the slowest write of a cell is drawn
_CHARACTERS_ACROSS = 135
_VECTOR_MARKS = 400  # more marks than this are drawn as a picture, which keeps the file small

_WRITES: dict[str, dict[str, Any]] = {
    "ok": {"label": "write", "marker": ".", "markersize": 3, "color": GREY},
    "unknown": {"label": "unknown write", "marker": "D", "markersize": 4, "color": PURPLE},
    "failed": {"label": "failed write", "marker": "x", "markersize": 5, "color": BLACK},
}
_EVENTS: dict[str, dict[str, Any]] = {
    "fault": {"marker": "v", "markersize": 6, "color": VERMILION},
    "repaired": {"marker": "o", "markersize": 4.5, "color": GREEN},
    "not seen repaired": {"marker": ">", "markersize": 6, "color": BLACK, "fillstyle": "none"},
    "elected": {"marker": "*", "markersize": 8, "color": BLUE},
}
_IN_LANE = {"fault": -0.22, "elected": 0.2}  # so that marks close in time do not hide each other
_SPANS = {"leader": SKY, "down": ORANGE}
_STEPS = {"detect": (ORANGE, ""), "restart": (SKY, "////"), "rejoin": (GREEN, "....")}


@dataclass(frozen=True)
class History:
    """The rows of one case."""

    writes: pd.DataFrame
    faults: pd.DataFrame
    roles: pd.DataFrame
    repairs: pd.DataFrame

    def repaired_ms(self) -> pd.Series:
        """When each recovery ended, or was no longer watched."""
        return self.repairs["at_ms"] + self.repairs[[f"{step}_ms" for step in _STEPS]].sum(axis=1)

    def unrepaired(self) -> pd.Series:
        return self.repairs["censored_phases"].astype(str).str.contains("|".join(_STEPS))

    def whole(self) -> tuple[float, float]:
        """The time span, in ms, that covers every write, fault and repair, with a margin."""
        ends = [self.writes["due_ms"], self.faults["at_ms"], self.repaired_ms()]
        moments = np.concatenate([series.to_numpy(float) for series in ends])
        margin = max(0.01 * float(np.ptp(moments)), 1.0)
        return moments.min() - margin, moments.max() + margin

    def typical_failover(self) -> tuple[str, tuple[float, float]] | None:
        """The scenario and time span of the leader's failure with the median outage."""
        lost = self.repairs.dropna(subset=["election_ms", "outage_ms"]).sort_values("outage_ms")
        if lost.empty:
            return None
        row = lost.iloc[len(lost) // 2]
        length = max(
            row["outage_ms"], self.repaired_ms()[lost.index[len(lost) // 2]] - row["at_ms"]
        )
        return str(row["scenario"]), (row["at_ms"] - 0.2 * length, row["at_ms"] + 1.2 * length + 1)


def timeline_chart(title: str, history: History, span_ms: tuple[float, float]) -> Chart:
    replicas = sorted(
        {*history.roles["replica"], *history.faults["replica"], *history.repairs["replica"]},
        key=lambda r: (len(r), r),
    )
    lanes_height = 0.26 * max(2, len(replicas))
    figure, upper, lower = _two_rows(lanes_height)
    rows = [*_draw_writes(upper, history.writes, span_ms)]
    _name_scenarios(upper, history.writes, span_ms)
    rows += _draw_lanes(lower, history, replicas, span_ms)
    lower.set(xlim=np.divide(span_ms, 1000), xlabel="Time since the case began (s)")
    heading(figure, title, columns=9)
    return Chart(figure, ["what", "replica", "time_s", "duration_ms"], rows)


def _two_rows(lanes_height: float) -> tuple[Figure, Axes, Axes]:
    figure, upper = blank((WIDE, 2.9 + lanes_height))
    grid = figure.add_gridspec(2, 1, height_ratios=[1.8, lanes_height], hspace=0.08)
    upper.set_subplotspec(grid[0])
    upper.tick_params(labelbottom=False)
    return figure, upper, figure.add_subplot(grid[1], sharex=upper)


def _draw_writes(
    axes: Axes, writes: pd.DataFrame, span_ms: tuple[float, float]
) -> Iterator[tuple[object, ...]]:
    due, latency = writes["due_ms"].to_numpy(), np.maximum(writes["latency_ms"].to_numpy(), 1e-3)
    inside = (due >= span_ms[0]) & (due <= span_ms[1])
    for outcome, look in _WRITES.items():
        chosen = inside & (writes["outcome"] == outcome).to_numpy()
        if not chosen.any():
            continue
        x, y = _thinned(due[chosen], latency[chosen], span_ms)
        axes.plot(x / 1000, y, linestyle="", rasterized=len(x) > _VECTOR_MARKS, **look)
        if inside.sum() <= _VECTOR_MARKS:  # close up, a write is a line from due to answered
            axes.hlines(y, x / 1000, (x + y) / 1000, color=look["color"], linewidth=1)
        for moment, ms in zip(x.tolist(), y.tolist(), strict=True):
            yield look["label"], "", round(moment / 1000, 4), round(ms, 3)
    if inside.any():
        axes.set_ylim(latency[inside].min() / 1.4, latency[inside].max() * 2.2)
        log_axis(axes.yaxis)
    axes.set_ylabel("Write latency (ms)")


def _name_scenarios(axes: Axes, writes: pd.DataFrame, span_ms: tuple[float, float]) -> None:
    """A line where each scenario starts, and its name as far as there is room."""
    starts = writes.groupby("scenario", observed=True)["due_ms"].min().sort_values()
    starts = starts[starts.between(*span_ms)]
    ends = [*starts.iloc[1:], span_ms[1]]
    for (name, start), end in zip(starts.items(), ends, strict=False):
        axes.axvline(start / 1000, color=GREY, linewidth=0.7, linestyle="dotted")
        room = int(_CHARACTERS_ACROSS * (end - start) / (span_ms[1] - span_ms[0])) - 1
        if room >= 5:
            place = axes.get_xaxis_transform()
            label = f" {short(str(name), room)}"
            axes.text(start / 1000, 0.99, label, transform=place, va="top", size=8, color=GREY)


def _thinned(x: Any, y: Any, span_ms: tuple[float, float]) -> tuple[Any, Any]:
    """One write for each cell of a fine grid, so that no outlier is averaged away."""
    logs = np.log(y)
    level = ((logs - logs.min()) / (np.ptp(logs) or 1) * (_LEVELS - 1)).astype(int)
    slowest_first = np.argsort(-y, kind="stable")
    cells = (_column(x, span_ms) * _LEVELS + level)[slowest_first]
    kept = np.sort(slowest_first[np.unique(cells, return_index=True)[1]])
    return x[kept], y[kept]


def _column(moments: Any, span_ms: tuple[float, float]) -> Any:
    return ((moments - span_ms[0]) / (span_ms[1] - span_ms[0]) * _COLUMNS).astype(int)


def _draw_lanes(
    axes: Axes, history: History, replicas: list[str], span_ms: tuple[float, float]
) -> list[tuple[object, ...]]:
    roles = history.roles.sort_values("at_ms", kind="stable")
    until = roles.groupby("replica", observed=True)["at_ms"].shift(-1).fillna(span_ms[1])
    leads, ends, open_ended = roles["role"] == "leader", history.repaired_ms(), history.unrepaired()
    elections = roles[leads].drop_duplicates(["replica", "term"])
    repairs = history.repairs
    series = {
        "leader": (roles["replica"][leads], roles["at_ms"][leads], until[leads]),
        "down": (repairs["replica"], repairs["at_ms"], ends),
        "fault": (history.faults["replica"], history.faults["at_ms"], None),
        "repaired": (repairs["replica"][~open_ended], ends[~open_ended], None),
        "not seen repaired": (repairs["replica"][open_ended], ends[open_ended], None),
        "elected": (elections["replica"], elections["at_ms"], None),
    }
    rows: list[tuple[object, ...]] = []
    for what, (who, start, end) in series.items():
        frame = pd.DataFrame({"start": start, "end": start if end is None else end})
        frame["lane"] = pd.Index(replicas).get_indexer(pd.Index(who.astype(str)))
        frame = frame[(frame["end"] >= span_ms[0]) & (frame["start"] <= span_ms[1])]
        places = frame.assign(**{key: _column(frame[key], span_ms) for key in ("start", "end")})
        frame = frame[~places.duplicated()]
        if frame.empty:
            continue
        first, last, lanes = (frame[key].to_numpy() for key in ("start", "end", "lane"))
        look: dict[str, Any] = {"label": what, "rasterized": len(frame) > _VECTOR_MARKS}
        if end is None:
            axes.plot(
                first / 1000, lanes + _IN_LANE.get(what, 0), linestyle="", **look, **_EVENTS[what]
            )
        else:
            bars = [
                [(a / 1000, y), (b / 1000, y)] for a, b, y in zip(first, last, lanes, strict=True)
            ]
            width = 7 if what == "leader" else 3
            axes.add_collection(LineCollection(bars, colors=_SPANS[what], linewidths=width, **look))
        rows += [
            (what, replicas[y], round(a / 1000, 4), "" if end is None else round(b - a, 3))
            for a, b, y in zip(first.tolist(), last.tolist(), lanes, strict=True)
        ]
    axes.set_yticks(range(len(replicas)), [short(name, 7) for name in replicas], fontsize=9)
    axes.set_ylim(max(1, len(replicas)) - 0.4, -0.6)
    return rows


def recovery_chart(case: str, summaries: Sequence[RepairSummary]) -> Chart:
    """Median phases: the replica's three in a row, and the cluster's two beside them."""
    figure, axes = blank((WIDE, 1.15 + 0.36 * len(summaries)), left=2.3)
    medians = {
        phase: np.array([s.phases_ms.get(phase, {}).get("p50") for s in summaries], dtype=float)
        for phase in PHASES
    }
    places, left = np.arange(len(summaries)), np.zeros(len(summaries))
    for step, (colour, hatch) in _STEPS.items():
        widths = np.nan_to_num(medians[step])
        axes.barh(places, widths, 0.62, left, label=step, color=colour, hatch=hatch, edgecolor="w")
        left = left + widths
    for phase, marker, colour in (("election", "*", BLUE), ("outage", "D", BLACK)):
        size, shift = (13, -0.17) if marker == "*" else (7, 0.17)  # they often all but coincide
        axes.plot(
            medians[phase], places + shift, marker, color=colour, ms=size, mec="w", label=phase
        )
    names = [wording.recovery(summary) for summary in summaries]
    axes.set_yticks(places, [short(name, 28) for name in names])
    axes.set(xlabel="Time since the fault, median of each phase (ms)", xlim=(0, None))
    axes.set_ylim(len(summaries) - 0.5, -0.5)
    axes.grid(axis="y", visible=False)
    heading(figure, f"{case}: recovery", columns=5)
    rows = [
        [name, *(s.phases_ms.get(phase, {}).get("p50") for phase in PHASES)]
        for name, s in zip(names, summaries, strict=True)
    ]
    return Chart(figure, ["scenario", *(f"{phase}_p50_ms" for phase in PHASES)], rows)
