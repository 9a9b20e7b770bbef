"""Starts processes whose listening sockets, or syncs, pass through this one first."""

import errno
import os
import select
import socket
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from raftlab_records.machine import now_ms
from raftlab_testbed.common import seccomp

T = TypeVar("T")
OnListen = Callable[[socket.socket], None]


class Interceptor:
    """`on_listen` gets each socket before it listens. If that raises OSError, listen() fails.

    Linux allows a process only one interceptor, so the one that holds syncs is a subclass.
    """

    def __init__(self, on_listen: OnListen | None, *, syncs: bool = False) -> None:
        """Raises seccomp.UnavailableError if this kernel cannot do it."""
        self.refusal: OSError | None = None  # why the last listen() that failed did so
        self._on_listen = on_listen
        # A filter binds one thread and its descendants, so the rest of this process stays free.
        self._filtered = ThreadPoolExecutor(1)
        self._listener = self.run(lambda: seccomp.intercept(syncs=syncs, listens=bool(on_listen)))
        self._woken, self._wake = os.pipe()
        self._server = threading.Thread(target=self._serve, daemon=True)
        self._server.start()

    def run(self, action: Callable[[], T]) -> T:
        """The action's calls are intercepted, and those of every process that descends from it."""
        return self._filtered.submit(action).result()

    def close(self) -> None:
        """Calls that are held, and all later ones, fail."""
        os.close(self._wake)
        self._server.join()
        self._filtered.shutdown()

    def _hold(self, sync: seccomp.Call, arrived_ms: float) -> None:
        raise NotImplementedError

    def _resume_due(self) -> float | None:
        """Returns the seconds to sleep for the next sync, if any is still held."""
        return None

    def _serve(self) -> None:
        try:
            while True:
                # select() takes microseconds, where poll() would round up to a millisecond.
                ready = select.select([self._listener, self._woken], [], [], self._resume_due())[0]
                if self._woken in ready and not os.read(self._woken, 4096):
                    return
                arrived_ms = now_ms()
                if self._listener in ready and (call := seccomp.receive(self._listener)):
                    if call.is_listen:
                        self._let_listen(call)
                    else:
                        self._hold(call, arrived_ms)
        finally:
            os.close(self._listener)
            os.close(self._woken)

    def _let_listen(self, call: seccomp.Call) -> None:
        assert self._on_listen
        try:
            with seccomp.socket_of(call) as listener:
                self._on_listen(listener)
        except OSError as error:
            self.refusal = error
            seccomp.resume(self._listener, call, error.errno or errno.EPERM)
        else:
            seccomp.resume(self._listener, call)
