"""Each correction of the analytic model, turned off, against what that should give."""

from dataclasses import replace

import numpy as np
import pytest

from raftlab_model.analytic.laws import Corrections
from raftlab_model.analytic.predictions import analyse
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_records.systems.description import profile_of

CLUSTER = Cluster(raft="textbook", delay_ms=5.0, silent_hardware=False)
FOR_GOOD = Failures(kind="hardware", down_for_ms=1e9)
MAJORITY = Failures(kind="hardware", target="random", count=2, down_for_ms=5000.0)


def solved(cluster, failures, **switches):
    return analyse(cluster, {}, failures, points=2048, corrections=Corrections(**switches))


def test_an_exponential_timer_does_not_fire_while_the_leader_lives():
    seldom = replace(CLUSTER, heartbeat_ms=100.0, write_gap_ms=70.0)
    election = solved(seldom, FOR_GOOD, timers=False, split_votes=False).election
    # The first of two timers, and a round trip.
    times = np.array([9, 30, 100, 300])
    expected = 1 - np.exp(-2 * (times - 10).clip(0) / 225)
    assert election.cdf(times) == pytest.approx(expected, abs=0.01)


def test_an_exponential_timer_gives_no_lease():
    plain = profile_of("textbook")
    leased = replace(plain, leader_lease=True, lease_after_any_reset=True)
    everyone, levels = replace(MAJORITY, count=3, down_for_ms=100.0), [0.1, 0.5, 0.9]
    without, with_lease = (
        solved(replace(CLUSTER, profile=each), everyone, timers=False).response.quantile(levels)
        for each in (plain, leased)
    )
    assert with_lease == pytest.approx(without, rel=0.01)


def test_without_its_correction_the_client_writes_as_soon_as_there_is_a_leader():
    silent = replace(CLUSTER, silent_hardware=True)
    real, knowing = (solved(silent, FOR_GOOD, client=on) for on in (True, False))
    assert real.response.quantile(0.1) > silent.client_timeout_ms - 10
    after_ms = knowing.response.quantile(0.5) - knowing.election.quantile(0.5)
    assert after_ms == pytest.approx(10, abs=1)


def test_without_its_correction_a_repair_is_exponential_with_the_same_mean():
    real, papers = (solved(CLUSTER, MAJORITY, repairs=on).response for on in (True, False))
    assert real.cdf(4900) < 1e-3
    # The first of two repairs ends the outage, but for an election.
    assert papers.quantile(0.5) == pytest.approx(2500 * np.log(2) + 100, abs=100)
