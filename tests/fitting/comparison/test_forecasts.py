"""What the models are asked, checked against results that can be worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.analysis.generated_run import generate_run
from raftlab_fitting.comparison import forecasts
from raftlab_fitting.comparison.questions import basic_question, rows_of
from raftlab_fitting.forecast import waits as calibrated
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.forecast.waits import calibrated_forecast
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.runs.case_data import load_cases
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Component
from raftlab_model.calibrated.long_run.service import Service
from raftlab_model.paper import measures
from raftlab_model.paper.parameters import PaperParameters
from raftlab_records.formats.parameters import assumed

CLUSTER = Cluster(replicas=3, election_ms=(200, 400), delay_ms=7, client_delay_ms=3, entry="leader")
COMPONENTS = {"write_cost": Component((2.0,)), "process_restart": Component((500.0,))}
QUESTION = Question(CLUSTER, COMPONENTS, Service(PaperParameters()))
PAPER = PaperParameters(
    majority_delay=7, replica_delay=0, client_delay=6, follower_timeout=300, candidate_timeout=300
)


@pytest.fixture(autouse=True)
def few_replications(monkeypatch):
    monkeypatch.setattr(calibrated, "_DRAWS", 2)
    monkeypatch.setattr(calibrated, "_REPLICATIONS", 2000)
    monkeypatch.setattr(forecasts, "_PAPER_REPLICATIONS", 500)


def test_the_papers_model_gets_the_clusters_links_and_timers():
    assert forecasts._for_cluster(PaperParameters(), CLUSTER) == PAPER
    assert forecasts._for_cluster(PAPER, replace(CLUSTER, entry="any")).replica_delay == 7


@pytest.mark.parametrize(("entry", "links_ms"), [("leader", 20), ("follower", 34)])
def test_a_steady_write_takes_its_links_and_its_costs(entry, links_ms):
    found = forecasts.forecast(replace(QUESTION, cluster=replace(CLUSTER, entry=entry)))
    ours, papers = found["calibrated"].distribution, found["paper"].distribution
    assert (ours.quantile(0.5), len(ours.draws)) == (pytest.approx(links_ms + 2), 2)
    assert "message-level simulation" in found["calibrated"].method
    assert "CTMC" in found["paper"].method == papers.method
    assert links_ms < papers.quantile(0.5) < links_ms + 10
    assert papers.quantile(0.99) > papers.quantile(0.9) > papers.quantile(0.5)


@pytest.mark.parametrize(
    "failures",
    [
        Failures(kind="hardware", target="leader", down_for_ms=900),
        Failures(schedule="burst", kind="process", count=2, window_ms=40, down_for_ms=900),
    ],
)
def test_the_papers_model_gets_the_scenarios_failures(failures):
    cluster = replace(CLUSTER, watchdog=False)
    found = forecasts.paper_forecast(
        replace(QUESTION, cluster=cluster, failures=failures, horizon_ms=800)
    )
    trials = failures.schedule == "trials"
    repairs = dict.fromkeys(("hardware_repair", "process_repair", "bundle_repair"), 900)
    direct = measures.simulate_response(
        replace(PAPER, injection_window=1e-3 if trials else 40, **repairs),
        500,
        800,
        replicas=3,
        failures=failures.count,
        watchdog=False,
        failure_mix=failures.kind,
        target="leader" if trials else None,
    )
    assert np.array_equal(found.distribution.samples, np.sort(direct.passage_times))


def test_a_poisson_run_is_asked_for_its_own_rate_of_failures():
    failures = Failures(schedule="poisson", kind="process", mttf_ms=20_000, down_for_ms=100)
    found = forecasts.forecast(replace(QUESTION, failures=failures, horizon_ms=20_000))
    never = dict.fromkeys(("hardware_mttf", "bundle_mttf", "data_plane_mttf"), np.inf)
    direct = measures.availability(replace(PAPER, process_mttf=20_000, **never), replicas=3)
    assert found["paper"].unavailability == pytest.approx(direct.unavailability)
    # The leader fails every 20 s. The first of two timers fires after about 270 ms, and the ballot,
    # the search, the dial and the write take 50 more. At times, two replicas are down at once.
    failovers, no_majority = 320 / 20_000, 3 * (500 / 20_000) ** 2
    assert found["calibrated"].unavailability == pytest.approx(failovers + no_majority, rel=0.2)
    assert len(found["calibrated"].unavailability_draws) == 2
    assert found["calibrated"].long_outage_ms == pytest.approx(900, abs=50)
    assert found["paper"].long_outage_ms == 500


def test_a_scenario_outside_a_model_says_why():
    found = forecasts.forecast(replace(QUESTION, failures=Failures(kind="pause", down_for_ms=10)))
    assert found["paper"].why_unsupported == "it knows no pauses, partitions or disks"
    assert found["calibrated"].distribution.quantile(0.99) < 60
    found = forecasts.forecast(replace(QUESTION, failures=Failures(kind="disk")))
    assert "pysyncobj never syncs" in found["calibrated"].why_unsupported
    zone = Failures(kind="hardware", target="zone:a")
    assert (
        forecasts.paper_forecast(replace(QUESTION, failures=zone)).why_unsupported
        == "it knows no zones"
    )


@pytest.mark.parametrize("watchdog", [True, False])
def test_the_papers_long_run_is_that_of_the_cluster(watchdog):
    cluster = replace(CLUSTER, replicas=5, watchdog=watchdog)
    found = forecasts.long_run(Question(cluster, None, Service(PaperParameters())))
    direct = measures.availability(replace(PAPER, stages=1), replicas=5, watchdog=watchdog)
    assert found["calibrated"].unavailability is None
    assert found["paper"].unavailability == pytest.approx(direct.unavailability, rel=1e-6)


def test_each_scenario_is_asked_with_its_own_settings(tmp_path):
    run = generate_run(tmp_path / "run", writes=20, trials=3)
    file = ParameterFile.of({"calibrated.generated": {"write_cost": assumed(1.0)}})
    setup, (scenario,) = run.cases[0].setup, run.cases[0].scenarios
    setup.give_up_ms = 7000

    def questions():
        (case,) = load_cases(run)
        return [row.question for row in rows_of(case, basic_question(case, file))]

    steady, trials = questions()
    assert (steady.failures, steady.leader, steady.cluster.entry) == (None, None, "leader")
    assert (trials.failures.kind, trials.cluster.give_up_ms) == ("process", 7000)
    assert 40 < trials.cluster.log_entries < 80
    setup.delay_ms[0][1] = setup.delay_ms[1][0] = 9.0
    setup.entry = "r2"
    assert (questions()[0].leader, questions()[0].cluster.entry) == (0, "r2")
    scenario.schedule, scenario.start_ms, scenario.end_ms = "poisson", 1000.0, 3000.0
    assert questions()[1].horizon_ms == 2000
    scenario.schedule, setup.retry = "burst", False
    assert "retries a request" in forecasts.forecast(questions()[1])["paper"].why_unsupported
    setup.loss = 0.01
    reasons = {each.why_unsupported for each in forecasts.forecast(questions()[0]).values()}
    assert reasons == {"neither model loses packets"}
    assert {each.unavailability for each in forecasts.long_run(questions()[0]).values()} == {None}


def test_a_dead_host_is_silent_in_the_long_run():
    never = dict.fromkeys(("process_mttf", "bundle_mttf", "data_plane_mttf"), np.inf)
    service = Service(PaperParameters(hardware_mttf=1e12, hardware_repair=6e4, **never))
    cluster = replace(CLUSTER, silent_hardware=False, client_timeout_ms=5000)
    found = forecasts.long_run(Question(cluster, COMPONENTS, service))["calibrated"]
    assert found.unavailability == pytest.approx(5000 / 1e12, rel=0.1)


def test_a_failover_is_predicted_from_the_timers_up_to_the_horizon():
    question = replace(QUESTION, failures=Failures(kind="process"))
    found = calibrated_forecast(question)
    assert 250 < found.distribution.quantile(0.5) < 320
    assert (len(found.distribution.draws), found.method) == (2, found.distribution.method)
    lost = replace(question, failures=Failures(kind="hardware", count=2, down_for_ms=9000))
    for horizon_ms, ends in ((8000, False), (12_000, True)):
        median = calibrated_forecast(replace(lost, horizon_ms=horizon_ms)).distribution.quantile(
            0.5
        )
        assert np.isfinite(median) == ends


def test_a_steady_write_is_predicted_for_the_replica_that_led():
    cluster = replace(CLUSTER, delay_ms=((0, 1, 30), (1, 0, 30), (30, 30, 0)))
    near, far = (
        calibrated_forecast(replace(QUESTION, cluster=cluster, leader=leader)).distribution
        for leader in (0, 2)
    )
    assert (near.quantile(0.9), far.quantile(0.1)) == pytest.approx((10, 68))
