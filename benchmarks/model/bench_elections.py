"""Both models' elections, with every cost zero, against those of etcd's own library. 15 minutes."""

import json
import random
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import Figure
from benchmarks.model.measuring import SEED, runs_folder
from raftlab_fitting.parameter_file.sources import IDEAL, parameters_for
from raftlab_fitting.results import JUDGED_LEVELS
from raftlab_model.analytic.predictions import analyse
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.predictions import predict_election
from raftlab_model.calibrated.samples import Prediction
from raftlab_records.machine import usable_cores
from raftlab_records.systems.description import profile_of

_CLUSTERS = 10
_ORACLE_TRIALS, _MODEL_TRIALS = 100_000, 300_000
_TIMED_ORACLE_TRIALS, _TIMED_MODEL_TRIALS = 2000, 100_000
_TOLERANCES = {"p50": 0.02, "p90": 0.02, "p99": 0.02, "p99.9": 0.06}
_ANALYTIC_TOLERANCES = {"p50": 0.03, "p90": 0.05, "p99": 0.05, "p99.9": 0.10}


def figures() -> Iterator[Figure]:
    clusters = [drawn(number) for number in range(_CLUSTERS)]
    with tempfile.TemporaryDirectory() as scratch, runs_folder() as folder:
        oracle = Path(scratch, "elections")
        source = Path(__file__).with_name("elections")
        subprocess.run(["go", "build", "-o", oracle, "."], cwd=source, check=True)

        def reference(number: int) -> dict[str, float]:
            kept = folder / f"elections-{SEED}-{number}.json"
            if not kept.exists():
                kept.write_text(_ask(oracle, clusters[number], _ORACLE_TRIALS))
            return dict(json.loads(kept.read_text()))

        with ThreadPoolExecutor(usable_cores()) as pool:
            references = list(pool.map(reference, range(_CLUSTERS)))
        for cluster, seen in zip(clusters, references, strict=True):
            yield _agreement(cluster, seen, _predict(cluster, _MODEL_TRIALS), _TOLERANCES)
            yield _agreement(cluster, seen, _analysed(cluster), _ANALYTIC_TOLERANCES)
        ratios = [_speed_ratio(oracle, cluster) for cluster in clusters]
    yield Figure(
        "Elections a second, over the library's",
        f"{min(ratios):.0f} to {max(ratios):.0f} ×",
        "50 ×",
        min(ratios) >= 50,
    )


def drawn(number: int) -> Cluster:
    """Two to four zones, whose links differ in their two directions by up to a fifth."""
    rng = random.Random(f"{SEED} elections {number}")
    replicas, zones = 3 + number % 7, rng.randint(2, 4)
    between = {(a, b): rng.uniform(2, 40) for a in range(zones) for b in range(a)}
    one_way = {
        (a, b): round(between.get((max(a, b), min(a, b)), 0.5) * rng.uniform(0.9, 1.1), 2)
        for a in range(zones)
        for b in range(zones)
    }
    placed = [index if index < zones else rng.randrange(zones) for index in range(replicas)]
    tick, ticks = rng.choice((50, 60, 80, 100)), rng.choice((5, 8, 10))
    return Cluster(
        raft="etcd",
        replicas=replicas,
        election_ms=(tick * ticks, 2 * tick * ticks),
        heartbeat_ms=tick,
        tick_ms=tick,
        delay_ms=tuple(tuple(one_way[a, b] for b in placed) for a in placed),
        profile=profile_of("etcd", {"pre_vote": number % 2 == 1}),
        zones=tuple(map(str, placed)),
    )


def _ask(oracle: Path, cluster: Cluster, trials: int) -> str:
    question = {
        "delays": cluster.delays.tolist(),
        "timeout": cluster.election_ms[0],
        "tick": cluster.tick_ms,
        "pre_vote": cluster.raft_profile.pre_vote,
        "trials": trials,
    }
    command = [str(oracle), json.dumps(question)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def _predict(cluster: Cluster, trials: int) -> Prediction:
    costs = parameters_for("etcd", IDEAL).file.calibrated("etcd").components
    return predict_election(cluster, costs, replications=trials)


def _analysed(cluster: Cluster) -> Prediction:
    for_good = Failures(kind="hardware", down_for_ms=1e9, repeat=_ORACLE_TRIALS)
    found = analyse(cluster, {}, for_good).election
    assert found
    return found


def _agreement(
    cluster: Cluster, seen: dict[str, float], found: Prediction, tolerances: dict[str, float]
) -> Figure:
    errors = {name: float(found.quantile(JUDGED_LEVELS[name])) / seen[name] - 1 for name in seen}
    low, high = cluster.election_ms
    return Figure(
        f"{cluster.replicas} members in {len(set(cluster.zones))} zones, up to "
        f"{cluster.links.max():.0f} ms, {low}..{high} ms, tick {cluster.tick_ms} ms"
        f"{', pre-vote' * cluster.raft_profile.pre_vote}; {found.method}",
        ", ".join(f"{errors[name]:+z.1%} of {seen[name]:.0f}" for name in tolerances),
        ", ".join(f"{tolerance:.0%}" for tolerance in tolerances.values()),
        all(abs(errors[name]) <= tolerance for name, tolerance in tolerances.items()),
    )


def _speed_ratio(oracle: Path, cluster: Cluster) -> float:
    start = time.perf_counter()
    _ask(oracle, cluster, _TIMED_ORACLE_TRIALS)
    middle = time.perf_counter()
    _predict(cluster, _TIMED_MODEL_TRIALS)
    ours = _TIMED_MODEL_TRIALS / (time.perf_counter() - middle)
    return ours / (_TIMED_ORACLE_TRIALS / (middle - start))
