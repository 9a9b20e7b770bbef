"""Which option `plan` marks, and when it must not say "meets"."""

import json
import re

import numpy as np
import pytest
from typer.testing import CliRunner

from raftlab.main import app
from raftlab_fitting import Incident, failure_rates, plan
from raftlab_fitting.calibration.incidents import with_incident_log
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.parameter_file.provenance import Provenance
from raftlab_fitting.planning import judging, sensitivity
from raftlab_model.calibrated import Failures
from raftlab_model.calibrated.components import COMPONENTS, levels
from raftlab_model.calibrated.long_run import incidents
from raftlab_records import InputError
from raftlab_records.durations import HOUR, YEAR
from raftlab_records.formats.parameters import assumed, measured, read_parameters, write_parameters
from tests.support import ROOT

USUAL = (150.0, 300.0)
STEADY = {"scenario": "steady", "replicas": [3], "election_timeouts_ms": [USUAL]}


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    """These tests need neither the ranking of parameters nor precise failover times."""
    monkeypatch.setattr(sensitivity, "changes", lambda design: [sensitivity.Change("", design)])
    monkeypatch.setattr(incidents, "_OUTAGES", (40, 100_000))
    monkeypatch.setattr(incidents, "_AFTERMATHS", (10, 100_000))


def fitted(writes=2000, raft="pysyncobj", **record):
    record = Provenance(**{"driver_options": [{}]} | record)
    return {
        "calibration": {"cases": measured(("a",), 1, unit="")} | record.entries(raft),
        f"calibrated.{raft}": dict.fromkeys(COMPONENTS, assumed(0.0, note="not measured"))
        | {"write_cost": measured((1.0, 3.0), writes)},
    }


def verdicts(found):
    return {option.verdict for option in found.options}


def test_fewest_replicas_come_first_then_the_timers_nearest_to_the_default():
    timers = [(75.0, 150.0), USUAL, (300.0, 600.0)]
    found = plan(
        fitted(), deadline_ms=20, **STEADY | {"replicas": [3, 4], "election_timeouts_ms": timers}
    )
    assert verdicts(found) == {"meets"}
    best = found.options[found.recommended]
    assert (best.replicas, best.election_timeout_ms, best.watchdog) == (3, (300, 600), True)


def test_a_deadline_within_the_simulations_error_is_too_close_to_call():
    typed = {"calibrated.pysyncobj": {"write_cost": assumed((1.0, 3.0))}}  # uniform on 11..13 ms
    found = [plan(typed, deadline_ms=ms, probability=0.9, **STEADY) for ms in (12.7, 12.8, 12.9)]
    assert list(map(verdicts, found)) == [{"misses"}, {"too close to call"}, {"meets"}]
    assert [each.recommended for each in found] == [None, None, 0]


def uniform_writes(count):
    tables = fitted()
    quantiles = tuple((1 + 2 * levels(41)).tolist())
    tables["calibrated.pysyncobj"]["write_cost"] = measured(quantiles, count)
    return tables


@pytest.mark.parametrize("deadline_ms", [12.74, 12.86])
def test_a_small_calibration_neither_meets_nor_misses_near_the_deadline(deadline_ms):
    goals = {"deadline_ms": deadline_ms, "probability": 0.9, **STEADY}
    (few,), (many,) = (plan(uniform_writes(n), **goals).options for n in (40, 40_000))
    assert (few.verdict, few.reason) == ("cannot tell", judging.UNSURE_CALIBRATION)
    assert few.probability_interval[0] < 0.9 < few.probability_interval[1]
    assert many.verdict == ("meets" if deadline_ms > 12.8 else "misses")


def test_the_trials_that_it_asks_for_do_settle_it():
    goals = {"deadline_ms": 12.86, "probability": 0.9, **STEADY}
    asked = re.match(
        r"About ([\d,]+) more steady writes", plan(uniform_writes(40), **goals).to_settle
    )
    more = int(asked[1].replace(",", ""))
    assert verdicts(plan(uniform_writes(40 + more), **goals)) == {"meets"}
    assert verdicts(plan(uniform_writes(40 + more // 5), **goals)) == {"cannot tell"}


def test_no_number_of_trials_is_promised_for_a_likely_miss():
    found = plan(uniform_writes(40), deadline_ms=12.74, probability=0.9, **STEADY)
    assert found.to_settle.startswith("Even 100 times as many trials are unlikely")


def test_forty_writes_and_one_election_do_not_meet_five_nines():
    released = read_parameters(ROOT / "tests/records/format-1/parameters.toml")
    options = STEADY | {"scenario": "process:leader"}
    found = plan(released, deadline_ms=9000, probability=0.99999, **options)
    assert (verdicts(found), found.recommended) == ({"cannot tell"}, None)
    reason = "too few writes (40) and failovers (1) were measured: 0.99999 takes 300"
    assert found.options[0].reason == reason
    asked = "About 260 more steady writes and 299 more trials of process:leader should settle it."
    assert found.to_settle.startswith(asked)


@pytest.mark.parametrize(
    ("tables", "failures", "lacking"),
    [
        (fitted(999), None, ""),
        (fitted(998), None, "writes (998)"),
        (fitted(30, failovers=30), Failures(), ""),
        (fitted(failovers=29), Failures(), "failovers (29)"),
        (fitted(), Failures(), "failovers (0)"),
        (fitted(), Failures(target="follower"), ""),
        (fitted(failovers=30), Failures(count=2), "process restarts (0)"),
        ({"calibrated.pysyncobj": {"write_cost": assumed(2.0)}}, Failures(count=2), ""),
    ],
)
def test_three_nines_need_enough_of_each_sample_behind_them(tables, failures, lacking):
    file = ParameterFile.of(tables)
    reason = file.too_few_samples(file.calibrated(None).cluster, failures, 0.999)
    assert reason.partition(" were")[0].removeprefix("too few ") == lacking


def with_log(tables, replicas_hit, hours=2):
    starts = np.arange(4) * YEAR / 2
    log = [Incident(t, t + hours * HOUR, "hardware", r) for t in starts for r in replicas_hit]
    return with_incident_log(tables, failure_rates(log, replicas=3, observed_ms=2 * YEAR))[0]


@pytest.mark.parametrize(("replicas_hit", "verdict"), [("a", "meets"), ("abc", "cannot tell")])
def test_no_option_meets_where_the_log_refutes_the_model(replicas_hit, verdict):
    goals = {"deadline_ms": 20, "availability": 0.99999, **STEADY, "replicas": [3, 5]}
    found = plan(with_log(fitted(), replicas_hit), **goals)
    assert verdicts(found) == {verdict}
    assert ("log refutes the model" in " ".join(found.warnings)) == (verdict != "meets")


def test_four_incidents_leave_an_availability_near_the_predicted_one_open():
    tables, goals = with_log(fitted(), "a", hours=200), {"deadline_ms": 20, **STEADY}
    down = plan(tables, **goals).options[0].unavailability
    found = [plan(tables, availability=1 - f * down, **goals) for f in (0.002, 0.7, 1.5, 500)]
    assert [each.options[0].verdict for each in found] == ["misses", *["cannot tell"] * 2, "meets"]


def test_a_size_that_missed_the_goal_in_the_log_does_not_meet_it():
    tables = with_log(fitted(), "a", hours=50)
    tables["incidents"] |= {"without_majority": measured(HOUR, 1)}
    tables["incidents"] |= {"majority_losses": measured(1, 1, unit="")}
    found = plan(tables, deadline_ms=20, availability=0.99995, **STEADY)
    assert not found.incident_log.refutes_model
    assert {o.reason for o in found.options} == {
        "the incident log's 3 replicas missed the availability"
    }


def test_text_and_json_pass_on_the_calibration_and_the_log(tmp_path):
    record = {"flags": ["a: starved"], "driver_options": [{"pre_vote": True}], "failovers": 7}
    write_parameters(tmp_path / "p.toml", with_log(fitted(raft="etcd", **record), "abc"))
    command = ["plan", "--params", str(tmp_path / "p.toml"), "--deadline", "20ms"]
    command += ["--scenario", "steady", "--replicas", "3", "--election-timeout", "150ms..300ms"]
    command += ["--availability", "0.99999"]
    text = " ".join(CliRunner().invoke(app, command, catch_exceptions=False).output.split())
    for words in (
        "Calibrated on 2,000 writes and 7 failovers, pre_vote = true.",
        "without a majority for 4h a year",
        "No option is shown to meet the goals: the incident log refutes the model.",
        "its timings are in doubt. Case a: starved",
    ):
        assert words in text
    assert "Without pre-vote" not in text
    printed = json.loads(CliRunner().invoke(app, [*command, "--json"]).stdout)
    record |= {"findings": [], "sample_sizes": {"write_cost": 2000}, "refuted": []}
    assert record.items() <= printed["calibration"].items()
    assert printed["incident_log"]["without_majority_ms"] == pytest.approx(8 * HOUR)
    assert "bundle_restart" in printed["assumed"]["availability"]


def test_pings_delay_is_planned_for_unless_another_is_given():
    tables = fitted() | {"paper": {"majority_delay": measured(20.0, 9, note="ping")}}
    found = plan(tables, deadline_ms=20, **STEADY)
    assert (found.delay_ms, verdicts(found)) == (20, {"misses"})
    assert plan(tables, deadline_ms=20, delay_ms=5, **STEADY).recommended is not None


def test_a_system_without_a_bundle_has_no_bundle_scenario():
    with pytest.raises(InputError, match="ovsdb has no bundle"):
        plan(fitted(raft="ovsdb"), deadline_ms=400, scenario="mixed:leader")
