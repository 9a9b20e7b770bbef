"""`raftlab model export FILE`: Storm and Graphviz read the analytic model."""

import json
import re
import shutil
import subprocess
from importlib.util import find_spec

import pytest
from typer.testing import CliRunner

from raftlab.experiments.predicting import export_file, predict_file
from raftlab.main import app
from raftlab_records.errors import InputError
from tests.model.chain.test_export import storm
from tests.support import ROOT, require

LEADER = '[[faults]]\nkind = "process"\ntarget = "leader"\n'
BURST = '[[faults]]\nkind = "process"\nschedule = "burst"\nfailures = 2\n'
SIZES = f"[cluster]\nreplicas = [3, 5]\n{LEADER}"
ZONES = (ROOT / "examples" / "zones.toml").read_text()
FAILOVER = ("--scenario", "process:leader")


@pytest.fixture
def export(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def export(text, *flags):
        (tmp_path / "e.toml").write_text(text)
        command = ["model", "export", "e.toml", *flags]
        done = CliRunner().invoke(app, command, catch_exceptions=False)
        return json.loads(done.stdout) if "--json" in flags else " ".join(done.output.split())

    return export


@pytest.mark.parametrize(
    ("text", "scenario", "file", "stages"),
    [
        (LEADER, "process:leader", "x.drn", None),
        (LEADER, "steady", "x.drn", None),
        (BURST, "burst:process:2", "x.drn", 500),
        (ZONES, "hardware:zone:west", "x.drn", 300),
        (LEADER, "process:leader", "x.sm", 100),
    ],
    ids=["failover", "steady", "lost majority", "zones", "prism"],
)
def test_storm_finds_our_curve(export, tmp_path, text, scenario, file, stages):
    flags = ("--stages", str(stages)) if stages else ()
    told = export(text, "--scenario", scenario, "--out", file, "--json", *flags)
    assert storm(tmp_path / file, told["property"]) == pytest.approx(told["probability"], abs=1e-5)
    curve = export_file(tmp_path / "e.toml", None, None, scenario, stages).curve
    assert curve.states == told["states"]
    for level in (0.1, 0.5):
        query = f'P=? [ F<={float(curve.quantile(level))} "served" ]'
        assert storm(tmp_path / file, query) == pytest.approx(level, abs=1e-5)


def test_the_walkthroughs_script_solves_an_export(export, tmp_path, capsys):
    require(find_spec("stormpy"), "pip install stormpy")
    export(LEADER, *FAILOVER, "--out", "failover.drn", "--stages", "300")
    page = (ROOT / "docs" / "walkthroughs" / "analytic-model.md").read_text()
    exec(re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], {})
    ours = export_file(tmp_path / "e.toml", None, None, "process:leader", 300).curve.cdf(500)
    assert float(capsys.readouterr().out) == pytest.approx(ours, abs=1e-5)


@pytest.mark.parametrize("params", [None, "ideal"])
def test_the_chain_is_that_of_predict_within_its_stage_error(export, tmp_path, params):
    flags = ("--params", params) if params else ()
    told = export(SIZES, *FAILOVER, "--case", "5 replicas", "--json", *flags)
    assert told["files"] == ["analytic.drn"] and 0 < told["stage_error"] < 0.02
    *_, entry = predict_file(tmp_path / "e.toml", params, model="analytic").cases
    assert told["states"] < entry.states
    assert told["deadline_ms"] == pytest.approx(entry.outage_ms["p99"], rel=told["stage_error"] * 3)


def test_a_coarse_chain_comes_with_a_warning(export):
    assert "With so few stages" in export(LEADER, *FAILOVER, "--stages", "20")
    shown = export(LEADER, *FAILOVER)
    assert "With so few stages" not in shown
    assert re.search(
        r'states; .* F<=\d+ "served" \] The answer should be 0\.9\d+\. .* at most 0\.', shown
    )


def test_a_long_fixed_wait_gets_more_stages_by_default(export):
    text = f'[cluster]\nraft = "opendaylight"\n{LEADER}'
    assert export(text, *FAILOVER, "--json", "--stages", "2000")["stage_error"] > 0.02
    assert export(text, *FAILOVER, "--json")["stage_error"] <= 0.02


def test_graphviz_draws_the_three_parts_and_the_chances(export):
    require(shutil.which("dot"), "install graphviz")
    export(LEADER, *FAILOVER, "--out", "x.dot")
    done = subprocess.run(["dot", "-Tjson0", "x.dot"], capture_output=True, check=True)
    drawn = json.loads(done.stdout)
    assert not done.stderr
    assert {"failure", "recovery", "client"} <= {item["label"] for item in drawn["objects"]}
    [first] = (item for item in drawn["objects"] if item["name"] == "a what follows the start")
    arrows = [edge["label"] for edge in drawn["edges"] if edge["tail"] == first["_gvid"]]
    assert sum(float(label.removeprefix("p = ")) for label in arrows) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (LEADER, (), "Choose a scenario.* steady, process:leader"),
        (LEADER, ("--scenario", "proces:leader"), "Did you mean 'process:leader'"),
        (SIZES, FAILOVER, "Choose a case.* 3 replicas, 5 replicas"),
        (SIZES, (*FAILOVER, "--case", "7 replicas"), "no case '7 replicas'"),
        (LEADER.replace("process", "pause"), ("--scenario", "pause:leader"), "no pauses"),
        (f"[cluster]\nbackend = 'docker'\n[network]\nloss = 0.1\n{LEADER}", FAILOVER, "packets"),
        (LEADER, (*FAILOVER, "--stages", "0"), "--stages is 10 to"),
        (LEADER, (*FAILOVER, "--replicas", "5"), "--replicas is for the paper's model"),
        (LEADER, (*FAILOVER, "--no-watchdog"), "--no-watchdog is for the paper's model"),
    ],
)
def test_what_cannot_be_exported_is_explained(export, tmp_path, text, flags, message):
    with pytest.raises(InputError, match=message):
        export(text, *flags)
    assert [file.name for file in tmp_path.iterdir()] == ["e.toml"]


def test_a_scenario_needs_a_file(export):
    with pytest.raises(InputError, match="--scenario needs an experiment"):
        CliRunner().invoke(app, ["model", "export", *FAILOVER], catch_exceptions=False)
