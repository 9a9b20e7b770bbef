"""Holds the syncs of the processes that it starts: each for a set time, and all during a stall."""

import os
import platform
import tempfile
import threading
from contextlib import closing
from typing import NamedTuple

from raftlab_records.errors import RaftlabError
from raftlab_records.machine import now_ms
from raftlab_testbed.common import seccomp
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.common.interceptor import Interceptor, OnListen

_OVERSLEEP_MS = 0.15  # a timer usually fires this late, so we wake early and poll for the rest
_TOLERANCE = 0.1
_MIN_TOLERANCE_MS = 1.0


class SyncCounts(NamedTuple):
    syncs: int = 0
    late: int = 0  # those that we held for noticeably longer than was asked


class _Held(NamedTuple):
    sync: seccomp.Call
    began_ms: float
    stalled: bool


class SyncHolder(Interceptor):
    """Each sync has a deadline of its own, so none queues behind another."""

    def __init__(self, sync_ms: float, on_listen: OnListen | None = None) -> None:
        """Raises RaftlabError if this kernel cannot do it."""
        self._sync_ms = sync_ms
        self._stall_end_ms = 0.0
        self._held: dict[int, _Held] = {}  # by thread
        self._counts = SyncCounts()
        self._lock = threading.Lock()
        try:
            super().__init__(on_listen, syncs=True)
        except seccomp.UnavailableError as cause:
            raise RaftlabError(
                f"cannot hold syncs here: {cause}. Use another host or backend."
            ) from None

    def stall(self, ms: float) -> Moment:
        """Hold each sync that begins in the next `ms` until they are over. Zero ends a stall."""
        with self._lock:
            began_ms = now_ms()
            self._stall_end_ms = began_ms + ms
        os.write(self._wake, b".")
        return Moment(began_ms, 0.0)

    def take_counts(self) -> SyncCounts:
        """Since the last call."""
        with self._lock:
            counts, self._counts = self._counts, SyncCounts()
        return counts

    def _hold(self, sync: seccomp.Call, arrived_ms: float) -> None:
        with self._lock:
            # Before Linux 5.19, a signal makes a held sync start again. It keeps its deadline.
            if interrupted := self._held.get(sync.thread):
                self._held[sync.thread] = interrupted._replace(sync=sync)
                return
            self._held[sync.thread] = _Held(sync, arrived_ms, arrived_ms < self._stall_end_ms)
            self._counts = self._counts._replace(syncs=self._counts.syncs + 1)

    def _resume_due(self) -> float | None:
        tolerance_ms = max(_TOLERANCE * self._sync_ms, _MIN_TOLERANCE_MS)
        with self._lock:
            for thread, held in list(self._held.items()):
                if (over_ms := now_ms() - self._due_ms(held)) >= 0:
                    seccomp.resume(self._listener, self._held.pop(thread).sync)
                    if over_ms > tolerance_ms:
                        self._counts = self._counts._replace(late=self._counts.late + 1)
            next_ms = min(map(self._due_ms, self._held.values()), default=None)
        return None if next_ms is None else max(0.0, next_ms - _OVERSLEEP_MS - now_ms()) / 1000

    def _due_ms(self, held: _Held) -> float:
        return (self._stall_end_ms if held.stalled else held.began_ms) + self._sync_ms


def check_kernel() -> str:
    """Hold one sync. Says what was found, or raises RaftlabError with the cause."""
    with closing(SyncHolder(0.0)) as holder:
        try:
            with tempfile.TemporaryFile() as file:
                holder.run(lambda: os.fsync(file.fileno()))
        except OSError as error:
            raise RaftlabError(f"cannot hold syncs here: a held one failed: {error}.") from error
        if not holder.take_counts().syncs:
            raise RaftlabError("cannot hold syncs here: the kernel let one pass unannounced.")
    return f"Linux {platform.release()} can hold syncs"
