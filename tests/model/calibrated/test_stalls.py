"""Short pauses and partitions, held disks, and replicas that return."""

from dataclasses import replace

import pytest
from pytest import approx

from raftlab_model.calibrated import Failures
from raftlab_model.calibrated.predictions import predict_trials
from tests.model.calibrated.scripts import cluster_with, fixed, play


def trials(cluster, failures, replications=400, **options):
    return predict_trials(cluster, {}, failures, replications=replications, **options)


def test_a_pause_shorter_than_the_timeout_costs_its_length_and_no_election():
    found = trials(cluster_with(), Failures(kind="pause", down_for_ms=100))
    assert found.elections_per_trial == 0
    # The write in flight has its replies waiting, and the next takes a round trip.
    assert found.outage.samples == approx(110)
    assert found.worst_write.quantile([0.1, 0.5, 0.9]) == approx([101, 105, 109], abs=1)


def test_a_healed_link_delivers_all_that_it_kept():
    # The write of 100 ms is on its way at the cut, and heartbeats follow it.
    cut_off = Failures(kind="partition", down_for_ms=100)
    trace = play(cluster_with(), cut_off, at=102, writers=1, r2=[300])
    assert (100, 207) in trace.writes
    assert not trace.times("refused")


def test_a_short_partition_loses_none_of_the_forwarded_writes():
    cluster = cluster_with("etcd", entry="r2", clients=8, write_gap_ms=20)
    cut_off = Failures(kind="partition", target="r2", down_for_ms=80, repeat=1)
    found = trials(cluster, cut_off, 50, leader=0)
    assert 80 - 20 < found.worst_write.samples.min() <= found.worst_write.samples.max() <= 80 + 20


@pytest.mark.parametrize("length", [170, 220, 270])
def test_a_pause_deposes_the_leader_if_either_followers_timeout_is_shorter(length):
    cluster = cluster_with(delay_ms=0.001, heartbeat_ms=1, write_gap_ms=50)
    found = trials(cluster, Failures(kind="pause", down_for_ms=length), 1000)
    survives = ((300 - length - 0.5) / 150) ** 2
    assert (found.trials["elections"] == 0).mean() == approx(survives, abs=0.045)


def test_stalls_weed_out_the_short_timeouts_of_etcd():
    """A timeout is kept until an election. So once a pair survives a stall, it survives all."""
    etcd, stall = cluster_with("etcd", pre_vote=True), Failures(kind="disk", down_for_ms=190)
    in_a_row = trials(etcd, replace(stall, repeat=50), 1000).trials["elections"].reshape(-1, 50)
    each_alone = trials(etcd, replace(stall, repeat=1)).elections_per_trial
    assert each_alone > 0.3
    assert in_a_row[:, 25:].mean() < each_alone / 10


def test_a_held_disk_deposes_etcds_leader_and_not_ovsdbs():
    stall = Failures(kind="disk", down_for_ms=1000, repeat=10)
    assert trials(cluster_with("etcd", pre_vote=True), stall, 50).trials["elections"].min() >= 1
    # Its heartbeats go on, and its two followers are a majority.
    ovsdb = trials(cluster_with("ovsdb"), stall, 50)
    assert ovsdb.elections_per_trial == 0
    assert ovsdb.worst_write.samples == approx(10)


@pytest.mark.parametrize("kind", ["disk", "pause"])
def test_a_stalled_follower_of_etcd_costs_nothing(kind):
    stall = Failures(kind=kind, target="follower", down_for_ms=1000, repeat=10)
    found = trials(cluster_with("etcd"), stall, 50)
    assert found.elections_per_trial == 0
    assert found.worst_write.samples == approx(10)


@pytest.mark.parametrize(
    ("raft", "pre_vote", "disrupts"),
    [
        ("pysyncobj", False, True),
        ("etcd", False, True),
        ("etcd", True, False),
        ("ovsdb", False, True),
    ],
)
def test_a_follower_that_returns_from_a_partition(raft, pre_vote, disrupts):
    cut_off = Failures(kind="partition", target="follower", down_for_ms=1000, repeat=10)
    found = trials(cluster_with(raft, pre_vote=pre_vote), cut_off, 100)
    assert set(found.trials["elections"] > 0) == {disrupts}
    # The harm comes long after the outage has ended, so only the worst write shows it.
    assert found.outage.samples.max() <= 20
    assert (found.worst_write.quantile(0.5) > 20) == disrupts


def test_a_restarted_etcd_member_advances_its_ticks_only_once_its_peers_have_greeted_it():
    """It starts at 120 ms and is greeted at 180, so its check at 170 still finds no peer."""
    trace = play(cluster_with("etcd", delay_ms=20), Failures(down_for_ms=20), r1=[150])
    assert trace.first("r1 is candidate") == 220


def test_a_lone_survivor_stands_as_soon_as_a_peer_is_connected():
    cluster = cluster_with("pysyncobj", zones=("a", "a", "b"))
    trace = play(cluster, Failures(target="zone:a", down_for_ms=503), r3=[150])
    assert trace.first("r3 is candidate") == 100 + 503 + 2 * 5


def test_a_restarted_follower_is_sent_the_writes_that_it_missed():
    restart = Failures(target="r3", down_for_ms=100)
    trace = play(cluster_with(), restart, at=102, writers=1, costs=fixed(rejoin_cost=20), r3=[300])
    # It listens at 222 and is connected at 232. The next append is the write of 240.
    assert trace.first("r3 -> r1 append reply refused") == 250
    assert trace.first("r3 -> r1 append reply, term 1", after=103) == 260
    assert trace.trial["elections"] == 0
