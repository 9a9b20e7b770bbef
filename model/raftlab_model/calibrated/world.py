"""Fills the simulator's `World` from a cluster's settings, its costs and its failures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from raftlab_model.calibrated import scaling
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import REPLAYED_ENTRIES, Component, Components, median_of
from raftlab_model.calibrated.simulator import settings, state
from raftlab_model.san.arrays import Floats
from raftlab_records.faults import SINGLE_KINDS, FaultKind, fault_kind

_EFFECTS = np.array(
    [
        tuple(getattr(kind, name) for name in settings.Effects.__annotations__)
        for kind in (*SINGLE_KINDS, FaultKind("slow sync"))
    ],
    settings.Effects.dtype,
)
_CUTTING_KINDS = sum(1 << number for number, kind in enumerate(SINGLE_KINDS) if kind.cuts_links)
_PLACES = {
    "leader": settings.AT_LEADER,
    "follower": settings.AT_FOLLOWER,
    "random": settings.AT_RANDOM,
    "any": settings.AT_RANDOM,
}
_SCHEDULES = {
    "trials": settings.TRIALS,
    "burst": settings.BURST,
    "poisson": settings.POISSON,
    "rolling": settings.ROLLING,
}
_TABLE_LEVELS = np.linspace(0, 1, settings.TABLE_CELLS + 1)
_NONE = Component()
_PAUSE_MS = 100.0  # between the testbed's trials, besides what depends on the cluster
_SHORTEST_WRITE_MS = 0.01  # so that time passes even with no delay and no cost


def new_world(
    cluster: Cluster, components: Components, failures: Failures | None, seed: int
) -> NDArray[Any]:
    """An array of one `World`. With no `failures`, it measures steady writes."""
    worlds = np.zeros(1, state.World.dtype)
    w = worlds[0]
    w["random"] = np.random.SeedSequence(seed).generate_state(3, np.uint64).view(np.int64)
    _set_cluster(w, cluster)
    _set_costs(w["costs"], cluster, components, failures or Failures())
    _set_workload(w, cluster, components)
    _set_streams(w["workload"], cluster, components, failures is not None)
    if failures:
        _set_failures(w["plan"], cluster, failures)
    return worlds


def usual_write_ms(cluster: Cluster, components: Components) -> Floats:
    """Roughly what a write takes without a queue, for each replica as the leader."""
    own = scaling.size_factor(cluster, components) * components.get("write_cost", _NONE).mean
    if cluster.raft_profile.syncs:
        own += cluster.disk_sync_ms + components.get("sync_time", _NONE).mean
    to_leader = 2 * cluster.client_delays
    if cluster.entry != "leader":
        entries = cluster.named(cluster.entry) or list(range(cluster.replicas))
        trips = (cluster.delays + cluster.delays.T + to_leader)[:, entries]
        to_leader = trips.mean(axis=1)
        if cluster.entry == "follower":
            to_leader = (trips.sum(axis=1) - trips.diagonal()) / (cluster.replicas - 1)
        own += median_of(components, "forward_cost")
    return np.maximum(to_leader + cluster.quorum_round_trips + own, _SHORTEST_WRITE_MS)


def restart_ms(cluster: Cluster, components: Components, failures: Failures, kind: str) -> Floats:
    """The quantiles of a restart after a fault of `kind`, with the replay of the log."""
    own = components.get(fault_kind(kind).restart_cost, _NONE).quantile(_TABLE_LEVELS)
    return _slowdown(cluster, components, failures) * (own + _replay_ms(cluster, components))


def rejoin_ms(cluster: Cluster, components: Components, failures: Failures) -> Floats:
    """The quantiles of the time from a restart until the replica can dial its peers."""
    factor = scaling.rejoin_factor(cluster, components, _slowdown(cluster, components, failures))
    return factor * components.get("rejoin_cost", _NONE).quantile(_TABLE_LEVELS)


def measured_timeouts_ms(cluster: Cluster) -> Floats:
    """The quantiles of an election timeout that follows a measured law."""
    law = cluster.raft_profile.timeout_law
    return cluster.election_ms[0] * np.interp(_TABLE_LEVELS, np.linspace(0, 1, len(law)), law)


def _replay_ms(cluster: Cluster, components: Components) -> float:
    return median_of(components, "replay_cost") * cluster.log_entries / REPLAYED_ENTRIES


def _slowdown(cluster: Cluster, components: Components, failures: Failures) -> float:
    """How many times slower a restart is because other replicas restart at the same time."""
    others = (failures.count - 1) / len(failures.kinds)
    if failures.schedule == "poisson":
        work = np.mean([median_of(components, k.restart_cost) for k in failures.definition.members])
        work += _replay_ms(cluster, components) + median_of(components, "rejoin_cost")
        others = (cluster.replicas - 1) * float(work / (work + failures.mttf_ms))
    return scaling.cpu_contention_factor(cluster, components, 1 + others)


def _set_cluster(w: Any, cluster: Cluster) -> None:
    profile, size, group, plan = cluster.raft_profile, cluster.replicas, w["group"], w["plan"]
    w["profile"] = tuple(getattr(profile, name) for name in w["profile"].dtype.names)
    group["size"], group["majority"], group["jitter"] = size, cluster.majority, cluster.jitter_ms
    group["election_min"], group["election_max"] = cluster.election_ms
    group["heartbeat"] = group["tick"] = cluster.heartbeat_period_ms
    if profile.timeout_law:
        group["has_timeout_law"], w["costs"]["timeout"]["ms"] = True, measured_timeouts_ms(cluster)
    group["lateness"] = max(cluster.tick_ms, profile.timer_resolution_ms)
    plan["effects"], plan["cutting_kinds"] = _EFFECTS, _CUTTING_KINDS
    plan["silent_hardware"] = cluster.silent_hardware
    # On a shared machine, the testbed's hardware fault only kills processes.
    plan["power_cuts"] = cluster.silent_hardware or not cluster.shared_cores
    plan["watchdog"], plan["poll"] = cluster.watchdog, cluster.poll_ms
    replicas = w["replicas"][:size]
    replicas["id"] = range(size)
    replicas["delays"]["to_peer"][:, :size] = cluster.delays
    replicas["delays"]["to_client"] = cluster.client_delays


def _set_costs(costs: Any, cluster: Cluster, components: Components, failures: Failures) -> None:
    def table(name: str, factor: float = 1.0) -> Floats:
        return factor * components.get(name, _NONE).quantile(_TABLE_LEVELS)

    size = scaling.size_factor(cluster, components)
    in_sync = share_in_sync(cluster, components)
    costs["write"]["ms"] = table("write_cost", size * (1 - in_sync))
    if not cluster.quorum_round_trips.min():
        costs["write"]["ms"] = np.maximum(costs["write"]["ms"], _SHORTEST_WRITE_MS)
    if size:
        costs["absent_follower_share"] = 1 - scaling.size_factor(cluster, components, down=1) / size
    costs["forward"] = median_of(components, "forward_cost")
    if cluster.clients > 1:  # a lone client's writes never wait for each other
        costs["service"] = size * median_of(components, "service_time")
        costs["batch"] = size * median_of(components, "batch_cost")
        costs["core_wait"] = median_of(components, "core_wait")
    # A leader's heartbeat goes to every follower, as a write does.
    read_ms = table(cluster.read_cost, size if cluster.read == "linearizable" else 1.0)
    costs["read"]["ms"] = np.maximum(read_ms, _SHORTEST_WRITE_MS)
    costs["hand_over"] = median_of(components, "hand_over_cost")
    costs["sync"]["ms"] = table("sync_time") + table("write_cost", size * in_sync)
    costs["added_to_sync"] = cluster.disk_sync_ms
    for name in ("request", "vote", "search"):
        costs[name]["ms"] = table(f"{name}_cost", scaling.ballot_factor(cluster, components))
    for number, kind in enumerate(SINGLE_KINDS):
        if kind.watched:
            costs["detect"]["ms"][number] = table(f"{kind.name}_detect")
        if kind.restarts:
            costs["restart"]["ms"][number] = restart_ms(cluster, components, failures, kind.name)
    costs["rejoin"]["ms"] = rejoin_ms(cluster, components, failures)


def share_in_sync(cluster: Cluster, components: Components) -> float:
    """The share of a write's cost that a replica spends in the loop which also syncs.

    That is taken to be the follower's half. On a slow disk it holds up the next batch, and its
    spread keeps the replicas' syncs from falling into step. If writes commit one at a time, all of
    it holds up the next.
    """
    if cluster.raft_profile.one_write_at_a_time and cluster.clients > 1:
        return 1.0
    slow = cluster.disk_sync_ms or median_of(components, "sync_time")
    return 0.5 if slow and cluster.raft_profile.sync_blocks else 0.0


def _set_workload(w: Any, cluster: Cluster, components: Components) -> None:
    usual, workload, method = usual_write_ms(cluster, components), w["workload"], w["method"]
    workload["timeout"] = cluster.client_timeout_ms
    workload["entry"] = _PLACES.get(cluster.entry, settings.AT_NAMED)
    workload["named_entry"] = sum(cluster.named(cluster.entry))
    workload["longest_gap"] = np.inf
    workload["retries"], workload["give_up"] = cluster.retry, cluster.give_up_ms
    workload["retry_pause"] = max(cluster.retry_pause_ms, _SHORTEST_WRITE_MS)
    if pauses := cluster.retry_pauses_ms:
        workload["backs_off"], workload["pauses"] = True, pauses[-1]
        workload["pauses"][: len(pauses)] = pauses[: settings.MAX_RETRY_PAUSES]
    workload["usual_write"][: cluster.replicas] = usual
    method["late_write"] = usual.mean() + cluster.election_ms[0] / 2
    method["quiet"] = _PAUSE_MS + 2 * cluster.round_trips.max()
    method["quiet"] += (cluster.heartbeat_ms + cluster.watchdog * cluster.poll_ms) / 2


def _set_streams(workload: Any, cluster: Cluster, components: Components, fails: bool) -> None:
    """Local reads send no message, so they are left out unless they are timed."""
    linearizable = cluster.read == "linearizable"
    has_readers = bool(cluster.reads) and (linearizable or cluster.times_reads)
    workload["writers"], workload["clients"] = cluster.clients, cluster.clients * (1 + has_readers)
    workload["linearizable"], workload["timed"] = linearizable, cluster.times_reads
    workload["is_paced"], workload["poisson"] = bool(cluster.write_gap_ms), cluster.poisson_writes
    gap_ms = cluster.write_gap_ms
    if cluster.reads and not gap_ms:  # the streams take turns, so the slower sets the pace
        write_ms = float(usual_write_ms(cluster, components).mean())
        read_ms = 2 * cluster.client_delays.mean() + median_of(components, cluster.read_cost)
        read_ms = write_ms if linearizable else max(read_ms, _SHORTEST_WRITE_MS)
        gap_ms = max(write_ms, read_ms * cluster.reads / (1 - cluster.reads))
    workload["gap"] = gap_ms, gap_ms * (1 - cluster.reads) / (cluster.reads or 1)
    if cluster.reads and not cluster.write_gap_ms and fails:  # unless the other is held up
        trips_ms = cluster.round_trips.max() + cluster.client_delays.max() + cluster.disk_sync_ms
        workload["gap"] = np.minimum(workload["gap"], 2 * trips_ms + cluster.retry_pause_ms)


def _set_failures(plan: Any, cluster: Cluster, failures: Failures) -> None:
    named = cluster.named(failures.target) if failures.schedule == "trials" else []
    plan["schedule"] = _SCHEDULES[failures.schedule]
    plan["kinds"] = sum(1 << settings.KINDS.index(kind) for kind in failures.kinds)
    plan["target"] = _PLACES.get(failures.target, settings.AT_NAMED)
    plan["named_victims"] = sum(1 << index for index in named)
    plan["count"] = max(failures.count, len(named))
    together = failures.partition == "split" or failures.target.startswith("zone:")
    plan["cuts_inside"], plan["cuts_one_way"] = not together, failures.partition == "one-way"
    plan["named_peer"] = next(iter(cluster.named(failures.peer)), state.NONE)
    plan["link_delay"] = failures.link_delay_ms
    plan["window"], plan["lag"] = failures.window_ms, failures.lag_ms
    plan["mttf"], plan["down_for"] = failures.mttf_ms, failures.down_for_ms
    plan["hardware_down_for"] = failures.wait_ms("hardware")
