import math
from dataclasses import replace

import numpy as np
import pytest

from raftlab_fitting.forecast.waits import calibrated_forecast
from raftlab_fitting.studies.analytic import Setting, analytic_studies
from raftlab_model.calibrated.predictions import mean_repair_ms
from raftlab_model.paper.measures import TABLE_II
from raftlab_model.paper.studies import Scenario
from raftlab_records.errors import InputError
from raftlab_records.systems.description import SHIPPED


def table(name, setting, largest=3):
    (found,) = analytic_studies([name], setting, largest=largest, workers=1)
    return found


def test_the_watchdog_repairs_in_the_papers_mean_times():
    question = Setting.of(TABLE_II, "ideal").burst(Scenario(3, 2, 0))
    whole = Setting.of(TABLE_II).question(Scenario(3, 2, 0))
    assert whole.costs["process_restart"].mean == pytest.approx(26_900)
    took_ms = mean_repair_ms(question.cluster, question.costs, question.failures, "bundle")
    assert 182.9 <= took_ms <= 182.9 + 25  # and the time to dial its peers


def test_the_first_second_is_that_of_the_simulator_with_repairs_that_are_not_cut_short():
    setting, scenario = Setting.of(TABLE_II), Scenario(3, 2, 0)
    rows = table("majority-mixed", setting).rows
    curve = [row for row in rows if (row["replicas"], row["watchdog"]) == (3, True)]
    failures = replace(
        setting.burst(scenario).failures,
        down_for_ms=TABLE_II.process_repair,
        hardware_down_for_ms=TABLE_II.hardware_repair,
    )
    whole = replace(setting.question(scenario), failures=failures, horizon_ms=2000.0)
    simulated = calibrated_forecast(whole, 2000).distribution
    times = np.array([100, 300, 500, 1000])
    solved = [curve[ms - 1]["probability"] for ms in times]
    assert solved == pytest.approx(simulated.cdf(times), abs=0.05)


def test_a_size_beyond_the_model_is_named_and_no_curve_goes_beyond_what_it_resolves():
    found = table("cluster-size", Setting.of(TABLE_II), largest=11)
    assert {row["replicas"] for row in found.rows} == {3, 5, 7, 9}
    assert found.notes == [
        "cluster-size leaves out 1 of 11 replicas: the analytic model has at most 9 replicas."
    ]
    assert max(row["probability"] for row in found.rows) < 1


def test_the_time_without_a_majority_is_that_of_independent_replicas():
    rows = table("unavailability", Setting.of(TABLE_II)).rows
    for row, repairs_ms in zip(rows, (26_900 + 182.9, 2 * 180_000), strict=True):
        down = TABLE_II.hardware_repair / TABLE_II.hardware_mttf
        down += repairs_ms / TABLE_II.process_mttf
        assert row["without_majority"] == pytest.approx(3 * down**2, rel=0.02)
        assert row["unavailability"] > row["without_majority"]


def test_a_system_without_a_bundle_gets_no_bursts_of_them():
    setting = Setting.of(TABLE_II, SHIPPED / "ovsdb.toml")
    found = table("majority-bundle", setting)
    assert not found.rows
    assert "ovsdb has none" in found.notes[0]
    assert math.isinf(setting.steady.service.rates.bundle_mttf)


def test_a_timeout_that_had_to_differ_is_said_and_one_that_fits_is_kept():
    assert any("not 50ms" in note for note in Setting.of(TABLE_II).notes)
    patient = Setting.of(replace(TABLE_II, client_timeout=200.0))
    assert patient.steady.cluster.client_timeout_ms == 200
    assert not any("client's timeout" in note for note in patient.notes)


@pytest.mark.parametrize("change", [{"stages": 5}, {"bundle_repair": 1000.0}])
def test_a_change_that_the_model_would_ignore_is_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        Setting.of(replace(TABLE_II, **change))
