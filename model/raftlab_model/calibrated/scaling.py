"""How costs that were fitted on three replicas grow with the cluster, and with what else runs."""

from dataclasses import replace

from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.components import SIZED_BYTES, Components, median_of


def further_cost(cluster: Cluster, components: Components, down: int = 0) -> float:
    """What a write costs beyond one at three replicas, with `down` followers away.

    A further follower holds the write up at the leader or on shared cores, whichever is slower.
    On the cores only every second follower counts, since the write waits only for a majority.
    """
    at_leader, cores = median_of(components, "follower_cost"), cluster.shared_cores
    on_cores = median_of(components, "follower_cpu") / cores / 2 if cores else 0.0
    return max(at_leader, on_cores) * (cluster.replicas - 3) - at_leader * down


def size_factor(cluster: Cluster, components: Components, down: int = 0) -> float:
    """How many times its cost at three replicas a broadcast costs here, judging by writes.

    A factor, because whatever slows the work for one follower slows it for all.
    """
    typical = median_of(components, "write_cost")
    return max(0.0, 1 + further_cost(cluster, components, down) / typical) if typical else 1.0


def with_larger_values(components: Components, more_bytes: int) -> Components:
    """The costs of writes whose values have so many more bytes than those that were fitted.

    The work for each follower grows in proportion, since each gets its own copy.
    """
    added_ms = median_of(components, "byte_cost") * more_bytes / SIZED_BYTES
    if not added_ms or not (typical := median_of(components, "write_cost")):
        return components
    write, factor = components["write_cost"], max(0.0, 1 + added_ms / typical)
    grown = {
        "write_cost": replace(
            write, quantiles=tuple(max(0.0, ms + added_ms) for ms in write.quantiles)
        )
    }
    for name in components.keys() & {"follower_cost", "follower_cpu", "service_time", "batch_cost"}:
        grown[name] = components[name].scaled(factor)
    return {**components, **grown}


def cpu_contention_factor(
    cluster: Cluster, components: Components, restarting: float = 1.0
) -> float:
    """How many times slower than at three replicas a restart is, if so many restart at once.

    Each wants one of the shared cores. The rest of a cluster of three is taken to keep one busy.
    """
    cores = cluster.shared_cores
    wanted = restarting + size_factor(cluster, components)
    return max(wanted, cores) / max(2, cores) if cores else 1.0


def ballot_factor(cluster: Cluster, components: Components) -> float:
    """A ballot is a broadcast, made while the old leader restarts."""
    return size_factor(cluster, components) * cpu_contention_factor(cluster, components)


def rejoin_factor(cluster: Cluster, components: Components, slowdown: float) -> float:
    """How many times slower than at three replicas a rejoin is, if its restart had `slowdown`."""
    return (
        slowdown * size_factor(cluster, components) if cluster.raft_profile.works_to_rejoin else 1.0
    )
