"""When the model gives no number, and which measurement would."""

import math
from dataclasses import dataclass

import numpy as np

from raftlab_fitting.forecast.question import Question
from raftlab_fitting.parameter_file.provenance import Scope
from raftlab_model.calibrated import inputs, predictions
from raftlab_model.calibrated.components import median_of
from raftlab_model.calibrated.long_run import quorums
from raftlab_model.calibrated.scaling import size_factor
from raftlab_records.durations import format_duration
from raftlab_records.systems.description import profile_of

NARROW_TIMERS = "the timeout varies by less than a link's delay, where real elections took longer"
USE_THE_SIMULATOR = "`raftlab predict --model simulated` covers more."

_RUN_IT = "Measure it with `raftlab run`."
_CALIBRATE = "Run an experiment with {}, and give that run as --params."
_SIMILAR_BYTES = 1024  # or a tenth of the size, if that is more
_SIMILAR_LOAD = (0.5, 1.1)  # times a calibration's. Waits grow quickly above the one measured
_SHORTEST_LATE_STALL_MS = 128.0  # the edge of etcd's histogram that is nearest to a late write


@dataclass(frozen=True)
class Limit:
    """Why there is no number. `fails` names what the cluster is sure to miss, if that is why."""

    reason: str
    to_settle: str = ""
    fails: str = ""


def limit_of(question: Question) -> Limit | None:
    """What keeps the model from predicting the scenario's waits."""
    return beyond_the_model(question) or _unable(question)


def beyond_the_model(question: Question) -> Limit | None:
    """The model does not cover the question, or is known to get it wrong."""
    cluster, failures = question.cluster, question.failures
    if limit := beyond_both_models(question):
        return limit
    if question.components is None:
        return Limit(f"the parameters were not calibrated on {cluster.raft}")
    if cluster.times_reads and cluster.read_cost not in question.costs:
        reads = _CALIBRATE.format(f"{cluster.read} reads or workload.sweep = true")
        return Limit(f"the calibration had no {cluster.read} reads that the model covers", reads)
    if cluster.reads_hang_on_turns:
        turns = "its reads wait for writes, so they depend on how sequential clients take turns"
        return Limit(turns, "Give the workload a rate.")
    if failures and (reason := predictions.why_unsupported(cluster, failures)):
        return Limit(reason, _RUN_IT)
    return _outside(question.scope, question) if question.scope else None


def beyond_both_models(question: Question) -> Limit | None:
    cluster, failures = question.cluster, question.failures
    if cluster.loss:
        return Limit("neither model loses packets", _RUN_IT)
    if (sizes := cluster.system.sizes) and cluster.replicas not in sizes:
        return Limit(f"{cluster.raft} does not run with {cluster.replicas} replicas")
    if cluster.reorders and cluster.jitter_ms:
        return Limit("neither model reorders packets", _RUN_IT)
    if failures and failures.schedule == "poisson" and not cluster.retry:
        return Limit("both models count the waits of a client that retries", _RUN_IT)
    return None


def analytic_refuted(question: Question) -> Limit | None:
    if question.scope and (refuted := question.scope.record.analytic_refuted):
        return Limit(
            "the analytic model disagrees with the outages of its own calibration",
            f"{refuted[0]} Ask the simulator with `raftlab predict --model simulated`.",
        )
    return None


def _outside(scope: Scope, question: Question) -> Limit | None:
    cluster = question.cluster
    if refuted := scope.record.refuted:
        return Limit(
            "the model disagrees with the outages of its own calibration",
            f"{refuted[0]} Measure the cluster that you have in mind with `raftlab run`.",
        )
    if scope.had_loss:
        return Limit("the costs were measured under packet loss", _CALIBRATE.format("no loss"))
    asked, costs = cluster.value_bytes, question.costs
    queues = "write_cost" in costs and _may_queue(question)
    fitted = scope.value_bytes
    if fitted and "byte_cost" in costs:  # which was measured on lone writes, up to the largest
        fitted = fitted[:1] if queues or cluster.times_reads else (min(asked, max(fitted)),)
    if any(abs(size - asked) > max(_SIMILAR_BYTES, asked / 10) for size in fitted):
        sizes = " and ".join(f"{size:,}" for size in fitted)
        return Limit(
            f"the costs were measured with values of {sizes} bytes, not {asked:,}",
            _CALIBRATE.format(f"only value_bytes = {asked}"),
        )
    if queues and cluster.reads:
        return Limit("its reads and writes would queue, and the model queues only writes", _RUN_IT)
    if queues and not _has_load(scope, question):
        load = f"{cluster.clients} clients writing back to back"
        if cluster.write_gap_ms:
            load = f"{1000 / cluster.write_gap_ms:,.4g} writes a second"
        return Limit(
            f"writes queue at {load}, and the calibration had no such load on such machines",
            _CALIBRATE.format(f"{load} and 30 failures of the leader"),
        )
    if cluster.raft_profile.timeout_law and {*scope.timeouts_ms} != {cluster.election_ms[0]}:
        return Limit(
            "its timer fits no known rule, and its law was measured at another timeout",
            _CALIBRATE.format("only these timers, and 30 failures of the leader"),
        )
    low, high = cluster.silence_ms
    if high - low + cluster.tick_ms < cluster.quorum_round_trips.min() / 2:
        return (
            Limit(NARROW_TIMERS, _RUN_IT) if quorums.can_answer(cluster, question.costs) else None
        )
    return None


def _may_queue(question: Question) -> bool:
    """Whether operations come often enough to wait for each other, reads included."""
    cluster, costs = question.cluster, question.costs
    read_ms = median_of(costs, cluster.read_cost) * cluster.reads / (1 - cluster.reads)
    return inputs.may_queue(cluster, costs["write_cost"].mean + read_ms)


def _has_load(scope: Scope, question: Question) -> bool:
    """A run that saturated the cluster shows its limit, but not its waits at a set rate."""
    cluster, (least, most) = question.cluster, _SIMILAR_LOAD
    if cluster.write_gap_ms:
        factors = [gap_ms / cluster.write_gap_ms for gap_ms in scope.write_gaps_ms]
    else:
        factors = [cluster.clients / count for count in scope.clients if 0 in scope.write_gaps_ms]
    if "batch_cost" in question.costs:  # from several loads, which span the lighter ones too
        if cluster.shared_cores not in scope.shared_cores:  # it is the cores that writes wait for
            return False
        # A larger cluster is as busy at a lower rate.
        larger = max(1.0, size_factor(cluster, question.costs) / scope.size_factor)
        return any(0 < factor * larger <= most for factor in factors)
    return any(least <= factor <= most for factor in factors)


def _unable(question: Question) -> Limit | None:
    cluster, costs = question.cluster, question.costs
    if question.scope and not quorums.can_answer(cluster, costs):
        trip = format_duration(float(cluster.quorum_round_trips.min()), 3)
        reason = f"it never answers: a majority is {trip} away and back, too far for its timeouts"
        return Limit(reason, fails="time for a round trip")
    overloaded = quorums.overloaded_leaders(cluster, costs)
    if not (overloaded.any() if question.leader is None else overloaded[question.leader]):
        return None
    names = np.array(cluster.zones or [f"r{number + 1}" for number in range(cluster.replicas)])
    where = (
        "here" if overloaded.all() else f"while {' or '.join(sorted({*names[overloaded]}))} leads"
    )
    operations = "reads" if cluster.times_reads else "writes"
    reason = (
        f"it is overloaded: {cluster.clients} client{'s' * (cluster.clients > 1)} cannot hold "
        f"{1000 / cluster.timed_gap_ms:,.4g} {operations} a second {where}"
    )
    return Limit(reason, fails="rate of writes")


def shortest_safe_timeout_ms(question: Question) -> float:
    """The election timeout below which a slow vote or a late heartbeat starts an election."""
    cluster = question.cluster
    ballot_ms = cluster.round_trips.max() + 2 * cluster.jitter_ms
    ballot_ms += quorums.ballot_cost_ms(cluster, question.costs)
    tick_ms = cluster.raft_profile.counts_ticks * cluster.tick_ms
    return math.ceil(max(2 * ballot_ms, _late_heartbeat_ms(question)) + tick_ms)


def _late_heartbeat_ms(question: Question) -> float:
    cluster, write = question.cluster, question.costs.get("write_cost")
    slow_write_ms = float(write.quantile(np.array(0.999))) if write else 0.0
    sync_ms = quorums.sync_ms(cluster, question.costs)
    return cluster.heartbeat_period_ms + 2 * cluster.jitter_ms + sync_ms + slow_write_ms


def unknown_elections(question: Question) -> Limit | None:
    """What could cause elections in service that the model would not count."""
    cluster = question.cluster
    if cluster.election_ms[0] < _late_heartbeat_ms(question):
        return Limit("a heartbeat that waits for a slow write outlasts the timeout", _RUN_IT)
    if cluster.raft_profile.detector_ms < profile_of(cluster.raft).detector_ms:
        return Limit(
            "with a failure detector quicker than the stock one, a pause can end every member",
            "Use the stock detector.",
        )
    if question.scope and question.scope.unexplained_elections:
        return Limit(
            "the observed cluster changed its leader more often than its stalls explain",
            "Watch it with `raftlab observe URL`, which tells the cause of each change, and add "
            "its pauses with `raftlab fit LOG --out FILE`.",
        )
    return unseen_stalls(question, cluster.election_ms[0] - cluster.heartbeat_ms)


def unknown_downtime(question: Question) -> Limit | None:
    """What else could cause downtime that the model would not count."""
    if question.scope and question.scope.fail_together:
        return Limit("the incident log refutes the model", "Go by the log's own downtime.")
    return unseen_stalls(question)


def unseen_stalls(question: Question, matter_from_ms: float = 0.0) -> Limit | None:
    """If the source could not see all stalls from this length, or from that of a late write."""
    syncs = question.cluster.raft_profile.syncs
    records = [s for own in question.service.stalls for s in own if syncs or s.cause != "disk"]
    blindest = max(records, key=lambda each: each.shortest_ms, default=None)
    if not blindest or blindest.shortest_ms <= max(matter_from_ms, _SHORTEST_LATE_STALL_MS):
        return None
    by_metrics = question.cluster.system.observable and blindest.cause == "disk"
    return Limit(
        f"stalls under {format_duration(blindest.shortest_ms, 3)} could not be seen",
        "Watch the disks with `raftlab observe`, which sees shorter ones."
        if by_metrics
        else "Fit a log that has the shorter ones too, or state them as Poisson faults.",
    )
