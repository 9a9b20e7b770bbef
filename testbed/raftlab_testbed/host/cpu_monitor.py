"""Notices when a host is starved of CPU, by how late a periodic timer fires."""

import threading
import time
from collections.abc import Callable

import psutil

from raftlab_records.machine import now_ms

_PERIOD_MS = 50
_LATE_MS = 3


def _cpu_seconds() -> tuple[float, float]:
    """The whole machine's busy time, and its steal time: what a hypervisor withheld."""
    times = psutil.cpu_times()
    return times.user + times.nice + times.system, getattr(times, "steal", 0.0)


class CpuMonitor:
    def __init__(self, on_wakeup: Callable[[], None]) -> None:
        """Other periodic work runs in `on_wakeup`, so that the host wakes only once for both."""
        self._on_wakeup = on_wakeup
        self._lock = threading.Lock()
        self.counting = True
        self._lateness = {"wakeups": 0.0, "late": 0.0, "worst_ms": 0.0}
        self._cpu = _cpu_seconds()
        threading.Thread(target=self._run, daemon=True).start()

    def lateness(self) -> dict[str, float]:
        """Since the last call: wake-ups, how many were late, the worst, and the CPU's seconds."""
        with self._lock:
            counts, self._lateness = self._lateness, dict.fromkeys(self._lateness, 0.0)
            before, self._cpu = self._cpu, _cpu_seconds()
            worked, stolen = (now - then for now, then in zip(self._cpu, before, strict=True))
        return counts | {"worked_s": worked, "stolen_s": stolen}

    def count_again(self) -> None:
        with self._lock:
            self._lateness = dict(self._lateness)  # the wait under way counts into the old copy
            self.counting = True

    def _run(self) -> None:
        while True:
            counts = self._lateness  # a wait that spans a reset is not counted
            due = now_ms() + _PERIOD_MS
            time.sleep(_PERIOD_MS / 1000)
            late_ms = now_ms() - due
            if self.counting:
                counts["wakeups"] += 1
                counts["late"] += late_ms > _LATE_MS
                counts["worst_ms"] = max(counts["worst_ms"], late_ms)
            self._on_wakeup()
