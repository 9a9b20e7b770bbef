"""When a majority is up and still cannot commit: its links are too slow, or its load too high."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from raftlab_model.calibrated import scaling
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.components import Components, median_of
from raftlab_model.calibrated.long_run.chain import Zone
from raftlab_model.calibrated.predictions import holds_rate
from raftlab_model.calibrated.simulation import simulate_writes
from raftlab_model.calibrated.world import usual_write_ms
from raftlab_model.san.arrays import Floats

MOST_REPLICAS = 15
"""With slow links every set of replicas is judged, which takes too long in a larger cluster."""

_WRITES_FOR_RATE = 30_000
_PATIENT_MS = 1e9

Mask = NDArray[np.bool_]


def sync_ms(cluster: Cluster, components: Components) -> float:
    return cluster.raft_profile.syncs * (cluster.disk_sync_ms + median_of(components, "sync_time"))


def ballot_cost_ms(cluster: Cluster, components: Components) -> float:
    """What a round of voting takes beside its round trip."""
    costs = median_of(components, "request_cost") + median_of(components, "vote_cost")
    return costs + 2 * sync_ms(cluster, components)


def overloaded_leaders(cluster: Cluster, components: Components) -> Mask:
    """Whether the workload's backlog grows without end while each replica leads."""
    usual_ms = usual_write_ms(cluster, components)
    overloaded = np.zeros(cluster.replicas, bool)
    for ms in np.unique(usual_ms)[::-1]:
        if holds_rate(cluster, components, int(np.argmax(usual_ms == ms))):
            break
        overloaded |= usual_ms == ms
    return overloaded


@dataclass(frozen=True)
class Quorums:
    """For each set of replicas that is a majority, the share of its time without commits."""

    up: Mask  # a row for each set. The first has them all
    too_slow: Floats  # no leader can be elected, or the client cannot get an answer from it
    overloaded: Floats

    @classmethod
    def of(cls, cluster: Cluster, components: Components, shares: Floats) -> "Quorums | None":
        """`shares` say how often each replica leads. None if there are too many sets."""
        size, judge = cluster.replicas, _Leaders(cluster, components)
        up = np.ones((1, size), bool)
        if cluster.named(cluster.entry) or np.any(judge.troubles(cluster.round_trips.max(axis=1))):
            if size > MOST_REPLICAS:
                return None
            up = (np.arange(2**size)[::-1, None] >> np.arange(size) & 1).astype(bool)
            up = up[up.sum(axis=1) >= cluster.majority]
        trips = np.where(up[:, None, :], cluster.delays + cluster.delays.T, np.inf)
        loses, times_out, overloaded = judge.troubles(np.sort(trips)[..., cluster.majority - 1])
        overloaded |= overloaded_leaders(cluster, components)
        leads = (up & ~loses) * (shares + 1e-6)
        leads[~up[:, cluster.named(cluster.entry)].all(axis=1)] = 0  # the client's replica is down
        leads /= leads.sum(axis=1, keepdims=True).clip(1e-300)
        served = leads * ~times_out
        return cls(up, (1 - served.sum(axis=1)).round(12), (served * overloaded).sum(axis=1))

    def shares(self, cluster: Cluster, zones: Sequence[Zone], down: float) -> tuple[float, float]:
        """Of all time: too slow, and overloaded. A replica by itself is `down` for that share."""
        names = np.array(cluster.zones if len(zones) > 1 else [""] * cluster.replicas)
        chances = np.ones(len(self.up))
        for name, zone in zip(dict.fromkeys(names), zones, strict=True):
            up = self.up[:, names == name]
            alone = np.where(up, 1 - down, down).prod(axis=1)
            chances *= (1 - zone.down) * alone + zone.down * ~up.any(axis=1)
        return float(chances @ self.too_slow), float(chances @ self.overloaded)


def can_answer(cluster: Cluster, components: Components) -> bool:
    """Whether, with all replicas up, one can be elected and answer within the client's timeout."""
    loses, times_out, _ = _Leaders(cluster, components).troubles(cluster.quorum_round_trips)
    return not (loses | times_out).all()


def saturation_per_s(cluster: Cluster, components: Components) -> float:
    """The most writes a second that the cluster's clients achieve, under the slowest leader."""
    busy = replace(cluster, write_gap_ms=0.0, poisson_writes=False, client_timeout_ms=_PATIENT_MS)
    leader = int(np.argmax(usual_write_ms(busy, components)))
    latencies = simulate_writes(busy, components, leader, _WRITES_FOR_RATE, 0)
    return float(1000 * busy.clients / latencies[len(latencies) // 10 :].mean())  # Little's law


def utilisation(cluster: Cluster, components: Components) -> float:
    """The share of its capacity that a paced workload takes, under the slowest leader."""
    least_gap_ms = _Leaders(cluster, components).least_gap_ms(cluster.quorum_round_trips)
    return float(least_gap_ms.max() / (cluster.write_gap_ms or math.inf))


@dataclass(frozen=True)
class _Leaders:
    cluster: Cluster
    components: Components

    def troubles(self, quorum_ms: Floats) -> tuple[Mask, Mask, Mask]:
        """Whether each loses every election, lets every attempt time out, and falls behind.

        `quorum_ms` has each replica's round trip to a majority.
        """
        cluster, costs, profile = self.cluster, self.components, self.cluster.raft_profile
        loses = quorum_ms + ballot_cost_ms(cluster, costs) >= cluster.election_ms[1]
        if profile.check_quorum and profile.counts_ticks:  # it steps down before the first reply
            loses |= quorum_ms >= cluster.election_ms[0]
        patience_ms = math.inf if profile.detects_repeated_writes else cluster.client_timeout_ms
        overloaded = self.least_gap_ms(quorum_ms) > (cluster.write_gap_ms or math.inf)
        return loses, self.write_ms(quorum_ms) > patience_ms, overloaded

    def write_ms(self, quorum_ms: Floats) -> Floats:
        usual_ms = usual_write_ms(self.cluster, self.components)
        return np.asarray(usual_ms - self.cluster.quorum_round_trips + quorum_ms)

    def least_gap_ms(self, quorum_ms: Floats) -> Floats:
        """Between writes, on average, if no backlog is to grow."""
        cluster, costs = self.cluster, self.components
        if cluster.clients == 1:
            return self.write_ms(quorum_ms)
        service_ms = scaling.size_factor(cluster, costs) * median_of(costs, "service_time")
        least_ms = np.maximum(self.write_ms(quorum_ms) / cluster.clients, service_ms)
        if cluster.raft_profile.one_write_at_a_time:
            least_ms = np.maximum(least_ms, quorum_ms + sync_ms(cluster, costs))
        return np.asarray(least_ms)
