"""etcd's elections without a failed leader, and its queue on a slow disk. 6 minutes."""

import random
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks import Figure
from benchmarks.model.calibrations import PRE_VOTE, calibrate
from benchmarks.model.measuring import SEED, measure, runs_folder
from benchmarks.model.scoring import scored, setting
from raftlab_fitting.calibration.calibrate import Calibration

TRIALS = 30
_STALLS = ((0.9, 1.2), (1.3, 1.7), (2.0, 2.4))  # in least timeouts
_RATES = ((30, 80), (150, 300), (500, 900))
_SECONDS_AT_A_RATE = 12


def figures() -> Iterator[Figure]:
    with runs_folder() as folder:
        calibration = calibrate(folder, "etcd")
        for part in (stalls, returning_follower, slow_disk):
            yield from part(folder, calibration, random.Random(f"{SEED} {part.__name__}"))


def stalls(folder: Path, calibration: Calibration, rng: random.Random) -> Iterator[Figure]:
    """The baseline expects an election from each stall that outlasts the least timeout."""
    delay, low = rng.randint(2, 8), rng.randrange(200, 301, 50)
    lengths = [round(low * rng.uniform(*span)) for span in _STALLS]
    stall = {"kind": "disk", "target": "leader", "repeat": TRIALS}
    experiment = {
        "cluster": {"raft": "etcd", "election_timeout": f"{low}ms..{2 * low}ms"},
        "driver": PRE_VOTE,
        "network": {"delay": f"{delay}ms"},
        "workload": {"writes": 50},
        "faults": [stall | {"down_for": f"{ms}ms"} for ms in lengths],
    }
    run = measure(folder, f"stalls-{SEED}", experiment)
    yield setting("Stalls", f"3 members, {delay} ms, {low}..{2 * low} ms, pre-vote", run)
    for ms, scenario in zip(lengths, scored(run, calibration)[1:], strict=True):
        figure = scenario.elections(baseline=TRIALS * (ms > low))
        yield replace(figure, name=f"elections in {TRIALS} stalls of {ms} ms")


def returning_follower(
    folder: Path, calibration: Calibration, rng: random.Random
) -> Iterator[Figure]:
    """The baseline is that a follower's failure causes no election."""
    replicas, delay, low = rng.choice((3, 5)), rng.randint(10, 20), rng.randrange(150, 201, 10)
    timers, cut_ms = f"{low}ms..{2 * low}ms", round(low * rng.uniform(1.5, 2.0))
    follower = {"target": "follower", "repeat": TRIALS}
    experiment = {
        "cluster": {"raft": "etcd", "replicas": replicas, "election_timeout": timers},
        "driver": {"pre_vote": False},
        "network": {"delay": f"{delay}ms"},
        "workload": {"writes": 50},
        "faults": [
            follower | {"kind": "bundle"},
            follower | {"kind": "partition", "down_for": f"{cut_ms}ms"},
        ],
    }
    run = measure(folder, f"returning-{SEED}", experiment)
    description = f"{replicas} members, {delay} ms, {low}..{2 * low} ms, no pre-vote"
    description += f", cut off for {cut_ms} ms"
    yield setting("A returning follower", description, run)
    for scenario in scored(run, calibration)[1:]:
        yield scenario.elections(baseline=0)


def slow_disk(folder: Path, calibration: Calibration, rng: random.Random) -> Iterator[Figure]:
    delay, sync = rng.randint(2, 8), rng.randint(5, 12)
    for rate in [rng.randint(*span) for span in _RATES]:
        load = {"pacing": "poisson", "rate": rate, "clients": 100, "warmup": rate}
        experiment = {
            "cluster": {"raft": "etcd", "election_timeout": "1s..2s", "heartbeat": "100ms"},
            "driver": PRE_VOTE,
            "network": {"delay": f"{delay}ms"},
            "disk": {"sync": f"{sync}ms"},
            "workload": load | {"writes": max(1000, _SECONDS_AT_A_RATE * rate)},
        }
        run = measure(folder, f"slow-disk-{rate}-{SEED}", experiment)
        yield setting(f"{rate} writes a second", f"3 members, {delay} ms, syncs of {sync} ms", run)
        yield from scored(run, calibration)[0].quantiles({"p50": 0.15, "p99": 0.15})
