"""The downtime and the elections of a cluster in service, from all their causes."""

from dataclasses import dataclass, replace

from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.components import Components
from raftlab_model.calibrated.long_run import chain
from raftlab_model.calibrated.long_run.incidents import Incidents, crash_rates
from raftlab_model.calibrated.long_run.stalls import ReplicaStalls, stall_effects
from raftlab_model.paper.parameters import PaperParameters
from raftlab_records.durations import DAY, HOUR, YEAR

METHOD = "CTMC over replicas and zones that are down, with simulated failovers and stalls"


@dataclass(frozen=True)
class Service:
    """What happens to a cluster in service. Times are in milliseconds.

    `rates` has each replica's MTTFs, and the repair times of whatever no watchdog repairs. The
    zones' two means apply only to a cluster with named zones, and are guesses unless they are set.
    """

    rates: PaperParameters
    stalls: ReplicaStalls = ()
    zone_mttf_ms: float = YEAR
    zone_repair_ms: float = 2 * HOUR


@dataclass(frozen=True)
class LongRun:
    """Downtimes are shares of all time. An election is needless if no leader had failed."""

    without_majority: float
    in_failovers: float
    in_stalls: float
    elections_per_day: float
    needless_elections_per_day: float  # from stalls, and from replicas that return
    stall_elections_per_day: float
    stall_elections_interval: tuple[float, float]  # 95%, from the uncertainty of the observation
    in_stalls_error: float  # half the 95% interval of its simulation

    @property
    def unavailability(self) -> float:
        return min(1.0, self.without_majority + self.in_failovers + self.in_stalls)


def long_run(
    cluster: Cluster, components: Components, service: Service, seed: int = 0, effort: float = 1.0
) -> LongRun:
    """`effort` is the share of the usual number of failures and stalls to simulate.

    In service a dead host resets no connection, so hardware failures are taken to be silent.
    """
    incidents = Incidents(replace(cluster, silent_hardware=True), components, seed, effort)
    kinds = incidents.kinds(service.rates)
    zones = incidents.zones(service.zone_mttf_ms, service.zone_repair_ms)
    restart_ms = kinds["process"].repair if "process" in kinds else service.rates.process_repair
    down = chain.downtime(zones, kinds, cluster.raft_profile.downs_minority_after_ms, restart_ms)
    returns = cluster.replicas * sum(kind.needless_elections / kind.mttf for kind in kinds.values())
    failovers = failover_rate(cluster, service)
    stalls = stall_effects(incidents, service.stalls, failovers)
    low, high = stalls.elections_interval
    return LongRun(
        without_majority=down.without_majority,
        in_failovers=down.failovers,
        in_stalls=stalls.unavailability,
        elections_per_day=DAY * (failovers + returns + stalls.elections),
        needless_elections_per_day=DAY * (returns + stalls.elections),
        stall_elections_per_day=DAY * stalls.elections,
        stall_elections_interval=(DAY * low, DAY * high),
        in_stalls_error=stalls.unavailability_error,
    )


def failover_rate(cluster: Cluster, service: Service) -> float:
    """Per millisecond. One replica and one zone lead at any time, whatever their number."""
    of_zone = 1 / service.zone_mttf_ms if cluster.zones else 0.0
    return sum(crash_rates(cluster, service.rates).values()) + of_zone
