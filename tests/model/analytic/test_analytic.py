"""The analytic model against closed forms, etcd's library and the simulator."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.parameter_file.sources import parameters_for
from raftlab_model import first_passage
from raftlab_model.analytic.coverage import why_not_covered
from raftlab_model.analytic.incidents import AnalyticIncidents
from raftlab_model.analytic.laws import Corrections
from raftlab_model.analytic.net import has_ended
from raftlab_model.analytic.predictions import analyse, leader_shares
from raftlab_model.calibrated import simulation
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Component
from raftlab_model.calibrated.long_run.service import long_run
from raftlab_model.calibrated.predictions import predict_failure, predict_trials, predict_write
from raftlab_records.errors import InputError
from raftlab_records.systems.description import profile_of

FOR_GOOD = Failures(kind="hardware", down_for_ms=1e9)
TEXTBOOK = Cluster(raft="textbook", delay_ms=5.0, silent_hardware=False)
_BETWEEN, _PLACED = [[0.5, 7, 24], [7, 0.5, 19], [24, 19, 0.5]], (0, 0, 1, 1, 2)
ZONES = {
    "replicas": 5,
    "delay_ms": tuple(tuple(_BETWEEN[a][b] for b in _PLACED) for a in _PLACED),
    "zones": tuple("abc"[zone] for zone in _PLACED),
    "client_delays_ms": tuple(_BETWEEN[0][zone] for zone in _PLACED),
}


def shipped(raft, pre_vote=None, **settings):
    known = parameters_for(raft, None).file.calibrated(raft)
    cluster = replace(known.cluster, **{"silent_hardware": False} | settings)
    if pre_vote is not None:
        cluster = replace(cluster, profile=replace(cluster.raft_profile, pre_vote=pre_vote))
    return cluster, known.components


def gap(curve, simulated):
    levels = (np.arange(len(simulated.samples)) + 0.5) / len(simulated.samples)
    return np.abs(curve.cdf(simulated.samples) - levels).max()


def test_two_timers_split_the_vote_if_they_end_within_a_delay_of_each_other():
    found = analyse(TEXTBOOK, {}, FOR_GOOD)
    assert found.lost_round_share == pytest.approx(1 - (1 - 5 / 150) ** 2, rel=0.03)


def test_without_split_votes_an_election_is_the_first_timeout_and_a_round_trip():
    found = analyse(TEXTBOOK, {}, FOR_GOOD, corrections=Corrections(split_votes=False))
    assert found.lost_round_share == 0
    # The leader's last append left up to a round trip before its end, and took 5 ms.
    first_of_two = 150 + 150 * (1 - np.sqrt(0.5))
    assert found.election.quantile(0.5) == pytest.approx(first_of_two + 10, rel=0.005)


def test_exponential_timers_give_the_early_leaders_that_no_cluster_has():
    real, papers = (
        analyse(TEXTBOOK, {}, FOR_GOOD, corrections=Corrections(timers, split_votes=False))
        for timers in (True, False)
    )
    assert real.election.cdf(110) < 1e-6
    assert papers.election.cdf(110) == pytest.approx(1 - np.exp(-2 * 100 / 225), abs=0.015)


def test_etcds_own_library_elects_as_quickly():
    """The figures are from benchmarks/model/elections, which runs that library."""
    profile = profile_of("etcd", {"pre_vote": True})
    cluster = Cluster("etcd", 3, (250, 500), 50, 50, 12.0, profile=profile)
    found = analyse(cluster, {}, FOR_GOOD).election.quantile([0.5, 0.9, 0.99, 0.999])
    errors = np.abs(found / [346, 496, 1066, 1552] - 1)
    assert (errors < [0.03, 0.05, 0.05, 0.1]).all(), errors


def test_the_engines_own_solver_gives_the_same_curve():
    curve = analyse(*shipped("etcd"), Failures(), stages=100).response
    times = curve.quantile([0.1, 0.5, 0.9, 0.999])
    stepped = first_passage(curve.san, has_ended, times)
    assert stepped.values == pytest.approx([0.1, 0.5, 0.9, 0.999], abs=1e-6)
    assert stepped.states == curve.states


def test_the_stated_error_covers_what_long_stages_do():
    # The size of the error depends on the costs, so these stay when the shipped ones are measured.
    fixed = ParameterFile.of(Path(__file__).with_name("etcd-costs.toml")).calibrated("etcd")
    model = (replace(fixed.cluster, silent_hardware=False), fixed.components)
    fine, coarse = (analyse(*model, Failures(), stages=n).response for n in (10**6, 30))
    assert fine.stage_error < 0.006 and 0.03 < coarse.stage_error < 0.2
    times, error = fine.quantile(np.linspace(0.01, 0.99, 99)), coarse.stage_error + fine.stage_error
    assert (coarse.cdf(times * (1 - error)) - error <= fine.cdf(times)).all()
    assert (coarse.cdf(times * (1 + error)) + error >= fine.cdf(times)).all()


def test_an_etcd_that_is_back_before_the_election_splits_votes_as_rarely_as_simulated():
    timers = {"election_ms": (2500, 5000), "heartbeat_ms": 250, "tick_ms": 250}
    model = (*shipped("etcd", write_gap_ms=125, **timers), Failures())
    found, simulated = analyse(*model), predict_trials(*model, replications=400_000)
    assert found.lost_round_share == pytest.approx(simulated.split_vote_share, rel=0.4)
    rare = simulated.outage.quantile(0.99997)
    assert found.response.quantile(0.99997) == pytest.approx(rare, rel=0.06)


def test_scaling_every_time_scales_the_answer():
    def at(k):
        cluster = Cluster("textbook", 5, (150 * k, 300 * k), 30 * k, 0, 8.0 * k)
        cluster = replace(cluster, retry_pause_ms=10 * k, client_timeout_ms=500 * k)
        costs = {"write_cost": Component((k, 3 * k)), "process_restart": Component((90 * k,))}
        return analyse(cluster, costs, Failures()).response.quantile([0.5, 0.99, 0.999999]) / k

    assert at(8) == pytest.approx(at(1), rel=1e-3)


def test_the_band_follows_the_uncertainty_of_the_costs():
    def band(error):
        costs = {"search_cost": Component((50.0,), error=error)}
        low, high = analyse(TEXTBOOK, costs, FOR_GOOD, bands=True).response.quantile_band([0.5])
        return float(high[0] - low[0])

    assert band(0) < 1 and band(10) == pytest.approx(2 * 1.96 * 10, rel=0.05)


def test_it_takes_nothing_from_the_simulator(monkeypatch):
    monkeypatch.setattr(simulation, "run", lambda *_, **__: pytest.fail("it simulated"))
    cluster, costs = shipped("etcd", **ZONES)
    assert analyse(cluster, costs, Failures(), bands=True).response.quantile(0.5) > 150
    service = parameters_for("etcd", None).file.service("etcd")
    assert long_run(cluster, costs, service, model=AnalyticIncidents).in_failovers > 0


def majority(kind, count=2):
    return Failures(kind=kind, target="random", count=count)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("raft", "settings", "failures"),
    [
        ("pysyncobj", {"jitter_ms": 2}, None),
        ("pysyncobj", ZONES | {"entry": "follower"}, None),
        ("ovsdb", {"disk_sync_ms": 10}, None),
        ("pysyncobj", {"replicas": 9}, Failures()),
        ("pysyncobj", {"silent_hardware": True}, Failures(kind="hardware")),
        ("pysyncobj", {}, majority("process")),
        ("pysyncobj", {}, Failures("burst", "mixed", count=2)),
        ("pysyncobj", ZONES, Failures(kind="bundle", repeat=1)),
        ("etcd", ZONES, Failures()),
        ("etcd", ZONES, Failures(kind="hardware", target="zone:a", repeat=3)),
        ("etcd", {"pre_vote": False, "replicas": 4}, Failures(kind="bundle")),
        ("etcd", {"write_gap_ms": 50}, Failures(target="follower")),
        ("etcd", {}, majority("hardware")),
        ("etcd", {"replicas": 5}, Failures("burst", "bundle", count=3)),
        ("ovsdb", ZONES, Failures()),
        ("ovsdb", {}, majority("process")),
        ("ovsdb", {}, Failures(kind="hardware", target="follower", count=2, down_for_ms=400)),
        ("opendaylight", {}, Failures(kind="bundle")),
        ("opendaylight", {"election_ms": (3000, 3100)}, Failures()),
    ],
    ids=str,
)
def test_the_simulator_gives_the_same_curve(raft, settings, failures):
    cluster, costs = shipped(raft, **settings)
    if failures:
        simulated = predict_failure(cluster, costs, failures, replications=15_000, horizon_ms=3e5)
    else:
        simulated = predict_write(cluster, costs)
    assert gap(analyse(cluster, costs, failures).response, simulated) < 0.03


@pytest.mark.slow
def test_a_write_that_reaches_a_restarting_etcd_is_served_without_a_timeout():
    cluster, costs = shipped("etcd", write_gap_ms=50, poisson_writes=True)
    assert predict_failure(cluster, costs, Failures()).cdf(cluster.client_timeout_ms) > 0.99


@pytest.mark.slow
def test_both_models_have_the_same_leaders():
    cluster, costs = shipped("etcd", **ZONES)
    simulated = simulation.leader_shares(cluster, costs)
    assert leader_shares(cluster, costs) == pytest.approx(simulated, abs=0.025)
    assert simulated.min() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("watchdog", [True, False])
@pytest.mark.parametrize(("raft", "settings"), [("etcd", ZONES), ("opendaylight", {})], ids=str)
def test_both_models_have_the_same_long_run(raft, settings, watchdog):
    cluster, costs = shipped(raft, watchdog=watchdog, **settings)
    service = parameters_for(raft, None).file.service(raft)
    found = long_run(cluster, costs, service, model=AnalyticIncidents)
    assert found.in_failovers == pytest.approx(
        long_run(cluster, costs, service).in_failovers, rel=0.05
    )


@pytest.mark.parametrize(
    ("settings", "failures", "reason"),
    [
        ({"replicas": 11}, None, "at most 9"),
        ({"clients": 4}, None, "no queue"),
        ({"write_gap_ms": 50, "poisson_writes": True}, None, "no queue"),
        ({"write_gap_ms": 15}, None, "no queue"),
        ({"disk_sync_ms": 10}, None, "store's commits"),
        ({"delay_ms": 70.0}, None, "every ballot"),
        ({"client_timeout_ms": 20}, None, "client's timeout"),
        ({}, Failures("poisson", mttf_ms=5000), "Poisson"),
        ({}, Failures(kind="partition"), "no pauses, partitions"),
        ({"entry": "follower"}, Failures(), "writes to the leader"),
        ({"write_gap_ms": 100}, Failures(), "a write to come before"),
        ({"retry": False}, Failures("burst"), "which is retried"),
        ({}, Failures("burst", window_ms=200), "to be over before"),
        ({"pre_vote": False}, majority("process"), "without pre-vote"),
        ({}, replace(majority("hardware"), down_for_ms=np.inf), "never returns"),
        ({}, Failures(target="zone:x"), "has no 'zone:x'"),
    ],
    ids=str,
)
def test_it_declines_what_it_does_not_cover(settings, failures, reason):
    assert why_not_covered(*shipped("etcd"), Failures()) is None
    with pytest.raises(InputError, match=reason):
        analyse(*shipped("etcd", **settings), failures)
