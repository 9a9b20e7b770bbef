"""Sends the runner what is appended to a host's files, and notes how late the host wakes up."""

import threading
import time
from collections.abc import Callable
from pathlib import Path

import psutil

from raftlab_records.machine import now_ms

Emit = Callable[[str, object], None]

_PERIOD_MS = 50
_LATE_MS = 3


def _cpu_seconds() -> tuple[float, float]:
    """Of the whole machine: the time that it worked, and that a hypervisor kept it waiting."""
    times = psutil.cpu_times()
    return times.user + times.nice + times.system, getattr(times, "steal", 0.0)


class LogTailer:
    def __init__(self, emit: Emit) -> None:
        self._emit = emit
        self._offsets: dict[Path, int] = {}
        self._lock = threading.Lock()
        self.counting = True
        self._lateness = {"wakeups": 0.0, "late": 0.0, "worst_ms": 0.0}
        self._cpu = _cpu_seconds()
        threading.Thread(target=self._run, daemon=True).start()

    def follow(self, path: Path, offset: int) -> None:
        with self._lock:
            # A host that lost power may have lost the end of the file with it.
            self._offsets[path] = min(offset, path.stat().st_size) if path.exists() else 0

    def flush(self) -> None:
        """Emit every whole line written so far."""
        with self._lock:
            for path, offset in self._offsets.items():
                try:
                    if path.stat().st_size <= offset:
                        continue
                    with path.open("rb") as file:
                        file.seek(offset)
                        data = file.read()
                except OSError:
                    continue
                if data := data[: data.rfind(b"\n") + 1]:
                    self._offsets[path] = offset + len(data)
                    self._emit(
                        "lines", [path.name, offset + len(data), data.decode(errors="replace")]
                    )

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
            self.flush()
