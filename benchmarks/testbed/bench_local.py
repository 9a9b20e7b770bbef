"""The local backend: its own overhead, and what it needs of the machine."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks import Figure
from raftlab_records.formats.rows import Link, Write
from tests.support import raftlab_command
from tests.testbed.experiments import live_cluster, measure, write_experiment

_MEMORY_WRITES = (3_000, 30_000)


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        yield from _latency(folder)
        yield _help()
        yield _agent_memory(folder)
        yield _runner_memory(folder)


def _latency(folder: Path) -> Iterator[Figure]:
    run = measure(folder)
    rtt_ms = statistics.median(link.rtt_ms for link in run.rows(Link) if link.source != "client")
    write_ms = statistics.median(write.latency_ms for write in run.rows(Write))
    ratio = write_ms / rtt_ms
    yield Figure(
        "Median write / round trip, 3 replicas",
        f"{ratio:.3f} ({write_ms:.2f} ms)",
        "at most 1.2",
        ratio <= 1.2,
    )
    yield Figure("Relay round trip", f"{rtt_ms:.2f} ms", "10 ms within 5%", abs(rtt_ms - 10) <= 0.5)


def _help() -> Figure:
    times = []
    for _ in range(11):
        began = time.perf_counter()
        subprocess.run(
            [Path(sys.executable).with_name("raftlab"), "--help"], check=True, capture_output=True
        )
        times.append(time.perf_counter() - began)
    seconds = statistics.median(times)
    return Figure("`raftlab --help`", f"{seconds:.2f} s", "under 0.3 s", seconds < 0.3)


def _agent_memory(folder: Path) -> Figure:
    with live_cluster(folder, network={"delay": "0ms"}) as cluster:
        cluster.start_workload("steady", 1000)
        cluster.await_client("workload_finished")
        children = psutil.Process().children(recursive=True)
        agents = [child for child in children if "raftlab_testbed.agent" in child.cmdline()]
        megabytes = max(agent.memory_info().rss for agent in agents) / 1e6
    return Figure("Agent after 1,000 writes", f"{megabytes:.0f} MB", "under 50 MB", megabytes < 50)


def _runner_memory(folder: Path) -> Figure:
    few, many = (_peak_megabytes(folder, writes) for writes in _MEMORY_WRITES)
    return Figure(
        "Runner, relay and host daemons, at {:,} and {:,} writes".format(*_MEMORY_WRITES),
        f"{few:.0f} and {many:.0f} MB",
        "flat: within 5%",
        many <= 1.05 * few,
    )


def _peak_megabytes(folder: Path, writes: int) -> float:
    workload = {"writes": writes, "clients": 4}
    file = write_experiment(folder, network={"delay": "0ms"}, workload=workload)
    command = raftlab_command("run", file, "--out", folder / str(writes), "--measure-only")
    peaks: dict[int, int] = {}
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as runner:
        while runner.poll() is None:
            try:
                # Not the agents: they hold the data, so they do grow.
                for process in [runner, *runner.children()]:
                    peaks[process.pid] = max(peaks.get(process.pid, 0), process.memory_info().rss)
            except psutil.NoSuchProcess:
                pass
            time.sleep(0.05)
    assert runner.returncode == 0
    return sum(peaks.values()) / 1e6
