"""Each mechanism alone, against a closed form."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from raftlab_model.calibrated import Failures, predict_failure
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.components import Component
from raftlab_model.calibrated.predictions import (
    mean_repair_ms,
    predict_election,
    predict_trials,
    predict_write,
)
from raftlab_model.calibrated.simulation import leader_shares
from tests.model.calibrated.scripts import fixed

TEXTBOOK = Cluster(raft="textbook", heartbeat_ms=30, retry_pause_ms=0, silent_hardware=False)
NEAR = replace(TEXTBOOK, delay_ms=0.001, heartbeat_ms=0.5)
GONE = Failures(kind="hardware", down_for_ms=1e6)


@pytest.mark.parametrize("replicas", [3, 7])
def test_the_first_of_the_bounded_timers_wins(replicas):
    times = predict_election(replace(NEAR, replicas=replicas), {}).samples
    assert stats.kstest(times, stats.beta(1, replicas - 1, loc=150, scale=150).cdf).pvalue > 0.01


def test_timers_run_from_the_last_heartbeat():
    idle = replace(NEAR, heartbeat_ms=60, write_gap_ms=1e9)
    assert predict_election(idle, {}).samples.mean() == pytest.approx(200 - 30, abs=1.5)


def test_short_logs_cannot_win():
    times = predict_election(replace(NEAR, replicas=5, write_gap_ms=1e9), {}, short_logs=2)
    assert times.quantile(0.5) == pytest.approx(150 + 150 * (1 - 0.5**0.5), rel=0.03)


def test_a_far_replica_leads_less_often_and_near_ones_equally():
    away = np.array([0, 0, 0, 0, 60])
    cluster = replace(TEXTBOOK, replicas=5, delay_ms=tuple(map(tuple, abs(away - away[:, None]))))
    *near, far = leader_shares(cluster, {})
    assert near == pytest.approx([(1 - far) / 4] * 4, abs=0.02)
    assert far < 0.03


def test_a_write_crosses_the_link_from_the_clients_zone():
    cluster = replace(TEXTBOOK, client_delays_ms=(1, 7, 30))
    medians = [predict_write(cluster, {}, leader=i).quantile(0.5) for i in range(3)]
    assert medians == pytest.approx([10 + 2, 10 + 14, 10 + 60])


def test_a_client_pays_a_round_trip_to_dial_the_new_leader():
    """Its poll waits for half a period on average, and comes back. It then dials, and writes."""
    trials = predict_trials(
        replace(TEXTBOOK, client_delay_ms=40), {}, GONE, replications=2000
    ).trials
    assert (trials["outage"] - trials["election"]).mean() == pytest.approx(
        40 + 40 + 80 + 90, rel=0.03
    )


def test_the_loss_of_a_zone_stops_writes_only_if_it_holds_a_majority():
    cluster = replace(TEXTBOOK, replicas=5, zones=("a", "a", "a", "b", "b"))
    small, large = (
        predict_failure(cluster, {}, Failures(kind="hardware", target=zone, down_for_ms=3000))
        for zone in ("zone:b", "zone:a")
    )
    assert small.samples.max() < 3000 < large.samples.min()


def test_a_write_waits_for_the_majoritys_order_statistic():
    away = np.array([0, 1, 4, 9, 20])
    cluster = Cluster(replicas=5, delay_ms=tuple(map(tuple, abs(away - away[:, None]).tolist())))
    assert set(predict_write(cluster, fixed(write_cost=1), leader=0).samples) == {2 * 4 + 1}
    assert set(predict_write(cluster, {}, leader=4).samples) == {2 * 16}
    forwarded = predict_write(replace(cluster, entry="r5"), {}, leader=0)
    assert set(forwarded.samples) == {8 + 40}


def test_a_silent_leader_costs_the_client_its_timeout():
    cluster = replace(TEXTBOOK, client_timeout_ms=900)
    paused = predict_failure(cluster, {}, Failures(kind="pause"))
    assert paused.quantile(0.5) == pytest.approx(900 - 5 + 10, abs=1)  # its write was 5 ms old
    assert predict_failure(cluster, {}, GONE).quantile(0.5) < 250


def test_a_burst_spares_a_request_that_is_done_before_it_hits_the_leader():
    burst = Failures("burst", "hardware", count=1, window_ms=30, down_for_ms=1e6)
    spared = 1 - (1 - math.exp(-10 / 30)) / 3
    assert predict_failure(TEXTBOOK, {}, burst).cdf(11) == pytest.approx(spared, abs=0.01)
    assert predict_failure(TEXTBOOK, {}, replace(burst, lag_ms=11)).cdf(11) == 1


def repair_ms(cluster, failures=None, **costs):
    quick = replace(cluster, poll_ms=0, delay_ms=0)
    return mean_repair_ms(quick, fixed(**costs), failures or Failures(), "process")


def test_the_same_seed_gives_the_same_result_and_another_does_not():
    first, again, other = (
        predict_failure(TEXTBOOK, {}, GONE, replications=50, seed=seed).samples.tolist()
        for seed in (1, 1, 2)
    )
    assert first == again != other


def test_a_leader_that_restarts_in_time_breaks_the_tie():
    cluster = replace(TEXTBOOK, delay_ms=15, poll_ms=1)
    alone = predict_failure(cluster, {}, GONE)
    helped = predict_failure(cluster, fixed(bundle_restart=20), Failures(kind="bundle"))
    assert 1 - alone.cdf(380) > 0.15 > 0.03 > 1 - helped.cdf(380)


@pytest.mark.parametrize(("cores", "each"), [(0, 0.25), (2, 0.5), (64, 0.25)])
def test_each_follower_costs_the_leader_or_the_shared_cores(cores, each):
    costs = fixed(write_cost=2, follower_cost=0.25, follower_cpu=2)
    write = predict_write(Cluster(replicas=7, shared_cores=cores), costs)
    assert write.quantile(0.5) == pytest.approx(10 + 2 + 4 * each)


def test_a_lost_majority_waits_for_a_repair():
    both = Failures(kind="process", target="random", count=2)
    times = predict_failure(TEXTBOOK, fixed(process_detect=100, process_restart=900), both)
    assert 1000 < times.samples[0] < times.quantile(0.5) < 1400


def test_a_restart_replays_the_log():
    cluster = replace(TEXTBOOK, log_entries=5000)
    assert repair_ms(cluster, process_restart=100, replay_cost=8) == 100 + 5 * 8


@pytest.mark.parametrize(("raft", "rejoin"), [("pysyncobj", 40), ("etcd", 40 * 2 * 3)])
def test_restarts_share_the_cores_with_each_other_and_the_cluster(raft, rejoin):
    costs = {"write_cost": 2, "follower_cost": 0.5, "process_restart": 100, "rejoin_cost": 40}
    cluster, four = Cluster(raft=raft, replicas=7, shared_cores=2), Failures(count=4)
    # Twice the work of a cluster of three, and four restarts, want six of the two cores.
    assert repair_ms(cluster, four, **costs) == 300 + rejoin
    assert repair_ms(replace(cluster, replicas=3, shared_cores=0), **costs) == 140


def test_the_band_narrows_with_the_samples_behind_a_component():
    def width(n):
        found = predict_write(Cluster(), {"write_cost": Component((1, 2, 3, 4, 9), n)}, draws=20)
        low, high = found.quantile_band(0.5)
        assert low <= found.quantile(0.5) <= high
        return high - low

    assert width(10) > 5 * width(10_000) > 0
