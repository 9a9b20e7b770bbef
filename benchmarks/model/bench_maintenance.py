"""Clean stops, rolling restarts, one cut link and replaced members. 12 minutes."""

import random
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import Figure
from benchmarks.model.calibrations import PRE_VOTE, calibrate
from benchmarks.model.measuring import SEED, measure, runs_folder
from benchmarks.model.scoring import Scored, scored, setting
from raftlab_fitting import fit_run
from raftlab_fitting.comparison.measured import longest_waits
from raftlab_records.formats.rows import Repair
from tests.servers import kv_file

_STOPS, _ROUNDS, _CUTS = 20, 6, 12


def figures() -> Iterator[Figure]:
    with runs_folder() as folder:
        for name in ("etcd", "ovsdb", "hashicorp"):
            yield from _stops(folder, name)
        for raft, pre_vote in (("etcd", True), ("etcd", False), ("pysyncobj", None)):
            yield from _cut_link(folder, raft, pre_vote)
        for raft in ("etcd", "ovsdb"):
            yield from _replacements(folder, raft)


def _drawn(name: str, raft: str) -> tuple[dict[str, Any], str]:
    rng = random.Random(f"{SEED} maintenance {name}")
    delay, low = rng.randint(8, 16), rng.randrange(200, 351, 50)
    high = low + 1000 if raft == "ovsdb" else 2 * low
    cluster = {"raft": raft, "replicas": 5, "election_timeout": f"{low}ms..{high}ms"}
    cluster |= (
        {"heartbeat": f"{low // (3 if raft == 'ovsdb' else 5)}ms"} if name != "hashicorp" else {}
    )
    experiment = {
        "seed": SEED,
        "cluster": cluster,
        "driver": PRE_VOTE,
        "network": {"delay": f"{delay}ms"},
        "workload": {"writes": 50},
    }
    return experiment, f"5 replicas, {delay} ms, {low}..{high} ms"


def _stops(folder: Path, name: str) -> Iterator[Figure]:
    experiment, description = _drawn(
        name, str(kv_file(folder / "kv")) if name == "hashicorp" else name
    )
    stop = {"kind": "stop", "down_for": "300ms"}
    faults = [
        stop | {"target": "leader", "repeat": _STOPS},
        stop | {"schedule": "rolling", "repeat": _ROUNDS},
    ]
    calibration = calibrate(folder, name)
    run = measure(folder, f"stops-{name}-{SEED}", experiment | {"faults": faults})
    yield setting(name, description, run)
    for each in scored(run, calibration)[1:]:
        yield _longest_wait(each)
        yield each.elections(baseline=_STOPS if each.name == "stop:leader" else _ROUNDS)


def _longest_wait(found: Scored) -> Figure:
    """The baseline takes a stop for a crash."""
    assert found.row.scenario and found.forecast.settled
    seen = float(np.median(longest_waits(found.row.case, found.row.scenario).values))
    trials = found.forecast.settled.trials
    predicted = float(np.median(np.maximum(trials["outage"], trials["worst_write"])))
    return Figure(
        f"{found.name}: the longest wait, p50",
        f"{predicted / seen - 1:+z.1%}: {predicted:.1f} for {seen:.1f} ms; "
        f"baseline {found.baseline_ms(0.5):.0f} ms",
        "25% or 15 ms",
        abs(predicted - seen) <= max(0.25 * seen, 15),
    )


def _cut_link(folder: Path, raft: str, pre_vote: bool | None) -> Iterator[Figure]:
    experiment, description = _drawn("link", raft)
    experiment["driver"] = {} if pre_vote is None else {"pre_vote": pre_vote}
    cut = {"kind": "link", "target": "leader", "down_for": "2s", "repeat": _CUTS}
    calibration = calibrate(folder, raft)
    run = measure(folder, f"link-{raft}-{pre_vote}-{SEED}", experiment | {"faults": [cut]})
    yield setting(f"{raft}, {experiment['driver']}", description, run)
    _, found = scored(run, calibration)
    yield found.elections(baseline=0)
    waits = longest_waits(found.row.case, run.cases[0].scenarios[0]).values
    yield Figure("The longest wait, p50", f"{np.median(waits):.0f} ms")


def _replacements(folder: Path, raft: str) -> Iterator[Figure]:
    """etcd keeps 5,000 entries behind a snapshot, so only its longest log is sent as one."""
    runs = []
    for writes, size in ((200, 16), (3000, 16), (3000, 4000), (12_000, 16))[
        : 4 if raft == "etcd" else 3
    ]:
        experiment = {
            "cluster": {"raft": raft, "election_timeout": "1s..2s"},
            "driver": {"etcd": {"pre_vote": True, "snapshot_count": 6000}},
            "network": {"delay": "1ms"},
            "workload": {
                "writes": writes,
                "value_bytes": size,
                "clients": 16 if raft == "etcd" else 1,
            },
            "faults": [{"kind": "replace", "target": "follower", "down_for": "10ms", "repeat": 3}],
        }
        experiment["workload"] |= {"pacing": "constant", "rate": 1200 if raft == "etcd" else 200}  # type: ignore[operator]
        runs.append(run := measure(folder, f"replace-{raft}-{writes}-{size}", experiment))
        times = [(each.restart_ms or 0) + (each.rejoin_ms or 0) for each in run.rows(Repair)]
        yield Figure(
            f"{raft}: a new member, after {writes:,} writes of {size:,} bytes",
            f"{statistics.median(times):.0f} ms. Verdict {run.manifest.verdict}",
        )
    table = fit_run(runs).parameters[f"calibrated.{raft}"]
    fitted = (f"{name} {entry.value:.3g} ms" for name, entry in table.items() if "replace" in name)
    yield Figure(f"{raft}: the fit", ", ".join(fitted))
