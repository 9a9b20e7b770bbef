"""From a run's rows to its verdicts."""

import importlib
import re
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from benchmarks.analysis.generated_run import SCENARIO
from raftlab.main import app
from raftlab.report.model_findings import model_findings
from raftlab.report.run_data import load_run
from raftlab.terminal.comparison import print_summary
from raftlab_fitting import analysis, compare
from raftlab_fitting.forecast.waits import Forecast
from raftlab_fitting.parameter_file.logged_downtime import incidents_table
from raftlab_fitting.parameter_file.provenance import Provenance
from raftlab_fitting.results import Comparison
from raftlab_model.calibrated.samples import PredictedTrials
from raftlab_model.calibrated.simulator.state import Trial
from raftlab_records.durations import HOUR, YEAR
from raftlab_records.formats.parameters import assumed, measured, write_parameters
from raftlab_records.formats.rows import Link, Repair, Write
from raftlab_records.progress import silent
from tests.fitting.comparison.verdicts.runs import (
    BOTH_PARTS,
    CRASHED,
    LINKS_OFF,
    PARAMETERS,
    STARVED,
    STOLEN,
    rewrite,
    verdicts,
)


def judgements(run):
    return [entry.models["calibrated"] for entry in compare(run, PARAMETERS).cases]


def predict_trials(monkeypatch, elections, worst_write_ms):
    """The model's trials then have outages of 30 ms, and end with their aftermath."""
    trials = np.zeros(1200, Trial.dtype)
    trials["outage"], trials["election"] = 30, np.inf
    trials["elections"], trials["worst_write"] = elections, worst_write_ms
    settled = PredictedTrials(trials, [], 12)
    module = importlib.import_module("raftlab_fitting.comparison.compare")
    found = {"calibrated": Forecast(distribution=settled.outage, settled=settled)}
    others = module.forecast
    monkeypatch.setattr(module, "forecast", lambda q: others(q) | (found if q.failures else {}))


def follower_faults(run, worst_write_ms, elections, copies=1):
    first = replace(next(run.rows(Repair)), role="follower", outage_ms=30.0)
    first = replace(first, worst_write_ms=worst_write_ms, elections=elections)
    rewrite(run, Repair, (replace(first, trial=trial) for trial in range(12 * copies)))


def test_a_wait_after_the_first_acknowledgement_refutes_the_model(run, capsys):
    follower_faults(run, 400.0, elections=1, copies=100)
    comparison = compare(run, PARAMETERS)
    entry = comparison.cases[1]
    assert entry.quantiles_ms["measured"]["p99"] == 30
    assert entry.models["calibrated"].verdict == "disagrees"
    words = "in 1,200 of 1,200 trials the client had a longer wait, of 400ms."
    assert words in entry.models["calibrated"].reason
    print_summary(comparison, run)
    assert words in " ".join(capsys.readouterr().out.split())


def test_a_later_wait_that_the_model_has_too_does_not_refute_it(run, monkeypatch):
    follower_faults(run, 60.0, elections=1)
    predict_trials(monkeypatch, elections=1, worst_write_ms=60)
    entry = compare(run, PARAMETERS).cases[1]
    assert entry.models["calibrated"].levels["p50"] == "agrees"
    words = "The model has one in 100% of trials, and its p99 is 60ms. By the outages alone, p50 is"
    assert words in entry.models["calibrated"].reason
    sixty = {"p50": 60, "p90": 60, "p99": 60}
    assert entry.worst_write_ms == {"measured": sixty, "calibrated": sixty}
    count = entry.elections
    assert (count.measured, count.predicted, count.predicted_range) == (12, 12, (12, 12))


def test_a_later_wait_that_only_the_model_has_refutes_it(run, monkeypatch):
    follower_faults(run, 30.0, elections=0)
    predict_trials(monkeypatch, elections=0, worst_write_ms=400)
    found = judgements(run)[1]
    assert found.verdict == "disagrees"
    assert "in 0 of 12 trials the client had a longer wait. The model has one in" in found.reason


def test_the_election_that_a_fault_of_the_leader_causes_is_no_later_wait(run):
    follower_faults(run, 60.0, elections=1)
    rewrite(run, Repair, (replace(row, role="leader") for row in run.rows(Repair)))
    assert "longer wait" not in judgements(run)[1].reason


def test_of_several_failures_in_a_trial_the_last_ones_outage_counts(run):
    first = replace(next(run.rows(Repair)), outage_ms=5.0)
    rewrite(run, Repair, [replace(first, at_ms=first.at_ms + 9, outage_ms=300.0), first])
    entry = compare(run, PARAMETERS).cases[1]
    assert (entry.n, entry.quantiles_ms["measured"]["p50"]) == (1, 300)


def test_elections_that_the_model_lacks_refute_it(run, monkeypatch):
    follower_faults(run, 30.0, elections=1)
    predict_trials(monkeypatch, elections=0, worst_write_ms=30)
    found = judgements(run)[1]
    assert found.verdict == "disagrees"
    assert found.reason.startswith("The run had 12 elections, where the model allows 0. ")
    assert "longer wait" not in found.reason


@pytest.mark.parametrize(
    ("worst_write_ms", "elections", "refuted"),
    [(110.0, 0, False), (120.0, 0, True), (60.0, 1, True), (30.0, 1, False), (None, 0, False)],
)
def test_the_slowest_of_a_trials_ordinary_writes_is_no_stall(
    run, worst_write_ms, elections, refuted
):
    follower_faults(run, worst_write_ms, elections)
    found = judgements(run)[1]
    assert found.verdict == ("disagrees" if refuted else "too few samples")
    assert ("longer wait" in found.reason) == refuted


def nearly_right(run):
    """Writes and outages that are 20% longer than the predicted ones."""
    rewrite(run, Write, (replace(row, latency_ms=24.0) for row in run.rows(Write)))
    outages(run, [36.0] * 50)


def outages(run, lengths_ms):
    first = replace(next(run.rows(Repair)), worst_write_ms=1.0, elections=1)
    rewrite(run, Repair, (replace(first, trial=n, outage_ms=ms) for n, ms in enumerate(lengths_ms)))


def flagged(run, *flags):
    run.manifest.cases[0].flags = list(flags)
    return judgements(run)


@pytest.mark.parametrize(
    ("flag", "doubted"),
    [
        (STOLEN.format("the steady writes"), [True, False]),
        (STOLEN.format(SCENARIO), [False, True]),
        (LINKS_OFF, [True, True]),
        ("The steady writes were disturbed by elections (2).", [False, False]),
        ("A leader was elected 2 times before any fault.", [False, False]),
        ("The links could not be measured after the case: no route.", [False, False]),
        ("The failures of it took effect 40 ms late, against a window of 30 ms.", [False, False]),
        ("Large values are slower behind ssh.firewall.", [False, False]),
        ("A container is left. Try `raftlab clean` later.", [False, False]),
    ],
)
def test_a_flag_withdraws_the_verdicts_that_it_undermines(run, flag, doubted):
    nearly_right(run)
    run.manifest.cases[0].flags.append(flag)
    for entry, in_doubt in zip(compare(run, PARAMETERS).cases, doubted, strict=True):
        found = entry.models["calibrated"]
        assert found.verdict == ("cannot tell" if in_doubt else "disagrees")
        assert found.reason.startswith(flag) == (not found.levels) == in_doubt
        assert entry.models["paper"].verdict == "not modelled"


def test_the_terminal_says_why_it_cannot_tell(run, capsys):
    nearly_right(run)
    run.manifest.cases[0].flags.append(LINKS_OFF)
    print_summary(compare(run, PARAMETERS), run)
    printed = capsys.readouterr().out
    assert printed.count(LINKS_OFF) == 1
    assert re.search(f"{SCENARIO} .* cannot tell", printed)
    assert "steady: The error in the links' delays could explain 9ms in every time." in printed
    assert "Next: Remove what disturbed the timings" in printed


def test_links_that_are_3_ms_off_do_not_excuse_a_miss_of_330_ms(run, capsys):
    outages(run, [360.0] * 12)
    found = flagged(run, LINKS_OFF)[1]
    assert (found.verdict, found.levels["p50"]) == ("disagrees", "disagrees")
    assert found.reason.startswith(
        "The miss is more than the error in the links' delays could explain: 24ms in every time, "
        "and 300ms in 2% of the times. The measurement refutes p50"
    )
    print_summary(compare(run, PARAMETERS), run)
    printed = capsys.readouterr().out
    assert "Next: Do not plan" in printed
    assert "run it again" not in printed


def test_a_link_that_the_flag_does_not_name_is_sized_by_its_rows(run):
    outages(run, [360.0] * 12)
    slow = (replace(row, rtt_ms=60.0) if row.source == "r2" else row for row in run.rows(Link))
    rewrite(run, Link, slow)
    assert "could explain 400ms in every time" in flagged(run, LINKS_OFF)[1].reason


@pytest.mark.parametrize(
    "sign",
    [
        "the hypervisor withheld 40% of it",
        "up to 60% of timers fired late on r1, r2",
        "r1 stalled for up to 1500 ms",
        "the hypervisor withheld 9% of it; up to 30% of timers fired late on r1; r1 stalled for up "
        "to 900 ms",
    ],
)
def test_a_starved_cpu_does_not_excuse_a_miss_of_28_times(run, sign):
    rewrite(run, Write, (replace(row, latency_ms=28 * 20.0) for row in run.rows(Write)))
    outages(run, [28 * 30.0] * 30)
    flags = [f"The host was starved of CPU during {part}: {sign}." for part in BOTH_PARTS]
    assert [found.verdict for found in flagged(run, *flags)] == ["disagrees", "disagrees"]


@pytest.mark.parametrize(
    ("flag", "slow", "slow_ms", "verdict"),
    [
        (STARVED.format(SCENARIO), 6, 600.0, "cannot tell"),  # the stall, and an election
        (STARVED.format(SCENARIO), 6, 700.0, "disagrees"),
        (STARVED.format(SCENARIO), 15, 600.0, "disagrees"),
        (CRASHED.format("r1, r2, r3"), 6, 9000.0, "cannot tell"),
        (CRASHED.format("r1"), 9, 9000.0, "disagrees"),
        ("Something that gives no measure of itself happened.", 6, 600.0, "disagrees"),
    ],
)
def test_a_rare_mishap_excuses_only_a_few_outages(run, flag, slow, slow_ms, verdict):
    outages(run, [30.0] * (50 - slow) + [slow_ms] * slow)
    assert flagged(run)[1].verdict == "disagrees"
    found = flagged(run, flag)[1]
    assert (found.verdict, found.agrees_up_to) == (verdict, None)


@pytest.mark.parametrize(("served_ms", "verdict"), [(20.0, "cannot tell"), (40.0, "disagrees")])
def test_too_few_clients_excuse_the_queue_but_not_a_slow_cluster(run, served_ms, verdict):
    rows = run.rows(Write)
    rewrite(
        run, Write, (replace(w, sent_ms=w.due_ms + 500, latency_ms=500 + served_ms) for w in rows)
    )
    flag = "workload.rate was not offered during the steady writes: 100% of the writes found"
    assert flagged(run, flag)[0].verdict == verdict


def test_a_flagged_run_does_not_agree(run):
    outages(run, [30.0] * 1000)
    assert flagged(run)[1].verdict == "agrees"
    assert flagged(run, STOLEN.format(SCENARIO))[1].verdict == "cannot tell"


def test_only_a_stall_that_could_depose_a_leader_excuses_elections(run, monkeypatch):
    follower_faults(run, 30.0, elections=0)
    rewrite(run, Repair, (replace(row, elections=int(row.trial < 2)) for row in run.rows(Repair)))
    predict_trials(monkeypatch, elections=0, worst_write_ms=30)
    assert flagged(run, STARVED.format(SCENARIO))[1].verdict == "cannot tell"
    assert flagged(run, STOLEN.format(SCENARIO))[1].verdict == "disagrees"


def test_compare_can_fail_on_a_model_that_disagrees(run, monkeypatch):
    monkeypatch.setattr(analysis, "compare", lambda run, *_, **__: compare(run, PARAMETERS))

    def exit_code(*flags):
        command = ["compare", str(run.path), "--params", "given", *flags]
        return CliRunner().invoke(app, command, catch_exceptions=False).exit_code

    nearly_right(run)
    assert (exit_code(), exit_code("--fail-if-disagrees", "--json")) == (0, 1)
    assert verdicts(Comparison.load(run.path / "comparison.json")) == {"disagrees"}
    run.manifest.cases[0].flags = [LINKS_OFF]
    run.save_manifest()
    assert exit_code("--fail-if-disagrees") == 0


def test_the_figures_of_a_scenario_are_those_of_its_rows_and_its_prediction(run):
    comparison = compare(run, PARAMETERS)
    steady, trials = comparison.cases
    outages = sorted(repair.outage_ms for repair in run.rows(Repair))
    assert (steady.quantity, steady.n, trials.quantity) == ("write latency", 300, "client outage")
    assert (trials.raft, trials.scenario, trials.n, trials.censored) == (
        "generated",
        SCENARIO,
        12,
        0,
    )
    expected = {"p50": outages[5], "p90": outages[10], "p99": outages[11]}
    assert trials.quantiles_ms["measured"] == expected
    assert trials.quantiles_ms["calibrated"]["p90"] == pytest.approx(30.24, abs=0.01)
    assert trials.quantiles_ms["paper"] == dict.fromkeys(expected)
    assert trials.intervals_ms["calibrated"]["p50"] == pytest.approx((30, 30), abs=0.01)
    assert trials.intervals_ms["measured"]["p50"][0] < outages[5]
    assert trials.models["calibrated"].method == "given"
    assert trials.models["paper"].reason == "Not modelled: it was not asked."
    times, curves = np.array(trials.curves.time_ms), trials.curves.probability
    assert (times[0], times[-1]) == pytest.approx((29.7, outages[-1]), rel=1e-4)
    assert curves["measured"] == pytest.approx(np.searchsorted(outages, times) / 12, abs=1e-6)
    assert curves["calibrated"] == pytest.approx(((times - 29.7) / 0.6).clip(0, 1), abs=1e-3)
    assert trials.curves.band == (curves["calibrated"], curves["calibrated"])
    assert set(np.round(np.diff(curves["measured"]) * 12)) == {0, 1}
    (repairs,) = comparison.repairs
    assert (repairs.kind, repairs.repaired_by, repairs.n) == ("process", "watchdog", 12)
    assert repairs.phases_ms["outage"] == expected
    assert [(entry.replicas, entry.watchdog) for entry in comparison.availability] == [
        (3, True),
        (3, False),
    ]


def calibrated_with(raft, **provenance):
    components = {"write_cost": measured((1.0, 2.0), 12)}
    return {f"calibrated.{raft}": components, "calibration": Provenance(**provenance).entries(raft)}


def test_the_calibrations_flags_and_sample_sizes_are_passed_on(run):
    found = compare(run, calibrated_with("generated", flags=["a: starved."], driver_options=[{}]))
    assert "its timings are in doubt. Case a: starved." in " ".join(found.warnings)
    assert "the time of a write (12)" in " ".join(found.warnings)
    assert found.calibration["generated"]["sample_sizes"] == {"write_cost": 12}


@pytest.mark.parametrize("fitted", [{}, {"compact": False}, {"compact": True}])
@pytest.mark.parametrize("compact", [False, True])
def test_a_case_is_warned_of_by_the_options_that_the_model_lacks(run, fitted, compact):
    run.manifest.experiment["driver"] = {
        "pre_vote": True,
        "compact": compact,
        "password": "hunter2",
    }
    run.manifest.cases[0].setup.raft = "etcd"
    warnings = compare(run, calibrated_with("etcd", driver_options=[fitted])).warnings
    differs = "3 replicas: its driver options differ from the calibration's in compact."
    assert (differs in warnings) == (compact != fitted.get("compact", False))
    text = " ".join(warnings)
    assert "pre_vote" not in text
    assert "password" not in text


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ({"backend": "external"}, "Pre-vote cannot be read from the cluster"),
        ({"raft": "other"}, "The parameters were not calibrated on other"),
    ],
)
def test_a_setting_that_the_models_lack_is_warned_of(run, setting, words):
    assert not any(each.startswith(words) for each in compare(run, PARAMETERS).warnings)
    case = run.manifest.cases[0]
    case.setup = case.setup.model_copy(update=setting)
    assert any(each.startswith(words) for each in compare(run, PARAMETERS).warnings)


def test_assumed_names_what_each_number_rests_on(run):
    components = {name: assumed(5.0) for name in ("bundle_restart", "vote_cost")}
    components |= {name: measured(5.0, 40) for name in ("write_cost", "process_restart")}
    found = compare(run, {"calibrated.generated": components})
    steady, trials = found.cases
    assert steady.assumed == []
    assert "vote_cost" in trials.assumed
    assert not {"bundle_restart", "process_restart"} & set(trials.assumed)
    (warning,) = (each for each in found.warnings if "rests on assumed values for" in each)
    assert "the time to count the votes" in warning and "_" not in warning
    watched, unwatched = found.availability
    assert {"bundle_restart", "hardware_restart", "hardware_mttf"} <= set(watched.assumed)
    assert not {"watchdog_bundle_repair", "process_repair"} & set(watched.assumed)
    assert "watchdog_bundle_repair" in watched.assumed_by_paper
    assert "process_repair" in unwatched.assumed


def test_an_incident_logs_own_downtime_stands_beside_the_prediction(run, capsys):
    log = incidents_table(3, 2 * YEAR, 800 * HOUR, 40)
    write_parameters(run.path / "parameters.toml", PARAMETERS | {"incidents": log})
    reported = load_run(run, "run", False, silent)
    stated = "without a majority for 16.7d a year"
    (finding,) = (f for f in model_findings([reported]) if "downtime a year" in f.headline)
    assert (finding.tone, stated in " ".join(finding.details)) == ("bad", True)
    assert Comparison.load(run.path / "comparison.json").incident_log.refutes_model
    print_summary(reported.comparison, run)
    assert stated in " ".join(capsys.readouterr().out.split())
    assert "refutes the model" in " ".join(compare(run, {"incidents": log}).warnings)


def test_a_poisson_run_that_was_stopped_is_left_out(run):
    scenario = run.manifest.cases[0].scenarios[0]
    scenario.schedule, scenario.mttf_ms, scenario.start_ms = "poisson", 1000.0, 4000.0
    found = compare(run, PARAMETERS)
    assert ([entry.scenario for entry in found.cases], found.parameters) == (["steady"], "")


def test_a_burst_is_judged_by_its_own_requests(run):
    run.manifest.cases[0].scenarios[0].schedule = "burst"
    writes = list(run.rows(Write))
    requests = [replace(writes[-1], trial=trial, latency_ms=30.0) for trial in range(40)]
    rewrite(run, Write, [*writes, *requests, replace(requests[0], outcome="unknown")])
    entry = compare(run, PARAMETERS).cases[1]
    assert (entry.quantity, entry.n, entry.censored) == ("burst response", 41, 1)
    assert entry.quantiles_ms["measured"] == {"p50": 30, "p90": 30, "p99": None}
    assert entry.models["calibrated"].beyond == {"p99": 1, "p99.9": 1}


def test_settings_that_no_model_takes_are_not_modelled(run):
    run.manifest.cases[0].setup.election_max_ms = 100
    found = compare(run, PARAMETERS)
    reason = found.cases[0].models["paper"].reason
    assert (verdicts(found), found.availability) == ({"not modelled"}, [])
    assert "election" in reason and not reason.endswith("..")


def test_trials_without_any_write_are_judged_by_their_waits(run):
    follower_faults(run, 106.0, elections=0)
    rewrite(run, Write, [])
    assert "longer wait, of 106ms" in judgements(run)[0].reason
