"""The reference values come from Storm (stormpy 2.0.0) on a separate encoding of the model."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from raftlab_model import (
    ModelError,
    PaperParameters,
    availability,
    availability_san,
    build_chain,
    first_passage,
    response_san,
    response_time,
    short_path,
    simulate,
)
from raftlab_model.paper import measures, sans
from raftlab_model.paper.lumping import lumped
from raftlab_records import InputError
from raftlab_records.durations import HOUR, SECOND

TIMES = [50, 200, 500, 1000]
PAPER = PaperParameters()
RESPONSE = [
    (3, 1, True, "mixed", [0.76575757, 0.93257985, 0.99610893, 0.99995997], 4_474),
    (3, 2, True, "mixed", [0.24983692, 0.25283986, 0.46744869, 0.65838027], 13_544),
    (3, 2, True, "bundle", [0.25025467, 0.26304666, 0.84616103, 0.99887466], 6_906),
    (3, 2, False, "bundle", [0.24962648, 0.25125358, 0.25230266, 0.25630445], 6_906),
    (5, 3, True, "mixed", [0.23194677, 0.23350225, 0.58050507, 0.76905929], 47_959),
    (7, 4, True, "mixed", [0.21913719, 0.22036075, 0.67459091, 0.84433773], 122_634),
]


def covers(estimate, truth):
    return np.all((estimate.low <= truth) & (truth <= estimate.high))


@pytest.mark.parametrize(
    ("replicas", "failures", "watchdog", "mix", "expected", "states"), RESPONSE
)
def test_response_reference_values(replicas, failures, watchdog, mix, expected, states):
    found = response_time(
        replicas=replicas, failures=failures, watchdog=watchdog, failure_mix=mix, times_ms=TIMES
    )
    assert found.values == pytest.approx(expected, abs=1e-8)
    assert found.error_bound <= 1e-9
    assert found.states <= states


@pytest.mark.parametrize("method", ["uniformization", "squaring", "galerkin"])
def test_no_failure(method):
    found = response_time(replicas=3, failures=0, times_ms=[30, 33, 40], method=method)
    assert found.values == pytest.approx([0.20227754, 0.51663453, 0.96906697], abs=1e-8)


@pytest.mark.parametrize(
    ("replicas", "watchdog", "per_replica", "cluster_wide"),
    [
        (3, False, 3.348492198e-05, 5.692215998e-06),
        (3, True, 2.347732171e-05, 4.003777276e-06),
        (5, True, 4.425529446e-07, 4.939758359e-08),
    ],
)
def test_availability_reference_values(replicas, watchdog, per_replica, cluster_wide):
    for wide, expected in ((False, per_replica), (True, cluster_wide)):
        found = availability(replicas=replicas, watchdog=watchdog, cluster_wide_rates=wide)
        assert found.unavailability == pytest.approx(expected, rel=1e-9, abs=0)


def test_both_methods_agree_within_their_bounds_at_every_millisecond():
    plain, fast = (
        response_time(replicas=3, failures=2, method=method, tolerance=1e-11)
        for method in ("uniformization", "galerkin")
    )
    assert np.abs(plain.values - fast.values).max() <= plain.error_bound + fast.error_bound < 1e-10


def test_stiff_methods_agree_over_a_thousand_hours_and_end_in_the_steady_state():
    times = np.geomspace(1, 1000 * HOUR, 50)
    dense, sparse = (
        availability(replicas=3, times_ms=times, method=method)
        for method in ("squaring", "galerkin")
    )
    apart = np.abs(dense.transient.values - sparse.transient.values).max()
    assert apart <= dense.transient.error_bound + sparse.transient.error_bound < 1e-9
    assert dense.transient.values[-1] == pytest.approx(dense.unavailability, rel=1e-9, abs=0)


def test_a_deadline_of_days_outlasts_every_repair():
    found = response_time(replicas=3, failures=2, times_ms=[0, 1e-9, 12 * HOUR, 1000 * HOUR])
    assert found.values[[0, 1, 3]] == pytest.approx([0, 0, 1], abs=1e-9)
    # Only two hardware failures that beat the request are left by then, and either repair will do.
    stuck = 1 - response_time(replicas=3, failures=2, failure_mix="hardware").values[-1]
    assert 1 - found.values[2] == pytest.approx(stuck / 9 * math.exp(-2), rel=1e-3)


def test_short_path_is_two_erlang_delays_and_an_exponential_commit():
    def exact(t):
        return integrate.quad(lambda s: stats.gamma.cdf(t - s, 40, scale=0.25) * math.exp(-s), 0, t)

    times = [8, 11, 15]
    assert short_path(PAPER, times).values == pytest.approx([exact(t)[0] for t in times], abs=1e-8)


def test_delays_of_zero_are_skipped():
    instant = dict.fromkeys(("application_time", "commit_time", "client_delay", "replica_delay"), 0)
    found = response_time(PaperParameters(**instant), replicas=3, failures=0, times_ms=[9, 11])
    assert found.values == pytest.approx(stats.gamma.cdf([9, 11], 40, scale=0.25), abs=1e-9)


@pytest.mark.parametrize(("replicas", "failures", "target"), [(4, 3, None), (3, 2, "leader")])
def test_simulator_agrees_with_solver(replicas, failures, target):
    scenario = {"replicas": replicas, "failures": failures, "target": target}
    run = measures.simulate_response(PAPER, 60_000, 1000, **scenario)
    assert covers(run.probability(TIMES, 0.9999), response_time(**scenario, times_ms=TIMES).values)


def test_simulated_availability_agrees_with_solver():
    stormy = PaperParameters(process_mttf=100 * SECOND, bundle_mttf=5 * SECOND)
    times = [SECOND, 60 * SECOND]
    exact = availability(stormy, replicas=3, times_ms=times).transient.values
    san = availability_san(stormy, replicas=3)
    run = simulate(san, 20_000, times=times, rewards={"down": sans.has_no_leader})
    assert covers(run.at("down", 0.9999), exact)


def test_a_leader_failure_costs_at_least_the_client_timeout():
    leader, follower = (
        response_time(replicas=3, failures=1, target=target, times_ms=[60]).values[0]
        for target in ("leader", "follower")
    )
    assert leader < 0.01 < 0.99 < follower


def test_the_data_plane_rate_adds_to_the_hardware_rate():
    split = PaperParameters(hardware_mttf=2 * PAPER.hardware_mttf)
    split = replace(split, data_plane_mttf=split.hardware_mttf)
    assert availability(split, replicas=3).unavailability == pytest.approx(
        2.347732171e-05, rel=1e-9
    )


def test_a_cluster_that_never_fails():
    never = dict.fromkeys(("hardware_mttf", "process_mttf", "bundle_mttf"), math.inf)
    found = availability(PaperParameters(**never), replicas=3, times_ms=[HOUR])
    assert (found.unavailability, found.nines, found.transient.values[0]) == (0, math.inf, 0)


@pytest.mark.parametrize(
    ("changes", "scenario"),
    [
        ({}, {"replicas": 5, "failures": 5}),
        ({}, {"replicas": 4, "failures": 4, "watchdog": False}),  # the count can refill
        ({"candidate_timeout": 40}, {"replicas": 3, "failures": 3, "target": "leader"}),
        ({"client_delay": 0}, {"replicas": 5, "failures": 3, "target": "follower"}),
        ({"hardware_repair": 182.9, "missing_terms": 0}, {"replicas": 4, "failures": 3}),
    ],
)
def test_lumping_shrinks_the_chain_and_keeps_the_curve(changes, scenario):
    p = PaperParameters(stages=2, injection_window=200, **changes)
    times = np.geomspace(5, 2000, 30)
    whole = first_passage(response_san(p, **scenario), sans.answered, times)
    merged = response_time(p, **scenario, times_ms=times)
    assert merged.states < whole.states
    assert np.abs(merged.values - whole.values).max() <= merged.error_bound + whole.error_bound


@pytest.mark.parametrize("stages", [1, 4])
@pytest.mark.parametrize(("replicas", "failures"), [(3, 3), (4, 2), (4, 4), (6, 6), (7, 3), (7, 7)])
def test_the_size_that_refuses_a_model_is_a_lower_bound(replicas, failures, stages):
    p = PaperParameters(stages=stages)
    c = sans.PaperCluster(p, replicas, True)
    for mix in ("mixed", "bundle"):
        san = response_san(p, replicas=replicas, failures=failures, failure_mix=mix)
        least = measures.least_response_states(c, failures, mix)
        assert 0 < least <= build_chain(lumped(san, c), until=sans.answered).states
    states = build_chain(availability_san(p, replicas=replicas)).states
    assert 0 < measures.least_availability_states(c) <= states


def test_a_hopeless_model_is_refused_before_any_state_is_generated():
    steps = []
    with pytest.raises(ModelError, match=r"(?s)at least [\d,]+ states.* GB.*--stages 5"):
        response_time(
            replicas=99, failures=99, memory_limit=16e9, progress=lambda *step: steps.append(step)
        )
    assert not steps


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"majority_delay": 0}, "majority_delay: should be from 1ns"),
        ({"client_timeout": math.nan}, "client_timeout"),
        ({"client_timeout": "50ms"}, "number of milliseconds"),
        ({"hardware_repair": math.inf}, "not never"),
        ({"stages": 2.5}, "whole number"),
        ({"link_delays": [[0, 1], [1]]}, "square"),
        ({"link_delays": [[0, 1], [-1, 0]]}, "row 2, column 1"),
    ],
)
def test_wrong_parameters_are_named(values, message):
    with pytest.raises(InputError, match=message):
        PaperParameters(**values)
