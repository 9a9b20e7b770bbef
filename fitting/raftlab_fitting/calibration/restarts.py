"""How long a replica takes to come back, as it would with an empty log in a cluster of three."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from raftlab_fitting.runs.case_data import Evidence
from raftlab_model.calibrated.components import REPLAYED_ENTRIES, Components
from raftlab_model.calibrated.scaling import crowding, rejoin_growth
from raftlab_model.calibrated.timings import CATCH_UP_HOPS, CONNECT_HOPS
from raftlab_model.san.arrays import Floats
from raftlab_records.formats.rows import CRASHES

_ENOUGH_TRIALS = 5
_SAME_MOMENT_MS = 0.01
_HANDLING_MS = 5.0  # of a message that arrives on an open connection
_SLOPE_POINTS = (20, 1000)  # its cost grows with their square


def repairs_of(kind: str, cases: Sequence[Evidence], components: Components) -> pd.DataFrame:
    """Replicas that restart together slow each other, so lone failures are preferred.

    Added are `poll_ms`, `log` (in units of REPLAYED_ENTRIES) and `slowdown` by the cluster's size.
    """

    def pooled(lone: bool) -> pd.DataFrame:
        frames = []
        for case in cases:
            rows = case.lone_repairs if lone else case.repairs
            rows = rows[rows["kind"] == kind]
            frames.append(
                rows.assign(
                    poll_ms=case.cluster.poll_ms,
                    log=case.log_entries_at(rows["at_ms"]) / REPLAYED_ENTRIES,
                    slowdown=crowding(case.cluster, components),
                )
            )
        return pd.concat(frames, ignore_index=True)

    lone = pooled(lone=True)
    return lone if len(lone) >= _ENOUGH_TRIALS else pooled(lone=False)


def replay_slope(log: Floats, times: Floats) -> tuple[float, float]:
    """Theil and Sen's slope and its standard error; zeros unless it is surely above zero.

    Logs that differ by less than one unit show only the machine's moods.
    """
    fewest, most = _SLOPE_POINTS
    if len(log) < fewest or np.ptp(np.quantile(log, [0.1, 0.9])) < 1:
        return 0.0, 0.0
    from scipy import stats  # slow to load, and few runs get this far

    some = np.unique(np.linspace(0, len(log) - 1, most).astype(int))
    slope, _, low, high = stats.theilslopes(times[some], log[some])
    # It cannot explain more than all of the time.
    most_slope = float(np.median(times) / max(np.median(log), 1e-9))
    return (min(float(slope), most_slope), float(high - low) / 3.92) if low > 0 else (0.0, 0.0)


def rejoins_of(cases: Sequence[Evidence], components: Components) -> pd.DataFrame:
    """From each restart until the replica heard its peers, beyond its time on links.

    Columns: `ms`, `sooner` if that is only an upper bound, `log`, `slowdown`, and the `growth`
    of its cost with the cluster. Former leaders and followers both show it late, so whichever
    show it sooner are taken.
    """

    def pooled(former_leaders: bool) -> pd.DataFrame:
        frames = []
        for case in cases:
            rows = case.lone_repairs
            rows = rows[rows["kind"].isin(CRASHES) & ~rows["censored"]]
            slowdown = crowding(case.cluster, components)
            found = _of_leaders(case, rows) if former_leaders else _of_followers(case, rows)
            frames.append(
                found.assign(
                    ms=found["ms"] - CONNECT_HOPS * case.cluster.links.mean(),
                    log=case.log_entries_at(found["at_ms"]) / REPLAYED_ENTRIES,
                    slowdown=slowdown,
                    growth=rejoin_growth(case.cluster, components, slowdown),
                )
            )
        return pd.concat(frames, ignore_index=True).astype({"ms": float, "sooner": bool})

    both = pooled(former_leaders=True), pooled(former_leaders=False)
    return min(both, key=lambda rows: np.inf if rows["sooner"].all() else rows["ms"].median())


def _of_followers(case: Evidence, rows: pd.DataFrame) -> pd.DataFrame:
    """A former follower shows that it hears only by having caught up."""
    rows = rows[rows["role"] == "follower"]
    heard = rows["rejoin_ms"] - CATCH_UP_HOPS * case.cluster.links.mean()
    return pd.DataFrame({"at_ms": rows["at_ms"], "ms": heard, "sooner": False}).dropna()


def _of_leaders(case: Evidence, rows: pd.DataFrame) -> pd.DataFrame:
    """A former leader takes the new term. If it does so at once, it may have been ready sooner."""
    link = float(case.cluster.links.mean())
    roles = case.roles.sort_values("at_ms")
    moments, terms = roles["at_ms"].to_numpy(float), roles["term"].to_numpy()
    replicas, names = roles["replica"].to_numpy(str), roles["role"].to_numpy(str)
    found = []
    for row in rows[(rows["role"] == "leader") & rows["rejoin_ms"].notna()].to_dict("records"):
        booted = row["at_ms"] + row["detect_ms"] + row["restart_ms"]
        ends = row["at_ms"] - _SAME_MOMENT_MS, booted + row["rejoin_ms"] + _SAME_MOMENT_MS
        during = np.arange(*np.searchsorted(moments, ends))
        own = during[replicas[during] == row["replica"]]
        heard = own[(terms[own] > terms[own[:1]]) & (names[own] == "follower")]
        if len(heard) and moments[heard[0]] >= booted - _SAME_MOMENT_MS:
            began = moments[during[terms[during] == terms[heard[0]]][0]]
            sooner = booted < began and moments[heard[0]] - began < link + _HANDLING_MS
            found.append((row["at_ms"], moments[heard[0]] - booted, sooner))
    return pd.DataFrame(found, columns=["at_ms", "ms", "sooner"]).astype(float)
