"""How fast the watchdog repairs, and what its polling costs."""

import os
import random
import select
import signal
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import mean, median

import psutil

from benchmarks import Figure
from benchmarks.watchdog.karaf_rig import POLL_MS, PROBES, Rig, rig, watchdog_process
from raftlab_records.machine import now_ms

# The child announces itself on a pipe, so that a respawn is timed until its code runs.
_CHILD = "echo $$ > {pipe}; exec sleep 300"
_IDLE_S = 15


def _respawn_ms(kills: int) -> float:
    settings = {
        "process": {"command": ["sh", "child.sh"], "detach": False},
        "policy": {"stable_after": "0ms"},
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.mkfifo(folder / "pipe")
        (folder / "child.sh").write_text(_CHILD.format(pipe=folder / "pipe"))
        times = []
        with (folder / "pipe").open("r+b", buffering=0) as pipe, watchdog_process(folder, settings):
            pid = _announced(pipe.fileno())
            for _ in range(kills):
                time.sleep(1.2)  # a process that lives for less than 1 s is backed off
                killed_ms = now_ms()
                os.kill(pid, signal.SIGKILL)
                pid = _announced(pipe.fileno())
                times.append(now_ms() - killed_ms)
        return median(times)


def _announced(pipe: int) -> int:
    if not select.select([pipe], [], [], 30)[0]:
        raise TimeoutError("the child was not started")
    return int(os.read(pipe, 100))


def _cpu_percent(*processes: psutil.Process) -> list[float]:
    before = [sum(process.cpu_times()[:2]) for process in processes]
    time.sleep(_IDLE_S)
    after = [sum(process.cpu_times()[:2]) for process in processes]
    return [100 * (b - a) / _IDLE_S for a, b in zip(before, after, strict=True)]


def _karaf_figures(karaf: Rig, probe: str) -> Iterator[Figure]:
    chance = random.Random(1)
    stops = []
    for _ in range(60):
        time.sleep(chance.uniform(0, POLL_MS / 1000))
        stops.append(karaf.stop_bundle())
    whole, limit = median(total for total, _ in stops), POLL_MS + 50
    name = f"Bundle stop to Active, {probe}, median"
    yield Figure(name, f"{whole:.0f} ms", f"at most {limit} ms", whole <= limit)
    repair = mean(repair for _, repair in stops)
    yield Figure(f"Bundle repair, {probe}, mean", f"{repair:.1f} ms (OpenDaylight: 182.9 ms)")

    ours, polled = _cpu_percent(karaf.watchdog, karaf.jvm())
    megabytes = karaf.watchdog.memory_info().rss / 1e6
    karaf.watchdog.suspend()
    try:
        (alone,) = _cpu_percent(karaf.jvm())
    finally:
        karaf.watchdog.resume()
    yield Figure(f"CPU at 10 polls a second, {probe}", f"{ours:.1f}%", "under 2%", ours < 2)
    yield Figure(f"Memory, {probe}", f"{megabytes:.1f} MB", "under 60 MB", megabytes < 60)
    yield Figure(f"Karaf's added CPU, {probe}", f"{polled - alone:.1f}% (on {alone:.1f}%)")

    repair = mean(karaf.kill_jvm()[1] for _ in range(5))
    yield Figure(f"Process repair, {probe}, mean", f"{repair / 1000:.1f} s (OpenDaylight: 26.9 s)")


def figures() -> Iterator[Figure]:
    yield Figure("SIGKILL to respawn, median", f"{_respawn_ms(15):.1f} ms")
    for table, probe in PROBES.items():
        with rig(table) as karaf:
            yield from _karaf_figures(karaf, probe)
