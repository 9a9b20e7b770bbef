import numpy as np
import pytest
from pytest import approx
from scipy import stats

from raftlab_fitting.calibration.restarts import rejoins_of, repairs_of, replay_slope
from raftlab_model.calibrated.components import Component

WRITES = {"write_cost": Component((2.0,)), "follower_cost": Component((2.0,))}


@pytest.mark.parametrize(("lone", "used"), [(4, [100] * 4 + [900]), (5, [100] * 5)])
def test_lone_failures_are_preferred_if_there_are_enough(record, lone, used):
    run = record(replicas=5).writes([12] * 50).failure(1500, "bundle", restart=7)
    run.run.manifest.host["cores"] = 2
    for trial in range(lone):
        run.failure(2000 + trial, restart=100)
    rows = repairs_of("process", [run.failure(9000, together=2, restart=900).case()], WRITES)
    assert list(rows["restart_ms"]) == used
    assert set(zip(rows["poll_ms"], rows["log"], strict=True)) == {(100, 0.05)}
    # On two cores, the rest of this cluster wants three, and each restart one more.
    assert list(rows["slowdown"]) == [{100: 4 / 2, 900: 5 / 2}[ms] for ms in used]


def test_replay_is_the_slope_of_restarts_over_the_log():
    log = np.linspace(0, 2, 20)
    times = 300 + 50 * log + np.random.default_rng(0).normal(0, 3, 20)
    slope, _, low, high = stats.theilslopes(times, log)
    assert replay_slope(log, times) == approx((slope, (high - low) / 3.92))
    assert replay_slope(log + 9, 50 * log)[0] == approx(5)  # no more than the whole restart
    assert replay_slope(log, 300 + log / 2)[0] == approx(0.5)
    for unfounded in ((log[1:], times[1:]), (log / 2, times), (log, times[::-1]), (log, 0 * log)):
        assert replay_slope(*unfounded) == (0, 0)


def former_leader(run, at, new_term_at, heard_at):
    """r1 fails at `at` and runs again 100 ms later. The other times count from `at` too."""
    run.failure(at, detect=10, restart=90, rejoin=400).role(at, "r1", "down", at)
    run.role(at + 101, "r1", "follower", at).role(at + new_term_at, "r2", "candidate", at + 1)
    return run.role(at + heard_at, "r1", "follower", at + 1)


def test_a_former_leader_has_rejoined_when_it_takes_the_new_term(record):
    run = record()
    for at, new_term_at, heard_at in ((1, 50, 140), (2, 200, 209), (3, 200, 210), (4, 98, 104)):
        former_leader(run, 1000 * at, new_term_at, heard_at)
    former_leader(run, 5000, 50, 90)  # before it ran, so the row is wrong
    former_leader(run, 6000, 50, 600)  # after the trial
    rows = rejoins_of([run.case()], {})
    assert list(rows["ms"]) == approx([40 - 15, 109 - 15, 110 - 15, 4 - 15])
    assert list(rows["upper_bound"]) == [False, True, False, False]


@pytest.mark.parametrize(("caught_up", "expected"), [(50, 20), (70, 25)])
def test_the_lower_of_the_two_estimates_is_taken(record, caught_up, expected):
    run = former_leader(record(replicas=5, raft="etcd").writes([12] * 50, at=1), 1000, 50, 140)
    run.run.manifest.host["cores"] = 2
    run.failure(3000, role="follower", rejoin=caught_up)
    run.failure(4000, role="follower", rejoin=1, censored="rejoin")
    run.failure(5000, "pause", role="follower", rejoin=1)
    (row,) = rejoins_of([run.case()], WRITES).to_dict("records")
    assert (row["ms"], row["upper_bound"], row["log"]) == (expected, False, 0.05)
    assert (row["slowdown"], row["size_factor"]) == (2, 6)
