"""Queueing and batching at the leader, and the backlog after a failover."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from raftlab_model.calibrated import Failures
from raftlab_model.calibrated.predictions import holds_rate, predict_trials, predict_write
from tests.model.calibrated.scripts import cluster_with, fixed, play


def mean_ms(cluster, writes=20_000, **costs):
    return predict_write(cluster, fixed(**costs), replications=writes).samples.mean()


@pytest.mark.parametrize("load", [0.3, 0.7])
def test_poisson_writes_queue_for_the_leader_as_in_m_d_1(load):
    cluster = cluster_with(clients=100, write_gap_ms=2 / load, poisson_writes=True)
    wait = 2 * load / (2 * (1 - load))  # Pollaczek and Khinchine
    assert mean_ms(cluster, 60_000, write_cost=2, service_time=2) - 12 == approx(wait, rel=0.07)


def test_evenly_paced_writes_do_not_queue():
    cluster = cluster_with(clients=100, write_gap_ms=2.1)
    assert mean_ms(cluster, write_cost=2, service_time=2) == approx(12)


def test_a_paced_write_is_timed_from_when_it_was_due():
    one_client = cluster_with(write_gap_ms=20, poisson_writes=True)
    assert mean_ms(one_client, 60_000) == approx(10 + 10 * 0.5 / (2 * 0.5), rel=0.03)


def test_clients_that_write_back_to_back_obey_littles_law():
    assert mean_ms(cluster_with(clients=40), write_cost=2, service_time=2) == approx(80, rel=0.01)


def test_the_leaders_sync_runs_beside_its_followers():
    assert mean_ms(cluster_with(disk_sync_ms=8), 100) == approx(10 + 8)
    assert mean_ms(cluster_with(disk_sync_ms=8), 100, sync_time=3) == approx(10 + 8 + 3)


@pytest.mark.parametrize("gap_ms", [1, 0.25])
def test_writes_that_come_during_a_sync_share_the_next(gap_ms):
    """A disk that is never idle costs half a sync of waiting and a whole one, at any rate."""
    cluster = cluster_with(
        delay_ms=0.001, disk_sync_ms=8, clients=200, write_gap_ms=gap_ms, poisson_writes=True
    )
    assert mean_ms(cluster) == approx(4 + 8, rel=0.03)


def test_etcds_work_beside_a_slow_sync_counts_once_and_holds_up_the_next_batch():
    slow = cluster_with("etcd", delay_ms=0.001, disk_sync_ms=8, store_commit_ms=0)
    assert mean_ms(slow, 100, write_cost=4) == approx(8 + 4, abs=0.01)
    busy = replace(slow, clients=200, write_gap_ms=1, poisson_writes=True)
    assert mean_ms(busy, write_cost=4) > 2 + 1.5 * (8 + 2) - 0.2


@pytest.mark.parametrize("entry", ["leader", "follower"])
def test_ovsdb_commits_one_write_at_a_time_wherever_they_enter(entry):
    cluster = cluster_with("ovsdb", clients=8, entry=entry)
    answered = [at for _, at in play(cluster, at=900, writers=8).writes if at < 900]
    assert len(answered) > 40
    assert np.diff(answered).min() >= 10 - 1e-6


def test_the_news_of_a_commit_postpones_the_heartbeat_too():
    cluster = cluster_with("ovsdb", write_gap_ms=200)
    trace = play(cluster, at=900, writers=1)
    commit = trace.first("r1 -> r2 commit")
    assert trace.first("r1 -> r2 append", after=commit) - commit == approx(30)


@pytest.mark.parametrize(
    ("settings", "holds"),
    [
        ({"write_gap_ms": 11}, True),
        ({"write_gap_ms": 9}, False),
        ({"write_gap_ms": 9, "clients": 2}, True),
        ({"write_gap_ms": 9, "clients": 50, "raft": "ovsdb"}, False),
        ({"write_gap_ms": 1, "clients": 50, "raft": "etcd", "disk_sync_ms": 8}, True),
    ],
)
def test_a_rate_holds_only_if_the_clients_and_the_leader_keep_up(settings, holds):
    assert holds_rate(cluster_with(**settings), {}) == holds


def test_a_backlog_drains_at_the_spare_rate():
    """Each write takes 10 ms and one is due every 25, so each waits 15 ms less than the last."""
    trace = play(cluster_with(write_gap_ms=25), until=1500, writers=1, r2=[300], r3=[400])
    latencies = np.array([answered - due for due, answered in trace.writes])
    worst = latencies.max()
    expected = np.maximum(worst - 15 * np.arange(len(latencies) - latencies.argmax()), 10)
    assert worst == approx(trace.trial["worst_write"]) and worst > 250
    assert latencies[latencies.argmax() :] == approx(expected)
    assert latencies[-1] == approx(10)


def test_a_trial_lasts_until_its_backlog_has_drained():
    """A write that is due at t after the outage waits for what is left of the backlog then."""
    cluster = cluster_with(write_gap_ms=12.5, election_ms=(400, 800))
    pause = Failures(kind="pause", down_for_ms=350)
    found = predict_trials(cluster, {}, pause, replications=100).trials
    # The first write of the backlog is due half a gap into the pause, and is answered at 360 ms.
    # Each later one waits 2.5 ms less, and is late if it waits 210. Counting starts at 360 ms too.
    late_writes = (360 - 6.25 - 210) // 2.5
    assert found["downtime"].mean() == approx(10 * late_writes - 6.25, rel=0.02)
