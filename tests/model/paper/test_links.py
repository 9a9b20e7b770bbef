from itertools import combinations
from statistics import fmean

import numpy as np
import pytest
from scipy import integrate, stats

from raftlab_model import (
    PaperParameters,
    SimulatedSolution,
    first_passage,
    response_san,
    response_time,
    short_path,
)
from raftlab_model.paper import sans
from raftlab_model.paper.by_replica import response_by_replica
from raftlab_model.paper.links import mean_delays
from raftlab_model.paper.measures import simulate_response
from raftlab_records import InputError

TIMES = [25, 50, 75, 100, 200, 500, 1000]
INSTANT = dict.fromkeys(("application_time", "commit_time", "client_delay"), 0)


def two_sites(replicas):
    first = np.arange(replicas) <= replicas // 2
    return np.where(first[:, None] == first, 1.0, 20.0)


def test_two_sites_give_a_mixture_over_the_leaders_and_not_the_curve_of_their_mean():
    def near_leader(t):  # 20 ms each way to the farthest replica, and 1 ms to the majority
        def density(s):
            return stats.gamma.pdf(s, 40, scale=0.05) * stats.gamma.cdf(t - s, 40)

        return integrate.quad(density, 0, 10, epsabs=1e-12)[0]

    times = np.array([35, 45, 60, 85])
    exact = [0.6 * near_leader(t) + 0.4 * stats.gamma.cdf(t, 80) for t in times]
    p = PaperParameters(link_delays=two_sites(5), **INSTANT)
    found = response_time(p, replicas=5, failures=0, times_ms=times)
    assert found.values == pytest.approx(exact, abs=1e-9)
    assert found.error_bound <= 1e-9


def test_the_short_path_is_a_mixture_over_the_leaders():
    times = np.array([2, 10, 40])
    exact = 0.6 * stats.gamma.cdf(times, 40, scale=0.05) + 0.4 * stats.gamma.cdf(times, 40)
    found = short_path(PaperParameters(link_delays=two_sites(5), **INSTANT), times)
    assert found.values == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize(
    ("changes", "scenario"),
    [
        ({}, {"replicas": 5, "failures": 2}),
        ({"candidate_timeout": 30}, {"replicas": 4, "failures": 4, "failure_mix": "bundle"}),
        ({"client_timeout": 0, **INSTANT}, {"replicas": 3, "failures": 3, "target": "leader"}),
        ({"missing_terms": 0}, {"replicas": 3, "failures": 2, "target": "follower"}),
    ],
)
def test_the_simulator_and_the_solver_agree_on_unequal_links(changes, scenario):
    links = np.random.default_rng(1).uniform(1, 30, 2 * [scenario["replicas"]])
    p = PaperParameters(link_delays=links, stages=2, injection_window=150, **changes)
    solved = response_time(p, **scenario, times_ms=TIMES, method="galerkin")
    estimate = simulate_response(p, 60_000, 1000, **scenario).probability(TIMES, 0.9999)
    assert solved.error_bound <= 1e-9
    assert np.all((estimate.low <= solved.values) & (solved.values <= estimate.high))


@pytest.mark.slow
def test_a_case_too_large_to_solve_is_simulated_within_its_bound():
    links, scenario = np.full((9, 9), 5.0), {"replicas": 9, "failures": 3, "times_ms": TIMES}
    equal = response_time(PaperParameters(link_delays=links), **scenario)
    links[0, 1] += 1e-6
    found = response_time(PaperParameters(link_delays=links), **scenario)
    assert equal.error_bound <= 1e-9
    assert isinstance(found, SimulatedSolution)
    assert (found.method, found.states) == ("simulation", 0)
    assert np.abs(found.values - equal.values).max() < found.error_bound < 0.004


@pytest.mark.parametrize(("replicas", "failures", "target"), [(4, 3, None), (3, 2, "follower")])
def test_with_equal_links_the_model_by_replica_is_the_same_model(replicas, failures, target):
    links = np.full((replicas, replicas), 5.0)
    p = PaperParameters(link_delays=links, stages=2, candidate_timeout=100)
    san = response_by_replica(sans.PaperCluster(p, replicas, True), failures, "mixed", target)
    counted = response_time(p, replicas=replicas, failures=failures, target=target, times_ms=TIMES)
    named = first_passage(san, sans.answered, TIMES, method="galerkin")
    assert named.values == pytest.approx(counted.values, abs=2e-9)


def test_the_san_that_counts_replicas_warns_that_it_averages():
    with pytest.warns(UserWarning, match="means of link_delays"):
        response_san(PaperParameters(link_delays=two_sites(3)), replicas=3, failures=1)


@pytest.mark.parametrize(("count", "seed", "message"), [(0, 0, "Replications"), (1, -1, "seed")])
def test_a_simulation_of_links_checks_its_arguments(count, seed, message):
    p = PaperParameters(link_delays=two_sites(3))
    with pytest.raises(InputError, match=message):
        simulate_response(p, count, 100, seed, replicas=3, failures=1)


def test_matrix_means_equal_the_mean_over_every_leader_and_set_of_followers():
    links = np.random.default_rng(1).uniform(1, 30, (7, 7))
    both_ways = (links + links.T) / 2
    found = mean_delays(PaperParameters(link_delays=links), 7)
    for up in range(3, 7):
        assert found.to_majority[up] == pytest.approx(
            fmean(
                sorted(both_ways[leader, list(followers)])[2]
                for leader in range(7)
                for followers in combinations(set(range(7)) - {leader}, up)
            )
        )
