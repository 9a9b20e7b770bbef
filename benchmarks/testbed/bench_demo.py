"""The demo, five times. The first is as just after an install: nothing compiled, no font cache."""

import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import Figure
from raftlab.experiments.demo import analytic_in_words, matches
from raftlab.summary.trust import verdict_in_words
from raftlab_fitting.results import Comparison
from tests.support import raftlab

RUNS = 5
TOLERANCES = {"median write": 0.05, "median outage": 0.07, "p90 outage": 0.15}


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        caches = {name: f"{folder}/{name}" for name in ("XDG_CACHE_HOME", "MPLCONFIGDIR")}
        for number in range(1, RUNS + 1):
            out, began = Path(folder, f"run-{number}"), time.perf_counter()
            done = raftlab("demo", "--out", out, cwd=folder, env=os.environ | caches)
            seconds = time.perf_counter() - began
            comparison = Comparison.load(out / "comparison.json")
            verdicts = "; ".join(
                f"{entry.scenario} {verdict_in_words(entry.models['calibrated'])}, median "
                f"{entry.quantiles_ms['calibrated']['p50']:.1f} for "
                f"{entry.quantiles_ms['measured']['p50']:.1f} ms"
                for entry in comparison.cases
                if entry.held_out
            )
            told = " ".join(done.stdout.partition("4. Compare.")[2].split())
            conclusion, plan = (
                told.partition(" p50/")[0],
                told.partition(" after process:leader. ")[2],
            )
            yield Figure(
                f"`raftlab demo`, run {number}",
                f"{seconds:.0f} s. {conclusion} {verdicts}. {plan.partition('. ')[0]}",
                "120 s",
                seconds <= 120,
            )
            errors = {match.name: abs(match.error) for match in matches(comparison)}
            yield Figure(
                f"`raftlab demo`, run {number}: the analytic model on the held-out run",
                analytic_in_words(comparison) or "It gave no figure.",
                ", ".join(f"{name} {most:.0%}" for name, most in TOLERANCES.items()),
                all(errors.get(name, 1) <= most for name, most in TOLERANCES.items()),
            )
