"""What the report and the terminal say first: names, trust, next steps, and the demo's end."""

import pytest

from benchmarks.analysis.generated_run import generate_run
from raftlab import wording
from raftlab.experiments import demo
from raftlab.experiments.demo import conclusion
from raftlab.summary import trust
from raftlab.summary.names import renamed, short_names
from raftlab.summary.next_steps import next_steps
from raftlab_fitting.calibration.calibrate import Calibration
from raftlab_fitting.comparison.trust import Trust
from raftlab_fitting.parameter_file.provenance import Provenance
from raftlab_fitting.results import Comparison, Judgement, ScenarioComparison
from raftlab_records.formats.parameters import read_parameters
from raftlab_records.systems.description import SHIPPED

UP_TO_P50 = {"p50": "agrees", "p90": "too few samples"}


def entry(verdict, held_out=True, **levels):
    judgement = Judgement(verdict=verdict, reason="", levels=levels)
    return ScenarioComparison.model_construct(
        scenario="process:leader", held_out=held_out, models={"calibrated": judgement}
    )


def comparison(*entries, refuted=()):
    return Comparison.model_construct(
        cases=list(entries), calibration={"etcd": {"refuted": refuted}}
    )


@pytest.mark.parametrize(
    ("names", "short"),
    [
        (["3 replicas"], [""]),
        (["3 replicas sync=1ms", "3 replicas sync=9ms"], ["sync=1ms", "sync=9ms"]),
        (["3 replicas", "5 replicas"], ["3 replicas", "5 replicas"]),
    ],
)
def test_a_size_that_all_cases_share_is_no_part_of_their_names(tmp_path, names, short):
    cases = [(name, int(name[0])) for name in names]
    run = generate_run(tmp_path / "run", writes=10, trials=1, cases=cases)
    assert list(short_names(run).values()) == short
    assert renamed(f"{names[0]}: p99: late", short_names(run)).endswith(
        f"{short[0]}{': ' * bool(short[0])}p99: late"
    )


@pytest.mark.parametrize(
    ("entries", "headline"),
    [
        ([entry("agrees")], "The model holds in 1 of 1 held-out scenario."),
        (
            [
                entry("agrees"),
                entry("too few samples", **UP_TO_P50),
                entry("disagrees", **UP_TO_P50),
            ],
            "The model holds in 2 of 3 held-out scenarios, up to p50; it disagrees with 1.",
        ),
        (
            [entry("too few samples", False), entry("cannot tell", False)],
            "The model is not shown to hold in any of 2 in-sample scenarios; 1 has too few samples "
            "to tell; 1 cannot be judged.",
        ),
    ],
)
def test_only_what_was_shown_counts_as_holding(entries, headline):
    assert trust.headline(Trust(entries)) == headline


@pytest.mark.parametrize(
    ("case", "found", "step", "may_plan"),
    [
        ({"verdict": "invalid"}, entry("agrees"), "why the replicas differ", False),
        ({"status": "incomplete"}, entry("agrees"), "--resume", False),
        ({"flags": ["starved"]}, entry("cannot tell"), "Remove what disturbed the timings", False),
        ({}, entry("disagrees"), "Calibrate on this run", False),
        ({}, entry("disagrees", False), "Go by the measurements", False),
        ({"scenarios": []}, entry("agrees"), "add [[faults]]", False),
        ({}, entry("too few samples"), "run more trials", True),
        ({}, entry("agrees", False), "Test a prediction", True),
    ],
)
def test_the_next_step_is_a_plan_only_if_nothing_is_in_the_way(
    tmp_path, case, found, step, may_plan
):
    run = generate_run(tmp_path / "run", writes=0, trials=1)
    run.manifest.cases[0] = run.manifest.cases[0].model_copy(update=case)
    steps = list(next_steps(run, comparison(found)))
    assert step in steps[0]
    assert ("raftlab plan" in steps[-1]) == may_plan


def test_the_demo_cannot_tell_if_either_cluster_was_disturbed():
    calibration, prediction = entry("agrees", False), entry("too few samples", **UP_TO_P50)
    assert conclusion(comparison(calibration, prediction)).startswith("The model holds in 1 of 1")
    for entries in (
        [entry("cannot tell", False), prediction],
        [calibration, entry("cannot tell")],
        [calibration],
    ):
        assert conclusion(comparison(*entries)).startswith("raftlab cannot tell")


def test_a_miss_that_no_flag_explains_is_not_put_down_to_a_busy_machine(tmp_path):
    run = generate_run(tmp_path / "run", writes=0, trials=1)
    run.manifest.cases[0].flags = ["starved"]
    for found in (
        comparison(entry("cannot tell"), entry("disagrees")),
        comparison(entry("cannot tell"), entry("agrees"), refuted=["In a, it missed."]),
    ):
        (step,) = next_steps(run, found)
        assert step.startswith("Do not plan")
        assert "disagrees with" in conclusion(found)
        assert "idle" not in conclusion(found)


def test_the_demo_goes_on_if_its_model_declines_to_predict(tmp_path, monkeypatch, capsys):
    tables = read_parameters(SHIPPED / "pysyncobj.toml")
    tables["calibration"] |= Provenance(refuted=["In demo, it missed."]).entries("pysyncobj")
    monkeypatch.setattr(demo, "fit_run", lambda *_, **__: Calibration(tables, {}, []))
    run = generate_run(tmp_path / "run", writes=0, trials=1, cases=[("a", 3), ("b", 5)])
    story = demo.Demo(quiet=False)
    story.before_case(run, story.campaign.points[1])
    printed = " ".join(capsys.readouterr().out.split())
    assert "There is no prediction: the model disagrees" in printed
    assert "In demo, it missed." in printed and "3. Run that cluster" in printed


def test_the_demo_sets_the_analytic_model_beside_the_held_out_run_alone():
    def scenario(name, measured, analytic, held_out=True):
        quantiles = {"measured": measured, "analytic": analytic}
        models = {"analytic": Judgement(verdict="too few samples", reason="", levels=UP_TO_P50)}
        return ScenarioComparison.model_construct(
            scenario=name, held_out=held_out, quantiles_ms=quantiles, models=models
        )

    fitted = scenario("steady", {"p50": 1}, {"p50": 2}, held_out=False)
    steady = scenario("steady", {"p50": 20}, {"p50": 21})
    outage = scenario("process:leader", {"p50": 300, "p90": 400}, {"p50": 270, "p90": 400})
    assert demo.analytic_in_words(comparison(fitted)) == ""
    assert demo.analytic_in_words(comparison(fitted, steady, outage)).endswith(
        "median write 21 ms for 20 ms measured (+5%); median outage 270 ms for 300 ms measured "
        "(-10%); p90 outage 400 ms for 400 ms measured (0%). Its verdicts: steady holds up to p50; "
        "process:leader holds up to p50."
    )


def test_no_change_has_no_sign():
    assert list(map(wording.change, (-0.004, 0.004, -0.006, 0.5))) == ["0%", "0%", "-1%", "+50%"]
