"""Ten minutes with every core busy: 200 failures of two Karafs, one watched by each probe."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass

import psutil

from benchmarks import Figure
from benchmarks.watchdog.busy_cores import busy_cores
from benchmarks.watchdog.karaf_rig import PROBES, Rig, rig

SECONDS = 600
KILLS, STOPS = 10, 90  # of each Karaf
# Karaf's event dispatcher has a fixed pool of threads, which the first bundle events fill.
_WARMING_STOPS = 10


@dataclass(frozen=True)
class SoakResult:
    repaired: int
    detected: int
    actions: int
    handles: dict[str, tuple[tuple[int, int], tuple[int, int]]]


def _handles(process: psutil.Process) -> tuple[int, int]:
    """Threads and descriptors: the minimum of several samples, since a poll holds some briefly."""
    looks = []
    for _ in range(10):
        looks.append((process.num_threads(), process.num_fds()))
        time.sleep(0.03)
    return min(threads for threads, _ in looks), min(files for _, files in looks)


def _soak(karaf: Rig, end: float) -> SoakResult:
    karaf.stop_bundle()
    watchdog_before = _handles(karaf.watchdog)
    for _ in range(KILLS):
        karaf.kill_jvm()
    for _ in range(_WARMING_STOPS):
        karaf.stop_bundle()
    time.sleep(10)
    jvm_before = _handles(karaf.jvm())
    for left in range(STOPS - _WARMING_STOPS - 1, 0, -1):
        time.sleep(max(0.0, end - time.monotonic()) / left)
        karaf.stop_bundle()
    handles = {
        "watchdog": (watchdog_before, _handles(karaf.watchdog)),
        "Karaf": (jvm_before, _handles(karaf.jvm())),
    }
    counts = (len(karaf.events(name)) for name in ("repaired", "detected", "action"))
    return SoakResult(next(counts), next(counts), next(counts), handles)


def figures() -> Iterator[Figure]:
    with ExitStack() as stack:
        rigs = [stack.enter_context(rig(table)) for table in PROBES]
        stack.enter_context(busy_cores(SECONDS + 200, niceness=19))
        end = time.monotonic() + SECONDS
        with ThreadPoolExecutor(len(rigs)) as pool:
            outcomes = list(pool.map(lambda karaf: _soak(karaf, end), rigs))
    injected = len(rigs) * (KILLS + STOPS)
    repaired = sum(outcome.repaired for outcome in outcomes)
    false = sum(max(outcome.detected, outcome.actions) for outcome in outcomes) - injected
    yield Figure("Failures repaired", f"{repaired} of {injected}", "all", repaired == injected)
    yield Figure("False detections or restarts in 10 min", str(false), "0", false == 0)
    for probe, outcome in zip(PROBES.values(), outcomes, strict=True):
        for side, (before, after) in outcome.handles.items():
            yield Figure(
                f"Threads and descriptors of the {side}, {probe}",
                f"{before[0]} to {after[0]}, {before[1]} to {after[1]}",
                "no growth",
                after[0] <= before[0] and after[1] <= before[1],
            )
