"""What the runner can ask of the client's host: run a workload, and look at the replicas."""

import itertools
import queue
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from raftlab_records.errors import RaftlabError
from raftlab_records.formats.rows import ReadKind
from raftlab_records.machine import now_ms
from raftlab_testbed.common.clock import sleep_until
from raftlab_testbed.common.parallel import in_parallel
from raftlab_testbed.drivers.base import (
    Connection,
    RequestError,
    Status,
    WriteGuard,
)
from raftlab_testbed.drivers.registry import load_driver
from raftlab_testbed.host.client import Client, ClientPolicy
from raftlab_testbed.host.gateway import ThroughGateway
from raftlab_testbed.host.log_tailer import Emit
from raftlab_testbed.host.operations import Generator
from raftlab_testbed.host.read_back import read_back, read_one_by_one
from raftlab_testbed.host.read_progress import Mark, ReadProgress
from raftlab_testbed.host.status_poller import StatusPoller, backed_leader
from raftlab_testbed.host.workload import Load, Turns, Workload

_BATCH_SECONDS = 0.05
_WATCH_PERIOD_MS = 5
_WATCH_SECONDS = 0.25


class ClientService:
    def __init__(self, emit: Emit) -> None:
        self._emit = emit
        self._unsent: queue.SimpleQueue[tuple[object, ...]] = queue.SimpleQueue()
        self._sending = threading.Lock()
        self._watches: dict[str, int] = {}  # the fault_id of each replica's current watch
        self._guard: WriteGuard | None = None
        self._refused = False

    def configure_client(
        self,
        driver: str,
        addresses: dict[str, str],
        policy: dict[str, Any],
        value_bytes: int,
        keys: int,
        turn_patience_ms: float,
        seed: str,
        gateway: str | None = None,
    ) -> None:
        self._driver = load_driver(driver)
        self._addresses, self._gateway = addresses, gateway
        self._policy = ClientPolicy(**policy)
        self._watch_seconds = _WATCH_SECONDS + 4 * self._policy.client_delay_ms / 1000
        self._seed, self._turn_patience_ms = seed, turn_patience_ms
        self._generator = Generator(value_bytes, seed, keys)
        by_reads = ReadProgress(self._watch_seconds, self._generator)
        self._progress = None if self._driver.reports_indexes else by_reads
        self._poller = StatusPoller(
            self._connections(), self._policy.retry_pause_ms, self._policy.client_delay_ms
        )
        self._clients: dict[ReadKind | None, list[Client]] = defaultdict(list)  # None: writers
        threading.Thread(target=self._send_batches, daemon=True).start()

    def guard_writes(self) -> None:
        """If the driver has a guard, emit 'refusal' and write no more when it says so."""
        value_bytes = self._generator.values.size_bytes
        self._guard = self._driver.write_guard(self._addresses.values(), value_bytes)
        if self._guard:
            self._guard.check()

    def statuses(self, with_progress: bool = True) -> dict[str, dict[str, Any]]:
        """`with_progress` takes a read of each replica, if the system shows no indexes."""
        found = {n: asdict(s) for n, s in self._poller.statuses(1000 * self._watch_seconds).items()}
        if self._progress and with_progress:
            for name, status in found.items():
                with closing(self._connect(name)) as connection:
                    status["commit_index"] = self._progress.latest.position
                    status["applied_index"] = self._progress.applied_position(name, connection)
        return found

    def describe_status(self, replica: str) -> str:
        """What a request for its status gives, in words. Empty if the driver does not say."""
        with closing(self._connect(replica)) as connection:
            try:
                connection.status(self._watch_seconds)
            except RequestError as error:
                return str(error)
            return connection.last_exchange()

    def misread(self, replica: str, number: int) -> str | None:
        """What a read of an acknowledged write gives, unless that is its value."""
        with closing(self._connect(replica)) as connection:
            try:
                value = connection.read(number, self._policy.timeout_ms / 1000)
            except RequestError as error:
                return str(error)
            return (
                None if value == self._generator.values.of(number) else connection.last_exchange()
            )

    def write_marker(self, number: int, seconds: float) -> str | None:
        """Commit a write that is not part of any measurement. Returns the error, if any."""
        policy = replace(self._policy, entry="leader", retry=True, give_up_ms=seconds * 1000)
        with closing(self._client(policy, number)) as client:
            completion = client.invoke(self._generator.write(number), now_ms())
        if completion.outcome != "ok":
            return completion.error
        if self._progress:
            self._progress.acknowledge(number)
        return None

    def poll_roles(self, period_ms: float) -> None:
        """Emit 'role' at each change, for replicas that keep no role log of ours."""
        for replica in self._addresses:
            threading.Thread(target=self._poll_role, args=(replica, period_ms), daemon=True).start()

    def start_workload(self, scenario: str, count: int | None, load: dict[str, Any]) -> None:
        """`count` is that of the writes, or of the reads if there are only those."""
        self._load = asked = Load(**load)
        self._generator.resize(asked.value_bytes)
        shares = {None: 1 - asked.reads, asked.read: asked.reads}
        clients = {read: self._first(asked.clients, read) for read in shares if shares[read]}
        in_parallel(Client.get_ready, list(itertools.chain(*clients.values())))
        turns = Turns(asked.reads, self._turn_patience_ms) if len(clients) > 1 else None
        self._workloads = [
            Workload(
                own,
                partial(self._invoke, read, scenario, None),
                count and round(count * shares[read] / (shares[None] or 1)),
                asked.pacing,
                asked.rate_per_s and asked.rate_per_s * shares[read],
                f"{self._seed}/{scenario}{read or ''}",
                partial(turns.await_turn, bool(read)) if turns else lambda: None,
            )
            for read, own in clients.items()
        ]

    def stop_workload(self) -> None:
        for workload in self._workloads:
            workload.stop()

    def backlog_drained(self, since_ms: float) -> bool:
        return all(workload.drained(since_ms) for workload in self._workloads)

    def workload_finished(self, seconds: float) -> bool:
        finished = all(workload.finished(seconds) for workload in self._workloads)
        self._send_batch()
        return finished

    def workload_cpu_share(self) -> float:
        return max(workload.cpu_share for workload in self._workloads)

    def request(self, scenario: str, trial: int, due_ms: float) -> None:
        """The one write that a burst sends at its t = 0. As in the paper, it comes alone."""

        def send() -> None:
            client = self._first(self._load.clients + 1, None)[-1]
            with self._workloads[0].yielding_to_burst():
                client.get_ready()
                sleep_until(due_ms)
                self._invoke(None, scenario, trial, client, self._load.clients, due_ms)

        self._request = threading.Thread(target=send, daemon=True)
        self._request.start()

    def request_finished(self, seconds: float) -> bool:
        self._request.join(seconds)
        return not self._request.is_alive()

    def watch(self, replica: str, fault_id: int) -> None:
        """Emit 'sighting' when the replica answers, and when it has rejoined."""
        self._watches[replica] = fault_id
        threading.Thread(target=self._watch, args=(replica, fault_id), daemon=True).start()

    def history(self, replica: str, markers: list[int], count: int) -> dict[str, Any]:
        """`count` writes were sent, beside the `markers`."""
        connect = partial(self._connect, replica)
        values, keys = self._generator.values, self._generator.keys
        try:
            if not self._driver.lists_writes:
                return read_one_by_one(connect, markers, 0 if keys else count, keys, values)
            with closing(connect()) as connection:
                return read_back(connection, None if keys else values)
        except RequestError as error:
            raise RaftlabError(f"cannot read {replica} back: {error}.") from error

    def _connect(self, replica: str) -> Connection:
        own = self._driver.connect(self._addresses[replica])
        return ThroughGateway(own, self._driver.connect(self._gateway)) if self._gateway else own

    def _connections(self) -> dict[str, Connection]:
        return {name: self._connect(name) for name in self._addresses}

    def _client(self, policy: ClientPolicy, number: int, read: ReadKind | None = None) -> Client:
        seed = f"{self._seed}/{number}{read or ''}"
        return Client(self._connections(), self._poller, policy, seed, read != "local")

    def _first(self, count: int, read: ReadKind | None) -> list[Client]:
        """Clients are kept from one workload to the next, with their connections."""
        own = self._clients[read]
        own += (self._client(self._policy, number, read) for number in range(len(own), count))
        return own[:count]

    def _invoke(
        self,
        read: ReadKind | None,
        scenario: str,
        trial: int | None,
        client: Client,
        client_number: int,
        due_ms: float,
    ) -> None:
        if self._guard and not self._allowed(self._guard.check if read else self._guard.admit):
            raise SystemExit  # ends this client's thread; what was never tried gets no row
        invocation, attempt = self._generator.next(read, scenario, trial, client_number, due_ms)
        completion = client.invoke(attempt, due_ms)
        self._unsent.put((*invocation, *completion))
        if self._progress and completion.outcome == "ok" and not read:
            self._progress.acknowledge(invocation.number)

    def _allowed(self, ask_guard: Callable[[], None]) -> bool:
        try:
            ask_guard()
        except RaftlabError as error:
            self._send_batch()
            with self._sending:
                if not self._refused:
                    self._refused = True
                    self._emit("refusal", str(error))
            return False
        return True

    def _send_batches(self) -> None:
        # In batches, so that the runner does not wake up in the middle of every operation.
        while True:
            time.sleep(_BATCH_SECONDS)
            self._send_batch()
            if self._guard and not self._refused:
                self._allowed(self._guard.check)

    def _send_batch(self) -> None:
        with self._sending:
            if batch := [self._unsent.get() for _ in range(self._unsent.qsize())]:
                self._emit("operations", batch)

    def _poll_role(self, replica: str, period_ms: float) -> None:
        connection = self._connect(replica)
        known = None
        while True:
            next_ms = now_ms() + period_ms
            try:
                status = connection.status(1)
            except RequestError:
                known = None
            else:
                if known != (status.role, status.term):
                    known = (status.role, status.term)
                    self._emit("role", [replica, now_ms(), *known])
            sleep_until(next_ms)

    def _watch(self, replica: str, fault_id: int) -> None:
        goal: tuple[Status, Mark | None] | None = None  # the leader's, and its latest write
        answered = False
        with closing(self._connect(replica)) as connection:
            while self._watches.get(replica) == fault_id:
                next_ms = now_ms() + max(_WATCH_PERIOD_MS, self._driver.status_period_ms)
                try:
                    status = connection.status(self._watch_seconds)
                except RequestError:
                    sleep_until(next_ms)
                    continue
                seen_ms = now_ms()
                if not answered:
                    self._emit("sighting", [fault_id, "answered", seen_ms])
                    answered = True
                if status.has_leader:
                    goal = goal or self._goal()
                    if goal and self._has_reached(connection, status, *goal):
                        self._emit("sighting", [fault_id, "rejoined", seen_ms])
                        return
                sleep_until(next_ms)

    def _has_reached(
        self, connection: Connection, status: Status, goal: Status, mark: Mark | None
    ) -> bool:
        if status.term < goal.term or status.applied_index < goal.commit_index:
            return False
        return not (self._progress and mark) or self._progress.has(connection, mark)

    def _goal(self) -> tuple[Status, Mark | None] | None:
        statuses = self._poller.statuses(until_leader=True)
        leader = backed_leader(statuses, len(self._addresses))
        mark = self._progress.latest if self._progress else None
        return (statuses[leader], mark) if leader else None
