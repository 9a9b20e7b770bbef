"""Estimates the processing time of writes and elections: what is left after network delay."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from raftlab_fitting.runs.case_data import CaseData
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.components import Component, Components
from raftlab_model.calibrated.scaling import ballot_growth
from raftlab_model.calibrated.timings import Timings, quorum_round_trip
from raftlab_model.san.arrays import Floats
from raftlab_records.formats.parameters import Parameter, measured
from raftlab_records.formats.rows import CRASHES

_DRAWS = 4000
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


def write_costs(case: CaseData, forwarded: bool) -> Floats:
    """Latency minus network delay, in ms, of each steady write that succeeded at once.

    `forwarded` selects the writes that entered at a follower; otherwise, those at the leader.
    """
    rows = case.steady[(case.steady["outcome"] == "ok") & (case.steady["attempts"] == 1)]
    if case.steady_leader:
        rows = rows[(rows["replica"] != case.steady_leader) == forwarded]
    elif case.cluster.entry != ("follower" if forwarded else "leader"):
        rows = rows[:0]
    if rows.empty:
        return np.empty(0)
    cluster = replace(case.cluster, entry="follower" if forwarded else "leader")
    links = Timings(cluster, {}).write(np.random.default_rng(0), _DRAWS, case.steady_leader_index)
    # The time that a paced write waited in the client is not the cluster's.
    served = (rows["latency_ms"] - (rows["sent_ms"] - rows["due_ms"])).to_numpy(float)
    costs = served - links.mean()
    if costs.var() > 0:  # take out the part of the spread that jitter accounts for
        own = np.sqrt(max(0.0, 1 - links.var() / costs.var()))
        costs = np.median(costs) + own * (costs - np.median(costs))
    return np.asarray(np.maximum(costs, 0))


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
        rows = rows[(rows["role"] == "follower") & rows["kind"].isin(CRASHES)]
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
    """The mean CPU time, in ms, that a follower spends on one steady write."""
    times = np.array(
        [
            ms
            for case in cases
            if case.steady_entry == "leader" and not case.cluster.write_gap_ms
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
    candidacies, won = (roles[roles["role"] == role] for role in ("candidate", "leader"))
    heard = roles[roles["role"] == "follower"].groupby("term")["at_ms"].min().rename("heard_ms")
    ballots = won.merge(candidacies, on=["replica", "term"], suffixes=("", "_candidate")).join(
        heard, "term"
    )
    start, middle, end = ballots[["at_ms_candidate", "heard_ms", "at_ms"]].to_numpy(float).T
    links = quorum_round_trip(case.cluster, np.random.default_rng(0), _DRAWS, down=1).mean()
    whole = np.maximum(end - start - links, 0)
    nearest = case.cluster.links.min(axis=1).mean()
    request = np.clip(np.nan_to_num(middle - start - nearest), 0, whole)
    size = ballot_growth(case.cluster, components)
    return request / size, (whole - request) / size


def search_cost(cases: Sequence[CaseData], components: Components) -> Parameter | None:
    """The client's cost of finding the new leader.

    It is the time from the election to the end of the outage, less what the model already allows
    for the client's polling and its write.
    """
    estimates = []
    for case in cases:
        rows = case.lone_repairs
        silent = case.cluster.silent_hardware
        rows = rows[rows["kind"].isin(CRASHES[: 2 if silent else 3]) & ~rows["censored"]]
        gaps = (rows["outage_ms"] - rows["election_ms"]).dropna().to_numpy(float)
        if len(gaps) and case.cluster.entry == "leader":
            estimates.append(
                gaps - np.median(gaps) + _solve_search_cost(case.cluster, components, gaps)
            )
    if not estimates:
        return None
    pooled = np.concatenate(estimates)
    note = "from the end of elections to the end of outages"
    return constant(float(np.median(pooled)), median_error(pooled), len(pooled), note)


def _solve_search_cost(cluster: Cluster, components: Components, gaps: Floats) -> float:
    """The search cost at which the model's median equals the median of `gaps`."""

    def residual(cost: float) -> float:
        timings = Timings(cluster, {**components, "search_cost": Component((cost,))}, down=1)
        rng = np.random.default_rng(0)
        modelled = timings.search(rng, _DRAWS) + timings.write(rng, _DRAWS)
        return float(np.median(modelled) - np.median(gaps))

    if residual(0) >= 0:
        return 0.0
    return float(optimize.brentq(residual, 0, np.median(gaps), xtol=1e-3))
