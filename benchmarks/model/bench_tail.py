"""The tail of etcd's outages, from 1,000 failovers of one cluster. 15 minutes."""

import random
from collections.abc import Iterator

from benchmarks import Figure
from benchmarks.model.calibrations import PRE_VOTE, calibrate
from benchmarks.model.measuring import SEED, measure, runs_folder
from benchmarks.model.scoring import scored, setting
from raftlab_fitting.comparison.verdicts import verdict_on

FAILOVERS = 1000


def figures() -> Iterator[Figure]:
    rng = random.Random(f"{SEED} tail")
    delay, low = rng.randint(3, 8), rng.randrange(100, 141, 10)
    experiment = {
        "seed": SEED,
        "cluster": {"raft": "etcd", "election_timeout": f"{low}ms..{2 * low}ms"},
        "driver": PRE_VOTE,
        "network": {"delay": f"{delay}ms"},
        "workload": {"warmup": 10, "writes": 100},
        "faults": [{"kind": "bundle", "target": "leader", "repeat": FAILOVERS}],
    }
    with runs_folder() as folder:
        calibration = calibrate(folder, "etcd")
        run = measure(folder, f"tail-{SEED}", experiment)
        yield setting("etcd", f"3 members, {delay} ms, {low}..{2 * low} ms", run)
        _, failovers = scored(run, calibration)
        yield from failovers.quantiles({"p50": 0.05, "p90": 0.10, "p99": 0.10})
        yield from failovers.analytic_quantiles({"p50": 0.07, "p90": 0.15})
        judged = verdict_on(failovers.row, failovers.analytic)
        holds = judged.verdict == "agrees" or judged.agrees_up_to in ("p99", "p99.9")
        yield Figure("analytic, verdict", f"{judged.verdict}. {judged.reason}", "up to p99", holds)
