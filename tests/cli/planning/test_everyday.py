"""Reads, maintenance and load in `predict` and `plan`, from the calibration that ships."""

import csv

import pytest

from raftlab_fitting.forecast import setups
from raftlab_testbed.runner.campaign import load_campaign
from tests.cli.planning.asking import answer, etcd_file, marked, printed
from tests.support import raftlab

pytestmark = pytest.mark.usefixtures("no_effects")

ONE = ["--replicas", 3, "--election-timeout", "1s", "--probability", 0.9]
FEW = ["--trials", 500]
KILLS = {"kind": "process", "target": "leader"}


def by_scenario(prediction):
    return {entry["scenario"]: entry for entry in prediction["cases"]}


def test_a_clean_stop_is_no_crash_and_reads_have_rows_of_their_own(tmp_path):
    workload = {"reads": 0.5, "read": "local"}
    file = etcd_file(tmp_path, workload=workload, faults=[KILLS, KILLS | {"kind": "stop"}])
    found = by_scenario(answer("predict", file, *FEW))
    outages = {name: entry["outage_ms"]["p50"] for name, entry in found.items() if ":" in name}
    assert outages["process:leader"] > 1000 > 100 > outages["stop:leader"]
    assert outages["process:leader (reads)"] < 100
    assert (
        found["steady (reads)"]["latency_ms"]["p50"] < 1 < 10 < found["steady"]["latency_ms"]["p50"]
    )
    assert "worst read" in printed("predict", file, *FEW)


def test_the_analytic_model_declines_what_it_lacks(tmp_path):
    file = etcd_file(tmp_path, workload={"reads": 0.5}, faults=[KILLS | {"kind": "stop"}])
    found = by_scenario(answer("predict", file, "--model", "analytic"))
    assert "no reads" in found["steady (reads)"]["not_modelled"]
    assert "no maintenance" in found["stop:leader"]["not_modelled"]


@pytest.mark.usefixtures("two_cores")
def test_predict_gives_the_saturation_and_draws_the_way_there(tmp_path):
    file, out = etcd_file(tmp_path), tmp_path / "figures"
    (load,) = answer("predict", file, *FEW, "--out", out)["load"]
    low, high = load["saturation_interval"]
    assert low < load["saturation_per_s"] < high
    medians = [point["latency_ms"]["p50"] for point in load["curve"]]
    assert medians == sorted(medians)
    with (out / "load-simulated.csv").open() as drawn:
        assert [float(row["p50_ms"]) for row in csv.DictReader(drawn)] == pytest.approx(medians)
    assert "It saturates at" in printed("predict", file, *FEW)


def test_the_limit_of_one_machine_is_not_taken_for_that_of_another(tmp_path, monkeypatch):
    monkeypatch.setattr(setups, "usable_cores", lambda: 16)
    (load,) = answer("predict", etcd_file(tmp_path), *FEW)["load"]
    assert load["saturation_per_s"] is None
    assert "on such machines" in load["not_modelled"]


@pytest.mark.parametrize("scenario", ["stop:leader", "rolling:stop", "link:leader"])
def test_maintenance_meets_a_deadline_that_a_crash_misses(tmp_path, scenario):
    file, goal = etcd_file(tmp_path), [*ONE, "--deadline", "500ms"]
    assert answer("plan", file, *goal)["recommended"] is None
    plan = answer("plan", file, *goal, "--scenario", scenario, "--out", tmp_path / "plan")
    assert marked(plan)["verdict"] == "meets"
    (point,) = load_campaign(tmp_path / "plan/chosen.toml").points
    assert [each.name for each in point.new_case("c").scenarios] == [scenario]


def test_a_plan_for_a_replacement_is_refused(tmp_path):
    goal = [*ONE, "--deadline", "9s", "--scenario", "replace:follower"]
    assert "only measured" in raftlab("plan", etcd_file(tmp_path), *goal, expect=2).stderr


def test_the_deadline_can_be_on_reads(tmp_path):
    goal = [etcd_file(tmp_path), *ONE, "--deadline", "500ms", "--reads"]
    assert answer("plan", *goal, "linearizable")["recommended"] is None
    plan = answer("plan", *goal, "local", "--out", tmp_path / "plan")
    assert (plan["recommended"], plan["reads"]) == (0, "local")
    chosen = load_campaign(tmp_path / "plan/chosen.toml").settings
    assert (chosen.workload.read, chosen.requirements.outage) == ("local", None)
    assert chosen.requirements.read_outage == 500
    refused = raftlab(
        "plan", "--raft", "ovsdb", "--deadline", "9s", "--reads", "linearizable", expect=2
    )
    assert "ovsdb has no linearizable read" in refused.stderr
