"""The vm backend under software emulation: its start, its memory, and what power cuts take."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from benchmarks import Figure
from raftlab_records.formats.rows import Repair
from raftlab_records.progress import silent
from raftlab_testbed.backends.vm.requirements import QEMU
from raftlab_testbed.runner.campaign import load_campaign
from raftlab_testbed.runner.run import prepare
from tests.guests import power_cuts
from tests.testbed.experiments import live_cluster, measure

_OVSDB = {"raft": "ovsdb", "election_timeout": "5s..6s", "heartbeat": "1666ms"}
_SERIES: dict[str, tuple[str, dict[str, Any]]] = {
    "etcd": ("valid", power_cuts(10)),
    "ovsdb": ("valid", power_cuts(10, cluster=_OVSDB)),
    "pysyncobj": ("invalid", power_cuts(1, cluster={"raft": "pysyncobj"})),
    "etcd with --unsafe-no-fsync": ("invalid", power_cuts(1, driver={"unsafe_no_fsync": True})),
}


def figures() -> Iterator[Figure]:
    yield from _start()
    for name, (expected, experiment) in _SERIES.items():
        with tempfile.TemporaryDirectory() as folder:
            run = measure(Path(folder), **experiment)
            (case,) = run.cases
            restarts = sorted(row.restart_ms / 1000 for row in run.rows(Repair))
        cuts = case.power_cuts.of_all if case.power_cuts else 0
        met = case.verdict == expected and cuts == experiment["faults"][0]["repeat"]
        yield Figure(name, f"{case.verdict}: {case.verdict_reason}", expected, met)
        yield Figure(
            f"{name}, from power on to running", f"{restarts[0]:.0f} to {restarts[-1]:.0f} s"
        )


def _start() -> Iterator[Figure]:
    prepare(load_campaign(power_cuts(1)).points[0], silent)
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, live_cluster(Path(folder), **power_cuts(1)):
        seconds = time.perf_counter() - began
        children = psutil.Process().children(recursive=True)
        megabytes = max(_peak_mb(each.pid) for each in children if each.cmdline()[:1] == [QEMU])
    yield Figure("Three etcd guests take a write", f"{seconds:.0f} s", "150 s", seconds <= 150)
    yield Figure("Peak memory of one QEMU", f"{megabytes:.0f} MB", "768 MB", megabytes <= 768)


def _peak_mb(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
