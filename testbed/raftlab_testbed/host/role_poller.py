"""Keeps the file of roles for a replica that keeps none, by asking for its status."""

import threading
from pathlib import Path

from raftlab_records.machine import now_ms
from raftlab_testbed.common.clock import sleep_until
from raftlab_testbed.drivers.base import Connection, RequestError

_STATUS_MS = 1000
_CATCH_UP_SECONDS = 0.1


class RolePoller:
    """A line is 'MONOTONIC_MS ROLE TERM ERROR_MS'. The term is "-" if the system shows none."""

    def __init__(self, connection: Connection, file: Path, period_ms: float, terms: bool) -> None:
        self._connection, self._file = connection, file
        self._period_ms, self._terms = period_ms, terms
        self._known, self._may_be_new = "", True
        self._answered_as_of_ms = now_ms()
        self._polled = threading.Condition()
        threading.Thread(target=self._run, daemon=True).start()

    def forget(self) -> None:
        """The replica may have restarted, so its next answer is news even if it is the same."""
        self._may_be_new = True

    def catch_up(self) -> None:
        """Wait for a poll that begins after now, unless the replica is slow to answer."""
        asked_ms = now_ms()
        with self._polled:
            self._polled.wait_for(lambda: self._answered_as_of_ms > asked_ms, _CATCH_UP_SECONDS)

    def _run(self) -> None:
        while True:
            began_ms = now_ms()
            try:
                status = self._connection.status(_STATUS_MS / 1000)
            except RequestError:
                if now_ms() - began_ms < _STATUS_MS:  # one that is paused stays what it was
                    self.forget()
            else:
                self._note(f"{status.role} {status.term if self._terms else '-'}")
            with self._polled:
                self._answered_as_of_ms = began_ms
                self._polled.notify_all()
            sleep_until(began_ms + self._period_ms)

    def _note(self, seen: str) -> None:
        """The change came since the last poll began. After a long silence, it came at its end."""
        # A replica never starts as the leader. That answer is its last from before a kill.
        if seen != self._known or (self._may_be_new and not seen.startswith("leader")):
            self._known, self._may_be_new, ended_ms = seen, False, now_ms()
            window_ms = ended_ms - self._answered_as_of_ms
            ago_ms = min(window_ms / 2, self._period_ms)
            with self._file.open("a") as file:
                file.write(f"{ended_ms - ago_ms:.3f} {seen} {window_ms - ago_ms:.3f}\n")
