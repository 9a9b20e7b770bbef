"""Whether one cluster's metrics predict the leader changes of others, at other election timeouts.

Three etcd clusters have disks that stall by the same law, each with draws of its own. `raftlab
observe` watches one. A fourth has the shortest timeout and sound disks, so that any stall or
election there shows that the machine disturbed the others.
"""

import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import Figure
from benchmarks.analysis.stalling_etcd import (
    HEARTBEATS_IN_A_TIMEOUT,
    WRITES_PER_S,
    Disk,
    stalling_etcd,
)
from benchmarks.model.stall_runs import elections_within
from raftlab_fitting.forecast.setups import inputs_of
from raftlab_fitting.parameter_file.sources import parameters_for
from raftlab_records.durations import SECOND
from raftlab_testbed.runner.campaign import load_campaign
from tests.support import raftlab_command

SECONDS = 380
DISKS = [Disk(mean_gap_s=9, median_ms=600, sigma=0.7)] * 3
OBSERVED_MS, PREDICTED_MS = 500, (250, 1000)
_AFTERMATH_S = 4  # for the last stall and its election to end
_PARAMETERS = "observed.toml"


@dataclass(frozen=True)
class Outcome:
    """`seen` is what `raftlab observe` printed. The rest is known without the metrics."""

    elections: int
    stalls_ms: list[float]
    seen: dict[str, Any]


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        yield from judged(Path(folder), measure(Path(folder), SECONDS))


def measure(folder: Path, seconds: float) -> dict[str, Outcome]:
    clusters = {str(ms): (ms, DISKS) for ms in (OBSERVED_MS, *PREDICTED_MS)}
    clusters["control"] = (min(PREDICTED_MS), [])
    # Each has a process of its own, so that no held sync waits for another cluster's threads.
    with ProcessPoolExecutor(len(clusters)) as processes:
        running = {
            name: processes.submit(_run_cluster, folder / name, ms, disks, seconds)
            for name, (ms, disks) in clusters.items()
        }
    return {name: each.result() for name, each in running.items()}


def judged(folder: Path, outcomes: dict[str, Outcome]) -> Iterator[Figure]:
    observed, control = outcomes[str(OBSERVED_MS)], outcomes["control"]
    yield Figure(
        "Stalls and leader changes of the cluster with sound disks",
        f"{_stalls_seen(control)} and {control.elections}",
        "none",
        _stalls_seen(control) == control.elections == 0,
    )
    yield from _what_was_seen(observed)
    for timeout_ms in PREDICTED_MS:
        parameters = folder / str(OBSERVED_MS) / _PARAMETERS
        counts = _predicted(parameters, timeout_ms, observed.seen["watched_ms"])
        low, high = np.quantile(counts, [0.025, 0.975], method="inverted_cdf")
        measured = outcomes[str(timeout_ms)].elections
        yield Figure(
            f"Leader changes at an election timeout of {timeout_ms} ms",
            str(measured),
            f"{low:.0f} to {high:.0f}, around {counts.mean():.1f}",
            low <= measured <= high,
        )
        yield Figure(
            "The same by a rule of thumb: a third of the observed stalls that outlast it",
            f"{_stalls_seen(observed, timeout_ms) / 3:.1f}",
        )


def _run_cluster(folder: Path, timeout_ms: int, disks: list[Disk], seconds: float) -> Outcome:
    """Every cluster is watched, so that all bear the same load."""
    folder.mkdir()
    with stalling_etcd(folder, timeout_ms) as etcd:
        command = raftlab_command(
            *("observe", *etcd.urls.values(), "--for", f"{seconds + _AFTERMATH_S}s", "--json"),
            *("--election-timeout", f"{timeout_ms}ms", "--pre-vote", "--out", folder / _PARAMETERS),
            *("--heartbeat", f"{timeout_ms // HEARTBEATS_IN_A_TIMEOUT}ms"),
        )
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        ) as observer:
            try:
                assert observer.stderr
                assert "watching" in (line := observer.stderr.readline()), line
                before = etcd.elections()
                etcd.serve(seconds, disks, seed=time.time_ns())
                seen = json.loads(observer.communicate(timeout=60)[0])
            finally:
                observer.kill()
        return Outcome(etcd.elections() - before, etcd.stalls_ms, seen)


def _what_was_seen(observed: Outcome) -> Iterator[Figure]:
    seen = observed.seen
    disks = [member["stalls"][0] for member in seen["members"]]
    injected = [ms for ms in observed.stalls_ms if ms > disks[0]["shortest_ms"]]
    total_ms = sum(sum(disk["total_ms"] or ()) / 2 for disk in disks)
    yield Figure(
        "Stalls seen, against those injected",
        f"{_stalls_seen(observed)} of {len(injected)}; "
        f"{total_ms / SECOND:.1f} of {sum(injected) / SECOND:.1f} s",
    )
    yield Figure(
        f"Leader changes seen at {OBSERVED_MS} ms",
        f"{seen['leader_changes']}, of which {seen['causes']['disk']} are put down to the disk",
        f"{observed.elections}, as in the members' logs, within 10%",
        abs(seen["leader_changes"] - observed.elections) <= 0.1 * observed.elections,
    )


def _stalls_seen(outcome: Outcome, longer_than_ms: float = 0.0) -> int:
    bins = (each for member in outcome.seen["members"] for each in member["stalls"][0]["bins"])
    return sum(count for low, high, count in bins if (low + (high or low)) / 2 > longer_than_ms)


def _predicted(parameters: Path, timeout_ms: int, duration_ms: float) -> np.ndarray:
    """Counts of leader changes, from the inputs that `raftlab predict` would take."""
    experiment = {
        "cluster": {
            "raft": "etcd",
            "replicas": 3,
            "election_timeout": f"{timeout_ms}ms..{2 * timeout_ms}ms",
            "heartbeat": f"{timeout_ms // HEARTBEATS_IN_A_TIMEOUT}ms",
        },
        "workload": {"pacing": "constant", "rate": WRITES_PER_S, "clients": 3, "entry": "any"},
    }
    (point,) = load_campaign(experiment).points
    source = parameters_for("etcd", parameters)
    asked = inputs_of(point.new_case(point.name), experiment, source).question
    assert asked.components is not None
    return elections_within(asked.cluster, asked.components, asked.service.stalls, duration_ms)
