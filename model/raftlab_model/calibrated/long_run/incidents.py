"""What one failure of a replica or of a zone costs the client, on average."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Components
from raftlab_model.calibrated.long_run.chain import Kind, Zone
from raftlab_model.calibrated.predictions import mean_repair_ms
from raftlab_model.calibrated.simulation import Trials, leader_shares, simulate_failures
from raftlab_model.calibrated.simulator.settings import SERVED, SETTLED
from raftlab_model.calibrated.world import usual_write_ms
from raftlab_model.paper.parameters import PaperParameters
from raftlab_model.san.arrays import Floats

_OUTAGES = 3000, 600_000  # trials, and the most events to spend on them
_AFTERMATHS = 300, 300_000
_PATIENCE_MS = 100.0
_LONGEST_FAILOVER = 100  # election timeouts
_IN_A_FAILOVER = ("request_cost", "vote_cost", "search_cost", "write_cost")


def crash_rates(cluster: Cluster, rates: PaperParameters) -> dict[str, float]:
    """Failures of one running replica per millisecond, for each kind that occurs."""
    found = {kind: 1 / getattr(rates, f"{kind}_mttf") for kind in cluster.crash_kinds}
    found["hardware"] += 1 / rates.data_plane_mttf
    return {kind: rate for kind, rate in found.items() if rate}


def late_write_ms(cluster: Cluster, components: Components) -> float:
    """A write that takes longer counts as downtime."""
    return float(usual_write_ms(cluster, components).max()) + patience_ms(cluster)


def patience_ms(cluster: Cluster) -> float:
    """By how much a late write exceeds a usual one; less than any election timeout."""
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
            failures = crash_in_service(name, rates)
            of_follower = replace(failures, target="follower")
            outages = self._trials(failures, SERVED)["outage"]
            after_leader, after_follower = (
                self._trials(each, SETTLED) for each in (failures, of_follower)
            )
            switches = np.zeros(1)
            if cluster.entry != "leader":
                switches = self.added_outages_ms(of_follower)
            needless, error = _sum_of_means(
                (after_leader["elections"] - 1).clip(0) / cluster.replicas,
                after_follower["elections"] * (1 - 1 / cluster.replicas),
            )
            means, errors = zip(
                _sum_of_means(np.minimum(outages, horizon_ms(cluster)), after_leader["downtime"]),
                _sum_of_means(switches, after_follower["downtime"]),
                # The rule of three: if no trial had an election, the 95% bound is 3 in as many.
                (needless, max(error, 3 / len(after_follower))),
                strict=True,
            )
            repair_ms = mean_repair_ms(cluster, self.components, failures, name)
            endless = float(np.isinf(outages).mean())
            kinds[name] = Kind(1 / rate, repair_ms, *means, errors=errors, endless=endless)
        return kinds

    def kinds_at_bound(
        self, kinds: Mapping[str, Kind], rates: PaperParameters, side: int
    ) -> dict[str, Kind]:
        """`kinds` at `rates`, with costs and means at their bad end (1), good end (-1) or as is."""
        costs, found = self._costs_at(side), {}
        for name, rate in crash_rates(self.cluster, rates).items():
            kind = kinds[name]
            failover, switch, needless = (side * error for error in kind.errors)
            found[name] = Kind(
                1 / rate,
                mean_repair_ms(self.cluster, costs, crash_in_service(name, rates), name),
                max(0.0, kind.failover + failover + self._added_cost_ms(side)),
                max(0.0, kind.switch + switch),
                max(0.0, kind.needless_elections + needless),
            )
        return found

    def zones(self, mttf_ms: float, repair_ms: float) -> list[Zone]:
        """The cluster's zones. Without named ones it is a single zone that never fails."""
        cluster, zones = self.cluster, []
        if not cluster.zones or np.isinf(mttf_ms):
            return [Zone(cluster.replicas)]
        for name, count in Counter(cluster.zones).items():
            # If the majority goes with the zone, what counts is the election after the repair.
            target = f"zone:{name}" if cluster.replicas - count >= cluster.majority else "leader"
            failures = Failures(kind="hardware", target=target, down_for_ms=repair_ms, repeat=1)
            outage = _sum_of_means(self.added_outages_ms(failures))
            zones.append(Zone(count, mttf_ms, repair_ms, *outage))
        return zones

    def zones_at_bound(
        self, zones: Sequence[Zone], mttf_ms: float, repair_ms: float, side: int
    ) -> list[Zone]:
        """As `kinds_at_bound`."""
        added_ms = self._added_cost_ms(side)
        return [
            Zone(z.replicas, mttf_ms, repair_ms, max(0.0, z.failover + side * z.error + added_ms))
            if math.isfinite(z.mttf)
            else z
            for z in zones
        ]

    def _costs_at(self, side: int) -> Components:
        return {n: c.at_bound(side) if side else c for n, c in self.components.items()}

    def _added_cost_ms(self, side: int) -> float:
        """What the costs at one end of their intervals add to a failover."""
        costs = (self.components[name] for name in _IN_A_FAILOVER if name in self.components)
        return sum(cost.at_bound(side).mean - cost.mean for cost in costs) if side else 0.0

    def added_outages_ms(self, failures: Failures) -> Floats:
        """Zero where no write was late: even a harmless fault's outage lasts for one write."""
        trials = self._trials(failures, SERVED)
        late = trials["worst_write"] > late_write_ms(self.cluster, self.components)
        return np.asarray(np.minimum(trials["outage"], horizon_ms(self.cluster)) * late)

    def _trials(self, failures: Failures, until: int) -> Trials:
        count, budget = _OUTAGES if until == SERVED else _AFTERMATHS
        return simulate_failures(
            self.cluster.kept_busy,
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


def crash_in_service(kind: str, rates: PaperParameters) -> Failures:
    return Failures(kind=kind, down_for_ms=getattr(rates, f"{kind}_repair"), repeat=1)


def _sum_of_means(*samples: Floats) -> tuple[float, float]:
    """The sum, and half of its 95% interval."""
    variance = sum(float(np.var(each)) / np.size(each) for each in samples)
    return sum(float(np.mean(each)) for each in samples), 1.96 * math.sqrt(variance)
