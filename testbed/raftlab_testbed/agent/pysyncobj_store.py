"""A replicated key-value store on pysyncobj, with a journal."""

import functools
import itertools
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pysyncobj.syncobj
from pysyncobj import FAIL_REASON, SyncObj, SyncObjConf, replicated
from pysyncobj.node import TCPNode

from raftlab_records.machine import now_ms
from raftlab_records.systems.pysyncobj import conf_arguments
from raftlab_testbed.agent.component import NOT_FOUND, STOPPED, Reply, Respond, RoleLog
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.drivers.base import PASSWORD_VARIABLE, Site

# _UnlockingPoll makes the notifier needless, and its pipe would stay open after each stop.
pysyncobj.syncobj.PIPE_NOTIFIER_ENABLED = False
# Deriving a key from the password takes 0.1 s, which would be nearly all of a bundle's restart.
pysyncobj.syncobj.getEncryptor = functools.cache(pysyncobj.syncobj.getEncryptor)

_ROLES = ("follower", "candidate", "leader")
_HISTORY_PAGE = 2000
_VALUES_PAGE_BYTES = 2**20
_NEVER_APPLIED = {
    FAIL_REASON.QUEUE_FULL: "the queue is full",
    FAIL_REASON.MISSING_LEADER: "no leader",
    FAIL_REASON.NOT_LEADER: "not the leader",
}


class _Peer(TCPNode):  # type: ignore[misc]
    """Known by name, and dialled wherever this replica's route to it is."""

    def __init__(self, name: str, route: str) -> None:
        super().__init__(f"{name}:0")
        self._route = TCPNode(route)

    @property
    def ip(self) -> Any:
        return self._route.ip

    @property
    def port(self) -> Any:
        return self._route.port


class _Store(SyncObj):  # type: ignore[misc]
    def __init__(self, site: Site) -> None:
        peers = {name: _Peer(name, route) for name, route in site.peers.items()}
        super().__init__(peers.pop(site.name), list(peers.values()), _configuration(site))
        self.values: dict[str, str] = {}
        self.history: list[int] = []
        self._applied: set[int] = set()

    @replicated  # type: ignore[untyped-decorator]
    def put(self, write_id: int | None, key: str, value: str) -> None:
        if write_id in self._applied:
            return
        self.values[key] = value
        if write_id is not None:
            self._applied.add(write_id)
            self.history.append(write_id)

    def values_from(self, start: int) -> list[tuple[int, str | None]]:
        """A page of the history, with the value that is stored under each id as a key."""
        page, size = [], 0
        for write_id in self.history[start : start + _HISTORY_PAGE]:
            value = self.values.get(str(write_id))
            page.append((write_id, value))
            if (size := size + len(value or "")) > _VALUES_PAGE_BYTES:
                break
        return page

    @property
    def role(self) -> str:
        return _ROLES[int(self._SyncObj__raftState)]


class _UnlockingPoll:
    """Stands in for pysyncobj's poll object, and frees the lock while that waits.

    A request's own thread can then send its entry. Waking the RAFT thread for it would add a
    fifth of a millisecond to every write.
    """

    def __init__(self, store: _Store, lock: threading.Lock, stopped: Callable[[], float]) -> None:
        self._poll = store._poller._PollPoller__poll
        self.register, self.unregister = self._poll.register, self._poll.unregister
        self._lock, self._stopped = lock, stopped
        store._poller._PollPoller__poll = self

    def poll(self, ms: float) -> Any:
        self._lock.release()
        try:
            events = self._poll.poll(ms)
        finally:
            self._lock.acquire()
        return [] if self._stopped() else events


def _configuration(site: Site) -> Any:
    timers = site.timers
    return SyncObjConf(
        autoTick=False,
        pollerType="poll",
        bindAddress=site.address("peer"),
        maxBindRetries=20,
        bindRetryTime=0.05,
        password=os.environ[PASSWORD_VARIABLE],
        journalFile=str(Path(site.folder, "journal")),
        **conf_arguments(timers),
        # With no leader, say so at once; the client decides whether to try again.
        commandsWaitLeader=False,
        # Compaction rewrites the journal in place, which a kill does not survive.
        logCompactionMinEntries=sys.maxsize,
        logCompactionMinTime=float("inf"),
    )


class PySyncObjComponent:
    def __init__(self, site: Site) -> None:
        self._store = _Store(site)
        self._lock = threading.Lock()  # whoever holds it may drive the store
        _UnlockingPoll(self._store, self._lock, lambda: self._stopped_ms)
        self._waiting: dict[int, Respond] = {}  # by request
        self._requests = itertools.count()
        self._stopped_ms = 0.0
        roles = RoleLog(site)
        roles.note(self._store.role, self._store.raftCurrentTerm)
        self._store.addOnTickCallback(
            lambda: roles.note(self._store.role, self._store.raftCurrentTerm)
        )
        self._ticker = threading.Thread(target=self._tick, args=(site.timers.tick_ms,), daemon=True)
        self._ticker.start()

    def running(self) -> bool:
        return not self._stopped_ms

    def stop(self) -> Moment:
        with self._lock:
            self._halt()
        self._ticker.join()
        return Moment(self._stopped_ms, 0.0)

    def answer(self, route: str, arguments: dict[str, Any], respond: Respond) -> Reply | None:
        store = self._store
        match route:
            case "POST /write":
                return self._write(respond, **arguments)
            case "GET /read":
                value = store.values.get(arguments["key"])
                return 200, {"value": value, "term": store.raftCurrentTerm}
            case "GET /history":
                start = int(arguments.get("from", 0))
                return 200, {"ids": store.history[start : start + _HISTORY_PAGE]}
            case "GET /values":
                return 200, {"values": store.values_from(int(arguments.get("from", 0)))}
            case "GET /status":
                return 200, {
                    "role": store.role,
                    "term": store.raftCurrentTerm,
                    "has_leader": store._getLeader() is not None,
                    "commit_index": store.raftCommitIndex,
                    "applied_index": store.raftLastApplied,
                }
        return NOT_FOUND

    def _tick(self, tick_ms: float) -> None:
        with self._lock:
            try:
                while self.running():
                    self._store.doTick(tick_ms / 1000)
            finally:
                self._halt()
                self._store.destroy()

    def _halt(self) -> None:
        self._stopped_ms = self._stopped_ms or now_ms()
        for request in list(self._waiting):
            self._conclude(request, FAIL_REASON.UNKNOWN_OUTCOME)

    def _write(self, respond: Respond, key: str, value: str, id: int | None = None) -> Reply | None:
        """The RAFT thread sends the reply when it commits; waking this thread would add latency."""
        # Checked here, because an entry that cannot be applied would stop every replica.
        if not (isinstance(key, str) and isinstance(value, str) and isinstance(id, int | None)):
            raise TypeError("key and value are text, and id is a whole number")
        with self._lock:
            if not self.running():
                return STOPPED
            request = next(self._requests)
            self._waiting[request] = respond
            self._store.put(id, key, value, callback=lambda _, why: self._conclude(request, why))
            self._store._checkCommandsToApply()
        return None

    def _conclude(self, request: int, reason: int) -> None:
        respond = self._waiting.pop(request)
        if reason == FAIL_REASON.SUCCESS:
            respond((200, {"term": self._store.raftCurrentTerm}))
        elif reason in _NEVER_APPLIED:
            respond((503, {"error": _NEVER_APPLIED[reason]}))
        else:
            respond((504, {"error": "the leader changed or stopped"}))
