"""Each mechanism alone, against a closed form."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from raftlab_model import PaperParameters, simulate
from raftlab_model.calibrated import (
    Cluster,
    Failures,
    predict_failure,
    predict_write,
    read_calibrated,
)
from raftlab_model.calibrated.availability import Kind, kinds_of, long_run_unavailability
from raftlab_model.calibrated.client import SERVED
from raftlab_model.calibrated.cluster import HABITS
from raftlab_model.calibrated.components import Component
from raftlab_model.calibrated.network import calibrated_san
from raftlab_model.calibrated.predictions import predict_downtime, predict_election
from raftlab_model.calibrated.stored import tables_for
from raftlab_model.calibrated.timings import Timings
from raftlab_records import InputError
from raftlab_records.formats.parameters import assumed, measured, read_parameters, write_parameters

TEXTBOOK = Cluster(raft="textbook", heartbeat_ms=0.01, retry_pause_ms=0, silent_hardware=False)
GONE = Failures(kind="hardware", down_for_ms=1e6)


def fixed(**costs):
    return {name: Component((ms,)) for name, ms in costs.items()}


@pytest.mark.parametrize("replicas", [3, 7])
def test_the_first_of_the_bounded_timers_wins(replicas):
    cluster = replace(TEXTBOOK, replicas=replicas, delay_ms=0.001)
    times = predict_election(cluster, {}).samples
    assert stats.kstest(times, stats.beta(1, replicas - 1, loc=150, scale=150).cdf).pvalue > 0.01


def test_timers_run_from_the_last_heartbeat():
    idle = replace(TEXTBOOK, delay_ms=0.001, heartbeat_ms=60, write_gap_ms=1e9)
    assert predict_election(idle, {}).samples.mean() == pytest.approx(200 - 30, abs=1.5)


def test_two_survivors_split_the_vote_when_both_stand_within_one_delay():
    times = predict_election(replace(TEXTBOOK, delay_ms=10), fixed(request_cost=5))
    first_round = (1 - 15 / 150) ** 2
    assert times.cdf(10 + 300 + 25 - 15) == pytest.approx(first_round, abs=0.015)


def test_a_leader_that_restarts_in_time_breaks_the_tie():
    cluster = replace(TEXTBOOK, delay_ms=15, poll_ms=1)
    alone = predict_failure(cluster, {}, GONE)
    helped = predict_failure(cluster, fixed(bundle_restart=20), Failures(kind="bundle"))
    assert 1 - alone.cdf(380) > 0.15 > 0.03 > 1 - helped.cdf(380)


def test_short_logs_cannot_win():
    times = predict_election(replace(TEXTBOOK, replicas=5, delay_ms=0.001), {}, short_logs=2)
    assert times.quantile(0.5) == pytest.approx(150 + 150 * (1 - 0.5**0.5), rel=0.03)


def test_etcd_counts_whole_ticks_and_withholds_early_votes():
    etcd = replace(TEXTBOOK, raft="etcd", heartbeat_ms=30, tick_ms=30, delay_ms=0.001)
    times = predict_election(etcd, {})
    assert 120 < times.samples[0] < 130
    # Both must have come to their fifth tick: the one that stands, after the one that votes.
    assert times.cdf(150) == pytest.approx(0.2 * 0.8 + 0.2 * 0.2, abs=0.06)
    assert times.quantile(0.9) > 280  # the lease of one has cost them both a round


def test_a_write_waits_for_the_majoritys_order_statistic():
    away = np.array([0, 1, 4, 9, 20])
    cluster = Cluster(replicas=5, delay_ms=tuple(map(tuple, abs(away - away[:, None]).tolist())))
    assert set(predict_write(cluster, fixed(write_cost=1), leader=0).samples) == {2 * 4 + 1}
    assert set(predict_write(cluster, {}, leader=4).samples) == {2 * 16}
    forwarded = predict_write(replace(cluster, entry="follower"), {}, leader=0)
    assert set(forwarded.samples) == {8 + 2, 8 + 8, 8 + 18, 8 + 40}


@pytest.mark.parametrize(("cores", "each"), [(0, 0.25), (2, 0.5), (64, 0.25)])
def test_each_follower_costs_the_leader_or_the_shared_cores(cores, each):
    costs = fixed(write_cost=2, follower_cost=0.25, follower_cpu=2)
    write = predict_write(Cluster(replicas=7, shared_cores=cores), costs)
    assert write.quantile(0.5) == pytest.approx(10 + 2 + 4 * each)


def test_a_silent_leader_costs_the_client_its_timeout():
    cluster = replace(TEXTBOOK, client_timeout_ms=900)
    assert predict_failure(cluster, {}, Failures(kind="pause")).quantile(0.9) == pytest.approx(910)
    assert predict_failure(cluster, {}, GONE).quantile(0.5) < 250


def test_a_lost_majority_waits_for_a_repair():
    both = Failures(kind="process", target="random", count=2)
    times = predict_failure(TEXTBOOK, fixed(process_detect=100, process_restart=900), both)
    assert 1000 < times.samples[0] < times.quantile(0.5) < 1400


def test_a_burst_spares_a_request_that_is_done_before_it_hits_the_leader():
    burst = Failures("burst", "hardware", count=1, window_ms=30, down_for_ms=1e6)
    spared = 1 - (1 - math.exp(-10 / 30)) / 3
    assert predict_failure(TEXTBOOK, {}, burst).cdf(11) == pytest.approx(spared, abs=0.01)
    assert predict_failure(TEXTBOOK, {}, replace(burst, lag_ms=11)).cdf(11) == 1


def test_a_bursts_request_waits_only_for_the_work_of_a_paced_load():
    costs, late = fixed(write_cost=10), Failures("burst", lag_ms=100)
    assert set(predict_failure(TEXTBOOK, costs, late).samples) == {20}
    times = predict_failure(replace(TEXTBOOK, write_gap_ms=20), costs, late)
    assert times.cdf([20, 25, 30]) == pytest.approx([0.5, 0.75, 1], abs=0.02)


def repair_ms(cluster, failures=None, **costs):
    timings = Timings(
        replace(cluster, poll_ms=0, delay_ms=0), fixed(**costs), failures or Failures()
    )
    return timings.repair(np.random.default_rng(0), 1)[0]


def test_a_restart_replays_the_log():
    cluster = replace(TEXTBOOK, log_entries=5000)
    assert repair_ms(cluster, process_restart=100, replay_cost=8) == 100 + 5 * 8


@pytest.mark.parametrize(("raft", "rejoin"), [("pysyncobj", 40), ("etcd", 40 * 2 * 3)])
def test_restarts_share_the_cores_with_each_other_and_the_cluster(raft, rejoin):
    costs = {"write_cost": 2, "follower_cost": 0.5, "process_restart": 100, "rejoin_cost": 40}
    cluster, four = Cluster(raft=raft, replicas=7, shared_cores=2), Failures(count=4)
    # Twice the work of a cluster of three, and four restarts, want six of the two cores.
    assert repair_ms(cluster, four, **costs) == 300 + rejoin
    assert repair_ms(replace(cluster, replicas=3, shared_cores=0), **costs) == 140


@pytest.mark.parametrize("short_logs", [0, 3])
def test_only_a_voter_that_refused_deposes_a_winner_that_it_has_not_heard(short_logs):
    cluster = replace(TEXTBOOK, replicas=5, delay_ms=4)
    san = calibrated_san(cluster, GONE, Timings(cluster, {}, GONE), short_logs)
    ballots = {"counting": lambda m: m.counting / 4}  # the votes' way back takes 4 ms
    run = simulate(
        san,
        3000,
        until=lambda m: not (m.to_fail or m.struck) and m.leader and not m.unheard,
        rewards=ballots,
    )
    won_again = np.mean(run.accumulated["counting"] > 1.001)
    assert won_again > 0.01 if short_logs else won_again == 0


def test_trading_the_replicas_names_changes_no_result():
    etcd = replace(TEXTBOOK, raft="etcd", replicas=5, heartbeat_ms=30, tick_ms=30, delay_ms=15)
    burst, costs = Failures("burst", "bundle", count=3), fixed(bundle_restart=80)
    san = calibrated_san(etcd, burst, Timings(etcd, costs, burst))
    plain = simulate(san, 1500, until=lambda m: m.client == SERVED, seed=1).passage_times
    lumped = predict_failure(etcd, costs, burst).samples
    assert stats.ks_2samp(plain.round(6), lumped.round(6)).pvalue > 0.01


def test_an_earlier_prediction_leaves_no_trace_in_a_later_one():
    def outages(**settings):
        cluster, costs = replace(TEXTBOOK, **settings), fixed(bundle_restart=50)
        return predict_failure(cluster, costs, Failures(kind="bundle"), replications=300).samples

    for settings in ({"delay_ms": 20}, {"watchdog": False}, {"client_timeout_ms": 50}):
        outages()
        with ThreadPoolExecutor(1) as elsewhere:  # which keeps simulators of its own
            assert (outages(**settings) == elsewhere.submit(outages, **settings).result()).all()


def test_a_mute_etcd_leader_costs_seconds_only_when_failures_overlap(monkeypatch):
    etcd = replace(TEXTBOOK, raft="etcd", heartbeat_ms=30, tick_ms=30)
    costs = fixed(bundle_restart=50, rejoin_cost=200)

    def downtime(mttf_ms):
        failures = Failures("poisson", "bundle", mttf_ms=mttf_ms)
        return predict_downtime(etcd, costs, failures, math.inf, replications=600)[0]

    often, seldom = downtime(4000), downtime(4_000_000)
    monkeypatch.setitem(HABITS, "etcd", replace(etcd.habits, announces_itself=False))
    assert often > 1.15 * downtime(4000)
    assert seldom == pytest.approx(downtime(4_000_000), rel=0.06)


def test_the_band_narrows_with_the_samples_behind_a_component():
    def width(n):
        found = predict_write(Cluster(), {"write_cost": Component((1, 2, 3, 4, 9), n)}, draws=20)
        low, high = found.quantile_band(0.5)
        assert low <= found.quantile(0.5) <= high
        return high - low

    assert width(10) > 5 * width(10_000) > 0


def test_long_run_majority_loss_is_binomial():
    down = 10 / 1010
    found = long_run_unavailability(5, {"hardware": Kind(1000, 10, 1e-9, 0)})
    assert found == pytest.approx(stats.binom.sf(2, 5, down), rel=1e-4)


def test_the_chain_agrees_with_the_simulator_where_both_apply():
    cluster, costs = replace(TEXTBOOK, replicas=5), fixed(process_restart=2000)
    never = {"hardware_mttf": math.inf, "bundle_mttf": math.inf}
    kinds = kinds_of(cluster, costs, PaperParameters(process_mttf=30_000, **never))
    poisson = Failures("poisson", "process", mttf_ms=30_000)
    simulated, *_ = predict_downtime(cluster, costs, poisson, math.inf, replications=2000)
    assert long_run_unavailability(5, kinds) == pytest.approx(simulated, rel=0.06)


def test_parameters_come_back_from_their_file(tmp_path):
    clusters = [Cluster(raft="etcd", replicas=size, watchdog=False) for size in (5, 3)]
    table = {"write_cost": measured((1.0, 2.0, 4.0), 50), "vote_cost": assumed(3.0)}
    write_parameters(tmp_path / "p.toml", tables_for(clusters, table))
    found = read_calibrated(read_parameters(tmp_path / "p.toml"))
    assert found.cluster == clusters[0]
    assert found.components["write_cost"] == Component((1, 2, 4), 50)
    assert found.measured["replicas"] == [5, 3]
    assert "vote_cost" in found.assumed and "write_cost" not in found.assumed


def test_predictions_are_for_the_longest_log_that_was_measured():
    tables = tables_for([Cluster(log_entries=count) for count in (100, 2100, 500)], {})
    assert read_calibrated(tables).cluster.log_entries == 2100


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[paper]", "no .calibrated.RAFT. table"),
        ("[calibrated.a]\n[calibrated.b]", "Choose one"),
        ('[calibrated.a]\nwrite_cots = "1ms"', "Did you mean 'write_cost'"),
        ("[calibrated.a]\nwrite_cost = 3", "no unit"),
        ('[calibrated.a]\nwrite_cost = ["2ms", "1ms"]', "ascending"),
        ('[calibrated.a.settings]\nreplicas = "three"', "should be a count"),
        ('[calibrated.a.settings]\nheartbeat = "1s"', "below the election timeout"),
    ],
)
def test_mistakes_in_the_file_are_named(tmp_path, text, message):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_calibrated(read_parameters(tmp_path / "p.toml"))
