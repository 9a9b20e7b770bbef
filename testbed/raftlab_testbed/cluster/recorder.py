"""Stores all that the hosts report during one case, and lets other threads wait for it."""

import bisect
import csv
import itertools
import re
import threading
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from raftlab_records.errors import RaftlabError, StorageError
from raftlab_records.formats.manifest import PowerCuts
from raftlab_records.formats.registers import Registers
from raftlab_records.formats.rows import Read, Role, Write
from raftlab_records.formats.tables import TableWriter
from raftlab_records.machine import now_ms
from raftlab_testbed.backends.host import Host
from raftlab_testbed.cluster.load_check import Pace
from raftlab_testbed.cluster.outage import Outage
from raftlab_testbed.cluster.verdict import Ledger
from raftlab_testbed.host.host_service import ROLES
from raftlab_testbed.host.operations import Completion, Invocation, row_of
from raftlab_testbed.host.replica import TRACE

T = TypeVar("T")

_ROLE_LINE = re.compile(r"([\d.]+) (leader|follower|candidate) (\d+|-)(?: ([\d.]+))?\n")
_CRASH = re.compile(r"exited with status \d+|was ended by signal (?!9\b)\d+")
# A fault is reported after it took effect, so its outage may have ended already. We keep at least
# this many acknowledgements for that, and at least this long.
_RECENT_ACKNOWLEDGEMENTS = 5000
_RECENT_MS = 3000


class CaseRecorder:
    """Moments here are on the runner's clock; in rows they count from the start of the case."""

    def __init__(self, case: str, tables: dict[type, TableWriter[Any]], logs: Path) -> None:
        self.case = case
        self.ledger = Ledger()
        self.registers: Registers | None = None  # if there are reads
        self.completed: Counter[str] = Counter()  # writes, by scenario
        self.paces: dict[str, Pace] = defaultdict(Pace)  # by scenario
        self.acknowledged_ms = now_ms()
        self.offsets: dict[str, dict[str, int]] = defaultdict(dict)  # by host, then file
        self.sightings: dict[tuple[int, str], float] = {}
        self.busy_watchdogs: set[str] = set()  # replicas whose watchdog is still repairing
        self.unexplained_failures: Counter[str] = Counter()  # detected, less those injected
        self.crashes: Counter[tuple[str, str]] = Counter()  # by replica, and how it ended
        self.role_errors_ms: list[float] = []  # of the changes that were found by polling
        self._reigns = 0  # stands in for the term, if the system shows none
        self.escalations: Counter[str] = Counter()  # bundle repairs that took a restart
        self.killed_stops: Counter[str] = Counter()  # servers that did not end when asked to
        self.hanging_stops: set[str] = set()  # replicas whose bundle does not finish stopping
        self.power_cuts = PowerCuts()  # of hardware faults, whether or not they are real ones
        self._unpowered: set[str] = set()
        self._last_events: dict[str, tuple[str | None, str | None]] = {}
        self._began_ms = now_ms()
        self._tables = tables
        self._logs = logs
        self._changed = threading.Condition()
        self._failure: BaseException | None = None
        self._roles: dict[str, list[tuple[float, str, int]]] = defaultdict(list)
        self._detections: dict[str, list[float]] = defaultdict(list)
        self._trace_columns: dict[str, list[str]] = {}
        # Each acknowledgement's moment, its completion, and the clock's offset at that time.
        self._recent: deque[tuple[float, Completion, float]] = deque()
        self._outages: dict[int, Outage] = {}  # by fault_id

    def case_ms(self, moment_ms: float) -> float:
        return moment_ms - self._began_ms

    def store(self, row: object) -> None:
        self._tables[type(row)].append(row)

    def listen_to(self, host: Host) -> None:
        def listener(event: str, data: Any) -> None:
            with self._changed:
                try:
                    getattr(self, f"_on_{event}")(host, data)
                except Exception as error:
                    self.fail(error)
                self._changed.notify_all()

        host.listener = listener

    def fail(self, error: BaseException) -> None:
        """End the case: every wait, in any thread, now raises this."""
        with self._changed:
            self._failure = self._failure or error
            self._changed.notify_all()

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    def close(self) -> None:
        """End every wait, and give open recoveries the time to store their censored rows."""
        self.fail(RaftlabError("the case has ended."))
        with self._changed:
            self._changed.wait_for(lambda: not self._outages, timeout=2)

    def wake(self) -> None:
        with self._changed:
            self._changed.notify_all()

    def wait(self, condition: Callable[[], T], until_ms: float) -> T:
        """The first true value of condition(), or its last value once the time is up."""
        with self._changed:
            while True:
                self.raise_failure()
                left_ms = until_ms - now_ms()
                if (value := condition()) or left_ms <= 0:
                    return value
                self._changed.wait(min(left_ms / 1000, 60))

    def sleep_until(self, moment_ms: float) -> None:
        self.wait(lambda: False, moment_ms)

    def note_role(self, replica: str, at_ms: float, role: str, term: int) -> None:
        with self._changed:
            bisect.insort(self._roles[replica], (at_ms, role, term))
            self.store(Role(self.case, self.case_ms(at_ms), replica, role, term))

    def role_at(self, replica: str, at_ms: float) -> tuple[str, int]:
        """The role and term. A leader is a 'stale leader' once another leads a later term."""
        with self._changed:
            roles = {
                name: history[before - 1][1:]
                for name, history in self._roles.items()
                if (before := bisect.bisect(history, (at_ms,)))
            }
        role, term = roles.get(replica, ("unknown", 0))
        overtaken = any(other == "leader" and later > term for other, later in roles.values())
        return ("stale leader" if role == "leader" and overtaken else role), term

    def first_role_after(self, replica: str, after_ms: float) -> float | None:
        changes = self._changes_after(replica, after_ms)
        return next((at_ms for at_ms, role, _ in changes if role != "down"), None)

    def leaders_after(self, after_ms: float, above_term: int = 0) -> list[float]:
        with self._changed:
            changes = itertools.chain(*(self._changes_after(r, after_ms) for r in self._roles))
            return sorted(
                at for at, role, term in changes if role == "leader" and term > above_term
            )

    def note_power_off(self, replica: str, replicas: int) -> None:
        with self._changed:
            self._unpowered.add(replica)
            self.power_cuts.single += 1
            self.power_cuts.of_all += len(self._unpowered) == replicas

    def note_power_on(self, replica: str) -> None:
        with self._changed:
            self._unpowered.discard(replica)

    def explain_failure(self, replica: str) -> None:
        with self._changed:
            self.unexplained_failures[replica] -= 1

    def detections(self, replica: str) -> int:
        return len(self._detections[replica])

    def detection_after(self, replica: str, after_ms: float) -> float | None:
        detections = self._detections[replica]
        position = bisect.bisect_left(detections, after_ms)
        return detections[position] if position < len(detections) else None

    def begin_outage(self, fault_id: int, outage: Outage) -> None:
        with self._changed:
            for _, completion, to_runner_ms in self._recent:
                outage.consider(completion, to_runner_ms)
            self._outages[fault_id] = outage

    def outage_end(self, fault_id: int) -> float | None:
        return self._outages[fault_id].end_ms

    def forget_outage(self, fault_id: int) -> None:
        with self._changed:
            del self._outages[fault_id]
            self._changed.notify_all()

    def _changes_after(self, replica: str, after_ms: float) -> list[tuple[float, str, int]]:
        history = self._roles[replica]
        return history[bisect.bisect(history, (after_ms,)) :]

    def _on_operations(self, host: Host, batch: list[list[Any]]) -> None:
        to_runner_ms = host.runner_ms(0.0)
        to_case_ms = self.case_ms(to_runner_ms)
        rows: dict[type, list[Write]] = defaultdict(list)
        split = len(Invocation._fields)
        for both in batch:  # in one list, since two would keep the garbage collector busy
            invocation, completion = Invocation._make(both[:split]), Completion._make(both[split:])
            row = row_of(self.case, invocation, completion, to_case_ms)
            if invocation.trial is None:  # a burst's own operation is not part of the load
                client = invocation.client if invocation.key is None else -1 - invocation.client
                self.paces[invocation.scenario].add(
                    client, invocation.due_ms, completion.sent_ms, completion.ended_ms
                )
            if isinstance(row, Read):
                rows[Read].append(self._noted(row))
                continue
            rows[Write].append(row)
            self.ledger.record(invocation, completion)
            self.completed[invocation.scenario] += 1
            if self.registers:
                self.registers.add_write(row)
            if completion.outcome == "ok":
                self.acknowledged_ms = completion.ended_ms + to_runner_ms
                self._recent.append((self.acknowledged_ms, completion, to_runner_ms))
                for outage in self._outages.values():
                    outage.consider(completion, to_runner_ms)
        for table, its_rows in rows.items():
            self._tables[table].extend(its_rows)
        recent, old_ms = self._recent, self.acknowledged_ms - _RECENT_MS
        while len(recent) > _RECENT_ACKNOWLEDGEMENTS and recent[0][0] < old_ms:
            recent.popleft()

    def _noted(self, read: Read) -> Read:
        if not (self.registers and read.outcome == "ok"):
            return read
        self.registers.add_read(read)
        is_stale = self.registers.lag(read.key, read.saw, read.attempt_ms)
        return replace(read, stale=True) if is_stale else read

    def _on_role(self, host: Host, change: list[Any]) -> None:
        replica, at_ms, role, term = change
        self.note_role(replica, host.runner_ms(at_ms), role, term)

    def _on_refusal(self, host: Host, cause: str) -> None:
        """The driver's guard has found that more writes could do harm."""
        self.fail(RaftlabError(cause))

    def _on_sighting(self, host: Host, sighting: list[Any]) -> None:
        fault_id, what, at_ms = sighting
        self.sightings[fault_id, what] = host.runner_ms(at_ms)

    def _on_lines(self, host: Host, appended: list[Any]) -> None:
        file, offset, text = appended
        self.offsets[host.name][file] = offset
        if file == ROLES:
            for at_ms, role, shown, error_ms in _ROLE_LINE.findall(text):
                self._reigns += role == "leader"
                term = self._reigns if shown == "-" else int(shown)
                self.note_role(host.name, host.runner_ms(float(at_ms)), role, term)
                self.role_errors_ms += [float(error_ms)] if error_ms else []
            return
        copy = self._logs / f"{host.name}-{Path(file).name}"
        try:
            with copy.open("a", encoding="utf-8") as log:
                log.write(text)
        except OSError as error:
            raise StorageError(copy, error) from error
        if file == TRACE:
            self._read_trace(host, text)

    def _read_trace(self, host: Host, text: str) -> None:
        for cells in csv.reader(text.splitlines()):
            columns = self._trace_columns.setdefault(host.name, cells)
            event = dict(zip(columns, cells, strict=False))
            what = event.get("event")
            # A failure while the last repair is not yet confirmed shows only as a further action.
            if what in ("detected", "action"):
                self._detections[host.name].append(host.runner_ms(float(event["monotonic_ms"])))
            if what == "detected":
                # A restart that takes over from a bundle's repair is part of the same failure.
                taken_over = self._last_events.get(host.name) == ("abandoned", event["detail"])
                escalated = taken_over and event["detail"].startswith("not serving")
                (self.escalations if escalated else self.unexplained_failures)[host.name] += 1
                if crash := _CRASH.search(event["detail"]):
                    self.crashes[host.name, crash[0]] += 1
            self._last_events[host.name] = (what, event.get("detail"))
            if what in ("started", "launched", "detected"):
                self.busy_watchdogs.add(host.name)
            elif what in ("ready", "repaired", "cleared", "abandoned", "gave_up"):
                self.busy_watchdogs.discard(host.name)
