"""The simulator's arrays have fixed sizes. None of them loses anything in silence."""

from dataclasses import replace

import pytest
from pytest import approx

from raftlab_model.calibrated import Failures
from raftlab_model.calibrated.predictions import (
    predict_poisson_elections,
    predict_trials,
    predict_write,
)
from raftlab_model.calibrated.simulation import only, simulate_failures
from raftlab_model.calibrated.simulator import settings
from raftlab_records import InputError
from tests.model.calibrated.scripts import cluster_with, play

HOUR = 3_600_000
IDLE = cluster_with(write_gap_ms=1000)
CRASHES = Failures("poisson", "process", mttf_ms=2000, down_for_ms=400, repeat=1)


def whole_runs(cluster, failures, duration_ms, count=1):
    return simulate_failures(
        cluster,
        {},
        failures,
        count,
        until=settings.SETTLED,
        horizon_ms=duration_ms,
        leader_shares=only(0, cluster),
        seed=1,
    )["elections"]


def test_a_long_run_counts_every_election():
    hourly = whole_runs(IDLE, CRASHES, HOUR, 4).mean()
    assert hourly > 1000
    assert whole_runs(IDLE, CRASHES, 8 * HOUR)[0] == approx(8 * hourly, rel=0.03)


def test_a_long_run_that_is_put_together_from_parts_has_the_range_of_whole_ones():
    whole = whole_runs(IDLE, CRASHES, HOUR / 4, 150)
    found = predict_poisson_elections(IDLE, {}, CRASHES, HOUR / 4, replications=150)
    assert found.mean() == approx(whole.mean(), rel=0.02)
    assert found.std() == approx(whole.std(), rel=0.25)
    a_year = predict_poisson_elections(IDLE, {}, CRASHES, 365 * 24 * HOUR, replications=150)
    assert a_year.min() < whole.mean() * 4 * 365 * 24 < a_year.max() < 1.1 * a_year.min()


def test_a_run_with_more_leaders_than_there_is_room_for_is_refused():
    with pytest.raises(InputError, match="more than 262,144 leaders"):
        whole_runs(replace(IDLE, heartbeat_ms=100), replace(CRASHES, mttf_ms=600), 1000 * HOUR)


def test_more_messages_than_there_is_room_for_are_refused():
    far = cluster_with(election_ms=(1e6, 2e6), heartbeat_ms=1, delay_ms=50_000)
    with pytest.raises(InputError, match="messages would be under way"):
        predict_write(far, {}, replications=1)


def test_a_trace_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match="the trace would have more"):
        play(cluster_with(), until=1e6, writers=1)


def test_a_vote_request_behind_a_long_backlog_is_answered():
    """While r1's disk stalls, 200 clients send it each write again every 50 ms."""
    cluster = cluster_with("etcd", election_ms=(600, 1200), clients=200, client_timeout_ms=40)
    stall = Failures(kind="disk", down_for_ms=800)
    trace = play(cluster, stall, writers=200, r2=[600])
    assert trace.first("r2 is leader") < 900 == trace.first("r2 -> r1 vote request")


@pytest.mark.parametrize("kind", ["pause", "partition"])
@pytest.mark.parametrize("replicas", [3, 31])
def test_a_follower_that_returns_gets_every_entry_that_waited_for_it(kind, replicas):
    cluster = cluster_with(replicas=replicas, election_ms=(9000, 9000))
    trace = play(cluster, Failures(kind=kind, target="r2", down_for_ms=3000), until=3200, writers=1)
    assert 3105 in trace.times("r2 -> r1 append reply, term 1")
    assert not trace.times("refused")


@pytest.mark.parametrize("partition", ["isolate", "one-way"])
@pytest.mark.parametrize("raft", ["pysyncobj", "etcd", "ovsdb"])
def test_a_cut_may_outlast_more_messages_than_there_is_room_for(raft, partition):
    cluster = cluster_with(raft, replicas=5, entry="any", clients=4, write_gap_ms=100)
    cut = Failures(kind="partition", target="random", count=3, partition=partition)
    # With no majority the cluster is never calm, so the whole hour is simulated.
    found = predict_trials(
        cluster,
        {},
        replace(cut, down_for_ms=HOUR, repeat=1),
        horizon_ms=1.01 * HOUR,
        replications=3,
    )
    assert found.outage.samples == approx(HOUR, abs=10_000)


@pytest.mark.parametrize("down_for_ms", [29_000, 35_000])
def test_the_return_of_a_replica_counts_even_if_it_comes_near_the_horizon(down_for_ms):
    """It deposes the leader, and the client waits for at least a timeout."""
    cluster = cluster_with("etcd", pre_vote=False, election_ms=(5000, 10_000), heartbeat_ms=500)
    cut = Failures(kind="partition", target="follower", down_for_ms=down_for_ms, repeat=1)
    found = predict_trials(replace(cluster, write_gap_ms=100), {}, cut, replications=50)
    assert found.elections_per_trial >= 1
    assert found.worst_write.quantile(0.5) > 5000


def test_writes_that_are_far_apart_seldom_wait_for_each_other():
    """A write of 200 ms comes every 60 s, so one in 300 finds the client busy."""
    cluster = cluster_with(election_ms=(3000, 6000), heartbeat_ms=300, delay_ms=100)
    rare = replace(cluster, write_gap_ms=60_000, poisson_writes=True)
    assert 1 - predict_write(rare, {}).cdf(200.001) == approx(1 / 300, rel=0.3)
