"""The replicas of one case and their client: starts them, and waits until they have settled."""

import base64
import contextlib
import math
import secrets
from array import array
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from pathlib import Path

from raftlab_records.durations import format_duration
from raftlab_records.errors import RaftlabError
from raftlab_records.machine import now_ms
from raftlab_testbed.backends.base import Deployment, Member
from raftlab_testbed.cluster.members import HostedMember
from raftlab_testbed.cluster.recorder import CaseRecorder
from raftlab_testbed.cluster.verdict import FIRST_MARKER, LAST_MARKER, History
from raftlab_testbed.common.channel import ChannelLostError
from raftlab_testbed.common.parallel import in_parallel
from raftlab_testbed.drivers.base import PASSWORD_VARIABLE, TOKEN_VARIABLE, Status
from raftlab_testbed.experiment.configuration import client_configuration, load_of, shape_of
from raftlab_testbed.experiment.point import CLIENT, Point
from raftlab_testbed.host.status_poller import leader_among
from raftlab_testbed.host.workload import Load
from raftlab_testbed.network.base import Shape

_CHECK_PERIOD_MS = 25
_ELECTIONS = 4  # that a start may take, beside the time that its servers need
_ROLE_POLL_MS = {True: 10, False: 500}  # for external members, with faults and without
_READ_SECONDS = 0.005  # allowed for reading one write back, apart from its value
_READ_BYTES_PER_S = 500_000


class NotSettledError(RaftlabError):
    """Names the replicas that do not answer, and those that do not catch up with a leader."""

    def __init__(self, message: str, silent: list[str], lagging: list[str]) -> None:
        super().__init__(message)
        self.silent, self.lagging = silent, lagging


class LiveCluster:
    def __init__(
        self, point: Point, deployment: Deployment, recorder: CaseRecorder, logs: Path
    ) -> None:
        self.point = point
        self.deployment = deployment
        self.hosts = deployment.hosts
        self.client = deployment.hosts[CLIENT]
        self.network = deployment.network
        self.recorder = recorder
        self._secrets = {key: secrets.token_hex(24) for key in (TOKEN_VARIABLE, PASSWORD_VARIABLE)}
        self._discarded: list[tuple[str, History]] = []
        self._ready_ms = point.settings.cluster.ready_timeout
        self._start_ms = self._ready_ms
        if within_ms := point.driver.start_within_ms:
            self._start_ms = min(
                self._ready_ms, within_ms + _ELECTIONS * point.timers.election_max_ms
            )
        self._logs = logs
        self.members: dict[str, Member] = deployment.external_members or {
            name: HostedMember(self.hosts[name], point, self.network, self._secrets, recorder, logs)
            for name in point.replicas
        }

    def start(self) -> dict[str, str]:
        """Boot every replica and commit one write. Returns the versions found on the hosts."""
        self.reshape(shape_of(self.point))
        for host in self.hosts.values():
            self.recorder.listen_to(host)
        in_parallel(lambda host: host.measure_clock(), self.hosts.values())
        versions = self._versions()
        in_parallel(lambda member: member.start(), self.members.values())
        self.client.call("set_secrets", secrets=self._secrets)
        configuration = client_configuration(self.point, self.network.route)
        if self.point.driver.has_gateway:
            self.client.reserve_ports(self.point.driver.ports)
            configuration["gateway"] = self.client.address("client")
        self.client.call("configure_client", **configuration)
        if self.deployment.external_members:
            self.client.call(
                "poll_roles", period_ms=_ROLE_POLL_MS[bool(self.point.settings.faults)]
            )
        self._try_first_write(self.settle(starting=True))
        self.settle(starting=True)
        if any(fault.definition.needs_power_switch for fault in self.point.settings.faults):
            # A power cut is to test what the system does with writes, not what we have just set up.
            in_parallel(lambda host: host.sync(), self.hosts.values())
        return self.deployment.versions | versions

    def statuses(self, with_progress: bool = True) -> dict[str, Status]:
        found = self.client.call("statuses", with_progress=with_progress)
        return {name: Status(**status) for name, status in found.items()}

    def settle(self, *, starting: bool = False, stuck_after_ms: float = math.inf) -> str:
        """Wait until every replica follows one leader and has caught up. Returns the leader.

        Gives up early if replicas that hear the leader apply nothing for `stuck_after_ms`.
        """
        deadline_ms = now_ms() + (self._start_ms if starting else self._ready_ms)
        goal, progress, progress_ms = None, None, now_ms()
        while True:
            statuses = self.statuses()
            leader = leader_among(statuses)
            lagging = self.point.replicas
            if leader:
                goal = statuses[leader].commit_index if goal is None else goal
                term = statuses[leader].term
                lagging = [
                    name
                    for name in lagging
                    if not _follows(statuses.get(name), term, goal)
                    or (name != leader and statuses[name].role == "leader")
                ]
                if not lagging and not self.recorder.busy_watchdogs:
                    return leader
            silent = [name for name in self.point.replicas if name not in statuses]
            for name in silent if starting or not self.point.settings.watchdog.enabled else ():
                if self.members[name].will_not_start():
                    log_tail = self.members[name].log_tail()
                    if starting:
                        raise RaftlabError(f"{name} will not start. {log_tail}")
                    raise NotSettledError(f"{name} crashed by itself. {log_tail}", [name], [])
            behind = [name for name in lagging if name in statuses] if leader else []
            applied = [(name, statuses[name].applied_index) for name in behind]
            in_touch = bool(behind) and all(_follows(statuses[name], term, 0) for name in behind)
            if applied != progress or silent or not in_touch:
                progress, progress_ms = applied, now_ms()
            if now_ms() > min(deadline_ms, progress_ms + stuck_after_ms):
                raise NotSettledError(
                    self._why_not_settled(silent, lagging, leader, starting), silent, behind
                )
            period_ms = max(_CHECK_PERIOD_MS, self.point.driver.status_period_ms)
            self.recorder.sleep_until(now_ms() + period_ms)

    def reshape(self, shape: Shape) -> None:
        self.network.shape(shape)
        self.shape = shape

    def start_workload(self, scenario: str, count: int | None, load: Load | None = None) -> None:
        """`count` writes, or until it is stopped. By default, the `load` is the experiment's."""
        own = asdict(load or load_of(self.point))
        self.client.call("start_workload", scenario=scenario, count=count, load=own)

    def stop_workload(self) -> None:
        self.client.call("stop_workload")
        self.await_client("workload_finished")

    def await_backlog(self) -> bool:
        """Wait until the writes that are now late or under way have ended. False if they do not."""
        workload = self.point.settings.workload
        since_ms = now_ms() + self.client.offset_ms
        deadline_ms = now_ms() + self._ready_ms + workload.give_up + workload.timeout
        while not self.client.call("backlog_drained", since_ms=since_ms):
            if now_ms() > deadline_ms:
                return False
            self.recorder.sleep_until(now_ms() + _CHECK_PERIOD_MS)
        return True

    def await_client(self, finished: str, meanwhile: Callable[[], None] = lambda: None) -> None:
        """Ask the client's host whether it has `finished`, for as long as writes get through."""
        workload = self.point.settings.workload
        patience_ms = self._ready_ms + workload.give_up + workload.timeout
        if workload.rate:  # thirty mean gaps
            patience_ms += 30_000 / (workload.rate * (1 - workload.reads))
        began_ms = now_ms()
        meanwhile()
        while not self.client.call(finished, 60, seconds=0.25):
            self.recorder.raise_failure()
            meanwhile()
            if now_ms() > max(began_ms, self.recorder.acknowledged_ms) + patience_ms:
                raise RaftlabError(f"no write was acknowledged for {format_duration(patience_ms)}.")
        self.recorder.raise_failure()

    def cpu_ms(self) -> dict[str, float]:
        used = {name: member.cpu_ms() for name, member in self.members.items()}
        return {name: ms for name, ms in used.items() if ms is not None}

    def histories(self) -> Iterator[tuple[str, History | None]]:
        """What each replica has applied, once it has had the time to apply everything."""
        try:
            if not self._write_marker(LAST_MARKER, self._ready_ms):
                self.settle()
        except RaftlabError:
            self.recorder.raise_failure()  # if not, the verdict names the replica that lags
        if self.point.driver.has_gateway:
            yield "the system's own client", self._history(self.point.replicas[0])
            return
        for name in self.point.replicas:
            yield name, self._history(name)
        yield from self._discarded

    def rebuild(self, name: str) -> None:
        """Restart a replica with an empty log. What it had applied is still judged."""
        if history := self._history(name):
            self._discarded.append((name, replace(history, discarded=True)))
        self.members[name].reboot(discard_state=True)

    def collect_logs(self) -> None:
        for member in self.members.values():
            with contextlib.suppress(ChannelLostError):
                member.flush()

    def _history(self, name: str) -> History | None:
        # An external cluster is read slowly on purpose, so the time must grow with the writes.
        write_seconds = _READ_SECONDS + self.point.settings.workload.value_bytes / _READ_BYTES_PER_S
        count, markers = len(self.recorder.ledger.outcomes), [LAST_MARKER, FIRST_MARKER]
        try:
            found = self.client.call(
                "history", 600 + count * write_seconds, replica=name, markers=markers, count=count
            )
        except RaftlabError:
            return None
        found["numbers"] = array("q", base64.b64decode(found["numbers"]))
        return History(**found)

    def _versions(self) -> dict[str, str]:
        raft = self.point.raft
        hosts = [self.hosts[name] for name in self.point.replicas if name in self.hosts]
        # Only machines of their own can differ, and asking costs a process each.
        asked = hosts if self.deployment.real_machines else hosts[:1]
        driver = {"driver": self.point.reference, "options": self.point.options}
        found = in_parallel(lambda host: host.call("versions", 120, **driver), asked)
        names = {"raft": raft, "python": "host python"} if found else {}
        return {
            name: ", ".join(sorted({each[key] for each in found})) for key, name in names.items()
        }

    def _try_first_write(self, leader: str) -> None:
        """A gateway starts only now, since a client that finds no cluster may never recover."""
        writer = self.members[leader]
        if self.point.driver.has_gateway:
            inputs = self.point, self.network, self._secrets, self.recorder, self._logs
            writer = HostedMember(self.client, *inputs)
            writer.start()
        self.client.call("guard_writes", 120)
        if error := self._write_marker(FIRST_MARKER, self._start_ms):
            cause = f"the cluster has a leader, and takes no write: {error}."
            raise RaftlabError(f"{cause} {writer.log_tail()}")
        if self.point.driver.lists_writes:
            return
        if error := self.client.call("misread", replica=leader, number=FIRST_MARKER):
            raise RaftlabError(
                f"the leader took a write of the value -, and does not read it back: {error}. "
                "Check [read]; if the value is a part of a JSON reply, name it with read.value."
            )

    def _write_marker(self, number: int, within_ms: float) -> str | None:
        """Commit a write outside the measurement. Returns the error if that fails."""
        seconds = within_ms / 1000
        patience = seconds + self.point.settings.workload.timeout / 1000 + 30
        error: str | None = self.client.call(
            "write_marker", patience, number=number, seconds=seconds
        )
        return error

    def _why_not_settled(
        self, silent: list[str], lagging: list[str], leader: str | None, starting: bool
    ) -> str:
        waited = f"within cluster.ready_timeout ({format_duration(self._ready_ms)})"
        if starting and self._start_ms < self._ready_ms:
            waited = f"within {format_duration(self._start_ms, 2)} (start_within allows longer)"
        if silent:
            return f"{', '.join(silent)} did not answer {waited}.{self._last_words(silent[0])}"
        if not lagging:
            name = min(self.recorder.busy_watchdogs, default="a replica")
            return f"the watchdog of {name} did not see it well {waited}. Its log says why."
        words = "" if self.point.driver.logs_roles else self._last_words(lagging[0])
        if leader:
            return f"{', '.join(lagging)} did not catch up with the leader {waited}.{words}"
        return (
            f"the replicas elected no leader {waited}. Can they reach one another, and is "
            "cluster.election_timeout well above their round trip?"
            + f" Does status.leads fit the reply?{words}"
            * bool(words)
        )

    def _last_words(self, name: str) -> str:
        status = self.client.call("describe_status", replica=name)
        return (
            f" The status of {name}: {status}." * bool(status) + f" {self.members[name].log_tail()}"
        )


def _follows(status: Status | None, term: int, commit_index: int) -> bool:
    if status is None or not status.sees_all_members:
        return False
    return status.has_leader and status.term == term and status.applied_index >= commit_index
