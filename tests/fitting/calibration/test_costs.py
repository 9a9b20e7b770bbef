import numpy as np
import pytest
from pytest import approx
from scipy import stats

from raftlab_fitting.calibration import costs
from raftlab_fitting.calibration.load import queue_costs
from raftlab_model.calibrated.components import Component
from raftlab_model.calibrated.predictions import predict_write
from raftlab_records.formats.parameters import measured

WRITES = {"write_cost": Component((2.0,)), "follower_cost": Component((1.0,))}


def assert_constant(found, value, error, n, note):
    margin = stats.t.ppf(0.975, n - 1) * error
    assert (found.value, *found.interval) == approx((value, value - margin, value + margin), 2e-3)
    assert (found.n, found.note, found.source) == (n, note, "measured")


def test_the_error_of_a_median_is_that_of_normal_theory():
    values = stats.norm(50, 3).ppf((np.arange(400) + 0.5) / 400)
    assert costs.median_error(values) == approx(1.2533 * 3 / 20, rel=0.01)


def test_a_constant_has_students_interval_and_none_from_one_sample():
    assert_constant(costs.constant(20, 1, 2, "why"), 20, 1, 2, "why")
    assert costs.constant(3, 0, 1, "why") == measured(3, 1, note="why")
    below_zero = costs.constant(-1, 0.1, 10**6, "")
    assert (below_zero.value, *below_zero.interval) == approx((0, 0, 0.392), abs=1e-3)


def test_a_writes_cost_leaves_out_links_waiting_and_retries(record):
    run = record().writes([12, 13, 9]).writes([21], waited=7).writes([25], replica="r2")
    case = run.writes([90], attempts=2).writes([80], outcome="failed").case()
    assert sorted(costs.write_costs(case, forwarded=False)) == approx([0, 2, 3, 4])
    assert costs.write_costs(case, forwarded=True) == approx([5])


@pytest.mark.parametrize(("entry", "cost"), [("leader", 15), ("follower", 5)])
def test_without_roles_the_setting_says_where_writes_entered(record, entry, cost):
    case = record(entry=entry).writes([25], at=-5).case()
    assert costs.write_costs(case, entry == "follower") == approx([cost])
    assert not len(costs.write_costs(case, entry != "follower"))


def test_the_leaders_own_links_are_subtracted(record):
    case = record(delay_ms=[[0, 9, 9], [9, 0, 1], [9, 1, 0]]).writes([20]).case()
    assert costs.write_costs(case, forwarded=False) == approx([2])


def test_jitter_is_taken_out_of_a_costs_spread(record):
    rng = np.random.default_rng(1)
    # The client is far enough away that no append is held up by the message before it.
    links = 20 + rng.uniform(-2, 2, (2, 600, 2)).sum(axis=0).min(axis=1)
    case = record(jitter_ms=2, client_delay_ms=5).writes(links + rng.normal(8, 1, 600)).case()
    found = costs.write_costs(case, forwarded=False)
    assert (found.mean(), found.std()) == approx((8, 1), abs=0.15)


def test_a_followers_cost_is_the_slope_over_sizes():
    spread = np.array([-0.1, 0, 0.1])
    found = costs.cost_by_size([3, 7], [2 + spread, 8 + spread])
    error = costs.median_error(spread) * 2**0.5 / 4
    assert_constant(found, 1.5, error, 6, "from clusters of different sizes")


def with_a_follower_away(run, gains):
    for trial, gain in enumerate(gains, start=1):
        at = 1000 * trial
        run.failure(at, "hardware", "follower", by="timer", detect=36)
        run.writes([99] * 9, at - 110).writes([14] * 6, at - 6).writes([99] * 29, at)
        run.writes([14 - gain] * 6, at + 30).writes([99] * 9, at + 36)
    return run


def test_a_followers_cost_is_what_writes_gain_while_it_is_down(record):
    gains = np.array([0.9, 1.0, 1.2])
    unfit = with_a_follower_away(record(jitter_ms=1), gains).case()
    found = costs.cost_of_one_follower([unfit, with_a_follower_away(record(), gains).case()])
    note = "from writes made while a follower was down"
    assert_constant(found, 1.0, costs.median_error(gains), 3, note)


@pytest.mark.parametrize(
    ("setup", "trials"), [({}, 2), ({"delay_ms": [[0, 5, 6], [5, 0, 5], [6, 5, 0]]}, 3)]
)
def test_few_trials_or_unequal_links_show_no_followers_cost(record, setup, trials):
    case = with_a_follower_away(record(**setup), [1] * trials).case()
    assert costs.cost_of_one_follower([case]) is None


def test_follower_cpu_is_the_mean_over_followers_of_a_lone_clients_unpaced_writes(record):
    runs = [record(**load).writes([12]) for load in ({}, {"rate_per_s": 10}, {"clients": 8})]
    for run in runs:
        run.record.cpu_ms_per_write = {"r1": 90, "r2": 19, "r3": 21}
    assert_constant(costs.follower_cpu([runs[0].case()]), 20, 1, 2, "of followers, a steady write")
    assert costs.follower_cpu([runs[1].case(), runs[2].case()]) is None


@pytest.mark.parametrize(("replicas", "factor"), [(3, 1), (5, 2)])
def test_a_ballot_is_split_into_its_request_and_its_votes(record, replicas, factor):
    run = record(replicas=replicas).role(-50, "r1", "candidate", 1).failure(1000)
    run.role(1200, "r2", "candidate", 2).role(1208, "r3", "follower", 2)
    run.role(1217, "r2", "leader", 2).role(1900, "r1", "follower", 2)
    run.role(2000, "r3", "candidate", 3).role(2016, "r3", "leader", 3)  # no voter was seen
    run.role(3000, "r2", "candidate", 4).role(3008, "r2", "leader", 4)  # quicker than its links
    run.role(3100, "r1", "follower", 4)
    run.role(4000, "r3", "candidate", 5).role(4001, "r1", "follower", 5)  # heard before its link
    run.role(4012, "r3", "leader", 5)
    requests, votes = costs.ballot_costs(run.case(), WRITES)
    assert (requests * factor, votes * factor) == (approx([3, 0, 0, 0]), approx([4, 6, 0, 2]))


def service_time(run):
    return queue_costs([run.case()], WRITES)["service_time"]


def test_the_service_time_is_the_one_whose_queue_gives_the_measured_median(record):
    load = {"pacing": "poisson", "rate_per_s": 1000, "clients": 100}
    cluster = record(**load).writes([12]).case().cluster
    truth = WRITES | {"service_time": Component((0.8,))}
    latencies = np.random.default_rng(0).permutation(predict_write(cluster, truth, seed=1).samples)
    found = service_time(record(**load).writes(latencies[:3000]))
    assert found.value == approx(0.8, abs=0.04)


def test_an_overloaded_clusters_service_time_is_the_gap_between_its_answers(record):
    run = record(pacing="constant", rate_per_s=1000, clients=100)
    found = service_time(run.writes(12 + 3 * np.arange(4000)))
    assert found.value == approx(1 + 3, rel=0.03)


def test_the_service_time_is_found_behind_the_leaders_own_links(record):
    load = {"pacing": "poisson", "rate_per_s": 1000, "clients": 100}
    run = record(delay_ms=[[0, 9, 9], [9, 0, 1], [9, 1, 0]], **load)
    assert service_time(run.writes([20] * 500)).value == approx(0, abs=0.01)


def test_the_search_costs_what_polling_and_the_write_do_not_explain(record):
    run = record()
    for gap in (35, 36, 38):  # a poll takes 5 ms at the median, and a write 10 + 1
        run.failure(1000 * gap, election=200, outage=200 + gap)
    run.failure(50_000, election=200, outage=900, censored="outage")
    run.failure(60_000, "pause", election=200, outage=900)
    found = costs.search_cost([run.case()], WRITES)
    assert (found.value, found.n) == (approx(20, abs=0.3), 3)
    margin = stats.t.ppf(0.975, 2) * costs.median_error(np.array([35, 36, 38]))
    assert found.interval[1] - found.value == approx(margin)
    assert found.note == "from the end of elections to the end of outages"


def test_a_search_is_never_negative_nor_taken_from_a_timeout(record):
    def cost(kind="process", **setup):
        case = record(**setup).failure(1000, kind, election=200, outage=203).case()
        return costs.search_cost([case], WRITES)

    assert cost().value == cost("hardware").value == 0
    assert cost("hardware", backend="ssh") is cost(entry="follower") is None
