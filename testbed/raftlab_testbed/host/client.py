"""A client of the whole cluster: finds a replica to ask, and tries again when that fails."""

import contextlib
import random
from dataclasses import dataclass

from raftlab_records.formats.rows import Outcome
from raftlab_records.machine import now_ms
from raftlab_testbed.common.clock import sleep_until
from raftlab_testbed.drivers.base import Connection, NotAppliedError, RequestError
from raftlab_testbed.host.operations import Attempt, Completion
from raftlab_testbed.host.status_poller import StatusPoller, leader_among


@dataclass(frozen=True)
class ClientPolicy:
    entry: str
    timeout_ms: float
    retry: bool
    retry_pause_ms: float
    give_up_ms: float
    client_delay_ms: float


class Client:
    """For one thread."""

    def __init__(
        self,
        connections: dict[str, Connection],
        poller: StatusPoller,
        policy: ClientPolicy,
        seed: str,
        needs_leader: bool = True,
    ) -> None:
        """A client of local reads needs no leader: while there is none, it asks any replica."""
        self._needs_leader = needs_leader
        self._makes_do = False
        self._connections = connections
        self._poller = poller
        self._policy = policy
        self._random = random.Random(seed)
        self._entries: list[str] = []
        self._term = 0
        self._polled_ms = -policy.retry_pause_ms

    def get_ready(self) -> None:
        """Find the entry replicas and dial them, so that no timed operation pays for that."""
        self._entries = []
        self.look_for_entry()
        for name in self._entries:
            with contextlib.suppress(RequestError):
                self._connections[name].status(self._policy.timeout_ms / 1000)

    def look_for_entry(self) -> None:
        """Find the replicas to ask, if none is known. Polls at most once a retry pause."""
        if self._entries:
            return
        sleep_until(self._polled_ms + self._policy.retry_pause_ms)
        self._polled_ms = now_ms()
        statuses = self._poller.statuses(until_leader=self._policy.entry == "leader")
        if leader := leader_among(statuses):
            self._term = statuses[leader].term
            members = [n for n, s in statuses.items() if s.has_leader and s.term == self._term]
            self._entries = self._entries_among(members, leader)
        self._makes_do = not (self._entries or self._needs_leader)
        if self._makes_do:
            entry = self._policy.entry
            self._entries = [n for n in statuses if entry == n or entry not in self._connections]

    def invoke(self, attempt: Attempt, due_ms: float) -> Completion:
        """It has "failed" only if every attempt surely had no effect."""
        policy = self._policy
        sent_ms = attempt_ms = now_ms()
        outcome: Outcome = "failed"
        replica, attempts, error = "", 0, "given up before it was sent"
        while now_ms() < due_ms + policy.give_up_ms:
            self.look_for_entry()
            if not self._entries:
                error = "no entry replica with a leader"
            else:
                replica, attempt_ms = self._random.choice(self._entries), now_ms()
                attempts += 1
                try:
                    term, saw = attempt(self._connections[replica], policy.timeout_ms / 1000)
                except NotAppliedError as refusal:
                    error = str(refusal)
                except RequestError as silence:
                    outcome, error = "unknown", str(silence)
                else:
                    ended_ms = now_ms()
                    if term != self._term or self._should_look_again():
                        self._entries = []
                    error = error if attempts > 1 else ""
                    return Completion(
                        "ok", sent_ms, attempt_ms, ended_ms, replica, attempts, error, term, saw
                    )
                self._entries = []
            if not policy.retry:
                break
        return Completion(outcome, sent_ms, attempt_ms, now_ms(), replica, attempts, error)

    def close(self) -> None:
        for connection in self._connections.values():
            connection.close()

    def _entries_among(self, members: list[str], leader: str) -> list[str]:
        match self._policy.entry:
            case "leader":
                return [leader]
            case "follower":
                followers = [name for name in members if name != leader]
                return [self._random.choice(followers)] if followers else []
            case "any":
                return members
            case name:
                return [name] if name in members else []

    def _should_look_again(self) -> bool:
        """For its own entry if it made do without, or with entry = any for one that was down."""
        if self._makes_do:
            return now_ms() - self._polled_ms > self._policy.retry_pause_ms
        incomplete = self._policy.entry == "any" and len(self._entries) < len(self._connections)
        return incomplete and now_ms() - self._polled_ms > self._policy.timeout_ms
