"""`raftlab predict --model analytic`."""

import json
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from raftlab.main import app
from raftlab_fitting.forecast import analytic
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.parameter_file.sources import parameters_for
from raftlab_model.calibrated import Failures
from raftlab_records.errors import InputError

LEADER = '[[faults]]\nkind = "process"\ntarget = "leader"\nrepeat = 30\n'


@pytest.fixture
def predict(tmp_path):
    def predict(text, *flags):
        (tmp_path / "e.toml").write_text(text)
        command = ["predict", str(tmp_path / "e.toml"), "--model", "analytic", *flags]
        done = CliRunner().invoke(app, command, catch_exceptions=False)
        return json.loads(done.stdout) if "--json" in flags else done.stdout

    return predict


def test_a_failover_is_told_to_one_in_a_million(predict):
    result = predict(LEADER, "--json")
    steady, failover = result["cases"]
    outage, intervals = failover["outage_ms"], failover["intervals_ms"]["outage_ms"]
    assert list(outage) == ["p50", "p90", "p99", "p99.9", "p99.99", "p99.999", "p99.9999"]
    assert sorted(outage.values()) == list(outage.values())
    assert intervals["p50"][0] < outage["p50"] < intervals["p50"][1]
    assert failover["election_ms"]["p50"] < outage["p50"]
    assert failover["states"] > 1000 and 0 < failover["stage_error"] < 0.01
    # The calibration's 65 failovers do not vouch for so rare an outage.
    assert intervals["p99.9999"][1] is None
    # No rare event makes a steady write slow, so the model cannot tell its far tail.
    assert "p99.9" in steady["latency_ms"] and "p99.99" not in steady["latency_ms"]
    assert "analytic" in result["long_run"][0]["method"]
    assert result["long_run"][0]["in_failovers"] > 0


def test_the_terminal_shows_the_far_tail_and_the_chain(predict):
    shown = " ".join(predict(LEADER).split())
    assert "p99.9999" in shown and "states; its stages move the curve by at most 0." in shown


def test_what_it_does_not_cover_has_no_number(predict):
    text = '[[faults]]\nkind = "pause"\ntarget = "leader"\n'
    steady, paused = predict(text, "--json")["cases"]
    assert steady["states"] and paused["outage_ms"] is None
    assert "no pauses" in paused["not_modelled"] and "simulated" in paused["to_settle"]


def test_the_limits_of_the_simulator_hold_for_it_too(predict):
    result = predict(f"[cluster]\nbackend = 'docker'\n[network]\nloss = 0.1\n{LEADER}", "--json")
    assert {entry["not_modelled"] for entry in result["cases"]} == {"neither model loses packets"}


def test_known_stalls_leave_no_downtime(predict):
    stalls = '[[faults]]\nkind = "pause"\nschedule = "poisson"\nmttf = "1min"\nduration = "1min"\n'
    [in_service] = predict(stalls, "--json")["long_run"]
    assert in_service["unavailability"] is None and "no stalls" in in_service["not_modelled"]


def test_trials_are_for_the_simulator(predict):
    with pytest.raises(InputError, match="has no trials"):
        predict(LEADER, "--trials", "1000")


def question(failures, **settings):
    file = parameters_for("pysyncobj", None).file
    cluster = replace(file.calibrated("pysyncobj").cluster, **settings)
    return replace(Question.of(cluster, file), failures=failures)


def test_a_request_that_may_be_given_up_has_no_curve():
    burst = Failures("burst", count=2)
    assert analytic.analytic_forecast(question(burst)).distribution
    assert (
        "never gives" in analytic.analytic_forecast(question(burst, give_up_ms=300)).why_unsupported
    )


def test_leaders_in_an_old_term_are_left_to_the_simulator(predict):
    text = '[cluster]\nraft = "ovsdb"\nbackend = "docker"\n[driver]\nversion = "{}"\n[[faults]]\n'
    text += 'kind = "hardware"\ntarget = "majority"\ndown_for = "3s"\n'
    old, with_pre_vote = (predict(text.format(v), "--json")["cases"][1] for v in ("3.1", "3.7"))
    assert "depose leaders" in old["not_modelled"] and with_pre_vote["outage_ms"]["p50"] > 3000


def test_a_curve_that_the_stages_would_distort_is_withheld(monkeypatch):
    analyse = analytic.analyse
    monkeypatch.setattr(analytic, "analyse", lambda *a, **k: analyse(*a, **k, stages=20))
    assert (
        "its stages would move" in analytic.analytic_forecast(question(Failures())).why_unsupported
    )
