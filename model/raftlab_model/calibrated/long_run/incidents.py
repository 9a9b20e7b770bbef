"""What one failure of a replica or of a zone costs the client, on average."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Components
from raftlab_model.calibrated.long_run.chain import Kind, Zone
from raftlab_model.calibrated.predictions import mean_repair_ms
from raftlab_model.calibrated.simulation import Trials, leader_shares, simulate_failures
from raftlab_model.calibrated.simulator.state import SERVED, SETTLED
from raftlab_model.calibrated.world import usual_write_ms
from raftlab_model.paper.parameters import PaperParameters
from raftlab_model.san.arrays import Floats

_OUTAGES = 3000, 600_000  # trials, and the most events to spend on them
_AFTERMATHS = 300, 300_000
_PATIENCE_MS = 100.0
_LONGEST_FAILOVER = 100  # election timeouts


def crash_rates(cluster: Cluster, rates: PaperParameters) -> dict[str, float]:
    """Failures of one running replica per millisecond, for each kind that occurs."""
    found = {kind: 1 / getattr(rates, f"{kind}_mttf") for kind in cluster.crash_kinds}
    found["hardware"] += 1 / rates.data_plane_mttf
    return {kind: rate for kind, rate in found.items() if rate}


def late_write_ms(cluster: Cluster, components: Components) -> float:
    """A write that takes longer counts as downtime."""
    return float(usual_write_ms(cluster, components).max()) + patience_ms(cluster)


def patience_ms(cluster: Cluster) -> float:
    """By how much a late write exceeds a usual one. Only the shortest timers make it less."""
    return min(_PATIENCE_MS, cluster.election_ms[0] / 2)


def horizon_ms(cluster: Cluster) -> float:
    timeouts = _LONGEST_FAILOVER * cluster.election_ms[1]
    return timeouts + cluster.client_timeout_ms + cluster.raft_profile.detector_ms


@dataclass(frozen=True)
class Incidents:
    """Simulates one cluster's failures. `effort` is the share of the usual number of trials."""

    cluster: Cluster
    components: Components
    seed: int = 0
    effort: float = 1.0

    @cached_property
    def leader_shares(self) -> Floats:
        return leader_shares(self.cluster, self.components, self.seed)

    def kinds(self, rates: PaperParameters) -> dict[str, Kind]:
        """`rates` gives the MTTFs, and the repair times of whatever no watchdog repairs."""
        cluster, kinds = self.cluster, {}
        for name, rate in crash_rates(cluster, rates).items():
            failures = Failures(kind=name, down_for_ms=getattr(rates, f"{name}_repair"), repeat=1)
            of_follower = replace(failures, target="follower")
            switch = self._added_outage_ms(of_follower) if cluster.entry != "leader" else 0.0
            after_leader, after_follower = (
                self._trials(each, SETTLED) for each in (failures, of_follower)
            )
            needless = (after_leader["elections"] - 1).clip(0).mean() / cluster.replicas
            needless += after_follower["elections"].mean() * (1 - 1 / cluster.replicas)
            kinds[name] = Kind(
                1 / rate,
                mean_repair_ms(cluster, self.components, failures, name),
                self._outage_ms(failures) + float(after_leader["downtime"].mean()),
                switch + float(after_follower["downtime"].mean()),
                float(needless),
            )
        return kinds

    def zones(self, mttf_ms: float, repair_ms: float) -> list[Zone]:
        """The cluster's zones. Without named ones it is a single zone that never fails."""
        cluster, zones = self.cluster, []
        if not cluster.zones or np.isinf(mttf_ms):
            return [Zone(cluster.replicas)]
        for name, count in Counter(cluster.zones).items():
            # If the majority goes with the zone, what counts is the election after the repair.
            target = f"zone:{name}" if cluster.replicas - count >= cluster.majority else "leader"
            failures = Failures(kind="hardware", target=target, down_for_ms=repair_ms, repeat=1)
            zones.append(Zone(count, mttf_ms, repair_ms, self._added_outage_ms(failures)))
        return zones

    def _outage_ms(self, failures: Failures) -> float:
        outages = self._trials(failures, SERVED)["outage"]
        return float(np.minimum(outages, horizon_ms(self.cluster)).mean())

    def _added_outage_ms(self, failures: Failures) -> float:
        """Counts only the trials with a late write, since a harmless fault has an outage too."""
        trials = self._trials(failures, SERVED)
        late = trials["worst_write"] > late_write_ms(self.cluster, self.components)
        return float((np.minimum(trials["outage"], horizon_ms(self.cluster)) * late).mean())

    def _trials(self, failures: Failures, until: int) -> Trials:
        count, budget = _OUTAGES if until == SERVED else _AFTERMATHS
        return simulate_failures(
            self.cluster,
            self.components,
            failures,
            math.ceil(self.effort * count),
            until=until,
            horizon_ms=horizon_ms(self.cluster),
            leader_shares=self.leader_shares,
            seed=self.seed,
            event_budget=round(self.effort * budget * max(1, self.cluster.clients // 4)),
            late_write=late_write_ms(self.cluster, self.components),
        )
