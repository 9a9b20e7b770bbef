"""The rules that a fit can learn, in both models, against draws that share no code with them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from raftlab_model.analytic import analyse
from raftlab_model.calibrated import Failures, RaftProfile, predict_failure
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.predictions import predict_election, predict_trials, why_unsupported

NEAR = Cluster(raft="textbook", delay_ms=0.05, heartbeat_ms=0.5, silent_hardware=False)
GONE = Failures(kind="hardware", down_for_ms=1e9)
HASHICORP = RaftProfile(checks_periodically=True, pre_vote=True, leader_lease=True)
BACKS_OFF = Cluster(
    raft="own",
    description=json.dumps({"name": "own", "retry_pauses": ["1s", "1s", "2s", "3s", "5s"]}),
    election_ms=(2500, 5000),
    heartbeat_ms=250,
    delay_ms=0.05,
    watchdog=False,
    client_timeout_ms=60_000,
)
KILLED = Failures(kind="process", down_for_ms=1e6)


def periodic_timeouts(survivors, count=20_000):
    """From a random moment until each free-running timer finds 150 ms of silence, in order."""
    checks = (
        np.random.default_rng(0).uniform(150, 300, (count, survivors, 30)).cumsum(axis=2) - 4000
    )
    return np.sort(np.where(checks >= 150, checks, np.inf).min(axis=2), axis=1)


def both(cluster):
    analytic = analyse(cluster, {}, GONE).election
    return predict_election(cluster, {}).samples, analytic.samples


def gap(one, other):
    return stats.ks_2samp(one, other).statistic


@pytest.mark.parametrize("replicas", [3, 5])
def test_with_a_periodic_timer_the_first_check_that_fails_wins(replicas):
    cluster = replace(NEAR, replicas=replicas, profile=RaftProfile(checks_periodically=True))
    expected = periodic_timeouts(replicas - 1)[:, 0]
    assert [gap(found, expected) < 0.025 for found in both(cluster)] == [True, True]


@pytest.mark.parametrize("replicas", [3, 5])
def test_with_its_lease_an_election_waits_until_a_majority_has_timed_out(replicas):
    cluster = replace(NEAR, replicas=replicas, profile=HASHICORP)
    expected = periodic_timeouts(replicas - 1)[:, replicas // 2]
    assert [gap(found, expected) < 0.025 for found in both(cluster)] == [True, True]


def test_that_lease_does_not_hold_against_a_leader_that_has_restarted():
    """It stands after one plain timeout. Until then, two of the four others must have timed out."""
    cluster, back_at_once = replace(NEAR, replicas=5, profile=HASHICORP), Failures(kind="process")
    others = periodic_timeouts(4)[:, 1]
    expected = np.minimum(others, np.random.default_rng(1).uniform(150, 300, len(others)))
    simulated = predict_trials(cluster, {}, back_at_once, settle=False).election
    for found in simulated, analyse(cluster, {}, back_at_once).election:
        assert gap(found.samples, expected) < 0.03


def test_both_models_agree_on_a_periodic_timer_over_real_links():
    cluster = replace(NEAR, replicas=5, delay_ms=12, heartbeat_ms=15, profile=HASHICORP)
    killed = Failures(kind="process")
    simulated = predict_failure(cluster, {}, killed, replications=20_000).samples
    assert stats.ks_1samp(simulated, analyse(cluster, {}, killed).response.cdf).statistic < 0.03


def test_a_measured_law_takes_the_place_of_the_range():
    cluster = replace(NEAR, profile=RaftProfile(timeout_law=(2.0, 2.2, 5.0)))
    draws = np.interp(np.random.default_rng(0).random((20_000, 2)), [0, 0.5, 1], [300, 330, 750])
    assert [gap(found, draws.min(axis=1)) < 0.025 for found in both(cluster)] == [True, True]


def test_a_slower_heartbeat_than_stated_makes_an_idle_clusters_timers_older():
    idle = replace(NEAR, heartbeat_ms=20, write_gap_ms=1e9, profile=RaftProfile(heartbeat_factor=3))
    assert predict_election(idle, {}).samples.mean() == pytest.approx(200 - 30, abs=1.5)


@pytest.mark.parametrize("replicas", [3, 5])
def test_a_client_that_backs_off_is_answered_only_at_its_tries(replicas):
    cluster = replace(BACKS_OFF, replicas=replicas)
    by_four_seconds = 1 - (1000 / 2500) ** (replicas - 1)
    for found in predict_failure(cluster, {}, KILLED), analyse(cluster, {}, KILLED).response:
        expected = [0, by_four_seconds, by_four_seconds, 1]
        assert found.cdf([3900, 4100, 6900, 7200]) == pytest.approx(expected, abs=0.012)


@pytest.mark.parametrize(
    "failures", [Failures(kind="hardware"), Failures(kind="pause"), replace(KILLED, count=2)]
)
def test_nothing_is_said_where_such_a_client_would_have_to_time_out(failures):
    assert why_unsupported(BACKS_OFF, KILLED) is None
    assert "its own timeouts" in why_unsupported(BACKS_OFF, failures)


def test_nor_where_it_could_meet_a_member_that_is_starting():
    assert "is starting" in why_unsupported(replace(BACKS_OFF, watchdog=True), KILLED)
    assert "is starting" in why_unsupported(BACKS_OFF, replace(KILLED, down_for_ms=2000))


def test_the_bands_span_a_rule_that_was_not_determined():
    def medians(profile):
        cluster = replace(NEAR, delay_ms=5, profile=profile)
        found = (
            predict_failure(cluster, {}, GONE, draws=4),
            analyse(cluster, {}, GONE, bands=True).response,
        )
        return [(each.quantile(0.5), *each.quantile_band(0.5)) for each in found]

    periodic = medians(RaftProfile(checks_periodically=True))
    sure, unsure = (
        medians(RaftProfile()),
        medians(RaftProfile(undetermined=("checks_periodically",))),
    )
    for (other, _, _), (own, _, narrow), (same, _, wide) in zip(
        periodic, sure, unsure, strict=True
    ):
        assert own == same
        assert narrow < 0.95 * other < 0.98 * other < wide
