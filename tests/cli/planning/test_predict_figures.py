"""`raftlab predict --out`."""

import csv
import json
from xml.etree import ElementTree

import numpy as np
import pytest
from typer.testing import CliRunner

from raftlab.main import app
from raftlab.plots.predictions import save_prediction_charts
from raftlab_fitting.forecast.results import ExperimentPrediction, PredictedCurve, PredictedScenario
from raftlab_records.errors import InputError

LEADER = '[[faults]]\nkind = "process"\ntarget = "leader"\n'


@pytest.fixture
def predict(tmp_path, two_cores):
    def predict(text, *flags):
        (tmp_path / "e.toml").write_text(text)
        command = ["predict", str(tmp_path / "e.toml"), "--out", str(tmp_path / "out"), "--json"]
        done = CliRunner().invoke(app, [*command, *flags], catch_exceptions=False)
        return json.loads(done.stdout)

    return predict


def rows_of(file):
    return list(csv.DictReader(file.read_text().splitlines()))


def names_in(folder):
    return sorted(file.name for file in folder.glob("[!.]*"))


@pytest.mark.parametrize(
    ("model", "flags", "rarest"),
    [("analytic", (), (1e-3, 1e-6)), ("simulated", ("--trials", "1000"), (0.01, 0.01))],
)
def test_the_curves_are_those_of_the_table(predict, tmp_path, model, flags, rarest):
    result = predict(f"[cluster]\nreplicas = [3, 5]\n{LEADER}", "--model", model, *flags)
    figures = 3 if model == "simulated" else 2  # only the simulator has a figure of load
    assert len(result["files"]) == len(names_in(tmp_path / "out")) == 3 * figures
    assert len(result["cases"]) == 4
    for entry in result["cases"]:
        is_failover = entry["scenario"] != "steady"
        stem, key = ("process-leader", "outage_ms") if is_failover else ("steady", "latency_ms")
        rows = rows_of(tmp_path / "out" / f"{stem}-{model}.csv")
        rows = {float(row["share_longer"]): row for row in rows if row["case"] == entry["case"]}
        assert rarest[is_failover] / 10 < min(rows) <= rarest[is_failover]
        for share, name in ((0.5, "p50"), (0.1, "p90"), (0.01, "p99")):
            assert float(rows[share]["time_ms"]) == pytest.approx(entry[key][name])
        band = [float(rows[0.5][end]) for end in ("low_ms", "high_ms")]
        assert band == pytest.approx(entry["intervals_ms"][key]["p50"], rel=0.01)
        assert band[0] < entry[key]["p50"] < band[1]
        if 1e-6 in rows:  # the shipped calibration does not vouch for so rare an outage
            assert rows[1e-6]["high_ms"] == ""


def test_figures_replace_their_own_models_and_never_an_edited_file(predict, tmp_path):
    predict("seed = 1", "--trials", "100")
    predict(LEADER, "--model", "analytic")
    predict("seed = 1", "--model", "analytic")
    stems = {name.split(".")[0] for name in names_in(tmp_path / "out")}
    assert stems == {"steady-simulated", "load-simulated", "steady-analytic"}
    (tmp_path / "out" / "steady-analytic.svg").write_text("mine")
    with pytest.raises(InputError, match="has changed since"):
        predict(LEADER, "--model", "analytic")
    assert len(names_in(tmp_path / "out")) == 9


def test_no_prediction_gives_no_figure(predict):
    result = predict("[cluster]\nbackend = 'docker'\n[network]\nloss = 0.1\n")
    assert result["files"] == [] and "gets no figure" in result["warnings"][-1]


def test_odd_names_stay_text_and_an_unanswered_share_has_no_time(tmp_path):
    levels, never = np.array([0.1, 0.5, 0.9]), np.full(3, np.inf)
    times = np.array([1.0, 2.0, np.inf])
    curves = [
        PredictedCurve("outage_ms", levels, times, times / 2, times * 2),
        PredictedCurve("outage_ms", levels, never, never, never),
        None,
    ]
    cases = ["=1+1", '_$\\x$ <b>"東", &', "declined"]
    entries = [
        PredictedScenario(case=case, raft="", replicas=3, scenario=name, method="", curve=curve)
        for name in ("../zone:東", "../zone:西")
        for case, curve in zip(cases, curves, strict=True)
    ]
    result = ExperimentPrediction(cases=entries, leaders=[], long_run=[], notes=[], warnings=[])
    files = save_prediction_charts(result, "simulated", tmp_path / "out")
    assert names_in(tmp_path) == ["out"] and len(names_in(tmp_path / "out")) == 6
    ElementTree.parse(files[0])
    assert "declined (no prediction)" in files[0].read_text()
    rows = rows_of(files[2])
    assert [row["case"] for row in rows[::3]] == ["'=1+1", cases[1]]
    assert [row["time_ms"] for row in rows] == ["1.0", "2.0", "", "", "", ""]
