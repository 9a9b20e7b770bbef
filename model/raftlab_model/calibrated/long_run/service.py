"""The downtime and the elections of a cluster in service, from all their causes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.components import Component, Components
from raftlab_model.calibrated.long_run import chain
from raftlab_model.calibrated.long_run.incidents import Incidents, crash_rates, horizon_ms
from raftlab_model.calibrated.long_run.quorums import MOST_REPLICAS, Quorums
from raftlab_model.calibrated.long_run.stall_lengths import ReplicaStalls
from raftlab_model.calibrated.long_run.stalls import StallEffects, stall_effects
from raftlab_model.paper.parameters import PaperParameters
from raftlab_records.durations import DAY, HOUR, YEAR

METHOD = "CTMC over replicas and zones that are down, with simulated failovers and stalls"

Ends = tuple[float, float]


@dataclass(frozen=True)
class Service:
    """What happens to a cluster in service. Times are in milliseconds.

    `rates` has each replica's MTTFs, and the repair times of whatever no watchdog repairs. The
    zones' two means apply only to a cluster with named zones, and are guesses unless they are set.
    `intervals` has the 95% interval of each of these means that has one, by its name. `debounce_ms`
    is what the watchdog adds to a bundle's repair in service, and did not in the calibration.
    """

    rates: PaperParameters
    stalls: ReplicaStalls = ()
    zone_mttf_ms: float = YEAR
    zone_repair_ms: float = 2 * HOUR
    intervals: Mapping[str, Ends] = field(default_factory=dict)
    debounce_ms: float = 0.0

    def at_bound(self, side: int) -> "Service":
        """With failures as frequent and as long (1), or as rare and short (-1), as they may be."""
        rates: dict[str, Any] = {}
        zones: dict[str, Any] = {}
        for name, ends in self.intervals.items():
            is_mttf = "mttf" in name
            end = max(ends[(side > 0) != is_mttf], 1e-3)
            own, means = (zones, self) if name.startswith("zone_") else (rates, self.rates)
            if math.isfinite(getattr(means, name)):
                own[name] = end if is_mttf and math.isinf(end) else min(end, 1e6 * YEAR)
        return replace(self, rates=replace(self.rates, **rates), **zones)


@dataclass(frozen=True)
class LongRun:
    """Downtimes are shares of all time. An election is needless if no leader had failed.

    The intervals have every input at one end of its own 95% interval, and the simulations' error.
    If `unknown` gives a reason, the figures are too low by an amount that the model cannot tell.
    """

    without_majority: float = 0.0
    too_slow: float = 0.0  # a majority is up, but its links are too slow to elect or to answer
    overloaded: float = 0.0
    in_failovers: float = 0.0
    unavailability_interval: Ends = (0.0, 1.0)
    elections_per_day: float = 0.0
    needless_elections_per_day: float = 0.0  # from stalls, and from replicas that return
    needless_elections_interval: Ends = (0.0, 0.0)
    stalls: StallEffects = field(default_factory=StallEffects)
    never_serves: bool = False  # even with every replica up; then no election is counted
    unknown: str = ""

    @property
    def unavailability(self) -> float:
        unable = self.without_majority + self.too_slow + self.overloaded
        return min(1.0, unable + self.in_failovers + self.stalls.unavailability)


def long_run(
    cluster: Cluster,
    components: Components,
    service: Service,
    seed: int = 0,
    effort: float = 1.0,
    model: type[Incidents] = Incidents,
) -> LongRun:
    """`model` says what a failure costs. `effort` is the share of its usual number of trials.

    In service a dead host resets no connection, so hardware failures are taken to be silent.
    """
    detect = components.get("bundle_detect", Component())
    waits_ms = tuple(ms + service.debounce_ms for ms in detect.quantiles)
    components = {**components, "bundle_detect": replace(detect, quantiles=waits_ms)}
    incidents = model(replace(cluster, silent_hardware=True), components, seed, effort)
    quorums = Quorums.of(cluster, components, incidents.leader_shares)
    if quorums is None:
        return LongRun(unknown=f"not every majority can commit, in over {MOST_REPLICAS} replicas")
    if math.isclose(quorums.too_slow[0] + quorums.overloaded[0], 1):
        too_slow = float(quorums.too_slow[0])
        return LongRun(0.0, too_slow, 1 - too_slow, 0.0, (1.0, 1.0), never_serves=True)
    kinds = incidents.kinds(service.rates)
    zones = incidents.zones(service.zone_mttf_ms, service.zone_repair_ms)
    failovers = failover_rate(cluster, service)
    stalls = stall_effects(incidents, service.stalls, failovers, chain.down_share(kinds))

    def solved(side: int) -> LongRun:
        means = service.at_bound(side) if side else service
        own = incidents.kinds_at_bound(kinds, means.rates, side)
        in_zones = incidents.zones_at_bound(zones, means.zone_mttf_ms, means.zone_repair_ms, side)
        restart_ms = killed.repair if (killed := own.get("process")) else means.rates.process_repair
        ends_after_ms = cluster.raft_profile.downs_minority_after_ms
        down = chain.downtime(in_zones, own, ends_after_ms, restart_ms)
        returns = cluster.replicas * sum(k.needless_elections / k.mttf for k in own.values())
        effects = stalls.at_bound(side) if side else stalls
        return LongRun(
            down.without_majority,
            *quorums.shares(cluster, in_zones, chain.down_share(own)),
            down.failovers,
            elections_per_day=DAY * (failovers + returns + effects.elections),
            needless_elections_per_day=DAY * (returns + effects.elections),
            stalls=effects,
        )

    best, found, worst = each = solved(-1), solved(0), solved(1)
    downtimes = [run.unavailability for run in each]
    endless = sum(k.endless * max(k.repair, horizon_ms(cluster)) / k.mttf for k in kinds.values())
    return replace(
        found,
        unavailability_interval=(min(downtimes), max(downtimes)),
        needless_elections_interval=(
            best.needless_elections_per_day,
            worst.needless_elections_per_day,
        ),
        unknown="some simulated failovers never end" if endless > 2 * found.too_slow else "",
    )


def failover_rate(cluster: Cluster, service: Service) -> float:
    """Per millisecond. One replica and one zone lead at any time, whatever their number."""
    of_zone = 1 / service.zone_mttf_ms if cluster.zones else 0.0
    return sum(crash_rates(cluster, service.rates).values()) + of_zone
