"""Real bursts that take a majority's bundles, which the watchdog repairs. 6 minutes."""

import math
import random
from collections.abc import Iterator

import numpy as np
from scipy.special import kolmogi

from benchmarks import Figure
from benchmarks.model.calibrations import PRE_VOTE, calibrate
from benchmarks.model.measuring import SEED, measure, runs_folder
from benchmarks.model.scoring import scored, setting
from raftlab_model.calibrated.samples import Prediction
from raftlab_model.san.arrays import Floats

BURSTS = 150
_TOLERANCE = 0.1


def figures() -> Iterator[Figure]:
    with runs_folder() as folder:
        for raft in ("pysyncobj", "etcd"):
            rng = random.Random(f"{SEED} bursts {raft}")
            delay, low = rng.randint(10, 20), rng.randrange(150, 251, 50)
            experiment = {
                "seed": SEED,
                "cluster": {
                    "raft": raft,
                    "replicas": 5,
                    "election_timeout": f"{low}ms..{2 * low}ms",
                },
                "driver": PRE_VOTE,
                "network": {"delay": f"{delay}ms"},
                "workload": {"warmup": 10, "writes": 50},
                "faults": [{"kind": "bundle", "schedule": "burst", "repeat": BURSTS}],
            }
            calibration = calibrate(folder, raft)
            run = measure(folder, f"bursts-{raft}-{SEED}", experiment)
            yield setting(raft, f"5 replicas, {delay} ms, {low}..{2 * low} ms", run)
            _, bursts = scored(run, calibration)
            seen = bursts.row.measured.data
            times = np.concatenate([bursts.row.measured.values * k for k in (1 - 1e-9, 1)])
            sampling = kolmogi(0.05) / math.sqrt(seen.n)
            for model, found in {"simulator": bursts.forecast, "analytic": bursts.analytic}.items():
                if not found.distribution:
                    yield Figure(model, found.why_unsupported, "a curve", False)
                    continue
                gap = np.abs(found.distribution.cdf(times) - seen.cdf(times)).max()
                yield Figure(
                    f"{model}: largest gap between the CDFs, n = {seen.n}",
                    f"{gap:.3f}; sampling alone gives up to {sampling:.3f}",
                    f"{_TOLERANCE} beyond sampling",
                    gap - sampling <= _TOLERANCE,
                )
                yield _where_they_differ(model, found.distribution, bursts.row.measured.values, low)


def _where_they_differ(model: str, found: Prediction, seen: Floats, timeout_ms: float) -> Figure:
    """Requests that beat the failures all take about as long, so a small shift is a wide gap."""
    border_ms = timeout_ms / 2
    quick, share = seen[seen <= border_ms], float(found.cdf(border_ms))
    times = np.linspace(border_ms, seen.max(), 1000)
    gap = np.abs(found.cdf(times) - (seen[:, None] <= times).mean(axis=0)).max()
    return Figure(
        f"{model}: the requests under {border_ms:g} ms, and the largest gap beyond that",
        f"{share:.0%} with a median of {float(found.quantile(share / 2)):.1f} ms, for "
        f"{len(quick) / len(seen):.0%} with {np.median(quick):.1f} ms; {gap:.3f}",
    )
