"""Calibrate on three replicas with uniform links, and predict five in three zones. 15 minutes."""

import random
from collections.abc import Iterator
from typing import Any

from benchmarks import Figure
from benchmarks.model.calibrations import PRE_VOTE, calibrate
from benchmarks.model.measuring import SEED, measure, runs_folder
from benchmarks.model.scoring import scored, setting

TRIALS = {"pysyncobj": 80, "etcd": 80, "ovsdb": 80}
_TOLERANCES = {"p50": 0.05, "p90": 0.10}


def figures() -> Iterator[Figure]:
    with runs_folder() as folder:
        for raft in TRIALS:
            calibration, (experiment, description) = calibrate(folder, raft), drawn(raft)
            run = measure(folder, f"zones-{raft}-{SEED}", experiment)
            yield setting(raft, description, run)
            steady, *failovers = scored(run, calibration)
            yield from steady.quantiles({"p50": 0.05})
            yield from steady.analytic_quantiles({"p50": 0.05})
            for scenario in failovers:
                yield from scenario.analytic_quantiles({"p50": 0.07, "p90": 0.15})
                yield from scenario.quantiles(_TOLERANCES)
                yield from scenario.worst_writes(_TOLERANCES)


def drawn(raft: str) -> tuple[dict[str, Any], str]:
    """An experiment with links, timers and a client's zone from the seed, and its description."""
    rng = random.Random(f"{SEED} {raft}")
    ab, ac = rng.randint(3, 15), rng.randint(15, 35)
    bc = rng.randint(max(10, ac - ab), ac + ab)  # no detour is quicker than the direct link
    delays = {"a": (0.5, ab, ac), "b": (ab, 0.5, bc), "c": (ac, bc, 0.5)}
    low, client = rng.randrange(200, 351, 50), rng.choice("abc")
    high = low + 1000 if raft == "ovsdb" else 2 * low
    trials = {"target": "leader", "repeat": TRIALS[raft]}
    experiment = {
        "seed": SEED,
        "cluster": {
            "raft": raft,
            "election_timeout": f"{low}ms..{high}ms",
            "heartbeat": f"{low // (3 if raft == 'ovsdb' else 5)}ms",
        },
        "driver": PRE_VOTE,
        "network": {
            "matrix": {
                zone: {to: f"{ms}ms" for to, ms in zip("abc", row, strict=True)}
                for zone, row in delays.items()
            },
            "placement": {"a": 2, "b": 2, "c": 1},
            "client_zone": client,
        },
        "workload": {"warmup": 10, "writes": 100},
        "faults": [
            trials | {"kind": "process"},
            trials | {"kind": "hardware", "down_for": "500ms"},
        ],
    }
    return experiment, f"a-b {ab}, a-c {ac}, b-c {bc} ms; client in {client}; {low}..{high} ms"
