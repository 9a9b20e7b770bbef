"""The figure of `raftlab study corrections`: a scenario's CDFs, and their gaps, in each row."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from raftlab import wording
from raftlab.plots.style import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION, styled
from raftlab_fitting.studies.corrections import Ladder

_COLOURS = (VERMILION, ORANGE, PURPLE, SKY, GREEN, BLUE)
_POINTS = 400


def draw_corrections(ladders: list[Ladder]) -> Figure:
    with styled():
        figure = Figure(figsize=(9.6, 3.1 * len(ladders)))
        panels = figure.subplots(len(ladders), 2, squeeze=False, width_ratios=(5, 3))
        for (curves, gaps), ladder in zip(panels, ladders, strict=True):
            _curves(curves, ladder)
            _gaps(gaps, ladder)
    return figure


def _curves(axes: Axes, ladder: Ladder) -> None:
    data = ladder.measured.data
    watched_ms = float(ladder.measured.values.max())
    late = np.array([model.quantile(0.9) for model in ladder.models.values()])
    times = np.linspace(0, 1.05 * late[np.isfinite(late)].max(initial=watched_ms), _POINTS)
    for model, colour in zip(ladder.models.values(), _COLOURS, strict=True):
        axes.plot(times, model.cdf(times), color=colour, lw=1.4)
    # Nothing is known of an outage after the time at which it was censored.
    seen = np.concatenate([[0], data.ended, data.censored[-1:]])
    seen.sort()
    axes.step(seen, data.cdf(seen), where="post", color=BLACK, label="measured")
    trials = f"{wording.count(data.n, 'trial')}, {wording.sampling(ladder.held_out)}"
    axes.set(
        title=f"{ladder.case}, {ladder.scenario} ({trials})",
        xlabel=f"{ladder.measured.quantity.capitalize()} (ms)",
        ylabel="Share no longer than this",
        xlim=(0, times[-1]),
        ylim=(0, 1.02),
    )
    axes.legend(loc="lower right")


def _gaps(axes: Axes, ladder: Ladder) -> None:
    gaps = [row["gap"] for row in ladder.rows()]
    labels = ["+ " * bool(index) + step for index, step in enumerate(ladder.models)]
    axes.axvspan(0, ladder.sampling_gap, color=GREY, alpha=0.2, lw=0, label="sampling alone (95%)")
    axes.bar_label(axes.barh(labels, gaps, color=_COLOURS, height=0.6), fmt="%.2f", padding=3)
    axes.set(xlabel="Largest gap to the measured CDF", xlim=(0, 1.15), xticks=np.linspace(0, 1, 6))
    axes.invert_yaxis()
    axes.grid(axis="y", visible=False)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97))
