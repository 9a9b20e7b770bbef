"""`raftlab predict`."""

import json

import pytest
from pytest import approx
from typer.testing import CliRunner

from raftlab.main import app
from raftlab_records import InputError
from raftlab_testbed.drivers import registry
from raftlab_testbed.drivers.pysyncobj import PySyncObjDriver
from tests.support import ROOT

LEADER = '[[faults]]\nkind = "process"\ntarget = "leader"\nrepeat = 30\n'
# With no costs, a watchdog would bring the leader back in time to stand in the election.
LEADER_STAYS_DOWN = f'{LEADER}down_for = "10s"\n[watchdog]\nenabled = false\n'


@pytest.fixture
def predict(tmp_path):
    def predict(text, *flags):
        (tmp_path / "e.toml").write_text(text)
        command = ["predict", str(tmp_path / "e.toml"), "--trials", "2000", *map(str, flags)]
        done = CliRunner().invoke(app, command, catch_exceptions=False)
        return json.loads(done.stdout) if "--json" in flags else done

    return predict


def test_ideal_costs_leave_the_links_and_the_timers(predict):
    text = f"[cluster]\nreplicas = [3, 5]\n{LEADER_STAYS_DOWN}"
    result = predict(text, "--params", "ideal", "--json")
    steady, failover, _, of_five = result["cases"]
    assert steady["latency_ms"] == approx(dict.fromkeys(("p50", "p90", "p99", "p99.9"), 10))
    assert (failover["replicas"], failover["scenario"]) == (3, "process:leader")
    # The first of two timers, up to a tick late, and one round trip for the votes.
    assert failover["election_ms"]["p50"] == approx(150 + 150 * (1 - 0.5**0.5) + 2.5 + 10, rel=0.03)
    assert (
        of_five["election_ms"]["p50"]
        < failover["election_ms"]["p50"]
        < failover["outage_ms"]["p50"]
    )
    assert failover["elections_per_trial"] == approx(1, abs=0.05)
    assert "Every cost is zero" in result["notes"][0] and not result["warnings"]


def test_a_short_runs_range_is_wider_than_the_predictions_own(predict):
    failover = predict(LEADER, "--json")["cases"][1]
    (low, high), (lowest, highest) = (
        failover[key]["outage_ms"]["p50"] for key in ("intervals_ms", "run_range_ms")
    )
    assert lowest < low < failover["outage_ms"]["p50"] < high < highest


def test_zones_say_who_leads_and_the_output_where_the_costs_came_from(predict):
    text = (ROOT / "examples/zones.toml").read_text()
    leaders = predict(text, "--json")["leaders"]
    assert [leader["leader"] for leader in leaders] == ["west", "central", "east"]
    assert sum(leader["share"] for leader in leaders) == approx(1)
    assert leaders[0]["latency_ms"]["p50"] < leaders[2]["latency_ms"]["p50"] - 60
    printed = predict(text).stdout
    assert "measured elsewhere" in " ".join(printed.split())
    assert max(map(len, printed.splitlines())) <= 100


def test_what_the_model_does_not_cover_gets_a_reason_and_no_number(predict):
    (steady,) = predict('[workload]\npacing = "constant"\nrate = 500', "--json")["cases"]
    assert "cannot hold 500 writes a second" in steady["not_modelled"]
    assert steady["latency_ms"] is None


@pytest.mark.parametrize(("rate", "answers"), [(20, True), (2000, False), (20_000, False)])
def test_a_load_at_which_writes_queue_gets_no_number(predict, monkeypatch, rate, answers):
    # The shipped sweep speaks only for machines like its own, which had two cores.
    monkeypatch.setattr("raftlab_fitting.forecast.setups.usable_cores", lambda: 16)
    found = predict(f'[workload]\npacing = "poisson"\nrate = {rate}\nclients = 50', "--json")
    assert bool(found["cases"][0]["latency_ms"]) == answers
    assert ("had no such load" in found["cases"][0]["not_modelled"]) != answers


@pytest.mark.parametrize("own", [None, {"detector_ms": 2000}])
def test_a_third_partys_driver_brings_its_profile_or_gets_a_warning(predict, monkeypatch, own):
    known = registry.known_drivers()
    monkeypatch.setattr(registry, "known_drivers", lambda: known | {"mine": known["pysyncobj"]})
    if own:
        monkeypatch.setattr(PySyncObjDriver, "raft_profile", lambda _: own, raising=False)
    text = f'[cluster]\nraft = "mine"\n{LEADER_STAYS_DOWN}'
    result = predict(text, "--params", "ideal", "--json")
    assert ("textbook RAFT" in " ".join(result["warnings"])) == (own is None)
    assert (result["cases"][1]["election_ms"]["p50"] > 2000) == bool(own)
    with pytest.raises(InputError, match="No calibration of mine ships"):
        predict('[cluster]\nraft = "mine"')


def test_refusals(predict, tmp_path):
    with pytest.raises(InputError, match="--trials is 100 to"):
        predict(LEADER, "--trials", 5)
    (tmp_path / "p.toml").write_text('[calibrated.etcd]\nwrite_cost = "1ms"')
    with pytest.raises(InputError, match="calibrated on etcd, not on pysyncobj"):
        predict(LEADER, "--params", tmp_path / "p.toml")
