"""Causes faults on a cluster, and keeps count of partitions, which may overlap."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from raftlab_records.errors import RaftlabError
from raftlab_records.faults import FaultName, PartitionStyle, fault_kind
from raftlab_records.machine import now_ms
from raftlab_testbed.backends.host import Host
from raftlab_testbed.cluster.live import LiveCluster
from raftlab_testbed.common.clock import Moment, moment_of
from raftlab_testbed.experiment.settings import FaultSettings
from raftlab_testbed.host.status_poller import leader_among
from raftlab_testbed.network.base import DirectedLink, Shape

T = TypeVar("T")

_POLL_MS = 10


def partition_links(
    style: PartitionStyle,
    victims: Sequence[str],
    replicas: Sequence[str],
    *,
    one_zone: bool = False,
) -> set[DirectedLink]:
    together = victims if style == "split" or one_zone else ()
    sent = {(v, other) for v in victims for other in replicas if other not in (v, *together)}
    return sent if style == "one-way" else sent | {(other, victim) for victim, other in sent}


class Injector:
    def __init__(self, cluster: LiveCluster, settings: FaultSettings) -> None:
        self._cluster = cluster
        self._settings = settings
        self._cuts: dict[str, set[DirectedLink]] = {}  # by victim
        self._cutting = threading.Lock()

    def left_to_watchdog(self, kind: FaultName) -> bool:
        return fault_kind(kind).watched and self._cluster.point.settings.watchdog.enabled

    def inject(self, kind: FaultName, replica: str) -> Moment:
        if fault_kind(kind).cuts_links:
            return self.partition([replica])
        if fault_kind(kind).holds_syncs:
            return self._stall(replica, self._settings.down_for)
        moment = self._cluster.members[replica].fail(kind)
        if fault_kind(kind).ends_host:
            self._cluster.recorder.note_power_off(replica, len(self._cluster.members))
        return moment

    def partition(self, victims: Sequence[str]) -> Moment:
        style, one_zone = self._settings.partition, self._settings.zone is not None
        links = partition_links(style, victims, self._cluster.point.replicas, one_zone=one_zone)
        with self._cutting:
            self._cuts |= {victim: {link for link in links if victim in link} for victim in victims}
            return self._apply_cuts()

    def break_link(self, replica: str, peer: str) -> Moment:
        links = partition_links(self._settings.partition, [replica], [peer])
        if not (added_ms := self._settings.delay):
            with self._cutting:
                self._cuts[replica] = links
                return self._apply_cuts()
        delays = {source: dict(row) for source, row in self._cluster.shape.delays_ms.items()}
        for source, target in links:
            delays[source][target] += added_ms
        return self._shape(replace(self._cluster.shape, delays_ms=delays))

    def restart(self, kind: FaultName, replica: str) -> bool:
        """Returns whether the replica has been seen to catch up, by its promotion to a voter."""
        member = self._cluster.members[replica]
        self._cluster.recorder.note_power_on(replica)
        if not fault_kind(kind).replaces:
            member.restart(kind)
            return False

        def admit() -> Host:
            host = self._cluster.hosts[self._leader()]
            host.call("act", action="replace_member", name=replica)
            return host

        host = self._until_done(replica, admit)
        member.restart(kind)
        promote = partial(host.call, "act", action="promote_member", name=replica)
        return bool(self._until_done(replica, promote))

    def release(self, kind: FaultName, replica: str) -> Moment:
        """End a fault that needs no restart."""
        if fault_kind(kind).holds_syncs:
            return self._stall(replica, 0.0)
        if not fault_kind(kind).cuts_links:
            return self._cluster.members[replica].thaw()
        if self._settings.delay:
            return self._shape(self._cluster.shape)
        with self._cutting:
            del self._cuts[replica]
            return self._apply_cuts()

    def _leader(self) -> str:
        if leader := leader_among(self._cluster.statuses(with_progress=False)):
            return leader
        raise RaftlabError("the others elected no leader.")

    def _until_done(self, replica: str, step: Callable[[], T]) -> T:
        deadline_ms = now_ms() + self._settings.recovery_timeout
        while True:
            try:
                return step()
            except RaftlabError as error:
                if now_ms() > deadline_ms:
                    raise RaftlabError(f"{replica} could not be replaced: {error}") from error
            self._cluster.recorder.sleep_until(now_ms() + _POLL_MS)

    def _shape(self, shape: Shape) -> Moment:
        return moment_of(lambda: self._cluster.network.shape(shape))

    def _stall(self, replica: str, ms: float) -> Moment:
        """The host times it, so that it lasts exactly that long."""
        return self._cluster.hosts[replica].act("stall_disk", ms=ms)

    def _apply_cuts(self) -> Moment:
        return self._cluster.network.cut(sorted(set().union(*self._cuts.values())))
