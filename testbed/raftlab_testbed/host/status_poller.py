"""Asks all replicas for their status at once, so that a silent one holds up no other."""

import contextlib
import threading
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from typing import NamedTuple

from raftlab_records.machine import now_ms
from raftlab_testbed.drivers.base import (
    Connection,
    RequestError,
    Status,
)

_STATUS_SECONDS = 1.0


class _Answer(NamedTuple):
    status: Status | None
    at_ms: float


def leader_among(statuses: dict[str, Status]) -> str | None:
    """Judged by term, since a leader that is cut off goes on calling itself one."""
    claims = [(status.term, name) for name, status in statuses.items() if status.role == "leader"]
    return max(claims)[1] if claims else None


def backed_leader(statuses: dict[str, Status], replicas: int) -> str | None:
    """The leader, if a majority of all `replicas` is in its term."""
    leader = leader_among(statuses)
    backers = sum(s.term == statuses[leader].term for s in statuses.values()) if leader else 0
    return leader if 2 * backers > replicas else None


class StatusPoller:
    def __init__(
        self, connections: dict[str, Connection], pause_ms: float, client_delay_ms: float
    ) -> None:
        """`pause_ms` is the time from one poll to the next, while they find no leader."""
        self._connections = connections
        self._patience_ms = pause_ms + 2 * client_delay_ms
        self._seconds = _STATUS_SECONDS + 4 * client_delay_ms / 1000
        self._pool = ThreadPoolExecutor(len(connections))
        self._asked: dict[str, Future[_Answer]] = {}
        self._lock = threading.Lock()

    def statuses(
        self, patience_ms: float | None = None, *, until_leader: bool = False
    ) -> dict[str, Status]:
        """The statuses that arrive in time. A later one is used by the next poll, if still fresh.

        `until_leader` waits for no more answers once a majority backs a leader.
        """
        patience_ms = patience_ms or self._patience_ms
        asked, found = self._ask(now_ms() - patience_ms), {}
        with contextlib.suppress(TimeoutError):
            for question in as_completed(asked, patience_ms / 1000):
                name = asked[question]
                with self._lock:
                    if self._asked.get(name) is question:
                        del self._asked[name]
                if status := question.result().status:
                    found[name] = status
                if until_leader and backed_leader(found, len(self._connections)):
                    break
        return {name: found[name] for name in self._connections if name in found}

    def _ask(self, stale_ms: float) -> dict[Future[_Answer], str]:
        with self._lock:
            for name, connection in self._connections.items():
                last = self._asked.get(name)
                if last is None or (last.done() and last.result().at_ms < stale_ms):
                    self._asked[name] = self._pool.submit(self._status, connection)
            return {question: name for name, question in self._asked.items()}

    def _status(self, connection: Connection) -> _Answer:
        try:
            return _Answer(connection.status(self._seconds), now_ms())
        except RequestError:
            return _Answer(None, now_ms())
