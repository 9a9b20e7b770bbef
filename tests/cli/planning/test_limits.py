"""`plan` and `predict` heed all that they are told, or give no number."""

import pytest
from pytest import approx

from raftlab_records import InputError
from raftlab_records.durations import DAY, HOUR, MINUTE, YEAR
from raftlab_records.formats.observed import Observed, observed_tables
from raftlab_records.formats.parameters import read_parameters, setting, write_parameters
from raftlab_records.systems.description import SHIPPED
from raftlab_testbed.drivers import registry
from raftlab_testbed.drivers.agent import AgentDriver
from tests.cli.planning.asking import ETCD, answer, etcd_file, marked, printed
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("no_effects")

ONE = ["--replicas", 3, "--election-timeout", "1s"]
STEADY = [*ONE, "--scenario", "steady", "--probability", 0.99]
KILLS = [{"kind": "process", "target": "leader", "repeat": 30}]
FEW = ["--trials", 500]
LOADED = {"pacing": "poisson", "rate": 1500, "clients": 100}


def shipped_with(folder, table, **entries):
    tables = read_parameters(SHIPPED / "etcd.toml")
    write_parameters(folder / "p.toml", tables | {table: tables.get(table, {}) | entries})
    return folder / "p.toml"


@pytest.mark.parametrize(
    ("tables", "reason", "remedy"),
    [
        ({"network": {"loss": 0.3}}, "loses packets", "raftlab run"),
        ({"network": {"jitter": "2ms", "reorder": True}}, "reorders packets", "raftlab run"),
        ({"workload": LOADED | {"value_bytes": 60000}}, "16 bytes, not 60,000", "bytes = 60000"),
        ({"workload": LOADED | {"rate": 9000}}, "queue at 9,000 writes", "with 9,000 writes"),
        ({"workload": {"clients": 200}}, "queue at 200 clients", "200 clients"),
    ],
)
def test_where_the_model_is_wrong_there_is_no_number_and_no_meets(tmp_path, tables, reason, remedy):
    file = etcd_file(tmp_path, cluster=ETCD | {"backend": "docker"}, faults=KILLS, **tables)
    for goal in ([*STEADY, "--deadline", "30ms"], ["--deadline", "30s"]):
        plan = answer("plan", file, *goal)
        assert plan["recommended"] is None
        assert reason in marked(plan)["reason"] and remedy in plan["to_settle"]
        for option in plan["options"]:
            assert option["verdict"] in ("cannot tell", "unstable")
            assert option["unavailability"] is option["response_ms"] is option["write_ms"] is None
    predicted = answer("predict", file, *FEW)
    for entry in (*predicted["cases"], *predicted["long_run"]):
        assert reason in entry["not_modelled"] and remedy in entry["to_settle"]
        assert not any(map(entry.get, ("latency_ms", "outage_ms", "unavailability")))
    for text in (printed("predict", file, "--downtime"), printed("plan", file, "--deadline", "9s")):
        assert reason in text and remedy in text and "down for" not in text


@pytest.mark.parametrize(
    ("workload", "settings"),
    [
        ({"value_bytes": 500}, {}),
        ({"value_bytes": 60000}, {"value_bytes": setting(58000, unit="")}),
        (LOADED, {"write_gap": setting((0.0, 1000 / 1600))}),
        ({"clients": 64}, {}),
        ({"value_bytes": 60000}, {}),
        (LOADED | {"rate": 700}, {}),
    ],
)
@pytest.mark.usefixtures("two_cores")
def test_a_calibration_answers_for_what_it_ran(tmp_path, workload, settings):
    parameters = shipped_with(tmp_path, "calibrated.etcd.settings", **settings)
    file = etcd_file(tmp_path, workload=workload)
    assert answer("predict", file, "--params", parameters, *FEW)["cases"][0]["latency_ms"]


def test_costs_that_were_measured_under_loss_predict_nothing(tmp_path):
    parameters = shipped_with(tmp_path, "calibrated.etcd.settings", loss=setting(0.1, unit=""))
    (steady,) = answer("predict", etcd_file(tmp_path), "--params", parameters)["cases"]
    assert "measured under packet loss" in steady["not_modelled"]


def test_timers_with_almost_no_randomness_get_no_number(tmp_path):
    file = etcd_file(tmp_path, cluster={"election_timeout": "150ms..151ms"}, driver={})
    file.write_text(file.read_text() + '[network]\ndelay = "15ms"\n')
    assert "varies by less than" in answer("predict", file)["cases"][0]["not_modelled"]


@pytest.mark.parametrize(
    ("workload", "verdict"),
    [({"give_up": "600ms"}, "misses"), ({"retry": False}, "misses"), ({"give_up": "9s"}, "meets")],
)
def test_a_write_that_the_client_gives_up_misses_any_deadline(tmp_path, workload, verdict):
    file = etcd_file(tmp_path, workload=workload, faults=KILLS)
    plan = answer("plan", file, *ONE, "--deadline", "5s", "--probability", 0.99)
    assert marked(plan)["verdict"] == verdict
    failover = answer("predict", file, *FEW)["cases"][1]
    assert failover["given_up_share"] == (verdict == "misses")
    assert ("never answered" in printed("predict", file, *FEW)) == (verdict == "misses")
    assert 800 < failover["outage_ms"]["p50"] < 1600  # a later write ends it, as in a run


@pytest.mark.parametrize(
    ("tables", "part", "words"),
    [
        (
            {"network": {"delay": "900ms"}, "workload": {"timeout": "5s"}},
            "links_too_slow",
            "never answers",
        ),
        ({"workload": {"pacing": "constant", "rate": 5000}}, "overloaded", "is overloaded"),
    ],
)
def test_a_cluster_that_cannot_serve_is_always_down(tmp_path, tables, part, words):
    file = etcd_file(tmp_path, **tables)
    predicted = answer("predict", file, *FEW)
    assert predicted["long_run"][0]["unavailability"] == predicted["long_run"][0][part] == 1
    assert words in predicted["cases"][0]["not_modelled"]
    assert f"In service, it {words}" in printed("predict", file, *FEW)
    plan = answer("plan", file, *ONE, "--deadline", "20s")
    assert (plan["recommended"], marked(plan)["unavailability"]) == (None, 1)


def test_a_plan_tries_timeouts_that_are_long_enough_for_its_links(tmp_path):
    file = etcd_file(tmp_path, network={"delay": "2s"}, workload={"timeout": "9s"})
    plan = answer("plan", file, "--replicas", 3, "--deadline", "5min", "--probability", 0.9)
    assert plan["options"][plan["recommended"]]["election_timeout_ms"][0] > 8000


def test_a_majority_behind_a_dead_slow_link_is_as_good_as_none(tmp_path):
    matrix = [["0ms", "10s", "1ms"], ["10s", "0ms", "1ms"], ["1ms", "1ms", "0ms"]]
    (found,) = answer("predict", etcd_file(tmp_path, network={"matrix": matrix}), *FEW)["long_run"]
    # r3's host fails twice a year, for 12 h.
    assert found["links_too_slow"] * YEAR == approx(24 * HOUR, rel=0.02)
    assert found["unavailability"] > found["links_too_slow"]


def test_a_client_that_knows_one_replica_is_down_with_it(tmp_path):
    (found,) = answer("predict", etcd_file(tmp_path, workload={"entry": "r2"}), *FEW)["long_run"]
    assert found["unavailability"] * YEAR == approx(24 * HOUR, rel=0.03)


def test_overload_does_not_depend_on_the_order_of_the_zones(tmp_path):
    matrix = {"w": {"c": "24ms", "e": "62ms"}, "c": {"e": "40ms"}}
    network = {"matrix": matrix, "round_trip": True, "client_zone": "w"}
    workload = {"pacing": "constant", "rate": 12}
    first, second = (
        answer(
            "predict", etcd_file(tmp_path, network=network | {"placement": each}, workload=workload)
        )
        for each in ({"w": 2, "c": 2, "e": 1}, {"e": 1, "c": 2, "w": 2})
    )
    assert first["cases"][0]["not_modelled"] == second["cases"][0]["not_modelled"]
    assert first["cases"][0]["not_modelled"].endswith("12 writes a second while e leads")
    for found in (first, second):
        others = sum(leader["share"] for leader in found["leaders"])
        assert found["long_run"][0]["overloaded"] == approx(1 - others, abs=0.01)
        assert 0.02 < 1 - others < 0.3


@pytest.mark.parametrize(("mttf", "verdict"), [("10s", "misses"), ("1h", "meets")])
def test_steady_writes_suffer_the_stalls(tmp_path, mttf, verdict):
    stalls = {"kind": "disk", "schedule": "poisson", "mttf": mttf, "down_for": "800ms"}
    workload = {"pacing": "constant", "rate": 50}
    file = etcd_file(
        tmp_path,
        workload=workload,
        faults=[stalls | {"duration": "60s" if verdict == "misses" else "1s"}],
    )
    option = marked(answer("plan", file, *STEADY, "--deadline", "50ms"))
    assert option["verdict"] == verdict
    *_, injected, in_service = answer("predict", file, *FEW)["cases"]
    assert (in_service["latency_ms"]["p99"] > 50) == (verdict == "misses")
    if verdict == "misses":
        # The reference is the simulated run of the same faults, with its backlogs. It counts the
        # time from when a write that takes over 512 ms is due, and one stall in 10.8 s has such.
        late = 1 - marked(answer("plan", file, *STEADY, "--deadline", "512ms"))["probability"]
        assert late + 512 / 10_800 == approx(injected["unavailability"], rel=0.15)


def test_an_observed_rate_is_the_workload_unless_the_file_has_its_own(tmp_path):
    def observed(rate):
        write_parameters(tmp_path / "o.toml", observed_tables(Observed("etcd", writes_per_s=rate)))
        return ["--params", tmp_path / "o.toml", *ONE, "--deadline", "9s", "--probability", 0.9]

    assert "1,500 writes a second" in marked(answer("plan", *observed(1500)))["reason"]
    assert answer("plan", etcd_file(tmp_path), *observed(1500))["recommended"] is None
    own = etcd_file(tmp_path, workload={"pacing": "sequential"})
    assert answer("plan", own, *observed(1500))["recommended"] == 0
    for file in ([], [etcd_file(tmp_path)]):
        plan = answer("plan", *file, *observed(50), "--out", tmp_path / "plan")
        assert plan["recommended"] == 0
        assert "rate = 50" in (tmp_path / "plan/chosen.toml").read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[Paper]\nhardware_mttf = "1d"', r"\[Paper\]: unknown table. Did you mean 'paper'"),
        ('[zone]\nmttf = "1d"', "Did you mean 'zones'"),
        ('[zones]\nmtbf = "1d"', "zones.mtbf: unknown key"),
        ('[trace]\nproces_repair = "1s"', "Did you mean 'process_repair'"),
        ("[calibrated.etcd.profil]\npre_vote = true", "unknown table"),
        ('[calibrated]\nwrite_cost = "1ms"', r"belongs under \[calibrated.RAFT\]"),
    ],
)
def test_a_table_that_nothing_reads_is_refused(tmp_path, text, message):
    (file := tmp_path / "p.toml").write_text(f"[paper]\n{text}")
    for command in (
        ["predict", etcd_file(tmp_path)],
        ["plan", "--raft", "etcd", "--deadline", "9s"],
        ["compare", ROOT / "tests/records/format-1"],
        ["model", "availability"],
    ):
        with pytest.raises(InputError, match=message):
            printed(*command, "--params", file)


def test_an_edited_profile_is_used(tmp_path):
    (file := tmp_path / "p.toml").write_text("[calibrated.etcd.profile]\ndetector_ms = 5000")
    failover = answer("predict", etcd_file(tmp_path, faults=KILLS), "--params", file, *FEW)
    plain = answer("predict", etcd_file(tmp_path, faults=KILLS), *FEW)
    assert failover["cases"][1]["outage_ms"]["p90"] > 1.2 * plain["cases"][1]["outage_ms"]["p90"]


@pytest.mark.parametrize(
    ("stored", "stated", "deposes"), [(True, False, True), (False, None, True)]
)
def test_a_stored_pre_vote_counts_only_if_it_was_edited(tmp_path, stored, stated, deposes):
    parameters = shipped_with(
        tmp_path, "calibrated.etcd.profile", pre_vote=setting(stored, unit="")
    )
    cut_off = [{"kind": "partition", "target": "follower", "down_for": "5s", "repeat": 5}]
    driver = {} if stated is None else {"pre_vote": stated}
    file = etcd_file(tmp_path, cluster=ETCD | {"backend": "docker"}, driver=driver, faults=cut_off)
    found = answer("predict", file, "--params", parameters, "--trials", 100)["cases"][1]
    assert (found["elections_per_trial"] > 0.5) == deposes


def test_one_typed_cost_leaves_the_others_as_they_ship(tmp_path):
    (file := tmp_path / "p.toml").write_text('[calibrated.etcd]\nsync_time = "0ms"')
    experiment = etcd_file(tmp_path, faults=KILLS)
    typed, shipped = (answer("predict", experiment, *p, *FEW) for p in (["--params", file], []))
    for one, other in zip(typed["cases"], shipped["cases"], strict=True):
        assert (one["latency_ms"], one["outage_ms"]) == (other["latency_ms"], other["outage_ms"])


def test_the_papers_model_takes_one_size():
    with pytest.raises(InputError, match="--replicas takes one value"):
        printed("model", "response", "--replicas", 3, "--replicas", 5)


@pytest.fixture
def third_party(monkeypatch):
    known = registry.known_drivers()
    monkeypatch.setattr(registry, "known_drivers", lambda: known | {"mine": known["pysyncobj"]})


@pytest.mark.parametrize(("has_bundle", "crashes_a_week"), [(True, 2), (False, 1)])
def test_a_system_without_a_bundle_has_no_bundle_failures(
    tmp_path, third_party, monkeypatch, has_bundle, crashes_a_week
):
    if not has_bundle:
        monkeypatch.delattr(AgentDriver, "stop_bundle")
    file = etcd_file(tmp_path, cluster={"raft": "mine"}, driver={})
    (found,) = answer("predict", file, "--params", "ideal", *FEW)["long_run"]
    failovers = found["elections_per_day"] - found["needless_elections_per_day"]
    assert failovers == approx(crashes_a_week / 7 + 2 * DAY / YEAR)
    assert ("bundle_mttf" in found["assumed"]) == has_bundle


def test_the_timers_of_a_third_partys_calibration_are_not_called_its_default(tmp_path):
    (file := tmp_path / "p.toml").write_text('[calibrated.mine]\nwrite_cost = "1ms"')
    for deadline in ("9s", "150ms"):
        goal = ["--replicas", 3, "--deadline", deadline, "--probability", 0.9]
        text = printed("plan", "--params", file, *goal)
        assert "the calibration's" in text and "default" not in text


def test_a_karaf_bundle_stays_down_for_the_debounce_unless_a_trace_says_otherwise(tmp_path):
    file = etcd_file(tmp_path, cluster={"raft": "karaf"}, driver={})
    only_bundles = '[paper]\nhardware_mttf = "never"\nprocess_mttf = "never"\n'
    trace = 'watchdog_bundle_repair = { value = "10s", source = "measured", note = "a trace" }'
    for text, repair_ms in ((only_bundles, MINUTE), (only_bundles + trace, 10_000)):
        (tmp_path / "p.toml").write_text(text)
        (found,) = answer("predict", file, "--params", tmp_path / "p.toml", *FEW)["long_run"]
        assert found["without_majority"] == approx(3 * (repair_ms / (7 * DAY)) ** 2, rel=0.1)


@pytest.mark.parametrize(("pause", "known"), [("400ms", False), ("5s", True)])
def test_a_quick_failure_detector_leaves_the_downtime_unknown(tmp_path, pause, known):
    driver = {"failure_detector": {"acceptable_heartbeat_pause": pause}}
    file = etcd_file(tmp_path, cluster={"raft": "opendaylight"}, driver=driver)
    (found,) = answer("predict", file, *FEW)["long_run"]
    assert (found["unavailability"] is not None) == known
    assert ("a pause can end every member" in found["not_modelled"]) != known
