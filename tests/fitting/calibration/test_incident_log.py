"""An operator's log also has rows that are no crash of a replica."""

import re

import pytest

from raftlab_fitting.calibration.incident_log import rates_of_log, repair_samples
from raftlab_fitting.inputs.failures.incidents import IncidentLog, IncidentRow
from raftlab_fitting.inputs.hints import Remarks
from raftlab_records import InputError
from raftlab_records.durations import MINUTE

CRASHES = [(100, 110, "process", "odl-1"), (400, 430, "process", "odl-2")]


def log_of(rows, last_ms=1000, hidden=()):
    incidents = [IncidentRow(line, *row) for line, row in enumerate(rows, 2)]
    return IncidentLog(incidents, Remarks(), 0, last_ms, frozenset(hidden))


def test_other_rows_show_what_was_watched_but_are_no_failures():
    others = [(500, 600, "power", "odl-10"), (550, 650, "link", "switch-1")]
    rates = rates_of_log(log_of(CRASHES + others), 3, 1000)
    assert (rates.replicas, rates.observed_ms, list(rates.kinds)) == (3, 1000, ["process"])
    assert (rates.kinds["process"].mttf_ms, rates.kinds["process"].repair_ms) == (1480, 20)
    assert (rates.without_majority_ms, rates.majority_losses) == (0, 0)


def test_what_the_user_says_was_watched_comes_first():
    rates = rates_of_log(log_of([*CRASHES, (500, 600, "power", "odl-3")]), 2, 5000)
    assert (rates.replicas, rates.observed_ms, rates.running_ms) == (2, 5000, 9960)
    assert (rates.without_majority_ms, rates.majority_losses) == (40, 2)


@pytest.mark.parametrize("other", ["odl-3", "spare"])
def test_a_power_cut_has_no_rate_but_costs_the_majority(other):
    cut = [(500, 600, "power", "odl-1"), (530, 700, "power", other)]
    rates = rates_of_log(log_of(CRASHES + cut), 3, 1000)
    assert (rates.without_majority_ms, rates.majority_losses) == (70, 1)
    assert list(rates.kinds) == ["process"]


def test_a_kind_that_other_rows_may_hide_gets_no_bound():
    rates = rates_of_log(log_of(CRASHES, hidden=["bundle", "hardware"]), 3, 1e12)
    assert rates.undecided_kinds == ("bundle", "hardware")
    assert set(rates.to_parameters()) == {"process_mttf", "process_repair"}
    assert rates.warnings[-1] == (
        "The log says nothing of bundle or hardware failures: rows that were left out, or that "
        "were all given one kind, may be such failures."
    )


@pytest.mark.parametrize(
    ("replicas", "observed_ms", "asked"),
    [
        (None, None, ["--replicas", "--observed"]),
        (3, None, ["--observed"]),
        (None, 1e4, ["--replicas"]),
    ],
)
def test_what_a_log_cannot_tell_is_asked_for(replicas, observed_ms, asked):
    with pytest.raises(InputError, match="never failed") as refusal:
        rates_of_log(log_of(CRASHES), replicas, observed_ms)
    assert re.findall(r"--\w+", str(refusal.value)) == asked


def test_a_row_need_not_name_its_replica():
    unnamed = log_of([*CRASHES, (500, 510, "process", "")])
    assert rates_of_log(unnamed, 3, 1000).kinds["process"].failures == 3


def test_a_refusal_names_the_flags_that_settle_it():
    with pytest.raises(InputError, match=r"^The log spans 1s, .* See --replicas and --observed\.$"):
        rates_of_log(log_of(CRASHES), 3, 999)


def test_repairs_are_in_minutes_and_leave_out_those_of_no_length():
    rows = [(0, 2 * MINUTE, "process", "a"), (5, 5, "bundle", "b"), (9, 9, "power", "c")]
    log = log_of([*rows, (MINUTE, None, "process", "b")], last_ms=4 * MINUTE)
    ((kind, sample),) = repair_samples(log).items()
    assert (kind, sample.name, sample.unit) == ("process", "process repair", "min")
    assert (sample.values, sample.censored) == ([2, 3], [False, True])
    assert log.remarks.notes == ["Zero in length, so counted as failures and not fitted: line 3."]
