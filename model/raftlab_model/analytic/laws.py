"""The laws of a cluster's delays, costs and timers, evaluated at the points of an integral."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from raftlab_model.analytic.points import Points
from raftlab_model.calibrated import scaling
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Component, Components
from raftlab_model.calibrated.world import (
    measured_timeouts_ms,
    rejoin_ms,
    restart_ms,
    share_in_sync,
)
from raftlab_model.san.arrays import Floats, Ints
from raftlab_records.faults import FaultKind

_NONE = Component()
_CELLS = 8192  # of the table of a cost
_ROUNDING = 1e-9  # ticks, so that the moment of a tick counts as after that tick


@dataclass(frozen=True)
class Corrections:
    """Where this model departs from the paper's. Turning one off shows what it is worth.

    Attributes:
        timers: A timeout has its real law. Otherwise it is exponential, and gives no lease.
        split_votes: A ballot can fail to a rival or to a lease. Otherwise only a candidate that
            is behind or cannot reach a majority loses.
        client: The client has to notice the failure and to find the new leader.
        repairs: A repair time has its measured law, and is not exponential.
    """

    timers: bool = True
    split_votes: bool = True
    client: bool = True
    repairs: bool = True


ALL_CORRECTIONS = Corrections()


@dataclass(frozen=True)
class Laws:
    """Each method gives a new variable, in milliseconds, that is independent of all before it."""

    cluster: Cluster
    components: Components
    points: Points
    corrections: Corrections = ALL_CORRECTIONS

    def at(self, count: int) -> "Laws":
        return replace(self, points=replace(self.points, count=count))

    def uniform(self, each: bool = False) -> Floats:
        """Between 0 and 1: one variable, or one for `each` replica."""
        return self.points.uniform(each * self.cluster.replicas)

    def cost(self, name: str, each: bool = False) -> Floats:
        table = self.components.get(name, _NONE)
        if table.quantiles[0] == table.quantiles[-1]:
            return np.full((1,) * (each + 1), table.median)
        return _evenly_spaced(_quantiles(table), self.uniform(each))

    def ballot_cost(self, name: str, each: bool = False) -> Floats:
        return scaling.ballot_factor(self.cluster, self.components) * self.cost(name, each)

    def write_cost(self, down: Ints | int = 0, each: bool = False) -> Floats:
        """What a write takes beside its links and syncs, with `down` followers away."""
        whole, less = (scaling.size_factor(self.cluster, self.components, n) for n in (0, 1))
        factor = np.maximum(0, whole - down * (whole - less))
        outside_sync = 1 - share_in_sync(self.cluster, self.components)
        return np.asarray(factor * outside_sync * self.cost("write_cost", each))

    def syncs(self) -> Floats:
        """One sync of each replica's disk."""
        cluster, shape = self.cluster, (self.cluster.replicas, self.points.count)
        if not cluster.raft_profile.syncs:
            return np.zeros(shape)
        took = cluster.disk_sync_ms + self.cost("sync_time", True)
        if share := share_in_sync(cluster, self.components):
            share *= scaling.size_factor(cluster, self.components)
            took = took + share * self.cost("write_cost", True)
        return np.broadcast_to(took, shape)

    def hops(self, replica: Ints) -> tuple[Floats, Floats]:
        """The time of one message from `replica` to each, and of one back."""
        delays = self.cluster.delays
        return self._jittered(delays.T[:, replica]), self._jittered(delays[:, replica])

    def links(self) -> Floats:
        """The time of one message from each replica (first axis) to each (second)."""
        if not self.cluster.jitter_ms:
            return self.cluster.delays[:, :, None]
        return np.array([self._jittered(row[:, None]) for row in self.cluster.delays])

    def _jittered(self, delays: Floats) -> Floats:
        if not self.cluster.jitter_ms:
            return delays
        return np.maximum(0, delays + self.cluster.jitter_ms * (2 * self.uniform(True) - 1))

    @property
    def counts_ticks(self) -> bool:
        return self.cluster.raft_profile.counts_ticks and self.corrections.timers

    @property
    def lease_ms(self) -> float:
        """A lease lasts for the fixed part of a timeout, and an exponential one has none."""
        return self.cluster.election_ms[0] * self.corrections.timers

    @property
    def lateness_ms(self) -> float:
        """A timer that does not count ticks fires up to this much late."""
        return max(self.cluster.tick_ms, self.cluster.raft_profile.timer_resolution_ms)

    def timeouts(self, divisor: Floats | float = 1.0, in_order: bool = False) -> Floats:
        """An election timeout for each replica."""
        (low, high), tick = self.cluster.election_ms, self.cluster.heartbeat_ms
        levels = self.points.uniform(self.cluster.replicas, in_order)
        if not self.corrections.timers:
            return -(low + high) / 2 * np.log1p(-levels)
        if self.cluster.raft_profile.timeout_law:
            return _evenly_spaced(measured_timeouts_ms(self.cluster), levels)
        extra = (high - low) * levels
        if self.counts_ticks:
            return low + tick * np.floor(extra / tick)
        late = self.lateness_ms * self.uniform(True) if self.lateness_ms else 0.0
        return np.asarray((low + extra) / divisor + late)

    def periodic_timeouts(self) -> Floats:
        """For each replica, from its last message to the first check that finds it too long ago.

        That is the least timeout, and what is then left of a period: a renewal's residual life.
        """
        low, high = self.cluster.election_ms
        width, area = high - low, self.uniform(True) * (low + high) / 2
        in_slope = high - np.sqrt((width**2 - 2 * width * (area - low)).clip(0))
        return np.asarray(low + np.where(area < low, area, in_slope))

    def timer_start(self, reset_at: Floats, tick_phase: Floats) -> Floats:
        """From when a timer counts: its reset, or the replica's last tick before that."""
        if not self.counts_ticks:
            return reset_at
        tick = self.cluster.heartbeat_ms
        return tick_phase + tick * np.floor((reset_at - tick_phase) / tick + _ROUNDING)

    def repairs(self, failures: Failures, kind: FaultKind) -> Floats:
        """For each replica, the time from a crash of `kind` until its component runs again."""
        cluster = self.cluster
        took = self._tabled(restart_ms(cluster, self.components, failures, kind.name))
        if cluster.watches(kind.name):
            took += self.cost(f"{kind.name}_detect", True)
            if kind.keeps_process:
                took += cluster.poll_ms * self.uniform(True)
        else:
            took += failures.wait_ms(kind.name)
        return took if self.corrections.repairs else -took.mean() * np.log1p(-self.uniform(True))

    def rejoins(self, failures: Failures) -> Floats:
        """For each replica, the time from its restart until it can dial its peers."""
        return self._tabled(rejoin_ms(self.cluster, self.components, failures))

    def _tabled(self, quantiles: Floats) -> Floats:
        return _evenly_spaced(quantiles, self.uniform(True))


@lru_cache(maxsize=128)
def _quantiles(component: Component) -> Floats:
    return component.quantile(np.linspace(0, 1, _CELLS + 1))


def _evenly_spaced(quantiles: Floats, levels: Floats) -> Floats:
    """As `np.interp` for levels below one, but it needs no search."""
    place = (len(quantiles) - 1) * levels
    cell = place.astype(np.intp)
    place -= cell
    place *= np.diff(quantiles).take(cell)
    return np.asarray(place + quantiles.take(cell))
