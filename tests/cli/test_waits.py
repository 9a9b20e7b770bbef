"""The table of what the client suffered in each scenario."""

from contextlib import closing

import pytest

from raftlab.wording import WAITS_HEADER, waits_row
from raftlab_fitting.runs.waits import waits_of
from raftlab_records.formats.manifest import Manifest
from raftlab_records.formats.rows import Repair
from raftlab_records.formats.run import Run


def repair(trial, outage_ms, worst_ms=None, censored="", elections=0, case="c", scenario="s"):
    fault = (case, scenario, trial, "process", "r1", "leader", 0, "watchdog")
    return Repair(*fault, 1, 1, 1, 1, outage_ms, bool(censored), censored, worst_ms, elections)


def table(folder, *repairs):
    run = Run(folder, Manifest(name="n", started="", seed=1, experiment={}, cases=[]))
    with closing(run.writer(Repair)) as rows:
        for row in repairs:
            rows.append(row)
    return {
        case: [dict(zip(WAITS_HEADER, waits_row(waits), strict=True)) for waits in scenarios]
        for case, scenarios in waits_of(run).items()
    }


def test_a_trial_counts_once_with_the_worst_wait_of_its_faults(tmp_path):
    burst = [repair(1, 20, 900, elections=2), repair(1, 300, 30, elections=2), repair(1, 5)]
    others = [repair(2, 400, 35), repair(3, 10, 15), repair(4, 500, elections=1), repair(5, 7)]
    assert table(tmp_path, *burst, *others)["c"] == [
        {
            "the client's wait": "s",
            "trials": "5",
            "median": "400 ms",
            "longest": "900 ms",
            "elections": "3",
            "trials with one": "2",
        }
    ]


def test_cases_and_scenarios_are_kept_apart(tmp_path):
    found = table(tmp_path, repair(1, 10), repair(1, 20, scenario="t"), repair(1, 30, case="d"))
    longest = {case: [row["longest"] for row in rows] for case, rows in found.items()}
    assert longest == {"c": ["10 ms", "20 ms"], "d": ["30 ms"]}


def test_a_run_without_faults_has_no_table(tmp_path):
    assert table(tmp_path) == {}


@pytest.mark.parametrize(
    ("censored", "median", "longest"),
    [
        (["outage", "", ""], "at least 20 ms", "at least 30 ms"),
        (["", "rejoin+outage", ""], "at least 20 ms", "at least 30 ms"),
        (["", "", "outage"], "20 ms", "at least 30 ms"),
        (["rejoin", "", "detect"], "20 ms", "30 ms"),
        (["", "", "", ""], "20 ms", "40 ms"),  # the median is one of the waits, by nearest rank
    ],
)
def test_an_open_outage_makes_every_longer_wait_a_lower_bound(tmp_path, censored, median, longest):
    repairs = [repair(n, 10 * n, censored=phases) for n, phases in enumerate(censored, 1)]
    [row] = table(tmp_path, *repairs)["c"]
    assert (row["median"], row["longest"]) == (median, longest)
