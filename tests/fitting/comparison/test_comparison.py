import json
import shutil
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.analysis.generated_run import generate_run
from raftlab import analyse
from raftlab_fitting import Incident, compare, failure_rates, fit_run, load_table
from raftlab_fitting.comparison.measured import Measured, unavailability
from raftlab_fitting.results import Comparison
from raftlab_records import InputError
from raftlab_records.formats.parameters import assumed, read_parameters
from raftlab_records.formats.rows import Repair, Write
from raftlab_records.formats.run import Run
from tests.support import raftlab

TABLE = "calibrated.generated"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return generate_run(tmp_path_factory.mktemp("runs") / "a", writes=2000, trials=40)


@pytest.fixture(scope="module")
def calibration(run):
    return fit_run(run)


@pytest.fixture
def steady(tmp_path):
    return generate_run(tmp_path / "b", writes=500, trials=0)


@pytest.mark.slow
def test_components_are_those_that_made_the_rows(calibration):
    table, paper = calibration.parameters[TABLE], calibration.parameters["paper"]
    assert np.median(table["write_cost"].value) == pytest.approx(1, rel=0.05)
    assert np.median(table["process_restart"].value) == pytest.approx(350, rel=0.05)
    assert (table["process_restart"].source, table["process_restart"].n) == ("measured", 40)
    assert table["bundle_restart"].source == paper["hardware_mttf"].source == "assumed"
    assert table["replay_cost"].source == "assumed"
    assert paper["majority_delay"].value == pytest.approx(5.06, abs=0.02)
    low, high = paper["watchdog_process_repair"].interval
    assert low < 355 < high


@pytest.mark.slow
def test_a_restarts_growth_with_the_log_is_taken_out_of_it(tmp_path):
    grown = generate_run(tmp_path / "g", writes=100, trials=80)
    due = sorted(write.due_ms for write in grown.rows(Write))
    repairs = list(grown.rows(Repair))
    grown.table_path(Repair).unlink()
    with closing(grown.writer(Repair)) as table:
        for repair in repairs:
            replay_ms = 0.2 * np.searchsorted(due, repair.at_ms)
            table.append(replace(repair, restart_ms=repair.restart_ms + replay_ms))
    table = fit_run(grown).parameters[TABLE]
    assert table["replay_cost"].value == pytest.approx(200, rel=0.05)
    assert np.median(table["process_restart"].value) == pytest.approx(350, rel=0.05)


@pytest.mark.slow
def test_runs_are_pooled_and_an_incident_log_sets_the_rates(run, steady, tmp_path):
    rates = failure_rates([Incident(0, 10, "process", "a")], replicas=3, observed_ms=1000)
    fit_run([run, steady.path], rates=rates).save(tmp_path / "p.toml")
    tables = read_parameters(tmp_path / "p.toml")
    assert tables[TABLE]["write_cost"].n == 2500
    mttf = tables["paper"]["process_mttf"]
    assert (mttf.value, mttf.source) == (2990, "measured")


@pytest.mark.slow
def test_only_unfitted_cases_are_held_out(tmp_path):
    sizes = (("three", 3), ("five", 5))
    both = generate_run(tmp_path / "c", writes=200, trials=0, cases=sizes)
    rows = compare(both, fit_run(both, cases=["three"]).parameters).cases
    assert [(row.replicas, row.held_out) for row in rows] == [(3, False), (5, True)]
    with pytest.raises(InputError, match="Did you mean 'three'"):
        fit_run(both, cases=["thre"])


@pytest.mark.slow
def test_a_prediction_uses_no_row_of_the_run_it_predicts(calibration, steady):
    before = compare(steady, calibration.parameters).cases[0]
    with closing(steady.writer(Write)) as table:
        for number in range(600):
            table.append(Write("3 replicas", "steady", None, number, 0, "r1", 0, 0, 15, "ok", 1))
    after = compare(steady, calibration.parameters).cases[0]
    assert after.quantiles_ms["calibrated"] == before.quantiles_ms["calibrated"]
    assert before.models["calibrated"].levels["p50"] == "agrees"
    assert after.models["calibrated"].verdict == "disagrees"
    assert after.models["calibrated"].ks > 0.5


@pytest.mark.slow
def test_unacknowledged_writes_are_slow_not_absent(calibration, steady):
    with closing(steady.writer(Write)) as table:
        for number in range(100):
            table.append(Write("3 replicas", "steady", None, number, 0, "", 0, 0, 1, "failed", 1))
    row = compare(steady, calibration.parameters).cases[0]
    assert (row.censored, row.quantiles_ms["measured"]["p90"]) == (100, None)
    assert row.models["calibrated"].verdict == "disagrees"


@pytest.mark.slow
def test_parameters_that_compare_had_to_fit_follow_the_run_as_it_grows(steady):
    raftlab("compare", steady.path)
    with closing(steady.writer(Write)) as table:
        table.append(Write("3 replicas", "steady", None, 500, 0, "r1", 9e3, 9e3, 11, "ok", 1))
    analyse(steady)
    assert read_parameters(steady.path)[TABLE]["write_cost"].n == 501


@pytest.mark.slow
def test_few_samples_and_foreign_implementations_get_no_verdict(calibration, tmp_path):
    few = generate_run(tmp_path / "d", writes=5, trials=0)
    row = compare(few, calibration.parameters).cases[0]
    assert row.models["calibrated"].verdict == "too few samples"
    assert row.intervals_ms["measured"]["p99"][1] is None
    other = compare(few, {"calibrated.etcd": {"write_cost": assumed(1.0)}})
    assert other.cases[0].models["calibrated"].verdict == "not modelled"
    assert other.cases[0].quantiles_ms["paper"]["p50"] > 10


def test_quantile_intervals_cover_the_truth():
    rng, none = np.random.default_rng(0), np.zeros(400, bool)
    samples = (Measured("write latency", rng.exponential(1, 400), none) for _ in range(100))
    ends = [sample.intervals()["p50"] for sample in samples]
    assert 0.87 <= np.mean([low <= np.log(2) <= high for low, high in ends]) < 1


def test_unavailability_intervals_cover_the_truth():
    rng, covered = np.random.default_rng(1), []
    for _ in range(40):
        spans = rng.exponential([9, 1], (60, 2)).cumsum().reshape(-1, 2)
        _, (low, high) = unavailability(spans, 0, spans[-1, 1])
        covered.append(low <= 0.1 <= high)
    assert np.mean(covered) >= 0.85


def test_a_torn_line_is_no_row_and_superseded_cases_are_skipped(steady):
    with steady.table_path(Write).open("a") as file:
        file.write("3 replicas,steady,,7,0,r1,1,1,9")
    assert len(load_table(steady, Write)) == 500
    assert load_table(steady, Repair).empty
    steady.manifest.cases[0].status = "superseded"
    assert load_table(steady, Write).empty


@pytest.mark.parametrize("row", ["x,steady,,7,0,r1,1,1,slow,ok,1,", "x,steady,,7,0,r1,1,1"])
def test_a_damaged_row_is_named(steady, row):
    with steady.table_path(Write).open("a") as file:
        file.write(row + "\n")
    with pytest.raises(InputError, match="line 502"):
        load_table(steady, Write)


@pytest.mark.slow
def test_a_real_cluster_of_five_is_predicted_from_one_of_three(tmp_path):
    faults = """
        [workload]
        writes = 100
        [[faults]]
        kind = "bundle"
        target = "leader"
        repeat = 5
    """
    accelerated = '[[faults]]\nkind = "bundle"\nschedule = "poisson"\nmttf = "2s"\nduration = "2s"'
    # A leader's rejoin time is only exact if it misses the election, so also fail a follower.
    follower = '[[faults]]\nkind = "bundle"\ntarget = "follower"\nrepeat = 2'
    settings = {3: ("5ms", "150ms..300ms", follower), 5: ("20ms", "500ms..800ms", accelerated)}
    for size, (delay, timers, more) in settings.items():
        cluster = f'[cluster]\nreplicas = {size}\nelection_timeout = "{timers}"'
        network = f'[network]\ndelay = "{delay}"'
        (tmp_path / "e.toml").write_text(f"{cluster}\n{network}\n{faults}\n{more}")
        raftlab("run", tmp_path / "e.toml", "--out", tmp_path / str(size), "--measure-only")
    three, five = tmp_path / "3", tmp_path / "5"
    assert "raftlab fit" in raftlab("compare", five, "--params", three, expect=2).stderr
    fit_run(three).save(three / "parameters.toml")
    table = read_parameters(three)["calibrated.pysyncobj"]
    for name in ("follower_cpu", "vote_cost", "search_cost", "bundle_restart", "rejoin_cost"):
        assert table[name].source == "measured"

    printed = json.loads(raftlab("compare", five, "--params", three, "--json").stdout)
    assert Comparison.load(five / "comparison.json").model_dump(mode="json") == printed
    steady, outage, poisson = printed["cases"]
    assert all(row["held_out"] for row in printed["cases"])
    assert (steady["scenario"], outage["scenario"]) == ("steady", "bundle:leader")
    # No real timer fires this early; the paper's exponential ones do.
    assert outage["quantiles_ms"]["paper"]["p50"] < 400
    assert 0 < poisson["unavailability"]["calibrated"] < 1

    moved = shutil.move(three, tmp_path / "moved")
    fitted = {entry.scenario: entry for entry in compare(Run.open(moved)).cases}
    assert not fitted["steady"].held_out
    # A sceptic expects the five to behave as the three did. The model has to remove most of that
    # error, which is far larger than a busy machine's noise.
    for row in (steady, outage):
        seen, predicted = (row["quantiles_ms"][key]["p50"] for key in ("measured", "calibrated"))
        sceptic = fitted[row["scenario"]].quantiles_ms["measured"]["p50"]
        assert abs(predicted - seen) < abs(sceptic - seen) / 2
