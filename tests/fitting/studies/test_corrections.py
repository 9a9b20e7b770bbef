import shutil

import numpy as np
import pytest
from scipy import stats

from raftlab_fitting.comparison.compare import compare
from raftlab_fitting.comparison.measured import Measured
from raftlab_fitting.distributions.censored import CensoredSample
from raftlab_fitting.studies.corrections import Ladder, ladders, largest_gap
from raftlab_model.calibrated.samples import Prediction
from raftlab_records.errors import InputError
from tests.support import ROOT

STORED = ROOT / "tests/records/format-1"


def uniform(low, high):
    return Prediction(np.linspace(low, high, 20_000), [], "")


def test_the_gap_is_kolmogorovs_on_either_side():
    values = np.random.default_rng(0).uniform(100, 200, 30)
    for low in (60, 140):
        expected = stats.kstest(values, stats.uniform(low, 100).cdf).statistic
        found = largest_gap(CensoredSample.of(values), uniform(low, low + 100))
        assert found == pytest.approx(expected, abs=1e-3)


def test_outages_that_never_ended_count_against_a_model_that_ends_them():
    never = CensoredSample.of(np.full(5, 1000.0), np.ones(5, bool))
    assert largest_gap(never, uniform(100, 200)) == 1
    assert largest_gap(never, uniform(2000, 3000)) == 0


def test_a_step_that_does_harm_removes_less_than_nothing():
    measured = Measured("client outage", np.linspace(100, 200, 100), np.zeros(100, bool))
    models = {"far": uniform(20, 120), "right": uniform(100, 200), "late": uniform(120, 220)}
    far, right, late = Ladder("case", "scenario", False, measured, models).rows()
    assert far["gap_removed"] is None
    assert [right["gap_removed"], late["gap_removed"]] == pytest.approx([1, -0.25], abs=0.02)
    assert right["gap"] < right["sampling_gap"] == pytest.approx(0.134, abs=0.001)
    assert late["median_error"] == pytest.approx(20 / 150, abs=0.01)


@pytest.mark.slow
def test_a_ladder_goes_from_compares_paper_model_to_its_analytic_one():
    found, notes = ladders(STORED)
    compared = {entry.scenario: entry.quantiles_ms for entry in compare(STORED).cases}
    assert [ladder.scenario for ladder in found] == ["bundle:leader", "process:follower"]
    for ladder in found:
        first, *_, last = ladder.rows()
        assert first["median_ms"] == pytest.approx(compared[ladder.scenario]["paper"]["p50"])
        assert last["median_ms"] == pytest.approx(compared[ladder.scenario]["analytic"]["p50"])
    assert "pause:follower is left out" in notes[0]


def test_a_run_without_outages_is_refused_and_left_as_it_was(tmp_path):
    run = shutil.copytree(STORED, tmp_path / "run")
    (run / "parameters.toml").unlink()
    for table in (run / "repairs.csv", run / "faults.csv"):
        table.write_text(table.read_text().splitlines(keepends=True)[0])
    before = sorted(run.iterdir())
    with pytest.raises(InputError, match="no outages that both models predict"):
        ladders(run)
    assert sorted(run.iterdir()) == before
