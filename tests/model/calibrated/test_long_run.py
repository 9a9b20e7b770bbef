"""Downtime and elections in service."""

import math
from dataclasses import replace

import pytest
from pytest import approx
from scipy import stats

from benchmarks.model.stall_runs import elections_within
from raftlab_model import PaperParameters
from raftlab_model.calibrated import Failures
from raftlab_model.calibrated.long_run.chain import Kind, Zone, downtime
from raftlab_model.calibrated.long_run.incidents import Incidents
from raftlab_model.calibrated.long_run.service import Service, long_run
from raftlab_model.calibrated.long_run.stall_lengths import Lengths
from raftlab_model.calibrated.predictions import predict_downtime
from raftlab_records.durations import DAY, HOUR
from raftlab_records.formats.observed import Stalls
from tests.model.calibrated.scripts import cluster_with, fixed

NO_CRASHES = PaperParameters(hardware_mttf=math.inf, process_mttf=math.inf, bundle_mttf=math.inf)


def long_run_unavailability(replicas, kinds):
    return downtime([Zone(replicas)], kinds).total


def pauses(count, length_ms):
    return (Stalls("pause", count, DAY, ((length_ms, length_ms, count),)),)


def test_majority_loss_is_binomial():
    found = long_run_unavailability(5, {"hardware": Kind(1000, 10, 1e-9, 0)})
    assert found == approx(stats.binom.sf(2, 5, 10 / 1010), rel=1e-4)


def test_the_chain_agrees_with_the_simulator_where_both_apply():
    cluster, costs = cluster_with(replicas=5, watchdog=True), fixed(process_restart=2000)
    kinds = Incidents(cluster, costs).kinds(replace(NO_CRASHES, process_mttf=30_000))
    poisson = Failures("poisson", "process", mttf_ms=30_000)
    simulated, *_ = predict_downtime(cluster, costs, poisson, math.inf, replications=2000)
    assert long_run_unavailability(5, kinds) == approx(simulated, rel=0.1)


def test_a_failed_follower_costs_the_client_that_writes_to_it():
    cluster = cluster_with(entry="follower", client_timeout_ms=800, silent_hardware=True)
    rates = replace(NO_CRASHES, hardware_mttf=1e9)
    assert Incidents(cluster, {}).kinds(rates)["hardware"].switch == approx(800 / 2, rel=0.1)
    kind = Kind(mttf=1e7, repair=1e-3, failover=200, switch=400)
    assert long_run_unavailability(3, {"hardware": kind}) == approx((200 + 2 * 400) / 1e7, 1e-3)


@pytest.mark.parametrize(
    ("placement", "lacking"),
    [
        ((5,), 0.01),
        ((3, 2), 0.01),
        ((2, 2), 1 - 0.99**2),
        ((2, 2, 1), 3 * 0.01**2 * 0.99 + 0.01**3),
        ((1, 1, 1, 1, 1), stats.binom.sf(2, 5, 0.01)),
    ],
)
def test_the_majority_is_lost_with_the_zones_that_hold_it(placement, lacking):
    zones = [Zone(count, mttf=99, repair=1) for count in placement]
    assert downtime(zones, {}).without_majority == approx(lacking)


def test_a_cluster_in_two_zones_is_down_whenever_its_larger_one_is():
    cluster = cluster_with(zones=("a", "a", "b"))
    found = long_run(cluster, {}, Service(NO_CRASHES, zone_mttf_ms=999 * HOUR, zone_repair_ms=HOUR))
    assert found.without_majority == approx(0.001)
    assert 0 < found.in_failovers < 1e-6


def test_members_that_end_without_a_majority_add_their_restart():
    zones, kinds = [Zone(3)], {"hardware": Kind(1e8, 1e4, 0, 0)}
    plain = downtime(zones, kinds).without_majority
    # A loss lasts 5 s on average, and a restart of an hour follows every one that lasts 5 s.
    assert downtime(zones, kinds, 5000, HOUR).without_majority == approx(
        plain * (1 + math.exp(-1) * (HOUR - 5000) / 5000), rel=0.01
    )


@pytest.mark.parametrize(("length_ms", "a_day"), [(100, 0), (450, 60)])
def test_the_leaders_pauses_cause_elections_if_they_outlast_the_timers(length_ms, a_day):
    found = long_run(cluster_with(), {}, Service(NO_CRASHES, (pauses(60, length_ms),)))
    assert found.needless_elections_per_day == approx(a_day, rel=0.1)
    low, high = found.needless_elections_interval
    assert low <= a_day < high < 1.4 * a_day + 3
    # A client waits out its leader's pause, since that ends before its own timeout.
    assert found.stalls.unavailability * DAY == approx(60 * length_ms, rel=0.15)


def test_a_day_without_stalls_does_not_show_that_there_are_none():
    found = long_run(cluster_with(), {}, Service(NO_CRASHES, (pauses(0, 450),)))
    assert found.needless_elections_per_day == 0
    assert found.needless_elections_interval[1] == approx(stats.gamma(0.5).ppf(0.975), rel=0.25)


def test_leadership_moves_away_from_the_replica_that_stalls():
    one_bad = (pauses(600, 450), pauses(0, 450), pauses(0, 450))
    assert elections_within(cluster_with(), {}, one_bad, HOUR).mean() == approx(1 / 3, abs=0.1)


def test_a_restarted_etcd_member_deposes_its_leader_only_without_pre_vote():
    rates, costs = replace(NO_CRASHES, process_mttf=DAY), fixed(rejoin_cost=1000)
    plain, polite = (
        long_run(cluster_with("etcd", pre_vote=on), costs, Service(rates)) for on in (False, True)
    )
    assert plain.needless_elections_per_day > 2  # of three restarts a day, two are a follower's
    assert polite.needless_elections_per_day < 0.05
    assert polite.elections_per_day == approx(1, abs=0.05)


@pytest.mark.parametrize("raft", ["etcd", "pysyncobj"])
def test_weighted_stalls_cause_the_elections_of_stalls_in_a_row(raft):
    """etcd keeps its timeouts, so that the many stalls of 250 ms soon stop deposing its leaders."""
    cluster = cluster_with(raft, replicas=3, pre_vote=raft == "etcd")
    lengths = ((100, 100, 80_000), (250, 250, 19_000), (450, 450, 1000))
    stalls = ((Stalls("pause", 100_000, 100 * DAY, lengths),),)
    found = long_run(cluster, {}, Service(NO_CRASHES, stalls))
    in_a_row = elections_within(cluster, {}, stalls, DAY, runs=12).mean()
    assert found.needless_elections_per_day == approx(in_a_row, rel=0.15)


def test_one_long_stall_in_a_million_is_not_missed():
    lengths = ((60, 60, 10**7), (450, 450, 10))
    stalls = ((Stalls("pause", 10**7 + 10, 100 * DAY, lengths),),)
    found = long_run(cluster_with(), {}, Service(NO_CRASHES, stalls))
    assert found.needless_elections_per_day == approx(0.1, rel=0.1)


@pytest.mark.parametrize("total_ms", [(8e4, 1e5), (3e6, 3.1e6)])
def test_the_lengths_in_a_wide_bin_keep_to_their_total(total_ms):
    stalls = Stalls("disk", 10, DAY, ((1000, 1e6, 10),), total_ms=total_ms)
    lengths = Lengths.of(stalls)
    for shares in (lengths.likely, lengths.short, lengths.long):
        assert 0.999 * total_ms[0] <= 10 * shares @ lengths.ms <= 1.001 * total_ms[1]


def test_stalls_that_overlap_hold_up_a_system_that_shrugs_off_one():
    stalls = ((Stalls("disk", 8640, DAY, ((1000, 1000, 8640),)),),)  # a tenth of the time
    found = long_run(cluster_with("ovsdb"), {}, Service(NO_CRASHES, stalls))
    assert found.unavailability == approx(stats.binom.sf(1, 3, 0.1), rel=0.02)


def test_failovers_that_never_end_leave_the_downtime_unknown():
    lockstep = cluster_with(election_ms=(150, 150))
    assert "never end" in long_run(lockstep, {}, Service(PaperParameters()), effort=0.02).unknown
    assert not long_run(cluster_with(), {}, Service(PaperParameters()), effort=0.02).unknown


def test_rare_writes_do_not_lengthen_an_outage():
    busy, idle = (
        long_run(cluster_with(write_gap_ms=ms), {}, Service(PaperParameters()))
        for ms in (0, 60_000)
    )
    assert idle.in_failovers == approx(busy.in_failovers)
