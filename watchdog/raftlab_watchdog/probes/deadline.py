"""A deadline for a whole exchange. Socket timeouts bound each read, not their sum."""

import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from raftlab_records.durations import format_duration
from raftlab_watchdog.observation import ProbeError, Reach

_MAX_CHECK_INTERVAL_S = 2.0


class SocketDeadline:
    """Shuts a socket down when its deadline passes, which unblocks every read and write on it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._socket: socket.socket | None = None
        self._due: float | None = None
        self._expired = False
        self._check_interval_s = _MAX_CHECK_INTERVAL_S
        self._closed = threading.Event()
        self._thread: threading.Thread | None = None

    def guard(self, connection: socket.socket) -> None:
        """Guard this socket and shut down the previous one.

        It keeps a duplicate of the descriptor, because wrapping in TLS detaches the original.
        """
        with self._lock:
            self._disconnect()
            self._socket = socket.socket(fileno=os.dup(connection.fileno()))

    def disconnect(self) -> None:
        with self._lock:
            self._disconnect()

    @contextmanager
    def within(self, limit_ms: float) -> Iterator[None]:
        self._check_interval_s = min(self._check_interval_s, limit_ms / 1000)
        if self._thread is None:
            self._thread = threading.Thread(target=self._watch, name="deadline", daemon=True)
            self._thread.start()
        with self._lock:
            self._due, self._expired = time.monotonic() + limit_ms / 1000, False
        try:
            yield
        except Exception:
            if not self._expired:
                raise
        finally:
            with self._lock:
                self._due = None
        if self._expired:
            raise ProbeError(Reach.SILENT, f"no answer within {format_duration(limit_ms)}")

    def close(self) -> None:
        self._closed.set()
        self.disconnect()
        if self._thread:
            self._thread.join()

    def _disconnect(self) -> None:
        if self._socket:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
            self._socket.close()
            self._socket = None

    def _watch(self) -> None:
        # Check on a timer: waking this thread for each request would cost a context switch.
        pause = 0.0
        while not self._closed.wait(pause):
            with self._lock:
                pause = self._check_interval_s
                left = pause if self._due is None else self._due - time.monotonic()
                if left > 0:
                    pause = min(pause, left)
                else:
                    self._expired = True
                    self._disconnect()
