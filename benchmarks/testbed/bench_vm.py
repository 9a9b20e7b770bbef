"""The vm backend under software emulation: its start from a cached image, and its memory."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks import Figure
from raftlab_records.progress import silent
from raftlab_testbed.backends.vm.requirements import QEMU
from raftlab_testbed.runner.campaign import load_campaign
from raftlab_testbed.runner.run import prepare
from tests.guests import power_cuts
from tests.testbed.experiments import live_cluster


def figures() -> Iterator[Figure]:
    prepare(load_campaign(power_cuts(1)).points[0], silent)
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, live_cluster(Path(folder), **power_cuts(1)):
        seconds = time.perf_counter() - began
        children = psutil.Process().children(recursive=True)
        megabytes = max(_peak_mb(each.pid) for each in children if each.cmdline()[:1] == [QEMU])
    yield Figure("Three etcd guests take a write", f"{seconds:.0f} s", "150 s", seconds <= 150)
    yield Figure(
        "Peak memory of one QEMU until then", f"{megabytes:.0f} MB", "768 MB", megabytes <= 768
    )


def _peak_mb(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
