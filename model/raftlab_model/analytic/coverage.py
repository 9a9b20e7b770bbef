"""What the analytic model does not cover. The simulator covers all of this."""

import numpy as np

from raftlab_model.analytic.points import MOST_REPLICAS
from raftlab_model.calibrated import inputs, predictions
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Component, Components
from raftlab_model.calibrated.long_run.quorums import ballot_cost_ms
from raftlab_model.calibrated.world import usual_write_ms

_MOST_IN_STORE_COMMITS = 0.06  # of the time; beyond it, writes fall into step with those commits


def why_not_covered(
    cluster: Cluster, components: Components, failures: Failures | None
) -> str | None:
    """For steady writes if `failures` is None."""
    reason = _of_the_cluster(cluster, components)
    if failures and not reason:
        reason = predictions.why_unsupported(cluster, failures) or _of_failures(cluster, failures)
    others = (why_not_covered(each, components, failures) for each in cluster.alternatives)
    return reason or next(filter(None, others), None)


def _of_the_cluster(cluster: Cluster, components: Components) -> str | None:
    profile, write_ms = cluster.raft_profile, usual_write_ms(cluster, components).max()
    sync_ms = profile.syncs * (cluster.disk_sync_ms + components.get("sync_time", Component()).mean)
    if cluster.times_reads:
        return "the analytic model has no reads"
    if cluster.replicas > MOST_REPLICAS:
        return f"the analytic model has at most {MOST_REPLICAS} replicas"
    if cluster.clients > 1 or cluster.poisson_writes or 0 < cluster.write_gap_ms < 2 * write_ms:
        return "the analytic model has no queue, so it takes one client whose writes never overlap"
    if profile.store_commit_ms and 2 * sync_ms > _MOST_IN_STORE_COMMITS * profile.store_commit_ms:
        return "on a disk this slow, the store's commits hold up writes in a way that it leaves out"
    ballot_ms = cluster.round_trips.max() + ballot_cost_ms(cluster, components)
    shortest_ms = cluster.silence_ms[0] / profile.candidate_divisor
    if ballot_ms + 2 * cluster.jitter_ms + profile.counts_ticks * cluster.tick_ms > shortest_ms:
        return "the analytic model needs every ballot to end before a timer can run out again"
    if 2 * write_ms > cluster.client_timeout_ms:
        return "the analytic model needs a usual write to end well within the client's timeout"
    return None


def _of_failures(cluster: Cluster, failures: Failures) -> str | None:
    profile, timeout_ms = cluster.raft_profile, cluster.election_ms[0]
    if failures.schedule == "poisson":
        return "the analytic model takes one failure or burst at a time, and not Poisson failures"
    if not failures.definition.restarts:
        return "the analytic model knows crashes, but no pauses, partitions or stalls"
    if failures.definition.is_maintenance or failures.schedule == "rolling":
        return "the analytic model knows crashes, but no maintenance"
    if cluster.reads:
        return "under failures, the analytic model needs a client that only writes"
    if cluster.entry != "leader":
        return "under failures, the analytic model needs a client that writes to the leader"
    if cluster.write_gap_ms > timeout_ms / 2:
        return "the analytic model needs a write to come before the election does"
    if failures.schedule == "burst":
        if cluster.write_gap_ms or not cluster.retry:
            return "in a burst, the analytic model has only one request, which is retried"
        if failures.window_ms + failures.lag_ms > timeout_ms / 2:
            return "the analytic model needs a burst to be over before the election begins"
    if inputs.loses_majority(cluster, failures):
        if profile.announces_itself and not profile.pre_vote:
            return (
                "without pre-vote, members that return to a lost majority depose each other and "
                "lose their announcements, which the analytic model leaves out"
            )
        if not all(np.isfinite(failures.wait_ms(kind)) for kind in failures.kinds):
            return "the majority never returns"
    return None
