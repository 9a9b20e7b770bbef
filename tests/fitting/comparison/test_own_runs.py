"""A fitted model, held against the outages of the run that it was fitted on."""

import json
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from typer.testing import CliRunner

from benchmarks.analysis.generated_run import SCENARIO, generate_run
from raftlab.main import app
from raftlab.report.model_findings import model_findings
from raftlab.report.run_data import load_run
from raftlab_fitting import compare, fit_run
from raftlab_fitting.comparison import own_runs
from raftlab_fitting.comparison.evidence import with_own_run
from raftlab_fitting.comparison.questions import basic_question
from raftlab_fitting.forecast.analytic import analytic_forecast
from raftlab_fitting.forecast.in_service import in_service
from raftlab_fitting.forecast.waits import calibrated_forecast
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.parameter_file.provenance import Provenance
from raftlab_fitting.runs.case_data import load_cases
from raftlab_records import InputError
from raftlab_records.formats.parameters import measured, write_parameters
from raftlab_records.formats.rows import Repair
from raftlab_records.progress import silent
from tests.fitting.comparison.verdicts.runs import LINKS_OFF, STARVED, rewrite

pytestmark = pytest.mark.slow


def run_with(folder, slow_ms=(), flags=()):
    """Fifty failovers as the model has them, but for the first few, which take `slow_ms`."""
    # On links this short a vote rarely splits, so 99% of the model's outages end within 400 ms.
    with mock.patch("benchmarks.analysis.generated_run.DELAY_MS", 0.1):
        run = generate_run(folder / "run", writes=200, trials=50)
    run.manifest.cases[0].setup.tick_ms = 0.1
    repairs = list(run.rows(Repair))
    for number, ms in enumerate(slow_ms):
        later_ms = ms - repairs[number].outage_ms
        election_ms = repairs[number].election_ms + later_ms
        repairs[number] = replace(repairs[number], outage_ms=ms, election_ms=election_ms)
    rewrite(run, Repair, repairs)
    run.manifest.cases[0].flags = list(flags)
    run.save_manifest()
    return run


def record_of(parameters):
    return ParameterFile.of(parameters).provenance("generated")


def as_released(tables):
    kept = {k: v for k, v in tables["calibration"].items() if not k.endswith(("refuted", "falls"))}
    return tables | {"calibration": kept}


@pytest.fixture(scope="module")
def refuted(tmp_path_factory):
    run = run_with(tmp_path_factory.mktemp("refuted"), np.linspace(450, 730, 12), [LINKS_OFF])
    return run, fit_run(run)


def test_a_right_model_is_not_refuted(tmp_path):
    record = record_of(fit_run(run_with(tmp_path)).parameters)
    assert record.refuted == record.analytic_refuted == []
    assert record.padded(np.array([400.0])) < 420


def test_the_parameter_file_says_how_its_own_run_refutes_it(refuted, tmp_path):
    run, calibration = refuted
    calibration.save(tmp_path / "p.toml")
    (sentence,) = record_of(tmp_path / "p.toml").refuted
    assert sentence.startswith(f"In run/3 replicas, {SCENARIO}, 12 of 50 outages took over ")
    assert any(sentence in warning for warning in calibration.warnings)
    calibration.save(run.path / "parameters.toml")
    first = model_findings([load_run(run, "run", False, silent)])[0]
    assert (first.tone, first.details) == ("bad", [sentence])


def test_an_analytic_model_that_alone_misses_its_own_run_is_silenced_alone(tmp_path, monkeypatch):
    def with_longer_timers(question):
        cluster = replace(question.cluster, election_ms=(300.0, 600.0))
        return analytic_forecast(replace(question, cluster=cluster))

    monkeypatch.setattr(own_runs, "analytic_forecast", with_longer_timers)
    run = run_with(tmp_path)
    calibration = fit_run(run)
    calibration.save(tmp_path / "p.toml")
    record = record_of(tmp_path / "p.toml")
    (sentence,), (warning,) = record.analytic_refuted, record.analytic_warnings()
    assert record.refuted == []
    assert warning in calibration.warnings
    assert warning in compare(run, tmp_path / "p.toml").warnings
    question = basic_question(load_cases(run)[0], ParameterFile.of(tmp_path / "p.toml"))
    declined = analytic_forecast(question)
    assert declined.distribution is None and sentence in declined.to_settle
    assert in_service(question, analytic=True)[0].not_modelled == declined.why_unsupported
    assert calibrated_forecast(question).distribution
    assert in_service(question)[0].unavailability


def test_a_file_without_the_evidence_is_checked_if_its_run_is_at_hand(refuted, tmp_path):
    run, calibration = refuted
    for folder in (run.path, tmp_path):
        write_parameters(folder / "parameters.toml", as_released(calibration.parameters))
    assert with_own_run(ParameterFile.of(tmp_path)).provenance("generated").refuted == []
    other = generate_run(tmp_path / "other", writes=20, trials=0)
    assert compare(other, run.path).refuted == record_of(calibration.parameters).refuted


def plan_from(params):
    """The verdict on the run's own cluster."""
    command = ["plan", "--params", str(params), "--deadline", "400ms", "--probability", "0.99"]
    command += ["--replicas", "3", "--election-timeout", "150ms..300ms", "--json"]
    printed = json.loads(CliRunner().invoke(app, command, catch_exceptions=False).stdout)
    return {(option["verdict"], option["reason"]) for option in printed["options"]}


def test_nothing_is_promised_from_a_model_that_its_own_run_refutes(refuted, tmp_path):
    run, calibration = refuted
    declined = {("cannot tell", "the model disagrees with the outages of its own calibration")}
    calibration.save(tmp_path / "new.toml")
    assert plan_from(tmp_path / "new.toml") == declined
    for folder in (run.path, tmp_path):
        write_parameters(folder / "parameters.toml", as_released(calibration.parameters))
    assert plan_from(run.path) == declined
    assert ("meets", "") in plan_from(tmp_path / "parameters.toml")  # no evidence either way


def test_a_miss_too_rare_to_refute_the_model_is_not_promised_away_either(tmp_path):
    calibration = fit_run(run_with(tmp_path, [410.0] * 4))
    calibration.save(tmp_path / "p.toml")
    assert record_of(tmp_path / "p.toml").refuted == []
    assert {verdict for verdict, _ in plan_from(tmp_path / "p.toml")} == {"cannot tell"}


def test_a_miss_that_a_flag_excuses_still_pads_what_is_promised(tmp_path):
    run = run_with(tmp_path, [700.0] * 6, [STARVED.format(SCENARIO)])
    record = record_of(fit_run(run).parameters)
    assert record.refuted == []
    assert 700 in [shown_ms for _, shown_ms in record.shortfalls_ms]


def test_a_miss_among_writes_that_were_not_late_refutes_nothing(tmp_path):
    run = run_with(tmp_path)
    rows = list(run.rows(Repair))
    harmless = {"role": "follower", "election_ms": None, "worst_write_ms": 30.0, "elections": 0}
    rewrite(run, Repair, (replace(row, outage_ms=30.0, **harmless) for row in rows))
    run.manifest.cases[0].scenarios[0].target = "follower"
    found = compare(run, fit_run(run).parameters)
    assert (found.cases[1].models["calibrated"].verdict, found.refuted) == ("disagrees", [])


def test_a_shortfall_pads_shorter_outages_in_proportion_and_longer_ones_in_full():
    record = Provenance(shortfalls_ms=[(20.0, 25.0), (400.0, 440.0)])
    padded = record.padded(np.array([10, 20, 200, 400, 5000, np.inf]))
    assert padded.tolist() == [12.5, 25, 220, 440, 5040, np.inf]
    with pytest.raises(InputError, match="etcd_shortfalls: should be pairs"):
        Provenance.read({"etcd_shortfalls": measured(((0.0, 5.0),), 1)}, "etcd", {})
