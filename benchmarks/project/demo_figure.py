"""Draws docs/demo.png: the demo's held-out cluster, as measured and as the simulator predicted it.

raftlab demo --out runs/figure && python -m benchmarks.project.demo_figure runs/figure
"""

import io
import sys
from pathlib import Path

import numpy as np
from matplotlib.image import imread, imsave

from raftlab.plots.distributions import cdf_chart
from raftlab.plots.style import styled
from raftlab.summary.names import scenario_in_words
from raftlab_fitting.results import COMPARISON, Comparison
from raftlab_records.formats.rows import STEADY

FIGURE = Path(__file__).parents[2] / "docs" / "demo.png"
_SOURCES = "measured", "calibrated"
_DPI = 167  # two charts then have 1,600 pixels, twice the README's width


def draw(run: Path) -> None:
    pictures = []
    for entry in Comparison.load(run / COMPARISON).cases:
        if not entry.held_out:
            continue
        curves = entry.curves.probability
        entry.curves.probability = {of: curves[of] for of in curves if of in _SOURCES}
        entry.curves.analytic_band = None
        is_steady = entry.scenario == STEADY
        entry.scenario = "no failure" if is_steady else scenario_in_words(entry.scenario)
        entry.case += ", predicted from 3"
        png = io.BytesIO()
        with styled():
            cdf_chart(entry).figure.savefig(png, format="png", dpi=_DPI)
        png.seek(0)
        pictures.append(imread(png))
    imsave(FIGURE, np.hstack(pictures), pil_kwargs={"optimize": True})


if __name__ == "__main__":
    draw(Path(sys.argv[1]))
