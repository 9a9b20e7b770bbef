"""The analytic model in a comparison, and what the terminal and the figures make of it."""

import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.analysis.generated_run import SCENARIO, generate_run
from raftlab.plots.distributions import cdf_chart, tail_chart
from raftlab.report import tables
from raftlab.terminal.comparison import print_summary
from raftlab_fitting import compare, fit_run
from raftlab_fitting.comparison.judging import judge_distribution
from raftlab_fitting.comparison.measured import Measured
from raftlab_fitting.results import Comparison
from raftlab_model.analytic.predictions import analyse
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.samples import Prediction


@pytest.fixture(scope="module")
def curve():
    return analyse(Cluster(raft="pysyncobj"), {}, Failures()).response


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    run = generate_run(tmp_path_factory.mktemp("runs") / "a", writes=500, trials=40)
    parameters = fit_run(run).parameters
    return run, parameters, compare(run, parameters)


def outages(ms):
    return Measured("client outage", ms, np.zeros(len(ms), bool))


def printed(comparison, run, capsys):
    print_summary(comparison, run, details=True)
    return " ".join(capsys.readouterr().out.split())


def test_an_exact_curve_is_allowed_no_simulation_error(curve):
    few = curve.samples[500::1000]
    slower = outages(1.15 * curve.samples[::4])
    assert judge_distribution(slower, replace(curve, samples=few)).levels["p50"] == "disagrees"
    assert judge_distribution(slower, Prediction(few, [], "")).levels["p50"] != "disagrees"


def test_a_curve_vouches_for_no_level_that_it_leaves_unresolved(curve):
    same = outages(curve.samples[::4])
    assert judge_distribution(same, replace(curve, unresolved=0.001)).verdict == "agrees"
    found = judge_distribution(same, replace(curve, unresolved=0.002))
    assert (found.verdict, found.agrees_up_to) == ("too few samples", "p99")
    assert found.levels["p99.9"] == "not modelled" and "p99.9" not in found.beyond
    assert found.reason.startswith("It holds up to p99, which is as far as the model goes.")
    slower = outages(2 * same.values)
    assert judge_distribution(slower, replace(curve, unresolved=0.002)).verdict == "disagrees"


@pytest.mark.slow
def test_it_stands_beside_the_measurement_and_the_other_models(compared, capsys):
    run, _, comparison = compared
    for entry in comparison.cases:
        medians = {source: each["p50"] for source, each in entry.quantiles_ms.items()}
        assert medians["analytic"] == pytest.approx(medians["measured"], rel=0.1)
        low, high = entry.intervals_ms["analytic"]["p50"]
        assert low <= medians["analytic"] <= high
        assert medians["analytic"] == pytest.approx(medians["calibrated"], rel=0.02)
        assert entry.models["analytic"].levels == entry.models["calibrated"].levels
        assert entry.models["analytic"].method.startswith("CTMC")
        lows, highs = np.array(entry.curves.analytic_band)
        shares = entry.curves.probability["analytic"]
        assert (lows <= shares).all() and (shares <= highs).all() and (lows < highs).any()
        assert {"analytic", "analytic_low", "calibrated_low"} <= set(cdf_chart(entry).header)
        names = [row[0] for row in tables.quantiles(entry).rows]
        assert names == ["measured", "simulator", "analytic", "paper"]
    watched, unwatched = (entry.unavailability for entry in comparison.availability)
    assert watched["analytic"] == pytest.approx(watched["calibrated"], rel=0.1)
    assert watched["analytic"] < unwatched["analytic"]
    assert "measured the analytic model verdict" in printed(comparison, run, capsys)


@pytest.mark.slow
def test_its_tail_is_not_drawn_where_it_is_unresolved(compared):
    entry = compared[2].cases[1].model_copy(deep=True)
    entry.curves.analytic_unresolved = 0.05
    shares = [share for source, _, share in tail_chart(entry).rows if source == "analytic"]
    assert 0.05 <= min(shares) < 0.1


@pytest.mark.slow
def test_a_scenario_that_it_declines_takes_one_line(compared, tmp_path, capsys):
    run = generate_run(tmp_path / "b", writes=0, trials=5)
    run.manifest.cases[0].scenarios[0].kind = "pause"
    comparison = compare(run, compared[1])
    (entry,) = comparison.cases
    assert entry.models["analytic"].verdict == "not modelled"
    assert "analytic" not in entry.curves.probability and not entry.curves.analytic_band
    words = printed(comparison, run, capsys)
    assert f"{SCENARIO}: No analytic curve, since the analytic model knows crashes" in words
    assert "the analytic model verdict" not in words


@pytest.mark.slow
def test_a_comparison_without_it_still_opens(compared, tmp_path, capsys):
    run, _, comparison = compared
    older = json.loads(
        comparison.model_dump_json(),
        object_hook=lambda table: {k: v for k, v in table.items() if not k.startswith("analytic")},
    )
    (tmp_path / "old.json").write_text(json.dumps(older))
    loaded = Comparison.load(tmp_path / "old.json")
    words = printed(loaded, run, capsys)
    assert "the simulator verdict" in words and "the analytic model" not in words
    assert "analytic" not in cdf_chart(loaded.cases[0]).header
