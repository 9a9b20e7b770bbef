"""A partition is the links that it cuts, and an election is timed if the fault cost the leader."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from raftlab_model.calibrated import Failures
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.predictions import predict_trials
from raftlab_records.systems.description import profile_of
from tests.model.calibrated.scripts import LEADER_DIES, cluster_with, play

ZONES = ("a", "a", "b", "b", "b")
ETCD = Cluster("etcd", 5, (1000, 2000), 100, zones=ZONES)
OPENDAYLIGHT = Cluster(
    "opendaylight", 5, (3000, 3100), 500, zones=ZONES, profile=profile_of("opendaylight")
)


def trials(cluster, zone, leader, kind="partition", **more):
    failures = Failures(kind=kind, target=f"zone:{zone}", down_for_ms=11_000, repeat=1, **more)
    return predict_trials(cluster, {}, failures, replications=100, leader=leader)


@pytest.mark.parametrize("raft", ["pysyncobj", "etcd", "ovsdb", "opendaylight"])
@pytest.mark.parametrize("zones", [ZONES, ("a", "a", "b", "b")])
def test_either_side_of_a_partition_can_be_named(raft, zones):
    cluster = replace(OPENDAYLIGHT, raft=raft, profile=None, zones=zones, replicas=len(zones))
    cluster = replace(cluster, write_gap_ms=100)
    assert trials(cluster, "a", None).trials.tolist() == trials(cluster, "b", None).trials.tolist()


@pytest.mark.parametrize("zone", ["a", "b"])
def test_opendaylights_majority_elects_at_its_first_timeout_after_the_detector(zone):
    """The detector takes 3.5 to 5.5 s, so that is the second timeout. The client's comes on top."""
    found = trials(OPENDAYLIGHT, zone, leader=0)
    assert found.election.quantile(0.5) == approx(6100, abs=100)
    assert found.outage.quantile(0.5) == approx(6500, abs=100)


@pytest.mark.parametrize(("partition", "stands"), [("split", True), ("isolate", False)])
def test_members_on_one_side_do_not_suspect_each_other(partition, stands):
    """An OpenDaylight member that can reach no one does not stand."""
    detector = {"detector_ms": 500, "detector_period_ms": 0, "detector_check_ms": 0}
    cluster = cluster_with("opendaylight", replicas=5, **detector)
    cut = replace(LEADER_DIES, kind="partition", target="follower", count=2, partition=partition)
    assert bool(play(cluster, cut, until=4000).times("is candidate")) == stands


@pytest.mark.parametrize("zone", ["a", "b"])
def test_the_election_is_timed_if_the_leader_is_on_the_smaller_side(zone):
    """The least of three timeouts of 1 to 2 s has a median of 1.2 s."""
    assert trials(ETCD, zone, leader=0).election.quantile(0.5) == approx(1200, abs=150)


@pytest.mark.parametrize("zone", ["a", "b"])
def test_the_election_is_timed_although_only_the_first_trial_of_a_run_has_one(zone):
    cut = Failures(kind="partition", target=f"zone:{zone}", down_for_ms=7000, repeat=30)
    found = predict_trials(ETCD, {}, cut, settle=False, draws=12, event_budget=2_000_000)
    assert len(found.election.samples) > 1000
    assert found.election.quantile(0.5) == approx(1200, abs=150)


@pytest.mark.parametrize(
    ("zone", "partition"), [("a", "isolate"), ("b", "isolate"), ("b", "one-way")]
)
def test_an_election_that_the_smaller_side_causes_on_its_return_is_no_failover(zone, partition):
    without_pre_vote = replace(ETCD, profile=replace(ETCD.raft_profile, pre_vote=False))
    found = trials(without_pre_vote, zone, leader=2, partition=partition)
    assert found.elections_per_trial >= 1
    assert found.election is None


@pytest.mark.parametrize("kind", ["hardware", "pause"])
def test_the_election_is_timed_if_the_leader_loses_its_majority(kind):
    found = trials(ETCD, "b", leader=0, kind=kind).trials
    assert np.isfinite(found["election"]).all() and found["election"].min() > 11_000


def test_a_named_follower_is_split_off_with_other_followers():
    split = Failures(kind="partition", target="r2", count=2, partition="split", repeat=1)
    found = predict_trials(ETCD, {}, replace(split, down_for_ms=5000), replications=50, leader=0)
    assert found.outage.samples.max() < 100


@pytest.mark.parametrize(
    ("delays", "heir"),
    [(((0, 2, 9), (2, 0, 9), (9, 9, 0)), 2), (((0, 9, 2), (9, 0, 9), (2, 9, 0)), 3)],
)
def test_a_leader_hands_over_to_its_nearest_follower_whatever_its_name(delays, heir):
    cluster = cluster_with("opendaylight", delay_ms=delays)
    assert play(cluster, replace(LEADER_DIES, kind="bundle")).first(f"r{heir} is leader") < 200
