"""Response times, outages and elections, with the uncertainty of the components behind them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Components, resampled
from raftlab_model.calibrated.samples import PredictedTrials, Prediction, method_of
from raftlab_model.calibrated.simulation import (
    NO_BUDGET,
    Trials,
    leader_shares,
    only,
    simulate_failures,
    simulate_writes,
)
from raftlab_model.calibrated.simulator.network import CONNECT_HOPS
from raftlab_model.calibrated.simulator.settings import ELECTED, SERVED, SETTLED
from raftlab_model.calibrated.world import rejoin_ms, restart_ms, usual_write_ms
from raftlab_model.san.arrays import Floats
from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError
from raftlab_records.faults import FAULT_KINDS, fault_kind

_SMALLER = 2  # a bootstrap draw gets this many times fewer replications
_LARGEST_DRAW = 50_000
_WRITES_FOR_RATE = 20_000
_FAILURES_A_REPLICATION = (20, 200)  # the fewest and the most
_DOWNTIME_BUDGET = 10_000_000  # events
_RECOVERIES_A_PART = 200  # so that a part's healthy start does not matter
_FEWEST_RUNS = 5
_RUNS_FOR_A_RANGE = 40  # fewer runs do not span a 95% range


def why_unsupported(cluster: Cluster, failures: Failures) -> str | None:
    """Why the model does not cover these failures, if it does not."""
    profile, trials = cluster.raft_profile, failures.schedule == "trials"
    named, kind = cluster.named(failures.target), failures.definition
    if failures.kind not in FAULT_KINDS:
        return f"'{failures.kind}' is no kind of failure"
    if kind.replaces:
        return "the replacement of a member is only measured"
    if kind.stops_cleanly and profile.hands_over and not profile.hands_over_on_stop:
        return f"what {cluster.raft} does when its process is asked to end is not known"
    if kind.one_link and (not failures.in_trials or max(failures.count, len(named)) > 1):
        return "one link breaks at a time"
    if cluster.times_reads and not failures.in_trials:
        return "reads are predicted only for trials"
    if kind.needs_bundle and not cluster.bundle_can_fail:
        return f"{cluster.raft} has no bundle that could fail"
    if kind.holds_syncs and not profile.syncs:
        return f"{cluster.raft} never syncs, so its disk cannot hold it up"
    if not 1 <= failures.count <= cluster.replicas:
        return f"1 to {cluster.replicas} replicas can fail, not {failures.count}"
    if trials and not named and failures.target not in ("leader", "follower", "random"):
        return f"the cluster has no '{failures.target}'"
    if cluster.retry_pauses_ms:
        is_silent = any(each.ends_host for each in kind.members)
        keeps_majority = trials and 2 * max(failures.count, len(named)) < cluster.replicas
        if is_silent or not (kind.restarts and keeps_majority):
            return (
                f"the client of {cluster.raft} would wait for its own timeouts, which are unknown"
            )
        served_ms = cluster.silence_ms[1] + max(cluster.retry_pauses_ms) / 2
        if any(cluster.watches(k) or failures.wait_ms(k) < served_ms for k in failures.kinds):
            return (
                f"how the client of {cluster.raft} treats a member that is starting is unknown, "
                "so the model needs the watchdog off and a down_for of at least "
                f"{format_duration(served_ms, 2)}"
            )
    if math.isfinite(profile.downs_minority_after_ms):
        if kind.cuts_off and failures.down_for_ms >= profile.downs_minority_after_ms:
            return f"{cluster.raft} ends a member that is cut off for so long"
        if kind.restarts and cluster.replicas - max(failures.count, len(named)) < cluster.majority:
            return f"members of {cluster.raft} that lose their majority end themselves too"
    return None


def predict_write(
    cluster: Cluster,
    components: Components,
    *,
    leader: int | None = None,
    replications: int = 20_000,
    draws: int = 0,
    seed: int = 0,
) -> Prediction:
    """Predict the latency of a write with no failure, in milliseconds.

    `components` are the measured costs, as in `Calibrated.components`. `leader` is the index of the
    leading replica; by default each leads as often as it would win. `replications` writes are
    simulated. `draws` bootstrap resamples of the components give the prediction its bands. The same
    `seed` gives the same result.
    """
    leader = 0 if leader is None and cluster.is_uniform else leader
    leaders = _first_leaders(cluster, components, leader, seed)
    routes = [(i, entered) for i in range(cluster.replicas) for entered in _entries(cluster, i)]
    shares = np.cumsum([leaders[i] for i, _ in routes]) * cluster.replicas / len(routes)

    def run(costs: Components, count: int, rules: Cluster = cluster) -> Floats:
        counts = np.diff(np.round(shares * count).astype(int), prepend=0)
        each = (
            simulate_writes(replace(rules, entry=entered.entry), costs, i, n, seed)
            for (i, entered), n in zip(routes, counts, strict=True)
            if n
        )
        return np.sort(np.concatenate(list(each)))

    method = f"message-level simulation, {replications:,} writes"
    fewer = max(1, replications // _SMALLER)
    others = [run(costs, fewer) for costs in _redrawn(components, draws, seed)]
    alternatives = [run(components, fewer, each) for each in cluster.alternatives if draws]
    return Prediction(run(components, replications), others, method, alternatives=alternatives)


def _entries(cluster: Cluster, leader: int) -> list[Cluster]:
    """A client of a follower stays with the one that it picked, which may be any of them."""
    if cluster.entry != "follower" or cluster.is_uniform:
        return [cluster]
    return [replace(cluster, entry=f"r{i + 1}") for i in range(cluster.replicas) if i != leader]


def predict_failure(
    cluster: Cluster,
    components: Components,
    failures: Failures,
    *,
    horizon_ms: float = 30_000.0,
    replications: int = 8000,
    draws: int = 0,
    seed: int = 0,
    leader: int | None = None,
) -> Prediction:
    """Predict the client's outage (trials) or a request's response time (burst), in milliseconds.

    `components` are the measured costs, as in `Calibrated.components`. Each of `replications` runs
    until the client is served, and counts as infinite after `horizon_ms`. `draws` bootstrap
    resamples of the components give the prediction its bands. `leader` is the index of the replica
    that leads before the first trial. The same `seed` gives the same result. Raises InputError for
    Poisson failures, and for others that the model does not cover.
    """
    return predict_trials(
        cluster,
        components,
        failures,
        horizon_ms=horizon_ms,
        replications=replications,
        draws=draws,
        seed=seed,
        leader=leader,
        settle=False,
    ).outage


def predict_trials(
    cluster: Cluster,
    components: Components,
    failures: Failures,
    *,
    horizon_ms: float = 30_000.0,
    replications: int = 8000,
    draws: int = 0,
    seed: int = 0,
    leader: int | None = None,
    settle: bool = True,
    event_budget: int = NO_BUDGET,
) -> PredictedTrials:
    """As `predict_failure`, but with all that the trials gave.

    `settle` follows each trial through the repair and whatever that sets off, which the worst write
    and the count of elections need. It takes many more events. No further run of `failures.repeat`
    trials starts after `event_budget` of them, and the bootstrap draws share as many again.
    """
    if failures.schedule == "poisson":
        raise InputError("Poisson failures give an unavailability, not a response time.")
    runs_its_course = settle or _carries_over(cluster, failures)
    runs_its_course |= failures.schedule == "rolling"
    until = SETTLED if failures.in_trials and runs_its_course else SERVED

    def simulate(failures: Failures, until: int, fewest: int = 1) -> PredictedTrials:
        run = _runner(cluster, components, failures, until, horizon_ms, leader, seed)
        run = partial(run, follows_repairs=True)
        trials = run(components, count=max(replications, fewest), event_budget=event_budget)
        count = max(min(len(trials) // _SMALLER, _LARGEST_DRAW), fewest)
        redrawn = _redrawn(components, draws, seed)
        others = [run(costs, count=count, event_budget=event_budget // draws) for costs in redrawn]
        alternatives = [
            _runner(each, components, failures, until, horizon_ms, leader, seed)(
                components, count=count, event_budget=event_budget // draws, follows_repairs=True
            )
            for each in cluster.alternatives
            if draws and not why_unsupported(each, failures)
        ]
        return PredictedTrials(trials, others, failures.repeat, alternatives=alternatives)

    found = simulate(failures, until, fewest=failures.repeat if settle else 1)
    # A named victim leads only in the first trial of a run, so elections are timed in runs of one.
    # Those end at the first answer, which is too early for a stalled disk: it may depose later.
    if cluster.named(failures.target) and not failures.definition.deposes_late:
        return replace(found, failovers=partial(simulate, replace(failures, repeat=1), SERVED))
    return found


def holds_rate(cluster: Cluster, components: Components, leader: int = 0) -> bool:
    """Whether a paced workload's latencies stay level, rather than grow with its backlog."""
    if not cluster.write_gap_ms:
        return True
    early, late = np.split(simulate_writes(cluster, components, leader, _WRITES_FOR_RATE, 0), 2)
    usual_ms = usual_write_ms(cluster, components)[leader]
    return bool(np.isfinite(late).all() and np.median(late) < 2 * (np.median(early) + usual_ms))


def predict_election(
    cluster: Cluster,
    components: Components,
    *,
    short_logs: int = 0,
    horizon_ms: float = 30_000.0,
    replications: int = 8000,
    seed: int = 0,
) -> Prediction:
    """From the crash of a leader that stays down until the next has its votes.

    Each winner is the next trial's victim. `short_logs` followers lack the last entry.
    """
    failures = Failures(kind="hardware", down_for_ms=2 * horizon_ms, repeat=replications)
    run = _runner(cluster, components, failures, ELECTED, horizon_ms, 0, seed)
    times = run(components, count=replications, short_logs=short_logs)["election"]
    return Prediction(np.sort(times), [], method_of(replications))


def predict_downtime(
    cluster: Cluster,
    components: Components,
    failures: Failures,
    duration_ms: float,
    *,
    replications: int = 300,
    draws: int = 0,
    seed: int = 0,
) -> tuple[float, list[float], str]:
    """The share of an accelerated run that the client spends in outages, its draws, the method."""
    _check(cluster, failures)
    # Long enough for the healthy start not to matter; a longer run adds nothing.
    repair = np.mean([mean_repair_ms(cluster, components, failures, k) for k in failures.kinds])
    shortest, longest = (n * failures.mttf_ms / cluster.replicas for n in _FAILURES_A_REPLICATION)
    horizon = min(duration_ms, longest, max(shortest, 40 * float(repair)))
    run = _runner(cluster, components, replace(failures, repeat=1), SETTLED, horizon, None, seed)
    runs = run(components, count=replications, event_budget=_DOWNTIME_BUDGET)
    count = max(1, len(runs) // _SMALLER)
    others = [run(costs, count=count) for costs in _redrawn(components, draws, seed)]
    for each in cluster.alternatives if draws else ():
        own = _runner(each, components, replace(failures, repeat=1), SETTLED, horizon, None, seed)
        others.append(own(components, count=count))
    share, *shares = (float(each["downtime"].mean() / horizon) for each in (runs, *others))
    return share, shares, method_of(len(runs))


def predict_poisson_elections(
    cluster: Cluster,
    components: Components,
    failures: Failures,
    duration_ms: float,
    *,
    replications: int = 300,
    seed: int = 0,
) -> Floats:
    """A sample of the number of elections in a run of Poisson failures.

    A long run is the sum of parts that do not depend on each other. If few runs or only such parts
    were simulated, the sample is Student's prediction from those, which includes their own error.
    """
    from scipy.special import stdtrit

    _check(cluster, failures)
    recovery_ms = max(mean_repair_ms(cluster, components, failures, k) for k in failures.kinds)
    recovery_ms += cluster.election_ms[1] + cluster.raft_profile.detector_ms
    shortest_ms = max(
        _RECOVERIES_A_PART * recovery_ms,
        _FAILURES_A_REPLICATION[0] * failures.mttf_ms / cluster.replicas,
    )
    parts = 1 if _carries_over(cluster, failures) else max(1, int(duration_ms / shortest_ms))
    once = replace(failures, repeat=1)
    run = _runner(cluster, components, once, SETTLED, duration_ms / parts, None, seed)
    runs = run(components, count=replications, event_budget=3 * _DOWNTIME_BUDGET)
    if len(runs) < _FEWEST_RUNS:
        runs = run(components, count=_FEWEST_RUNS)
    counts = np.asarray(runs["elections"], float)
    if parts == 1 and len(counts) >= _RUNS_FOR_A_RANGE:
        return counts
    spread = counts.std(ddof=1) * math.sqrt(parts + parts**2 / len(counts))
    deviations = stdtrit(len(counts) - 1, (np.arange(replications) + 0.5) / replications)
    return np.asarray(np.round(parts * counts.mean() + spread * deviations).clip(0))


def mean_repair_ms(
    cluster: Cluster, components: Components, failures: Failures, kind: str
) -> float:
    """The mean time from a failure of `kind` until the replica can vote again."""
    wait = failures.wait_ms(kind)
    if not fault_kind(kind).restarts:
        return wait
    if cluster.watches(kind):
        detect = components.get(f"{kind}_detect")
        polling_ms = fault_kind(kind).keeps_process * cluster.poll_ms / 2
        wait = (detect.mean if detect else 0.0) + polling_ms
    quantiles = restart_ms(cluster, components, failures, kind)
    quantiles = quantiles + rejoin_ms(cluster, components, failures)
    mean = (quantiles[1:] + quantiles[:-1]).mean() / 2
    return float(wait + mean + CONNECT_HOPS * cluster.links.mean())


def _carries_over(cluster: Cluster, failures: Failures) -> bool:
    """Whether one fault affects the next: a stall that deposes no one redraws no timeout."""
    return cluster.raft_profile.keeps_timeout and not failures.definition.restarts


def _runner(
    cluster: Cluster,
    components: Components,
    failures: Failures,
    until: int,
    horizon_ms: float,
    leader: int | None,
    seed: int,
) -> Callable[..., Trials]:
    """`simulate_failures`, still to be given the costs and the count."""
    _check(cluster, failures)
    shares = _first_leaders(cluster, components, leader, seed)
    run = partial(simulate_failures, cluster, failures=failures, leader_shares=shares, seed=seed)
    return partial(run, until=until, horizon_ms=horizon_ms)


def _first_leaders(
    cluster: Cluster, components: Components, leader: int | None, seed: int
) -> Floats:
    if leader is not None and not 0 <= leader < cluster.replicas:
        raise InputError(f"The leader is an index from 0 to {cluster.replicas - 1}, not {leader}.")
    return leader_shares(cluster, components, seed) if leader is None else only(leader, cluster)


def _check(cluster: Cluster, failures: Failures) -> None:
    if reason := why_unsupported(cluster, failures):
        raise InputError(f"The calibrated model cannot do this: {reason}.")
    if failures.schedule == "poisson" and not 0 < failures.mttf_ms < math.inf:
        raise InputError("Poisson failures need a finite MTTF above zero.")


def _redrawn(components: Components, draws: int, seed: int) -> list[Components]:
    return [resampled(components, np.random.default_rng([seed, draw])) for draw in range(draws)]
