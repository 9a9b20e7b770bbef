"""Where the analytic model judges a plan's options, and where the simulator still does."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.analysis.same_choice import both_plans, typed_in
from raftlab_fitting.planning.judging import Goals, Judge
from raftlab_fitting.planning.request import PlanRequest, space_without_a_file
from raftlab_fitting.planning.search import Solver
from raftlab_records.formats.parameters import write_parameters
from tests.cli.planning.asking import answer, marked, printed

LEVEL = 0.9999


def one_design(scenario="process:leader", raft="etcd", tables=None):
    request = PlanRequest(scenario, [3], [(500.0, None)], raft=raft)
    space = space_without_a_file(tables, request, Goals(5000))
    return space.design(space.ranked(Solver())[0]), space.source.file


def tail_of(design, side=0):
    return design.far_tail(design.response(1000, side), side)


@pytest.mark.parametrize(("seed", "model"), [(1, "analytic"), (5, "analytic"), (2, "simulated")])
def test_the_choice_is_the_simulators(seed, model):
    """Seed 2 draws a burst whose quick waits are too alike for the transform, which declines."""
    quick, simulated = both_plans(seed)
    assert (quick.marked.model, simulated.marked.model) == (model, "simulated")
    assert quick.recommended == simulated.recommended is not None


@pytest.mark.parametrize("raft", ["etcd", "ovsdb"])
def test_the_stated_error_holds_the_simulators_share(raft):
    design, _ = one_design(raft=raft)
    tail, simulated = tail_of(design), design.response(200_000)
    for level in (0.999, LEVEL):
        _, least, greatest = tail.chance(float(simulated.quantile(level)))
        assert 0 < least < level < greatest


def test_near_the_goal_the_simulator_judges():
    design, file = one_design(tables=typed_in("etcd"))
    assured_ms = tail_of(design, 1).assured_ms(LEVEL)
    far, near = (Judge(Goals(f * assured_ms, LEVEL), file).option(design) for f in (1.001, 0.95))
    assert (far.model, far.verdict, near.model) == ("analytic", "meets", "simulated")
    (at_goal,) = (each for each in far.response_times if each.probability == LEVEL)
    assert at_goal.likely_ms == far.response_ms < at_goal.assured_ms == pytest.approx(assured_ms)


def test_too_few_samples_neither_meet_nor_narrow_the_margin():
    design, file = one_design()
    option = Judge(Goals(5000, 0.99999), file).option(design)
    assert (option.model, option.verdict) == ("analytic", "cannot tell")
    assert option.reason.startswith("too few failovers")
    near = Judge(Goals(1400, LEVEL), file).option(design)
    assert near.model == "simulated"


def test_the_bad_end_has_the_slow_costs_and_the_calibrations_shortfall():
    design, _ = one_design()

    def bad_end(shortfalls_ms):
        scope = design.question.scope
        scope = replace(scope, record=replace(scope.record, shortfalls_ms=shortfalls_ms))
        return tail_of(replace(design, question=replace(design.question, scope=scope)), 1)

    likely, slow, padded = tail_of(design), bad_end([]), bad_end([(100.0, 900.0)])
    assert likely.quantile(0.5) < slow.quantile(0.5)
    assert padded.times[1000] == pytest.approx(slow.times[1000] + 800)


def test_it_is_never_surer_than_the_trials_or_its_own_resolution():
    tail = tail_of(one_design()[0])
    assert tail.chance(5000)[1] > LEVEL
    one_late = replace(tail, samples=np.append(tail.samples[:-1], 6000))
    assert one_late.chance(5000)[1] < LEVEL and one_late.quantile(LEVEL) == 6000
    coarse = replace(tail, unresolved=1 - LEVEL)
    assert coarse.chance(5000)[1] < LEVEL and not coarse.resolves(LEVEL)


@pytest.mark.parametrize("scenario", ["steady", "process:follower", "pause:leader"])
def test_steady_writes_and_late_harm_are_left_to_the_simulator(scenario):
    assert tail_of(one_design(scenario)[0]) is None


def test_a_client_that_gives_up_is_left_to_the_simulator():
    design, _ = one_design()
    hasty = replace(design.question, cluster=replace(design.cluster, give_up_ms=1200.0))
    assert tail_of(replace(design, question=hasty)) is None


def test_the_output_names_the_model_and_predict_agrees(tmp_path, monkeypatch):
    monkeypatch.setattr("raftlab_fitting.planning.nearby.SECONDS_IN_ALL", 0)
    write_parameters(params := tmp_path / "p.toml", typed_in("etcd"))
    command = ["plan", "--params", params, "--deadline", "5s", "--probability", 0.99999]
    command += ["--replicas", 3, "--election-timeout", "500ms,1s"]
    text = printed(*command, "--out", tmp_path / "plan")
    assert "analytic meets" in text and "simulator too close to call" in text
    assert marked(answer(*command))["model"] == "analytic"
    chosen = tmp_path / "plan" / "chosen.toml"
    predicted = answer("predict", chosen, "--params", params, "--model", "analytic")
    assert predicted["cases"][1]["outage_ms"]["p99.999"] < 5000
