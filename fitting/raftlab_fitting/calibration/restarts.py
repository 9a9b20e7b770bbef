"""Restart and rejoin times, with what is needed to scale them to an empty log and 3 replicas."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from raftlab_fitting.runs.case_data import CaseData
from raftlab_model.calibrated.components import REPLAYED_ENTRIES, Components
from raftlab_model.calibrated.scaling import cpu_contention_factor, rejoin_factor
from raftlab_model.calibrated.simulator.network import CONNECT_HOPS
from raftlab_model.san.arrays import Floats
from raftlab_records.faults import RESTARTING, fault_kind

CATCH_UP_HOPS = 3  # a returning replica is sent an append, refuses it, and gets the rest
_ENOUGH_TRIALS = 5
_TIME_TOLERANCE_MS = 0.01
_HANDLING_MS = 5.0  # of a message that arrives on an open connection
_SLOPE_POINTS = (20, 1000)  # fewest and most points; Theil-Sen is quadratic in their number


def repairs_of(kind: str, cases: Sequence[CaseData], components: Components) -> pd.DataFrame:
    """The repairs of one kind of failure and of those that restart alike, pooled over the cases.

    Replicas that restart together slow each other, so single failures are used if there are enough.
    The added columns are `poll_ms`, `log` (the log's length in units of REPLAYED_ENTRIES) and
    `slowdown` (the factor for CPU contention, from the cluster's size and the other restarts).
    """

    alike = [n for n in RESTARTING if fault_kind(n).restart_cost == fault_kind(kind).restart_cost]

    def pooled(lone: bool) -> pd.DataFrame:
        frames = []
        for case in cases:
            rows = case.lone_repairs if lone else case.repairs
            rows = rows[rows["kind"].isin(alike)]
            # The models slow a restart by as much, so it would otherwise count twice.
            slowdowns = {
                each.name: cpu_contention_factor(
                    case.cluster, components, 1 + (each.failures - 1) / len(each.definition.members)
                )
                for each in case.record.scenarios
            }
            frames.append(
                rows.assign(
                    poll_ms=case.cluster.poll_ms,
                    log=case.log_entries_at(rows["at_ms"]) / REPLAYED_ENTRIES,
                    slowdown=rows["scenario"].map(slowdowns).astype(float),
                )
            )
        return pd.concat(frames, ignore_index=True)

    lone = pooled(lone=True)
    return lone if len(lone) >= _ENOUGH_TRIALS else pooled(lone=False)


def replay_slope(log: Floats, times: Floats) -> tuple[float, float]:
    """The Theil-Sen slope of time over log length, and its standard error.

    Both are zero unless the slope is significantly positive. Log lengths must also span at least
    one unit: over less, a slope would only reflect drift in the machine's speed.
    """
    fewest, most = _SLOPE_POINTS
    if len(log) < fewest or np.ptp(np.quantile(log, [0.1, 0.9])) < 1:
        return 0.0, 0.0
    from scipy import stats  # slow to load, and few runs get this far

    some = np.unique(np.linspace(0, len(log) - 1, most).astype(int))
    slope, _, low, high = stats.theilslopes(times[some], log[some])
    # Replay cannot take longer than the whole phase.
    most_slope = float(np.median(times) / max(np.median(log), 1e-9))
    return (min(float(slope), most_slope), float(high - low) / 3.92) if low > 0 else (0.0, 0.0)


def rejoins_of(cases: Sequence[CaseData], components: Components) -> pd.DataFrame:
    """The time from each restart until the replica heard from its peers, less network delay.

    The columns are `ms`, `upper_bound` (true if the replica may have been ready earlier), `log` and
    `slowdown` as in `repairs_of`, and `size_factor`, by which the cost grows with the cluster.

    The time can be estimated from former leaders or from former followers. Both estimates are upper
    bounds, so use the one with the lower median.
    """

    def pooled(former_leaders: bool) -> pd.DataFrame:
        frames = []
        for case in cases:
            rows = case.lone_repairs
            rows = rows[rows["kind"].isin(RESTARTING) & ~rows["censored"]]
            slowdown = cpu_contention_factor(case.cluster, components)
            found = (
                _rejoins_of_leaders(case, rows)
                if former_leaders
                else _rejoins_of_followers(case, rows)
            )
            frames.append(
                found.assign(
                    ms=found["ms"] - CONNECT_HOPS * case.cluster.links.mean(),
                    log=case.log_entries_at(found["at_ms"]) / REPLAYED_ENTRIES,
                    slowdown=slowdown,
                    size_factor=rejoin_factor(case.cluster, components, slowdown),
                )
            )
        return pd.concat(frames, ignore_index=True).astype({"ms": float, "upper_bound": bool})

    both = pooled(former_leaders=True), pooled(former_leaders=False)
    return min(both, key=lambda rows: np.inf if rows["upper_bound"].all() else rows["ms"].median())


def _rejoins_of_followers(case: CaseData, rows: pd.DataFrame) -> pd.DataFrame:
    """A former follower is only seen to catch up, so subtract the network delay of catching up."""
    rows = rows[rows["role"] == "follower"]
    heard = rows["rejoin_ms"] - CATCH_UP_HOPS * case.cluster.links.mean()
    return pd.DataFrame({"at_ms": rows["at_ms"], "ms": heard, "upper_bound": False}).dropna()


def _rejoins_of_leaders(case: CaseData, rows: pd.DataFrame) -> pd.DataFrame:
    """A former leader has heard from its peers when it adopts the new term.

    If it does so as soon as that term begins, it was waiting, and the time is an upper bound.
    """
    link = float(case.cluster.links.mean())
    roles = case.roles.sort_values("at_ms")
    moments, terms = roles["at_ms"].to_numpy(float), roles["term"].to_numpy()
    replicas, names = roles["replica"].to_numpy(str), roles["role"].to_numpy(str)
    found = []
    for row in rows[(rows["role"] == "leader") & rows["rejoin_ms"].notna()].to_dict("records"):
        booted = row["at_ms"] + row["detect_ms"] + row["restart_ms"]
        ends = row["at_ms"] - _TIME_TOLERANCE_MS, booted + row["rejoin_ms"] + _TIME_TOLERANCE_MS
        during = np.arange(*np.searchsorted(moments, ends))
        own = during[replicas[during] == row["replica"]]
        heard = own[(terms[own] > terms[own[:1]]) & (names[own] == "follower")]
        if len(heard) and moments[heard[0]] >= booted - _TIME_TOLERANCE_MS:
            began = moments[during[terms[during] == terms[heard[0]]][0]]
            upper_bound = booted < began and moments[heard[0]] - began < link + _HANDLING_MS
            found.append((row["at_ms"], moments[heard[0]] - booted, upper_bound))
    return pd.DataFrame(found, columns=["at_ms", "ms", "upper_bound"]).astype(float)
