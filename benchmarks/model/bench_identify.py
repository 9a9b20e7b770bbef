"""Identify a system at three replicas, and predict five on other links and timers. 30 minutes.

libraft and Atomix are left out unless RAFTLAB_LIBRAFT_JARS and RAFTLAB_ATOMIX_JARS name their jars.
"""

import os
import random
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import Figure
from benchmarks.model.measuring import SEED, identify, measure, runs_folder
from benchmarks.model.scoring import Scored, scored, setting
from raftlab_fitting import fit_run
from tests.docker_engine import private_engine
from tests.servers import kv_file

_TOLERANCES = {"p50": 0.10, "p90": 0.15}
# To identify it, and then to judge the prediction. An Atomix takes a quarter of a minute for each.
TRIALS = {"hashicorp": (90, 80), "libraft": (60, 60), "atomix": (24, 20)}
_BETWEEN_STEPS_MS = 5500
_SEED = SEED + 1  # the periodic timer was developed with the settings of SEED in view


def figures() -> Iterator[Figure]:
    with runs_folder() as folder:
        for name in TRIALS:
            yield from figures_of(name, folder)


def figures_of(name: str, folder: Path) -> Iterator[Figure]:
    with ExitStack() as stack:
        if not (base := base_of(name, folder, stack)):
            yield Figure(f"**{name}**", f"not run: set RAFTLAB_{name.upper()}_JARS")
            return
        identified = identify(folder, name, base, TRIALS[name][0])
        experiment, description = _drawn(name, base)
        run = measure(folder, f"identified-{name}-{_SEED}", experiment)
    calibration = fit_run(identified, blind=True)
    yield setting(name, description, run)
    _, failovers = scored(run, calibration)
    yield from failovers.quantiles(_TOLERANCES)
    yield from failovers.analytic_quantiles(_TOLERANCES)
    if failovers.question.cluster.retry_pauses_ms:
        yield from _steps("5 replicas", failovers)
        yield from _steps("3 replicas, not held out", scored(identified, calibration, False)[-1])


def base_of(name: str, folder: Path, stack: ExitStack) -> dict[str, Any] | None:
    """The tables that run this system here. None if its jars are not at hand."""
    if name == "hashicorp":
        return {"cluster": {"raft": str(kv_file(folder / "kv"))}}
    if not (jars := os.environ.get(f"RAFTLAB_{name.upper()}_JARS")):
        return None
    base = {"cluster": {"raft": name}, "driver": {"jars": jars}}
    if name == "atomix":
        return base | {"docker": stack.enter_context(private_engine()).table}
    return base


def _drawn(name: str, base: dict[str, Any]) -> tuple[dict[str, Any], str]:
    rng = random.Random(f"{_SEED} identified {name}")
    delay, low = rng.randint(8, 16), rng.randrange(240, 421, 30)
    timers = {
        "hashicorp": {"election_timeout": f"{low}ms..{2 * low}ms"},
        "libraft": {
            "election_timeout": f"{low}ms..{low * 5 // 3}ms",
            "heartbeat": f"{low // 12}ms",
        },
    }.get(name, {})
    experiment = base | {
        "seed": _SEED,
        "cluster": base["cluster"] | timers | {"replicas": 5},
        "network": {"delay": f"{delay}ms"},
        "workload": {"writes": 100},
        "faults": [{"kind": "process", "target": "leader", "repeat": TRIALS[name][1]}],
    }
    return experiment, f"5 replicas, {delay} ms, {timers.get('election_timeout', 'fixed timers')}"


def _steps(title: str, failovers: Scored) -> Iterator[Figure]:
    """The outages of a client that backs off, on either side of the gap between two tries."""
    seen = failovers.row.measured.values
    for model, found in {"simulator": failovers.forecast, "analytic": failovers.analytic}.items():
        assert found.distribution, found.why_unsupported
        early = float(found.distribution.cdf(_BETWEEN_STEPS_MS))
        steps = found.distribution.quantile([early / 2, (1 + early) / 2])
        for predicted, share, own in zip(
            steps,
            (early, 1 - early),
            (seen[seen <= _BETWEEN_STEPS_MS], seen[seen > _BETWEEN_STEPS_MS]),
            strict=True,
        ):
            median = float(np.median(own)) if len(own) else np.nan
            yield Figure(
                f"{title}, {model}: a step",
                f"{share:.0%} at {predicted:.0f} ms, "
                f"for {len(own)} of {len(seen)} at {median:.0f} ms",
                "10%",
                abs(predicted / median - 1) <= 0.1 if len(own) else None,
            )
