"""Estimates the processing time of writes and elections: what is left after links and disks."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from raftlab_fitting.runs.case_data import CaseData
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Component, Components, levels
from raftlab_model.calibrated.predictions import predict_write
from raftlab_model.calibrated.scaling import ballot_factor
from raftlab_model.calibrated.simulation import leader_shares, simulate_failures
from raftlab_model.calibrated.simulator.settings import SERVED
from raftlab_model.paper.parameters import PaperParameters
from raftlab_model.san.arrays import Floats
from raftlab_records.faults import RESTARTING, fault_kind
from raftlab_records.formats.parameters import Parameter, measured

TABLE_LEVELS = levels(41).clip(1e-4, 1 - 1e-4)
_PAPER = PaperParameters()
OF_THE_PAPER = {
    "write_cost": _PAPER.commit_time + _PAPER.application_time,
    "bundle_restart": _PAPER.watchdog_bundle_repair,
    "process_restart": _PAPER.watchdog_process_repair,
}
"""The costs that a fit assumes if no run shows them, with the note `FROM_THE_PAPER`."""
FROM_THE_PAPER = "the paper's, of OpenDaylight"

DRAWS = 4000
_TOKEN_READ_MS = 0.1
_QUICK, _READS_A_PART = 0.1, 30
_SEARCH_BUDGET = 1_000_000  # events
_MIN_WINDOW_WRITES = 5
_SETTLING_MS = 30.0
_WINDOW_MS = 100.0  # all replicas are up for at least this long before a trial


def median_error(values: Floats) -> float:
    """The standard error of a median, estimated from the interquartile range."""
    low, high = np.quantile(values, [0.25, 0.75])
    return float(0.929 * (high - low) / np.sqrt(len(values)))


def constant(value: float, error: float, n: int, note: str) -> Parameter:
    """A measured cost with its 95% interval, shifted up where it would go below zero.

    `error` is its standard error. One sample shows no spread, and so gives no interval.
    """
    value = max(float(value), 0.0)
    if n < 2:
        return measured(value, n, note=note)
    margin = float(special.stdtrit(n - 1, 0.975)) * error
    low = max(value - margin, 0.0)
    return measured(value, n, (low, low + 2 * margin), note=note)


def quantile_table(quantiles_ms: Floats, n: int, note: str) -> Parameter:
    """A measured distribution, from its quantiles at `TABLE_LEVELS`."""
    return measured(tuple(float(f"{ms:.5g}") for ms in quantiles_ms), n, note=note)


def write_costs(case: CaseData, forwarded: bool) -> Floats:
    """Latency, less links and added syncs, in ms, of each steady write that succeeded at once.

    `forwarded` selects the writes that entered at a follower; otherwise, those at the leader.
    """
    rows = case.steady[(case.steady["outcome"] == "ok") & (case.steady["attempts"] == 1)]
    if case.steady_leader:
        rows = rows[(rows["replica"] != case.steady_leader) == forwarded]
    elif case.cluster.entry != ("follower" if forwarded else "leader"):
        rows = rows[:0]
    if rows.empty:
        return np.empty(0)
    cluster = case.cluster
    if not cluster.named(cluster.entry):
        cluster = replace(cluster, entry="follower" if forwarded else "leader")
    if cluster.clients == 1:
        cluster = replace(cluster, write_gap_ms=0.0)
    links = predict_write(cluster, {}, leader=case.steady_leader_index, replications=DRAWS).samples
    links = links[np.isfinite(links)]
    if not len(links):
        return np.empty(0)
    # The time that a paced write waited in the client is not the cluster's.
    served = (rows["latency_ms"] - (rows["sent_ms"] - rows["due_ms"])).to_numpy(float)
    costs = served - links.mean()
    if costs.var() > 0:  # take out the part of the spread that jitter accounts for
        own = np.sqrt(max(0.0, 1 - links.var() / costs.var()))
        costs = np.median(costs) + own * (costs - np.median(costs))
    return np.asarray(np.maximum(costs, 0))


def read_costs(case: CaseData) -> Floats:
    """What steady reads took beyond the model's links and waits, in ms. It can be negative.

    If those vary, only the quickest reads show the cost, so each part of the run gives one sample.
    """
    rows = case.steady[(case.steady["outcome"] == "ok") & (case.steady["attempts"] == 1)]
    served = (rows["latency_ms"] - (rows["sent_ms"] - rows["due_ms"])).to_numpy(float)
    token = {case.cluster.read_cost: Component((_TOKEN_READ_MS,))}  # no read takes no time at all
    found = predict_write(case.cluster, token, leader=case.steady_leader_index, replications=DRAWS)
    quick_ms, slow_ms = found.quantile([_QUICK, 1 - _QUICK]) - _TOKEN_READ_MS
    if slow_ms - quick_ms < _TOKEN_READ_MS:
        return np.asarray(served - quick_ms)
    parts = np.array_split(served, max(1, len(served) // _READS_A_PART))
    return np.array(
        [np.quantile(p, _QUICK) - quick_ms for p in parts if len(p) and quick_ms < np.inf]
    )


def cost_by_size(sizes: Sequence[int], costs: Sequence[Floats]) -> Parameter:
    """The slope of the median cost over the cluster's size."""
    spread = np.array(sizes) - np.mean(sizes)
    weights = spread / (spread @ spread)
    slope = float(weights @ [np.median(each) for each in costs])
    error = float(np.linalg.norm(weights * [median_error(each) for each in costs]))
    return constant(slope, error, sum(map(len, costs)), "from clusters of different sizes")


def cost_of_one_follower(cases: Sequence[CaseData]) -> Parameter | None:
    """The drop in median write latency while a follower was down and not yet restarting."""
    gains = []
    for case in cases:
        trips = case.cluster.round_trips
        if case.cluster.jitter_ms or trips.max() > 1.01 * trips.min():
            continue  # losing a follower would change the quorum's round trip too
        rows = case.lone_repairs
        rows = rows[(rows["role"] == "follower") & rows["kind"].isin(RESTARTING)]
        writes = case.writes[case.writes["outcome"] == "ok"].sort_values("due_ms")
        due, latency = writes["due_ms"].to_numpy(), writes["latency_ms"].to_numpy()
        for at, quiet in rows[rows["repaired_by"] == "timer"][["at_ms", "detect_ms"]].to_numpy():
            ends = np.searchsorted(due, [at - _WINDOW_MS, at, at + _SETTLING_MS, at + quiet])
            before, during = latency[ends[0] : ends[1] - 1], latency[ends[2] : ends[3] - 1]
            if min(len(before), len(during)) >= _MIN_WINDOW_WRITES:
                gains.append(np.median(before) - np.median(during))
    if len(gains) < 3:
        return None
    note = "from writes made while a follower was down"
    return constant(float(np.median(gains)), median_error(np.array(gains)), len(gains), note)


def follower_cpu(cases: Sequence[CaseData]) -> Parameter | None:
    """The mean CPU time, in ms, that a follower spends on one steady write.

    Only one client writing back to back counts. With more, writes share their work; with pauses,
    the follower's idle work would be counted too.
    """
    times = np.array(
        [
            ms
            for case in cases
            if case.steady_entry == "leader"
            and case.cluster.clients == 1
            and not case.cluster.write_gap_ms
            for replica, ms in case.record.cpu_ms_per_write.items()
            if replica != case.steady_leader
        ]
    )
    if not len(times):
        return None
    error = times.std() / np.sqrt(max(len(times) - 1, 1))
    return constant(float(times.mean()), float(error), len(times), "of followers, a steady write")


def ballot_costs(case: CaseData, components: Components) -> tuple[Floats, Floats]:
    """The request cost and the vote cost, in ms, of each election won after the first fault.

    The request cost lasts until the first voter hears the candidate, and the vote cost from then
    until the candidate leads. Both exclude network delay and are scaled to three replicas.
    """
    roles = case.roles[case.roles["at_ms"] > case.repairs["at_ms"].min()]
    won = roles[roles["role"] == "leader"]
    winners = roles["term"].map(dict(zip(won["term"], won["replica"].astype(str), strict=True)))
    is_winner = roles["replica"].astype(str) == winners
    # A status may not tell a candidate from a follower, but the winner's new term shows it.
    candidacies = roles[is_winner & roles["role"].isin(["candidate", "follower"])]
    candidacies = candidacies.sort_values("at_ms").drop_duplicates("term")
    voters = roles[~is_winner & (roles["role"] == "follower")]
    heard = voters.groupby("term")["at_ms"].min().rename("heard_ms")
    ballots = won.merge(candidacies, on=["replica", "term"], suffixes=("", "_candidate")).join(
        heard, "term"
    )
    start, middle, end = ballots[["at_ms_candidate", "heard_ms", "at_ms"]].to_numpy(float).T
    pairs = zip(ballots["replica"], start, strict=True)
    nearest, quorum = np.array([_links_of_ballot(case, *pair) for pair in pairs]).reshape(-1, 2).T
    sync_ms = case.cluster.disk_sync_ms  # once at the candidate, and once at the voter
    whole = np.maximum(end - start - quorum - 2 * sync_ms, 0)
    request = np.clip(np.nan_to_num(middle - start - nearest - sync_ms), 0, whole)
    size = ballot_factor(case.cluster, components)
    return request / size, (whole - request) / size


def _links_of_ballot(case: CaseData, winner: str, at_ms: float) -> tuple[float, float]:
    """The delay to the nearest voter, and the round trip to a majority without the old leader."""
    cluster, own = case.cluster, case.index_of(winner) or 0
    voters = sorted(set(range(cluster.replicas)) - {own, case.index_of(case.leader_at(at_ms))})
    trips = np.sort((cluster.delays + cluster.delays.T)[own, voters])
    return float(cluster.delays[own, voters].min()), float(trips[cluster.majority - 2])


def search_cost(cases: Sequence[CaseData], components: Components) -> Parameter | None:
    """The client's cost of finding the new leader.

    It is the time from the election to the end of the outage, less what the model already allows
    for the client's polling and its write.
    """
    estimates = []
    for case in cases:
        rows = case.lone_repairs
        kinds = [kind for kind in RESTARTING if _sets_client_searching(case.cluster, kind)]
        rows = rows[rows["kind"].isin(kinds) & ~rows["censored"]]
        times = rows[["election_ms", "outage_ms"]].dropna().to_numpy(float).T
        gaps = _since_leader_was_there(case.cluster, *times)
        if len(gaps) and case.cluster.entry == "leader":
            estimates.append(
                gaps - np.median(gaps) + _solve_search_cost(case.cluster, components, gaps)
            )
    if not estimates:
        return None
    pooled = np.concatenate(estimates)
    note = "from the end of elections to the end of outages"
    return constant(float(np.median(pooled)), median_error(pooled), len(pooled), note)


def _since_leader_was_there(cluster: Cluster, elections: Floats, outages: Floats) -> Floats:
    """The end of each outage, from the election or else from the try of a client that backs off."""
    if not (pauses := cluster.retry_pauses_ms):
        return outages - elections
    tries = np.cumsum([0.0, *pauses, *[pauses[-1]] * int(outages.max(initial=0) / pauses[-1])])
    return np.asarray(outages - tries[tries.searchsorted(outages, "right") - 1])


def _sets_client_searching(cluster: Cluster, name: str) -> bool:
    """Whether the client notices at once that the leader is gone, and then awaits an election."""
    kind = fault_kind(name)
    may_wait = cluster.silent_hardware or bool(cluster.retry_pauses_ms)
    return not cluster.may_hand_over(kind) and not (kind.ends_host and may_wait)


def _solve_search_cost(cluster: Cluster, components: Components, gaps: Floats) -> float:
    """The search cost at which the model's median equals the median of `gaps`."""

    horizon_ms = 100 * cluster.election_ms[1] + cluster.raft_profile.detector_ms
    cluster, shares = replace(cluster, silent_hardware=False), leader_shares(cluster, components)
    failures = Failures(kind="hardware", down_for_ms=2 * horizon_ms)

    def residual(cost: float) -> float:
        trials = simulate_failures(
            cluster,
            {**components, "search_cost": Component((cost,))},
            failures,
            DRAWS,
            until=SERVED,
            horizon_ms=horizon_ms,
            leader_shares=shares,
            seed=0,
            event_budget=_SEARCH_BUDGET,
        )
        ended = trials[np.isfinite(trials["outage"])]
        own = _since_leader_was_there(cluster, ended["election"], ended["outage"])
        return float(np.median(own) - np.median(gaps)) if len(ended) else 0.0

    return root(residual, float(np.median(gaps)))


def root(residual: Callable[[float], float], most: float) -> float:
    """Where a rising `residual` crosses zero, from zero to `most`."""
    if residual(0) >= 0:
        return 0.0
    if residual(most) <= 0:
        return most
    return float(optimize.brentq(residual, 0, most, xtol=1e-3))
