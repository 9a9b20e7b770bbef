"""Each way in which an implementation differs from textbook RAFT, seen in a prediction."""

import math
from dataclasses import fields, replace

import numpy as np
import pytest
from pytest import approx

from raftlab_model import PaperParameters
from raftlab_model.calibrated import Cluster, Failures, predict_failure
from raftlab_model.calibrated.availability import Kind, kinds_of, long_run_unavailability
from raftlab_model.calibrated.cluster import HABITS, Habits
from raftlab_model.calibrated.components import Component
from raftlab_model.calibrated.network import calibrated_san
from raftlab_model.calibrated.predictions import predict_election
from raftlab_model.calibrated.timings import Timings

QUIET = Cluster(heartbeat_ms=30, tick_ms=30, delay_ms=0.001, retry_pause_ms=0, poll_ms=0)


def fixed(**costs):
    return {name: Component((ms,)) for name, ms in costs.items()}


def drawn(activity, cluster, **costs):
    return getattr(Timings(cluster, fixed(**costs)), activity)(np.random.default_rng(0), 500)


def outages(cluster, failures, **costs):
    return predict_failure(cluster, fixed(**costs), failures, replications=2000)


def counts_ticks(cluster):
    return drawn("timeout", cluster).min() < 125


def leases(cluster):
    """A survivor that still holds the lease ignores the first candidate, which costs a round."""
    fixed_timer = replace(cluster, election_ms=(150, 180))
    return predict_election(fixed_timer, {}, replications=1000).cdf(185) < 0.9


def new_term_resets_timer(cluster):
    """The only survivor that can win is put off each time that the other stands first."""
    no_lease_left = replace(cluster, election_ms=(150, 3000))
    return predict_election(no_lease_left, {}, short_logs=1, replications=1000).cdf(3000) < 0.9


def hurries_after_boot(cluster):
    return drawn("timeout_after_boot", cluster).min() < 60


def probes_followers(cluster):
    return drawn("search", replace(cluster, delay_ms=20)).min() >= 40


def waits_for_a_peer(cluster):
    """A lone survivor whose timer has run out stands the moment that a peer is back."""
    found = outages(cluster, Failures(count=2), process_restart=1000)
    return found.cdf(1010) > 0.3


def drops_forwarded_writes(cluster):
    patient = replace(cluster, entry="follower", client_timeout_ms=5000)
    return outages(patient, Failures()).quantile(0.75) >= 5000


def works_to_rejoin(cluster):
    costs = {"write_cost": 1, "follower_cost": 1, "rejoin_cost": 10}
    return drawn("repair", replace(cluster, replicas=5), **costs).min() >= 30


def announces_itself(cluster):
    failures, costs = Failures("poisson", "bundle", mttf_ms=4000), fixed(rejoin_cost=200)
    return (
        "announcement_is_repeated"
        in calibrated_san(cluster, failures, Timings(cluster, costs, failures)).activities
    )


@pytest.mark.parametrize("habit", [field.name for field in fields(Habits)])
def test_each_habit_shows_and_is_gone_when_switched_off(habit, monkeypatch):
    raft = "pysyncobj" if habit == "waits_for_a_peer" else "etcd"
    shows, without = globals()[habit], f"{raft} without {habit}"
    monkeypatch.setitem(HABITS, without, replace(HABITS[raft], **{habit: False}))
    assert shows(replace(QUIET, raft=raft))
    assert not shows(replace(QUIET, raft=without))


def test_karaf_runs_the_same_raft_as_pysyncobj():
    assert Cluster(raft="karaf").habits == Cluster(raft="pysyncobj").habits


def test_a_ballots_costs_add_to_the_election_once():
    cluster = replace(QUIET, raft="textbook", election_ms=(150, 15_000))
    free, costly = (
        predict_election(cluster, costs, replications=500).quantile(0.5)
        for costs in ({}, fixed(request_cost=0.003, vote_cost=0.004))
    )
    assert costly - free == approx(0.007)


def test_a_failed_follower_costs_the_client_that_writes_to_it():
    rates = PaperParameters(process_mttf=math.inf, bundle_mttf=math.inf)
    cluster = replace(QUIET, raft="textbook", entry="follower", client_timeout_ms=800)
    assert kinds_of(cluster, {}, rates)["hardware"].switch == approx(800 / 2, rel=0.1)
    kind = Kind(mttf=1e7, repair=1e-3, failover=200, switch=400)
    assert long_run_unavailability(3, {"hardware": kind}) == approx((200 + 2 * 400) / 1e7, 1e-3)
