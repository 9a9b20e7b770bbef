"""The costs of load, size, reads and maintenance are recovered from runs that have known ones."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from raftlab_fitting.calibration.maintenance import replacement_costs
from raftlab_fitting.forecast.limits import beyond_the_model
from raftlab_fitting.forecast.load import predicted_load, under_load
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.parameter_file.sources import parameters_for
from raftlab_model.calibrated.components import Component
from raftlab_model.calibrated.predictions import predict_write
from raftlab_model.calibrated.simulation import simulate_writes
from raftlab_records.formats.manifest import SweepStep
from raftlab_records.formats.rows import Write
from tests.fitting.calibration.recording import CASE, Recording
from tests.records.histories import read

TRUTH = {"write_cost": 2.0, "service_time": 0.3, "batch_cost": 0.06, "core_wait": 5.0}
LOADS = [(8, None), (32, None), (128, None), (128, 500), (128, 1200), (128, 1900), (128, 2700)]


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    run = Recording(tmp_path_factory.mktemp("swept") / "run", raft="etcd").writes([12] * 200)
    cluster, costs = run.case().cluster, {name: Component((ms,)) for name, ms in TRUTH.items()}
    for clients, rate in LOADS:
        name = f"sweep:{clients} {rate}"
        run.record.sweep.append(
            SweepStep(scenario=name, clients=clients, rate_per_s=rate, value_bytes=16)
        )
        own = replace(cluster, clients=clients, write_gap_ms=1000 / rate if rate else 0)
        latencies = simulate_writes(replace(own, poisson_writes=bool(rate)), costs, 0, 40_000, 9)
        dues = 2000 + np.arange(len(latencies)) * (own.write_gap_ms or latencies.mean() / clients)
        for due, latency in zip(dues.tolist(), latencies.tolist(), strict=True):
            run.rows.append(Write(CASE, name, None, 0, 0, "r1", due, due, latency, "ok", 1))
    run.record.sweep.append(SweepStep(scenario="large", value_bytes=40_016))
    run.writes([12 + 4] * 100, scenario="large")
    run.record.sweep.append(SweepStep(scenario="reads", value_bytes=16, read="linearizable"))
    for number in range(100):
        row = read(number, 3000, 3010.5, None, scenario="reads", case=CASE)
        run.rows.append(replace(row, replica="r1"))
    return Question.of(cluster, file := ParameterFile.of(run.fit().parameters)), file


def test_a_sweep_gives_back_the_costs_that_made_it(swept):
    found = {name: cost.median for name, cost in swept[0].costs.items()}
    # The three costs of the queue can stand in for each other, so they are judged by their effect.
    truth = {name: Component((ms,)) for name, ms in TRUTH.items()}
    for rate in (900, 2200):
        asked = under_load(swept[0], rate)
        fitted, true = (predict_write(asked.cluster, costs) for costs in (asked.costs, truth))
        assert fitted.quantile(0.5) == approx(true.quantile(0.5), rel=0.1)
        assert fitted.quantile(0.99) == approx(true.quantile(0.99), rel=0.2)
    assert (found["byte_cost"], found["read_cost"]) == approx((0.1, 0.5), rel=0.02)


def test_it_vouches_for_its_loads_and_sizes_and_no_others(swept):
    light, file = swept

    def asked(**changes):
        return Question.of(replace(light.cluster, **changes), file)

    assert asked(value_bytes=20_016).costs["write_cost"].median == approx(4, rel=0.02)
    assert not beyond_the_model(asked(value_bytes=20_016))
    assert not beyond_the_model(under_load(light, 300))
    assert not beyond_the_model(asked(reads=0.5, times_reads=True))
    for question, words in (
        (asked(value_bytes=60_000), "values of 40,016 bytes"),
        (under_load(light, 3200), "no such load"),
        (under_load(asked(value_bytes=20_016), 300), "values of 16 bytes"),
        (asked(reads=0.5, read="local", times_reads=True), "no local reads"),
        (asked(reads=0.9, clients=99, write_gap_ms=5), "reads and writes would queue"),
    ):
        assert words in getattr(beyond_the_model(question), "reason", "")


def test_the_curve_rises_towards_saturation(swept):
    found = predicted_load("case", swept[0])
    assert found.saturation_per_s == approx(1000 / TRUTH["service_time"], rel=0.2)
    medians = [point.latency_ms["p50"] for point in found.curve]
    assert medians == sorted(medians)
    assert medians[-1] > 1.5 * medians[0]


def test_a_fit_without_a_sweep_borrows_none_from_the_shipped_one(record):
    run = record(raft="etcd").writes([12] * 200)
    file = parameters_for("etcd", run.fit().parameters).file
    question = Question.of(run.case().cluster, file)
    assert "batch_cost" in parameters_for("etcd", None).file.calibrated("etcd").components
    assert not question.costs.keys() & {"batch_cost", "core_wait", "byte_cost", "read_cost"}
    assert predicted_load("case", question).not_modelled == "the calibration did not vary the load"


def test_replacements_give_what_an_entry_and_a_megabyte_add(record):
    cases = []
    for writes, size in ((1000, 100), (4000, 100), (4000, 5000)):
        run = record(raft="etcd", value_bytes=size).writes([12] * writes)
        rejoin = 20 * writes / 1000 + 7 * writes * size / 1e6
        for at in (9000, 9500):
            run.failure(at, "replace", "follower", "timer", detect=50, restart=300, rejoin=rejoin)
        cases.append(run.case())
    found = {name: entry.value for name, entry in replacement_costs(cases).items()}
    assert found == approx(
        {"replace_time": 300, "replace_entry_cost": 20, "replace_megabyte_cost": 7}, rel=1e-3
    )
    assert replacement_costs(cases[:1]).keys() == {"replace_time"}
