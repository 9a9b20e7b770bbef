"""Reads, clean stops, single links and batches in the simulator, against what follows by hand."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from raftlab_model.calibrated import Failures
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.components import Component
from raftlab_model.calibrated.long_run.quorums import saturation_per_s
from raftlab_model.calibrated.predictions import predict_trials, predict_write, why_unsupported
from raftlab_model.calibrated.scaling import size_factor, with_larger_values
from raftlab_records.systems.description import profile_of

ETCD = Cluster(
    raft="etcd",
    profile=profile_of("etcd", {"pre_vote": True}),
    election_ms=(500, 1000),
    heartbeat_ms=50,
    delay_ms=10,
    silent_hardware=False,
)
READER = replace(ETCD, reads=0.5, times_reads=True, write_gap_ms=200)
LEADER_DIES = Failures(kind="hardware", down_for_ms=5000)


def costs(**ms):
    return {name: Component((value,)) for name, value in ms.items()}


def trials(cluster, failures, **ms):
    found = predict_trials(cluster, costs(**ms), failures, replications=400)
    return found.trials


@pytest.mark.parametrize(
    ("read", "entry", "expected"),
    [("linearizable", "leader", 20 + 2), ("linearizable", "follower", 40 + 2), ("local", "any", 1)],
)
def test_a_lone_read_takes_its_round_trips_and_its_cost(read, entry, expected):
    cluster = replace(READER, read=read, entry=entry)
    found = predict_write(cluster, costs(read_cost=2, local_read_cost=1), replications=500)
    assert found.quantile([0.01, 0.99]) == approx(expected)


def test_frequent_reads_wait_for_the_round_that_is_under_way():
    busy = replace(READER, write_gap_ms=2, poisson_writes=True, clients=100)
    assert predict_write(busy, {}).quantile([0.1, 0.5, 0.9]) == approx([22, 30, 38], abs=0.5)


def test_only_linearizable_reads_wait_for_an_election():
    cluster = replace(READER, write_gap_ms=0, entry="follower")
    assert trials(cluster, LEADER_DIES)["outage"].min() > 400
    assert trials(replace(cluster, read="local"), LEADER_DIES)["worst_write"].max() < 100


def test_a_leader_that_is_cut_off_confirms_no_read():
    cut = Failures(kind="partition", down_for_ms=3000)
    assert trials(replace(READER, write_gap_ms=0), cut)["outage"].min() > 400


def test_a_local_reader_whose_replica_dies_makes_do_with_another():
    cluster = replace(READER, read="local", write_gap_ms=20)
    assert trials(cluster, LEADER_DIES)["worst_write"].max() < 100


def test_a_hand_over_takes_its_cost_one_message_and_a_ballot():
    idle = replace(ETCD, write_gap_ms=5000)
    elections = trials(idle, Failures(kind="stop"), hand_over_cost=7)["election"]
    assert np.median(elections) == approx(7 + 10 + 20)


def test_a_rolling_restart_is_as_slow_as_its_worst_failover():
    crashes = trials(ETCD, Failures(schedule="rolling", kind="hardware", target="random"))
    stops = trials(ETCD, Failures(schedule="rolling", kind="stop", target="random"))
    assert crashes["outage"].min() > 400 > stops["outage"].max()
    # The leader is one of those whose turn is still to come: of three, of two, and then the last.
    assert (stops["elections"].min(), stops["elections"].max()) == (1, 3)
    assert stops["elections"].mean() == approx(1 / 3 + 1 / 2 + 1, abs=0.12)


@pytest.mark.parametrize(
    ("rules", "fewest", "most"),
    [
        ({}, 0, 0),
        ({"pre_vote": False}, 1, 1.5),
        ({"pre_vote": False, "check_quorum": False, "leader_lease": False}, 1.5, 10),
    ],
)
def test_what_pre_vote_and_check_quorum_change_for_one_cut_link(rules, fewest, most):
    cluster = replace(ETCD, profile=replace(ETCD.profile, **rules))
    found = trials(cluster, Failures(kind="link", down_for_ms=5000))
    assert fewest <= found["elections"].mean() <= most


def test_a_slow_link_matters_only_if_the_majority_needs_it():
    cluster = replace(ETCD, delay_ms=((0, 2, 25), (2, 0, 25), (25, 25, 0)))
    slow = Failures(kind="link", target="r1", link_delay_ms=10)
    worst = [
        predict_trials(cluster, {}, replace(slow, peer=peer), leader=0, replications=100)
        .trials["worst_write"]
        .max()
        for peer in ("r2", "r3")
    ]
    assert worst == approx([24, 4])


def test_a_replacement_is_not_predicted():
    assert "only measured" in why_unsupported(ETCD, Failures(kind="replace"))


def test_each_write_under_way_slows_the_others():
    flat_out = replace(ETCD, clients=41)
    found = predict_write(flat_out, costs(write_cost=3, batch_cost=0.25))
    assert found.quantile(0.5) == approx(23 + 40 * 0.25, rel=0.01)
    many = replace(ETCD, clients=200)
    assert saturation_per_s(many, costs(batch_cost=0.4)) == approx(200 / 0.0996, rel=0.01)
    assert saturation_per_s(many, costs(service_time=0.5)) == approx(2000, rel=0.01)


def test_the_wait_for_the_cores_is_that_of_pollaczek_and_khinchine():
    half_busy = replace(ETCD, clients=200, poisson_writes=True, write_gap_ms=1)
    found = predict_write(half_busy, costs(service_time=0.5, core_wait=4), replications=60_000)
    assert found.samples.mean() - 20 == approx(4 * 0.5 / (1 - 0.5), rel=0.1)


def test_larger_values_cost_more_for_every_follower():
    small = costs(write_cost=2, follower_cost=0.5, byte_cost=0.1)
    large, five = with_larger_values(small, 60_000), replace(ETCD, replicas=5)
    assert large["write_cost"].median == approx(8)
    assert size_factor(five, large) == approx(size_factor(five, small))
