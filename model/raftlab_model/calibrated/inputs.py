"""Which parameters each prediction of the calibrated model reads, by their names in the file."""

from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_records.faults import fault_kind

_LONGEST_ELECTION = 20  # timeouts; a replica that is away for longer takes no part in it
_QUEUEING_LOAD = 0.5


def loses_majority(cluster: Cluster, failures: Failures) -> bool:
    """Whether the client may have to wait for a repair."""
    return (
        failures.schedule == "poisson"
        or cluster.replicas - max(failures.count, len(cluster.named(failures.target)))
        < cluster.majority
    )


def needs_election(cluster: Cluster, failures: Failures) -> bool:
    """Whether the failures may cost the cluster its leader."""
    spares_leader = failures.schedule == "trials" and failures.target == "follower"
    return not spares_leader or (
        loses_majority(cluster, failures) and cluster.raft_profile.check_quorum
    )


def may_queue(cluster: Cluster, write_ms: float) -> bool:
    """Whether writes would wait for each other, if their costs could not overlap."""
    gap_ms = cluster.write_gap_ms or (cluster.quorum_round_trips.min() + write_ms) / cluster.clients
    return cluster.clients > 1 and write_ms > _QUEUEING_LOAD * gap_ms


def response_inputs(cluster: Cluster, failures: Failures | None, write_ms: float = 0.0) -> set[str]:
    """The components behind the response time under `failures`, or of a steady write if None.

    `write_ms` is the mean write cost, which tells whether writes come often enough to queue.
    """
    names = {"write_cost"}
    if cluster.times_reads:
        names.add(cluster.read_cost)
    if may_queue(cluster, write_ms):
        names |= {"service_time", "core_wait"}
        # Without a pace, the request of a burst is the only one under way.
        if cluster.write_gap_ms or not (failures and failures.schedule == "burst"):
            names.add("batch_cost")
    if cluster.entry != "leader":
        names.add("forward_cost")
    restarting = failures.kinds if failures and failures.definition.restarts else ()
    if cluster.replicas != 3 or restarting:
        names.add("follower_cost")
    if cluster.replicas != 3 and cluster.shared_cores:
        names.add("follower_cpu")
    if failures is None:
        return names
    elects, stalls = needs_election(cluster, failures), loses_majority(cluster, failures)
    if elects:
        names |= {"request_cost", "vote_cost"}
        if failures.definition.stops_cleanly and cluster.raft_profile.hands_over_on_stop:
            names.add("hand_over_cost")
    if elects or stalls or cluster.entry != "leader":
        names.add("search_cost")
    for kind in restarting:
        back_soon = failures.wait_ms(kind) < _LONGEST_ELECTION * cluster.election_ms[1]
        if stalls or (elects and (cluster.watches(kind) or back_soon)):
            names |= _repair_inputs(cluster, kind)
    return names


def availability_inputs(cluster: Cluster, occurring: set[str], write_ms: float) -> set[str]:
    """The components and [paper] entries behind the long-run unavailability.

    `occurring` are the kinds of failure whose rate is above zero, and `write_ms` is as above.
    """
    names = {"data_plane_mttf", *(f"{kind}_mttf" for kind in cluster.crash_kinds)}
    for kind in occurring:
        names |= response_inputs(cluster, Failures(kind=kind), write_ms)
        names |= _repair_inputs(cluster, kind)
        if not cluster.watches(kind):
            names.add(f"{kind}_repair")
    return names


def _repair_inputs(cluster: Cluster, kind: str) -> set[str]:
    names = {fault_kind(kind).restart_cost, "rejoin_cost"}
    if cluster.watches(kind):
        names.add(f"{kind}_detect")
    if cluster.log_entries:
        names.add("replay_cost")
    return names
