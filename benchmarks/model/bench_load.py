"""Latency under load and with large values, on other links than the calibration's. 6 minutes."""

import random
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks import Figure
from benchmarks.model.calibrations import PRE_VOTE, calibrate
from benchmarks.model.measuring import SEED, measure, runs_folder
from benchmarks.model.scoring import scored
from raftlab_fitting.calibration.load import gap_ms
from raftlab_fitting.forecast.load import predicted_load
from raftlab_model.calibrated.simulator.settings import MAX_WRITERS

_SECONDS = 8


def figures() -> Iterator[Figure]:
    with runs_folder() as folder:
        for raft in ("etcd", "pysyncobj"):
            yield from _figures_of(folder, raft)


def _figures_of(folder: Path, raft: str) -> Iterator[Figure]:
    calibration, rng = calibrate(folder, raft), random.Random(f"{SEED} load {raft}")
    delay, sizes = (
        rng.choice((2, 3, 7, 8, 9)),
        (16, rng.randrange(2000, 9000), rng.randrange(20_000, 45_000), 60_000),
    )
    base = {
        "seed": SEED,
        "cluster": {"raft": raft, "election_timeout": "500ms..1s", "heartbeat": "100ms"},
        "driver": PRE_VOTE,
        "network": {"delay": f"{delay}ms"},
    }

    def steady(name: str, **workload: Any) -> Any:
        run = measure(folder, f"load-{raft}-{name}-{SEED}", base | {"workload": workload})
        return scored(run, calibration)[0]

    flat_out = steady("most", clients=MAX_WRITERS, warmup=1000, writes=15_000)
    most = 1000 / gap_ms(flat_out.row.case)
    predicted = predicted_load("", flat_out.question).saturation_per_s or 0.0
    by_hand = 1000 / flat_out.question.costs["write_cost"].median
    yield Figure(
        f"**{raft}**, {delay} ms: saturation",
        f"{predicted / most - 1:+z.1%}: {predicted:,.0f} for {most:,.0f} a second; "
        f"baseline {by_hand / most - 1:+z.1%}",
        "15%",
        abs(predicted / most - 1) <= 0.15,
    )
    for share in (0.3, 0.6, 0.85):
        rate = round(share * most)
        paced = {"pacing": "poisson", "rate": rate, "clients": MAX_WRITERS}
        found = steady(f"{share:.0%}", warmup=rate, writes=_SECONDS * rate, **paced)
        for figure in found.quantiles({"p50": 0.10, "p99": 0.20}):
            yield replace(figure, name=f"{share:.0%} of that, {figure.name}")
    for size in sizes:
        found = steady(f"{size}-bytes", warmup=20, writes=200, value_bytes=size)
        for figure in found.quantiles({"p50": 0.15}):
            yield replace(figure, name=f"{size:,} bytes, {figure.name}")
