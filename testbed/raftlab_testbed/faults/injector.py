"""Causes faults on a cluster, and keeps count of partitions, which may overlap."""

import threading
from collections.abc import Sequence

from raftlab_records.faults import FaultName, PartitionStyle, fault_kind
from raftlab_testbed.cluster.live import LiveCluster
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.experiment.settings import FaultSettings
from raftlab_testbed.network.base import DirectedLink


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
        return self._cluster.members[replica].fail(kind)

    def partition(self, victims: Sequence[str]) -> Moment:
        style, one_zone = self._settings.partition, self._settings.zone is not None
        links = partition_links(style, victims, self._cluster.point.replicas, one_zone=one_zone)
        with self._cutting:
            self._cuts |= {victim: {link for link in links if victim in link} for victim in victims}
            return self._apply_cuts()

    def release(self, kind: FaultName, replica: str) -> Moment:
        """End a fault that needs no restart."""
        if fault_kind(kind).holds_syncs:
            return self._stall(replica, 0.0)
        if not fault_kind(kind).cuts_links:
            return self._cluster.members[replica].thaw()
        with self._cutting:
            del self._cuts[replica]
            return self._apply_cuts()

    def _stall(self, replica: str, ms: float) -> Moment:
        """The host times it, so that it lasts exactly that long."""
        return self._cluster.hosts[replica].act("stall_disk", ms=ms)

    def _apply_cuts(self) -> Moment:
        return self._cluster.network.cut(sorted(set().union(*self._cuts.values())))
