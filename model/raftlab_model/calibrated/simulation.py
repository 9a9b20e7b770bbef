"""Runs the compiled simulator, and returns what its trials gave."""

import inspect
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from raftlab_model.calibrated import simulator
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Components
from raftlab_model.calibrated.simulator import loop, settings, state
from raftlab_model.calibrated.world import new_world, usual_write_ms
from raftlab_model.san.arrays import Floats
from raftlab_model.solvers.native import compiled
from raftlab_records.errors import InputError, RaftlabError

Trials: TypeAlias = NDArray[Any]
"""Records with the fields of `state.Trial`. A time that did not end is infinite."""

NO_BUDGET = 2**62
_ELECTIONS_FOR_SHARES = 4000
_LONGEST_ELECTION = 100  # timeouts
_FULL = {
    state.EVENTS_FULL: f"more than {state.MAX_EVENTS:,} messages would be under way at once",
    state.REIGNS_FULL: f"one run would have more than {state.MAX_REIGNS:,} leaders",
    state.TRACE_FULL: f"the trace would have more than {state.MAX_EVENTS:,} rows",
}
_BROKEN_RULES = {
    "two_leaders": "elected two leaders in one term",
    "lost_write": "lost an acknowledged write",
}
_MODULES = [module for _, module in inspect.getmembers(simulator, inspect.ismodule)]


def run(worlds: NDArray[Any], trials: Trials, event_budget: int = NO_BUDGET) -> Trials:
    """Fill in `trials`. Returns them, or those of the runs that began within `event_budget`."""
    w, output = worlds[0], worlds[0]["output"]
    w["method"]["event_budget"] = event_budget
    kernel = compiled(loop.simulate, *_MODULES)
    for start in range(0, len(trials), state.MAX_TRIALS):
        part = trials[start : start + state.MAX_TRIALS]
        if output["trials_done"] == start:
            output["trials"][: len(part)] = part
            kernel(w=worlds, count=len(part))
            part[:] = output["trials"][: len(part)]
    if output["full"]:
        raise InputError(f"The calibrated model cannot do this: {_FULL[output['full']]}.")
    done = trials[: output["trials_done"]]
    loses_writes = w["plan"]["power_cuts"] and not w["profile"]["syncs"]
    broken = [what for rule, what in _BROKEN_RULES.items() if done[rule].any()]
    if broken and not (loses_writes or w["method"]["short_logs"]):
        raise RaftlabError(f"The simulation {' and '.join(broken)}. This is a bug in raftlab.")
    return done


def new_trials(count: int, in_a_run: int, leader_shares: Floats, seed: int) -> Trials:
    """Trials in runs of `in_a_run`. Each run's first leader is drawn by `leader_shares`."""
    trials = np.zeros(count, state.Trial.dtype)
    starts = trials[:: max(1, in_a_run)]
    starts["starts_run"] = True
    rng = np.random.default_rng(seed)
    starts["leader"] = rng.choice(len(leader_shares), len(starts), p=leader_shares)
    return trials


def simulate_failures(
    cluster: Cluster,
    components: Components,
    failures: Failures,
    count: int,
    *,
    until: int,
    horizon_ms: float,
    leader_shares: Floats,
    seed: int,
    event_budget: int = NO_BUDGET,
    **method: float,
) -> Trials:
    """`count` trials, each until ELECTED, SERVED or SETTLED. `method` are fields of `Method`."""
    worlds = new_world(cluster, components, failures, seed)
    for name, value in (method | {"until": until, "horizon": horizon_ms}).items():
        worlds["method"][name] = value
    return run(worlds, new_trials(count, failures.repeat, leader_shares, seed), event_budget)


def simulate_stalls(
    cluster: Cluster, components: Components, trials: Trials, horizon_ms: float, seed: int
) -> Trials:
    """Fill in `trials`, each of which gives the victim, the kind and the length of its fault."""
    worlds = new_world(cluster, components, Failures(), seed)
    worlds["plan"]["schedule"] = settings.SCRIPTED
    worlds["method"][["until", "horizon"]] = settings.SETTLED, horizon_ms
    return run(worlds, trials)


def simulate_writes(
    cluster: Cluster, components: Components, leader: int, count: int, seed: int
) -> Floats:
    """The latencies of `count` writes or reads, with no failure, in the order of the answers."""
    usual_ms = usual_write_ms(cluster, components)[leader]
    # Writes that are further apart than this do not interact, so the time between is left out.
    apart_ms = 20 * usual_ms + 10 * max(cluster.heartbeat_ms, cluster.raft_profile.store_commit_ms)
    each_ms = max(min(cluster.timed_gap_ms, apart_ms), usual_ms)
    if cluster.reads and not cluster.write_gap_ms:
        each_ms /= cluster.reads if cluster.times_reads else 1 - cluster.reads
    # Timers that are too short for the links may never let a write through.
    spare_ms = _LONGEST_ELECTION * cluster.election_ms[1]
    latencies = np.full(count, np.inf)
    for start in range(0, count, state.MAX_LATENCIES):
        part = latencies[start : start + state.MAX_LATENCIES]
        worlds = new_world(cluster, components, None, seed + start)
        worlds["workload"]["longest_gap"] = apart_ms
        worlds["method"]["latencies_wanted"] = len(part)
        worlds["method"]["horizon"] = 10 * len(part) * each_ms + spare_ms
        run(worlds, new_trials(1, 1, only(leader, cluster), seed))
        done = worlds[0]["output"]["latencies_done"]
        part[:done] = worlds[0]["output"]["latencies"][:done]
    return latencies


def only(leader: int, cluster: Cluster) -> Floats:
    """The leader shares of a cluster that `leader` leads."""
    return np.asarray(np.eye(cluster.replicas)[leader])


def leader_shares(cluster: Cluster, components: Components, seed: int = 0) -> Floats:
    """How often each replica leads, if every leader fails sooner or later."""
    equal = np.full(cluster.replicas, 1 / cluster.replicas)
    if not np.ptp(cluster.links):
        return equal
    horizon_ms = _LONGEST_ELECTION * cluster.election_ms[1] + cluster.raft_profile.detector_ms
    failures = Failures(kind="hardware", down_for_ms=2 * horizon_ms)
    worlds = new_world(cluster, components, failures, seed)
    worlds["method"][["until", "horizon"]] = settings.ELECTED, horizon_ms
    worlds["workload"][["clients", "writers", "timed"]] = 1, 1, 0  # more would only slow it
    trials = run(worlds, new_trials(_ELECTIONS_FOR_SHARES, _ELECTIONS_FOR_SHARES, equal, seed))
    return np.bincount(trials["leader"], minlength=cluster.replicas) / len(trials)
