"""OpenDaylight, calibrated at its stock timers and predicted at tuned ones, from stored runs."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from benchmarks import Figure
from benchmarks.model.calibrations import calibrate
from benchmarks.model.measuring import runs_folder, stored_opendaylight_run
from benchmarks.model.scoring import scored, setting
from raftlab_fitting.runs.case_data import CaseData


def figures() -> Iterator[Figure]:
    with runs_folder() as folder:
        run = stored_opendaylight_run(folder, "tuned")
        yield setting("OpenDaylight", "benchmarks/testbed/opendaylight-tuned.toml", run)
        _, failovers = scored(run, calibrate(folder, "opendaylight"))
    yield from failovers.quantiles({"p50": 0.10})
    assert failovers.forecast.settled
    share = failovers.forecast.settled.split_vote_share or 0.0
    terms = terms_of_failovers(failovers.row.case)
    low, high = stats.binomtest(int((terms > 1).sum()), len(terms)).proportion_ci()
    yield Figure(
        "Share of split votes",
        f"{share:.2f} for {(terms > 1).sum()} of {len(terms)} ({low:.2f} to {high:.2f})",
        "in the 95% interval",
        low <= share <= high,
    )


def terms_of_failovers(case: CaseData) -> "np.typing.NDArray[np.int64]":
    """For each fault, how many terms passed until the next leader."""
    leaders = case.roles[case.roles["role"] == "leader"].sort_values("at_ms")
    after = np.searchsorted(leaders["at_ms"], case.faults["at_ms"])
    terms = leaders["term"].to_numpy(np.int64)
    return terms[after] - terms[after - 1]
