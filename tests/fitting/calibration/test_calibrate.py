"""Most samples here are constant, which is quick to fit."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from raftlab_fitting import Incident, failure_rates, fit_run
from raftlab_fitting.calibration import calibrate, restarts
from raftlab_fitting.calibration.load import is_loaded
from raftlab_fitting.distributions.sample import fit_durations
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.parameter_file.provenance import Provenance
from raftlab_model.calibrated.components import COMPONENTS, OPTIONAL, levels
from raftlab_records import InputError
from raftlab_records.durations import HOUR, YEAR
from raftlab_records.formats.parameters import assumed, measured, read_parameters, setting


@pytest.fixture(autouse=True)
def one_family(monkeypatch):
    """Ranking all ten families takes most of a fit's time, and has tests of its own."""

    def fit(values, censored, tested):
        return fit_durations(values, censored, families=["exponential"], tested=tested)

    monkeypatch.setattr(calibrate, "fit_durations", fit)


def table_of(ms, n):
    return measured((ms,) * 41, n, note="quantiles of the sample")


def test_every_cost_of_a_run_reaches_its_component(record, tmp_path):
    run = record().writes([12] * 3).links([10.4] * 2)
    run.record.cpu_ms_per_write = {"r1": 9, "r2": 0.5, "r3": 0.5}
    run.failure(2000, detect=4, restart=300, election=217, outage=254)
    run.role(2200, "r2", "candidate", 2).role(2208, "r3", "follower", 2)
    run.role(2217, "r2", "leader", 2)
    for at, detect in ((3000, 70), (4000, 72)):
        run.failure(at, "bundle", "follower", detect=detect, restart=80, rejoin=55)
    run.failure(5000, "process", "follower", by="timer", detect=999, restart=300)
    found = run.fit()
    found.save(tmp_path / "p.toml")
    tables = read_parameters(tmp_path / "p.toml")
    table, paper = tables["calibrated.pysyncobj"], tables["paper"]
    assert list(table) == [name for name in COMPONENTS if name not in ("sync_time", *OPTIONAL)]
    expected = {
        "write_cost": table_of(2, 3),
        "request_cost": table_of(3, 1),
        "vote_cost": table_of(4, 1),
        "process_detect": table_of(4, 1),
        "process_restart": table_of(300, 2),
        "bundle_restart": table_of(80, 2),
        "rejoin_cost": table_of(25, 2),
        "hardware_restart": assumed((300,) * 41, note="as process_restart"),
        "replay_cost": assumed(0.0),
    }
    assert {name: table[name] for name in expected} == expected
    assert (table["follower_cpu"].value, table["search_cost"].value) == approx((0.5, 20), abs=0.3)
    detect = table["bundle_detect"]
    assert (detect.value, *detect.interval) == approx((21, 21 - 12.706, 21 + 12.706), 1e-3)
    assert (detect.n, detect.note) == (2, "beyond the wait for the next poll")
    means = {name: (p.value, p.n, p.note) for name, p in paper.items() if p.source == "measured"}
    assert means == {
        "commit_time": (2, 3, "from the runs"),
        "majority_delay": (5.2, 2, "from the runs"),
        "replica_delay": (5.2, 2, "from the runs"),
        "watchdog_process_repair": (304, 1, "from the runs"),
        "watchdog_bundle_repair": (151, 2, "from the runs"),
    }
    names = set(expected) - {"hardware_restart", "replay_cost", "rejoin_cost"}
    assert set(found.samples) == {f"pysyncobj {n}" for n in (*names, "rejoin", "bundle_detect")}
    assert found.samples["pysyncobj bundle_detect"].best.mean == approx(71)
    assert found.samples["pysyncobj rejoin"].best.mean == approx(55)
    assert ParameterFile.of(tables).provenance("pysyncobj").failovers == 1
    assert not ParameterFile.of(tables).calibrated(None).replaced


def test_settings_are_not_labelled_assumed(record):
    tables = record(client_delay_ms=2).writes([16]).fit().parameters
    assert {entry.source for entry in tables["calibrated.pysyncobj.settings"].values()} == {
        "setting"
    }
    paper, middle = tables["paper"], setting(225, note="the middle of the set range")
    assert paper["follower_timeout"] == paper["candidate_timeout"] == middle
    assert paper["client_delay"] == setting(2)
    assert paper["application_time"] == setting(0, note="it is part of commit_time")
    assert paper["stages"] == assumed(20, unit="", note="the paper's")
    assert paper["bundle_repair"] == assumed(180_000, note="the paper's")


def test_what_a_run_did_not_show_is_assumed_and_says_from_where(record):
    table, papers = record().components(), "the paper's, of OpenDaylight"
    assert table["write_cost"] == assumed(2, note=papers)
    assert table["vote_cost"] == assumed(2, note="as write_cost")
    assert table["bundle_restart"] == assumed(182.9, note=papers)
    assert table["process_restart"] == assumed(26_900, note=papers)
    table = record().failure(1000, "hardware", by="timer", restart=70).components()
    assert table["process_restart"] == assumed((70,) * 41, note="as hardware_restart")


def test_sizes_and_entries_are_pooled_as_a_write_at_a_leader_of_three(record):
    three = record().writes([12] * 3).writes([23] * 2, replica="r2")
    found = fit_run([three.saved(), record(replicas=5, value_bytes=2000).writes([13] * 3).saved()])
    table = found.parameters["calibrated.pysyncobj"]
    assert (table["write_cost"], table["follower_cost"].value) == (table_of(2, 6), 0.5)
    assert table["forward_cost"] == measured(1, 2, (1, 1), note="over write_cost")
    assert "The pysyncobj cases differ in value_bytes, and are pooled as one." in found.warnings


def test_a_drifting_machine_widens_the_intervals(record):
    steps = np.repeat(np.linspace(1, 3, 10), 10)
    tables = record().writes(10 + steps).fit().parameters
    batches = stats.t.interval(0.95, 9, 2, stats.sem(steps[::10]))
    assert tables["calibrated.pysyncobj"]["write_cost"].interval == approx(batches, 1e-3)
    assert tables["paper"]["commit_time"].interval == approx(batches, 1e-3)


def test_a_close_fit_gives_the_quantiles_and_fills_in_behind_censoring(record):
    run, law = record(), stats.expon(scale=100)
    for at, ms in enumerate(law.ppf((np.arange(30) + 0.5) / 30)):
        run.failure(1000 + at, by="timer", restart=ms)
    run.failure(2000, "bundle", detect=5, restart=100)
    run.failure(3000, "bundle", detect=5, restart=300, censored="restart")
    run.failure(4000, "hardware", by="timer", restart=9, censored="restart")
    found = run.fit()
    table, at = found.parameters["calibrated.pysyncobj"], levels(41).clip(1e-4, 1 - 1e-4)
    assert table["process_restart"].value == approx(law.ppf(at), rel=0.02)
    assert table["process_restart"].note == "quantiles of the exponential fit"
    bundle = table["bundle_restart"]
    assert bundle.value == approx(np.where(at < 0.501, 100, np.fmax(4 * law.ppf(at), 300)), 1e-4)
    assert bundle.note == "quantiles of the sample, and of the exponential fit where it is censored"
    assert found.parameters["paper"]["watchdog_bundle_repair"].value == 410
    assert "pysyncobj hardware_restart: none of 1 ended in time." in found.warnings
    few = "Run more trials: there are few samples of the time to restart a bundle (2)."
    assert few in found.warnings


def test_a_poor_fit_does_not_replace_the_sample(record):
    assert record().writes([12] * 30).components()["write_cost"] == table_of(2, 30)


def test_a_rejoin_that_is_only_an_upper_bound_does_not_lengthen_the_others(record):
    run = record()
    for at, new_term_at, heard_at in ((1000, 50, 115.5), (2000, 300, 305)):
        run.failure(at, detect=10, restart=90, rejoin=400).role(at, "r1", "down", at)
        run.role(at + new_term_at, "r2", "candidate", at + 1)
        run.role(at + heard_at, "r1", "follower", at + 1)
    assert run.components()["rejoin_cost"] == table_of(0.5, 2)


def test_replay_and_contention_are_taken_out_of_restarts_and_rejoins(record, monkeypatch):
    monkeypatch.setattr(restarts, "REPLAYED_ENTRIES", 1)
    monkeypatch.setattr(restarts, "cpu_contention_factor", lambda *_: 2.0)
    run = record(raft="etcd")
    for log in range(1, 21):
        run.writes([12], 1000 * log - 500)
        times = {"restart": 2 * (100 + 3 * log), "rejoin": 30 + 2 * (40 + 2 * log)}
        run.failure(1000 * log, role="follower", by="timer", **times)
    table = run.components()
    assert table["process_restart"] == table_of(100, 20)
    assert table["rejoin_cost"] == table_of(40, 20)
    assert table["replay_cost"] == measured(5, 20, (5, 5), note="for each 1,000 entries in the log")


def test_flags_findings_and_driver_options_reach_the_file(record, tmp_path):
    run = record(raft="etcd").writes([12] * 40)
    run.failure(2000, election=200).failure(3000, election=900, censored="election")
    run.record.flags, run.record.findings = ["starved"], ["r2 never rejoined"]
    run.record.verdict, run.record.verdict_reason = "invalid", "a write was lost"
    options = {"pre_vote": True, "wait": "5s", "value": {"a": [1]}}
    run.run.manifest.experiment["driver"] = options | {"admin_password": "hunter2"}
    found = run.fit()
    found.save(tmp_path / "p.toml")
    file = ParameterFile.of(tmp_path / "p.toml")
    findings = ["run1: r2 never rejoined", "run1: its verdict is invalid: a write was lost"]
    assert file.provenance("etcd") == Provenance(
        ["run1: starved"], findings, [options], 1, {"write_cost": 40}
    )
    assert found.warnings == file.warnings("etcd")
    assert found.warnings[:2] == [
        "Run the calibration again, since its timings are in doubt. Case run1: starved.",
        "Look into what the calibration's cluster did wrong. Case run1: r2 never rejoined. "
        "Case run1: its verdict is invalid: a write was lost.",
    ]
    assert file.downtime_warnings() == []

    mixed = ParameterFile.of(fit_run([run.run, record(raft="etcd").saved()]).parameters)
    assert mixed.provenance("etcd").flags == ["run1: starved"]
    assert mixed.provenance("etcd").findings == findings
    assert "differ in their driver options" in " ".join(mixed.warnings("etcd"))


def test_cases_are_chosen_by_name_and_copies_count_once(record):
    run = record().writes([12] * 3).saved()
    tables = fit_run([run, run.path], cases=["one"]).parameters
    (case,) = tables["calibration"]["cases"].value
    assert case.startswith("run1/one")
    assert tables["calibration"]["cases"] == measured((case,), 1, unit="")
    assert tables["calibrated.pysyncobj"]["write_cost"].n == 3
    with pytest.raises(InputError, match=r"^There is no case 'on'\. Did you mean 'one'"):
        fit_run(run, cases=["on"])
    with pytest.raises(InputError, match=r"^There is no case to fit\. one is left out of the fit"):
        record(heartbeat_ms=999).fit()


def test_a_driver_without_a_profile_is_warned_of(record):
    found = record(raft="homemade").writes([12] * 30).fit()
    assert ["assumes textbook RAFT" in warning for warning in found.warnings] == [True]


def test_a_system_without_a_bundle_has_no_bundle_failures(record):
    ovsdb = record(raft="ovsdb").writes([12] * 30)
    found = ovsdb.fit()
    assert not found.warnings
    never = setting(np.inf, note="this system has no bundle")
    assert found.parameters["paper"]["bundle_mttf"] == never
    both = fit_run([ovsdb.run, record().writes([14] * 30).saved()])
    assert both.warnings[0] == "The paper's model has one set of parameters: those of ovsdb."
    assert both.parameters["paper"]["commit_time"].value == 2
    file = ParameterFile.of(both.parameters)
    assert file.paper("ovsdb") == replace(file.paper("pysyncobj"), bundle_mttf=np.inf)
    assert file.paper("pysyncobj").bundle_mttf < np.inf


def test_an_incident_log_joins_the_runs_parameters(record):
    log = [Incident(0, 2 * HOUR, "process", name) for name in "ab"]
    rates = failure_rates(log, replicas=3, observed_ms=2 * YEAR)
    found = record().writes([12] * 30).fit(rates=rates)
    assert found.parameters["paper"]["process_repair"].value == 2 * HOUR
    assert found.parameters["paper"]["commit_time"].value == 2
    assert found.warnings[:-1] == rates.warnings
    assert found.warnings[-1].startswith("The incident log refutes the model.")


@pytest.mark.parametrize(
    ("latency_ms", "writes", "clients", "loaded"),
    [(3, 100, 8, True), (2.9, 100, 8, False), (12, 99, 8, False), (12, 100, 1, False)],
)
def test_a_case_is_loaded_if_three_writes_are_under_way(
    record, latency_ms, writes, clients, loaded
):
    case = record(clients=clients).writes([latency_ms] * writes).case()
    assert is_loaded(case) == loaded


def test_a_loaded_case_gives_the_service_time_and_leaves_the_write_cost_alone(record):
    busy = record(pacing="constant", rate_per_s=1000, clients=100)
    busy.writes(12 + 3 * np.arange(4000))
    found = fit_run([busy.saved(), record().writes([12] * 3).saved()])
    table = found.parameters["calibrated.pysyncobj"]
    assert table["write_cost"] == table_of(2, 3)
    assert table["service_time"].value == approx(1 + 3, rel=0.03)
