"""1,000 faults of every kind, for each quick driver, on the local and docker backends.

Each run is one case, so its runner, daemons and watchdogs live through all of its faults. It makes
the same round of faults several times, and the second round is compared with the last.
"""

import contextlib
import subprocess
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from benchmarks import Figure
from benchmarks.endurance.footprint import Footprints, change, grew, total
from benchmarks.model.measuring import runs_folder
from raftlab_records.formats.rows import Fault, Repair
from raftlab_records.formats.run import Run
from raftlab_records.formats.tables import read_rows
from tests.docker_engine import private_engine
from tests.support import raftlab_command
from tests.testbed.experiments import write_experiment

ROUNDS = 4
_REPEATS = {"pysyncobj": 5, "etcd": 5, "ovsdb": 3, "karaf": 2}  # in a round, of each table
_ALL_KINDS = ("bundle", "process", "hardware", "pause", "partition", "disk")
_REFUSED = {"pysyncobj": "disk", "karaf": "disk", "ovsdb": "bundle"}
_TIMERS = {"ovsdb": "200ms..1200ms", "karaf": "500ms..1000ms"}
# What raftlab itself runs for as long as the case. The replicas hold the data, and do grow.
_OURS = ("raftlab_testbed.host", "raftlab_testbed.network", "raftlab_watchdog")
# A connection more or less at the median; a leak of one for each fault would add dozens.
_SPARE_HANDLES = 2
_LIMIT_S = 3600


def figures() -> Iterator[Figure]:
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(runs_folder()) / "faults"
        engine = stack.enter_context(private_engine())
        count = 0
        for raft in _REPEATS:
            with ThreadPoolExecutor() as pool:  # nothing here is timed
                for faults, found in pool.map(partial(_endure, folder, raft), (None, engine)):
                    count += faults
                    yield from found
    yield Figure("Faults in all", f"{count:,}", "at least 1,000", count >= 1000)


def _round(raft: str) -> list[dict[str, Any]]:
    tables: list[dict[str, Any]] = [
        {"kind": "bundle", "target": "leader"},
        {"kind": "process", "target": "random"},
        {"kind": "hardware", "target": "r3"},  # the others' daemons and watchdogs are to last
        {"kind": "pause", "target": "leader"},
        {"kind": "partition", "target": "leader"},
        {"kind": "partition", "target": "random", "partition": "one-way"},
        {"kind": "disk", "target": "random"},
        {"kind": "process", "schedule": "burst", "failures": 2},
    ]
    more = {"repeat": _REPEATS[raft], "down_for": "600ms", "recovery_timeout": "2min"}
    return [table | more for table in tables if table["kind"] != _REFUSED.get(raft)]


def _endure(folder: Path, raft: str, engine: Any) -> tuple[int, list[Figure]]:
    """`engine` is None for the local backend."""
    backend = "docker" if engine else "local"
    folder /= f"{raft}-{backend}"
    folder.mkdir(parents=True)
    cluster = {"raft": raft, "backend": backend, "ready_timeout": "4min"}
    cluster["election_timeout"] = _TIMERS.get(raft, "150ms..300ms")
    tables = _round(raft)
    file = write_experiment(
        folder,
        cluster=cluster,
        network={"delay": "2ms"},
        workload={"writes": 50, "pacing": "constant", "rate": 25, "clients": 4},
        faults=tables * ROUNDS,
        **({"docker": engine.table} if engine else {}),
    )
    each_round = sum(table["repeat"] * table.get("failures", 1) for table in tables)
    footprints = _run(file, folder / "run", engine, each_round)
    run = Run.open(folder / "run")
    name = f"{raft} on {backend}"
    kinds = set(_ALL_KINDS) - {_REFUSED.get(raft, "")}
    found = [_rows(name, run, each_round * ROUNDS, kinds), _flatness(name, footprints)]
    return sum(1 for _ in run.rows(Fault)), found


def _run(file: Path, out: Path, engine: Any, each_round: int) -> Footprints:
    footprints, deadline = Footprints(), time.monotonic() + _LIMIT_S
    command = raftlab_command("run", file, "--out", out, "--measure-only")
    with (
        out.with_suffix(".log").open("w") as log,
        psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT) as runner,
    ):
        while runner.poll() is None:
            if time.monotonic() > deadline:
                runner.kill()
            stage = (sum(1 for _ in read_rows(out / "faults.csv", Fault)) - 1) // each_round
            footprints.sample(stage, "the runner", psutil.Process(runner.pid))
            for name, process in _helpers(runner, engine):
                footprints.sample(stage, name, process)
            time.sleep(1)
    return footprints


def _helpers(runner: psutil.Process, engine: Any) -> Iterator[tuple[str, psutil.Process]]:
    roots = [runner.pid]
    if engine:
        containers = engine.client.containers.list(ignore_removed=True)
        roots += [container.attrs["State"]["Pid"] for container in containers]
    for pid in filter(None, roots):
        with contextlib.suppress(psutil.Error):
            root = psutil.Process(pid)
            for process in (root, *root.children(recursive=True)):
                with contextlib.suppress(psutil.Error):
                    if modules := [word for word in process.cmdline() if word.startswith(_OURS)]:
                        yield modules[0], process


def _rows(name: str, run: Run, planned: int, kinds: set[str]) -> Figure:
    (case,) = run.cases
    faults, repairs = list(run.rows(Fault)), list(run.rows(Repair))
    keys = [
        Counter((row.scenario, row.trial, row.replica) for row in table)
        for table in (faults, repairs)
    ]
    censored = sum(repair.censored for repair in repairs)
    whole = keys[0] == keys[1] and len(keys[0]) == len(faults) == planned
    measured = f"{len(faults)} faults, {len(repairs)} repairs, {censored} censored; {case.verdict}"
    if case.verdict != "valid":
        measured += f": {' '.join(case.verdict_reason.split())}"
    met = whole and not censored and case.verdict == "valid" and {f.kind for f in faults} == kinds
    return Figure(name, measured, f"{planned} of each, none censored; valid", met)


def _flatness(name: str, footprints: Footprints) -> Figure:
    lasted = footprints.between(1, ROUNDS - 1)
    title, target = f"{name}: second round to last", "each within 5%, and 2 handles"
    if len(lasted) < 6:  # the runner, the network, and two hosts with their watchdogs
        return Figure(title, f"only {len(lasted)} processes lasted", target, False)
    before, after = total(early for _, early, _ in lasted), total(late for *_, late in lasted)
    growing = [f"{n}: {change(a, b)}" for n, a, b in lasted if grew(a, b, _SPARE_HANDLES)]
    measured = "; ".join([f"{len(lasted)} processes: {change(before, after)}", *growing])
    return Figure(title, measured, target, not growing)
