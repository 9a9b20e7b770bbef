"""Each way in which an implementation differs from textbook RAFT, seen in what its cluster does.

Each function is named after a field of `RaftProfile`, and says whether its effect shows. It is
given `cluster`, which makes a cluster of that implementation, with the field or without it.
"""

import math
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import pytest

from raftlab_model import PaperParameters
from raftlab_model.calibrated import Failures, RaftProfile, predict_failure
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.long_run.service import Service, long_run
from raftlab_model.calibrated.predictions import (
    mean_repair_ms,
    predict_election,
    predict_trials,
    predict_write,
)
from raftlab_records import InputError
from raftlab_records.systems.description import profile_of
from tests.model.calibrated.scripts import LEADER_DIES, cluster_with, fixed, play

LEADER_CUT_OFF = replace(LEADER_DIES, kind="partition")
R3_RETURNS = Failures(kind="partition", target="r3", down_for_ms=210)
OPTIONS = {"etcd": {"pre_vote": True}, "opendaylight": {"candidate_divisor": 4}}
SYSTEMS = {
    "counts_ticks": "etcd",
    "keeps_timeout": "etcd",
    "new_term_resets_timer": "etcd",
    "step_down_resets_timer": "pysyncobj",
    "timer_resolution_ms": "opendaylight",
    "candidate_divisor": "opendaylight",
    "writes_postpone_heartbeats": "pysyncobj ovsdb",
    "heartbeats_only_when_idle": "opendaylight",
    "pre_vote": "etcd",
    "leader_lease": "etcd ovsdb",
    "lease_after_any_reset": "ovsdb",
    "check_quorum": "etcd ovsdb",
    "campaigns_on_step_down": "ovsdb",
    "answers_stale_terms": "pysyncobj",
    "gives_up_when_outvoted": "etcd",
    "waits_for_a_peer": "pysyncobj",
    "hands_over": "opendaylight",
    "hands_over_on_stop": "etcd ovsdb",
    "hands_over_to_oldest": "etcd",
    "reads_wait_for_log": "ovsdb",
    "detector_ms": "opendaylight",
    "detector_period_ms": "opendaylight",
    "detector_check_ms": "opendaylight",
    "downs_minority_after_ms": "opendaylight",
    "advances_ticks_on_start": "etcd",
    "announces_itself": "etcd",
    "connections_outlive_bundle": "pysyncobj",
    "works_to_rejoin": "etcd",
    "probes_followers": "etcd",
    "holds_writes": "etcd ovsdb opendaylight",
    "drops_forwarded_writes": "etcd ovsdb",
    "one_write_at_a_time": "ovsdb",
    "detects_repeated_writes": "ovsdb",
    "syncs": "pysyncobj",
    "sync_blocks": "etcd",
    "store_commit_ms": "etcd",
}


def counts_ticks(cluster):
    return play(cluster(), r2=[150]).first("candidate") == 90 + 150


def keeps_timeout(cluster):
    return play(cluster(), r2=[180, 270]).first("candidate") == 90 + 180


def new_term_resets_timer(cluster):
    """r3 refuses r2, which lacks an entry, and would have stood at 210 ms."""
    far_from_r2 = cluster(delay_ms=((0, 20, 5), (20, 0, 5), (5, 5, 0)), pre_vote=False)
    trace = play(far_from_r2, LEADER_CUT_OFF, at=9, writers=1, r2=[150], r3=[210])
    return trace.first("r3 is candidate") > 210


def step_down_resets_timer(cluster):
    """pysyncobj's does not, so a deposed leader stands at once."""
    trace = play(cluster(), R3_RETURNS, writers=1, r3=[180])
    return trace.first("r1 is candidate") == trace.first("r1 is follower") < math.inf


def timer_resolution_ms(cluster):
    trace = play(cluster(heartbeats_only_when_idle=False), at=900)
    return np.diff(trace.times("r1 -> r2 append")).max() > 35


def candidate_divisor(cluster):
    trace = play(cluster(detector_ms=0), replace(LEADER_DIES, count=2), until=2000)
    return np.diff(trace.times("is candidate")).max() < 100


def writes_postpone_heartbeats(cluster):
    trace = play(cluster(write_gap_ms=25), at=990, writers=1)
    return len(trace.times("r1 -> r2 append")) <= len(trace.writes) + 2


heartbeats_only_when_idle = writes_postpone_heartbeats


def pre_vote(cluster):
    return bool(play(cluster()).times("pre-vote request"))


def leader_lease(cluster):
    far_from_r3 = cluster(delay_ms=((0, 5, 35), (5, 0, 5), (35, 5, 0)))
    return play(far_from_r3, r2=[150]).first("is leader") > 120 + 150


def lease_after_any_reset(cluster):
    """r1 is back at 200 ms, and r2 asks for its vote at 250."""
    return not play(cluster(), Failures(down_for_ms=100), r2=[150]).times("r1 -> r2 vote")


def check_quorum(cluster):
    return bool(play(cluster(), LEADER_CUT_OFF, r2=[150]).times("r1 is follower"))


def campaigns_on_step_down(cluster):
    trace = play(cluster(), LEADER_CUT_OFF, r2=[150])
    return trace.first("r1 is candidate") == trace.first("r1 is follower") < math.inf


def answers_stale_terms(cluster):
    """pysyncobj does not."""
    return not play(cluster(), R3_RETURNS, r3=[180]).times("append reply refused")


def gives_up_when_outvoted(cluster):
    """r3 returns at 310 ms with a short log, and both others refuse it."""
    trace = play(cluster(leader_lease=False, pre_vote=False), R3_RETURNS, writers=1, r3=[180])
    return trace.first("r3 is follower") == 315


def waits_for_a_peer(cluster):
    return not play(cluster(), replace(LEADER_DIES, count=2)).times("is candidate")


def hands_over_on_stop(cluster):
    own = cluster()
    outage = predict_failure(own, {}, Failures(kind="stop"), replications=200)
    return outage.quantile(0.5) < own.election_ms[0] / 2


def hands_over_to_oldest(cluster):
    """An heir whose turn is still to come makes 1 + 1/2 + ... + 1/7 elections a round."""
    rolling = Failures("rolling", "stop", "random")
    found = predict_trials(cluster(replicas=7), {}, rolling, replications=300)
    return found.elections_per_trial > 2.3


def reads_wait_for_log(cluster):
    reader = replace(cluster(), reads=0.5, read="local", times_reads=True)
    return predict_write(reader, {}, replications=500).quantile(0.9) > 1


def hands_over(cluster):
    return play(cluster(), replace(LEADER_DIES, kind="bundle")).first("is leader") == 115


def _elections(cluster):
    """The detector takes 4.5 s, and these timers never run out of patience with it."""
    return predict_election(cluster(election_ms=(400, 440)), {}, replications=400)


def detector_ms(cluster):
    return _elections(cluster).samples.min() > 3500


def detector_period_ms(cluster):
    return _elections(cluster).samples.min() < 4300


def detector_check_ms(cluster):
    return _elections(cluster).quantile(0.9) > 4900


def downs_minority_after_ms(cluster):
    """Members that lost their majority need a restart of their own, on top of the repair."""
    never = {"process_mttf": 1e15, "bundle_mttf": math.inf}
    rates = PaperParameters(hardware_mttf=6e7, hardware_repair=60_000, process_repair=6e5, **never)
    chance = 60_000 / (6e7 + 60_000)
    return long_run(cluster(), {}, Service(rates)).without_majority > 5 * 3 * chance**2


def advances_ticks_on_start(cluster):
    trace = play(cluster(pre_vote=False), Failures(down_for_ms=20), r1=[150])
    return trace.first("r1 is candidate") < 120 + 150


def announces_itself(cluster):
    trace = play(cluster(), Failures(target="r3", down_for_ms=20), r3=[300])
    return bool(trace.times("r3 -> r1 forward"))


def connections_outlive_bundle(cluster):
    """After a few trials the client has dialled every replica, and saves a round trip of 40 ms."""
    far = cluster(client_delay_ms=20)
    bundle, process = (
        predict_failure(far, fixed(bundle_restart=900, process_restart=900), Failures(kind=kind))
        for kind in ("bundle", "process")
    )
    return process.quantile(0.5) - bundle.quantile(0.5) > 20


def works_to_rejoin(cluster):
    costs = fixed(write_cost=1, follower_cost=1, rejoin_cost=10)
    five = cluster(replicas=5, delay_ms=0)
    return mean_repair_ms(five, costs, Failures(down_for_ms=0), "process") == 30


def _from_election_to_answer(cluster, **costs):
    """Links take 20 ms. The write of 80 ms has reached the followers when their leader dies."""
    far = cluster(delay_ms=20, retry_pause_ms=0)
    trial = play(far, at=110, writers=1, costs=fixed(**costs), r2=[180]).trial
    return round(trial["outage"] - trial["election"])


def probes_followers(cluster):
    return _from_election_to_answer(cluster) == 2 * 40


def detects_repeated_writes(cluster):
    return _from_election_to_answer(cluster, search_cost=50) == 50


def holds_writes(cluster):
    """A write that comes to a candidate need not search for the leader, which takes 400 ms."""
    plain = {"detector_ms": 0, "one_write_at_a_time": False}
    busy = cluster(entry="r3", delay_ms=20, clients=100, write_gap_ms=5, **plain)
    trace = play(busy, until=1500, writers=100, costs=fixed(search_cost=400), r3=[180])
    start, end = trace.first("r3 is candidate"), trace.first("r3 is leader")
    return max(answered - due for due, answered in trace.writes if start < due < end) < 200


def drops_forwarded_writes(cluster):
    patient = cluster(entry="follower", client_timeout_ms=5000)
    return predict_failure(patient, {}, LEADER_DIES, replications=200).quantile(0.75) > 4900


def one_write_at_a_time(cluster):
    return predict_write(cluster(clients=8), {}, replications=200).quantile(0.5) > 70


def syncs(cluster):
    """pysyncobj does not."""
    return predict_write(cluster(disk_sync_ms=8), {}, replications=20).quantile(0.5) == 10


def sync_blocks(cluster):
    trace = play(cluster(), Failures(kind="disk", down_for_ms=800), writers=1, r2=[180])
    return bool(trace.times("r2 is leader"))


def store_commit_ms(cluster):
    return predict_write(cluster(disk_sync_ms=8), {}, replications=200).samples.max() > 10 + 8 + 4


def cluster_of(raft, profile, **settings):
    return cluster_with(raft, **asdict(profile) | settings)


@pytest.mark.parametrize(
    ("field", "raft"), [(field, raft) for field, all in SYSTEMS.items() for raft in all.split()]
)
def test_each_field_shows_and_is_gone_when_switched_off(field, raft):
    shows, profile = globals()[field], profile_of(raft, OPTIONS.get(raft))
    without = replace(profile, **{field: getattr(RaftProfile(), field)})
    assert shows(partial(cluster_of, raft, profile))
    assert not shows(partial(cluster_of, raft, without))


@pytest.mark.parametrize("raft", ["pysyncobj", "etcd", "ovsdb", "opendaylight"])
def test_no_field_of_a_profile_goes_untested(raft):
    textbook, own = asdict(RaftProfile()), asdict(profile_of(raft, OPTIONS.get(raft)))
    tested = {field for field, systems in SYSTEMS.items() if raft in systems.split()}
    assert {field for field in own if own[field] != textbook[field]} == tested


@pytest.mark.parametrize(
    ("version", "asks", "deposes"),
    [("3.1.0", False, True), ("3.3.7", True, True), ("3.3.8", True, False)],
)
def test_an_ovsdb_follower_that_times_out_alone(version, asks, deposes):
    """r1 pauses from 100 to 270 ms. r3 times out at 250, while r2 holds a lease until 280."""
    far_from_r2 = ((0, 35, 5), (35, 0, 5), (5, 5, 0))
    cluster = cluster_of("ovsdb", profile_of("ovsdb", {"version": version}), delay_ms=far_from_r2)
    trace = play(cluster, Failures(kind="pause", down_for_ms=170), r3=[150])
    assert bool(trace.times("r3 -> r1 pre-vote request")) == asks
    assert bool(trace.times("r1 is follower")) == deposes


def test_karaf_runs_the_same_raft_as_pysyncobj():
    assert Cluster(raft="karaf").raft_profile == Cluster(raft="pysyncobj").raft_profile


def test_opendaylights_detector_follows_its_settings():
    """Akka's formula for phi, at the time that the profile has worked out."""
    detector = {"heartbeat_interval": "100ms", "acceptable_heartbeat_pause": "1s", "threshold": 5}
    late = (profile_of("opendaylight", {"failure_detector": detector}).detector_ms - 1100) / 100
    odds = math.exp(-late * (1.5976 + 0.070566 * late**2))
    assert -math.log10(odds / (1 + odds)) == pytest.approx(5)


def test_a_third_partys_profile_can_start_from_a_known_one():
    own = profile_of("mine", own={"like": "etcd", "pre_vote": True})
    assert own == profile_of("etcd", {"pre_vote": True})
    assert profile_of("mine") == RaftProfile()


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"prevote": True}, "Did you mean 'pre_vote'"),
        ({"like": "etdc"}, "Did you mean 'etcd'"),
        ({"pre_vote": 1}, "true or false"),
        ({"candidate_divisor": 0.5}, "at least 1"),
        ({"detector_ms": math.nan}, "at least 0"),
        ({"detector_ms": math.inf}, "finite"),
    ],
)
def test_mistakes_in_a_third_partys_profile_are_named(own, message):
    with pytest.raises(InputError, match=message):
        profile_of("mine", own=own)
