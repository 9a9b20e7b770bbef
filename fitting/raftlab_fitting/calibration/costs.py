"""What writes and elections cost beyond their time on the links, drawn from a run's rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from raftlab_fitting.runs.case_data import Evidence
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.components import Component, Components
from raftlab_model.calibrated.scaling import ballot_growth
from raftlab_model.calibrated.timings import Timings, quorum_round_trip
from raftlab_model.san.arrays import Floats
from raftlab_records.formats.parameters import Parameter, measured
from raftlab_records.formats.rows import CRASHES

_DRAWS = 4000
_LEAST_WINDOW_WRITES = 5
_SETTLING_MS = 30.0
_WINDOW_MS = 100.0  # the least time for which the cluster is whole before a trial


def median_error(values: Floats) -> float:
    """The standard error of a median, from a spread that outliers do not move."""
    low, high = np.quantile(values, [0.25, 0.75])
    return float(0.929 * (high - low) / np.sqrt(len(values)))


def constant(value: float, error: float, n: int, note: str) -> Parameter:
    """A cost cannot be negative; the interval keeps its width."""
    value = max(value, 0.0)
    low = max(value - 1.96 * error, 0.0)
    return measured(value, n, (low, low + 3.92 * error), note=note)


def write_costs(case: Evidence, forwarded: bool) -> Floats:
    """Of the steady writes that entered at a follower, or of those that entered at the leader."""
    rows = case.steady[(case.steady["outcome"] == "ok") & (case.steady["attempts"] == 1)]
    if case.steady_leader:
        rows = rows[(rows["replica"] != case.steady_leader) == forwarded]
    elif case.cluster.entry != ("follower" if forwarded else "leader"):
        rows = rows[:0]
    if rows.empty:
        return np.empty(0)
    cluster = replace(case.cluster, entry="follower" if forwarded else "leader")
    links = Timings(cluster, {}).write(np.random.default_rng(0), _DRAWS, case.steady_leader_index)
    # A paced write that waited for its turn has cost the cluster nothing yet.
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


def cost_of_one_follower(cases: Sequence[Evidence]) -> Parameter | None:
    """By how much writes got faster while a follower was down and nothing was restarting it."""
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
            if min(len(before), len(during)) >= _LEAST_WINDOW_WRITES:
                gains.append(np.median(before) - np.median(during))
    if len(gains) < 3:
        return None
    note = "from writes made while a follower was down"
    return constant(float(np.median(gains)), median_error(np.array(gains)), len(gains), note)


def follower_cpu(cases: Sequence[Evidence]) -> Parameter | None:
    times = np.array(
        [
            ms
            for case in cases
            if case.steady_entry == "leader" and not case.cluster.write_gap_ms
            for replica, ms in case.case.cpu_ms_per_write.items()
            if replica != case.steady_leader
        ]
    )
    if not len(times):
        return None
    error = times.std() / np.sqrt(max(len(times) - 1, 1))
    return constant(float(times.mean()), float(error), len(times), "of followers, a steady write")


def ballot_costs(case: Evidence, components: Components) -> tuple[Floats, Floats]:
    """Of each ballot won after the first fault: until its first voter heard, and from then on."""
    roles = case.roles[case.roles["at_ms"] > case.repairs["at_ms"].min()]
    stood, won = (roles[roles["role"] == role] for role in ("candidate", "leader"))
    heard = roles[roles["role"] == "follower"].groupby("term")["at_ms"].min().rename("heard_ms")
    ballots = won.merge(stood, on=["replica", "term"], suffixes=("", "_stood")).join(heard, "term")
    start, middle, end = ballots[["at_ms_stood", "heard_ms", "at_ms"]].to_numpy(float).T
    links = quorum_round_trip(case.cluster, np.random.default_rng(0), _DRAWS, down=1).mean()
    whole = np.maximum(end - start - links, 0)
    nearest = case.cluster.links.min(axis=1).mean()
    request = np.clip(np.nan_to_num(middle - start - nearest), 0, whole)
    size = ballot_growth(case.cluster, components)
    return request / size, (whole - request) / size


def search_cost(cases: Sequence[Evidence], components: Components) -> Parameter | None:
    """What is left of the time from an election to the end of the outage, after poll and write."""
    estimates = []
    for case in cases:
        rows = case.lone_repairs
        silent = case.cluster.silent_hardware
        rows = rows[rows["kind"].isin(CRASHES[: 2 if silent else 3]) & ~rows["censored"]]
        gaps = (rows["outage_ms"] - rows["election_ms"]).dropna().to_numpy(float)
        if len(gaps) and case.cluster.entry == "leader":
            estimates.append(gaps - np.median(gaps) + _search_for(case.cluster, components, gaps))
    if not estimates:
        return None
    pooled = np.concatenate(estimates)
    note = "from the end of elections to the end of outages"
    return constant(float(np.median(pooled)), median_error(pooled), len(pooled), note)


def _search_for(cluster: Cluster, components: Components, gaps: Floats) -> float:
    def surplus(cost: float) -> float:
        timings = Timings(cluster, {**components, "search_cost": Component((cost,))}, down=1)
        rng = np.random.default_rng(0)
        modelled = timings.search(rng, _DRAWS) + timings.write(rng, _DRAWS)
        return float(np.median(modelled) - np.median(gaps))

    if surplus(0) >= 0:
        return 0.0
    return float(optimize.brentq(surplus, 0, np.median(gaps), xtol=1e-3))
