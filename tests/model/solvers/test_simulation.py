import math

import numpy as np
import pytest

from raftlab_model import (
    SAN,
    Case,
    Deterministic,
    Empirical,
    Erlang,
    Exponential,
    ModelError,
    PhaseType,
    Sampled,
    Simulator,
    Uniform,
    simulate,
)
from raftlab_model.solvers import simulation
from raftlab_records import InputError


def one_step(delay):
    san = SAN("step", waiting=1, done=0)
    san.timed("go", delay, take="waiting", put="done")
    return san


def done(m):
    return m.done


def covers(estimate, truth):
    return np.all((estimate.low <= truth) & (truth <= estimate.high))


@pytest.mark.parametrize(
    ("delay", "time", "truth"),
    [
        (Exponential(2), 0.5, 1 - math.exp(-1)),
        (Erlang(2, 2), 1, 1 - 2 * math.exp(-1)),
        (Uniform(150, 300), 200, 1 / 3),
        (Empirical([1, 2, 3, 4], scale=10), 30, 0.75),
        (Sampled(lambda rng, n: rng.weibull(2, n)), 1, 1 - math.exp(-1)),
        (PhaseType([0.5, 0.5], [[-1, 1], [0, -1]]), 1, 1 - 1.5 * math.exp(-1)),
    ],
)
def test_each_delay_has_its_distribution(delay, time, truth):
    run = simulate(one_step(delay), 40_000, until=done)
    estimate = run.probability(time, confidence=0.9999)
    assert covers(estimate, truth)
    assert estimate.high - estimate.low < 0.025


def test_a_timer_runs_from_the_last_heartbeat():
    san = SAN("follower", beats=3, done=0)
    san.timed("heartbeat", Deterministic(100), take="beats", restarts="timeout")
    san.timed("timeout", Uniform(150, 300), put="done")
    run = simulate(san, 5000, until=done)
    assert 450 <= run.passage_times.min() < 451
    assert 599 < run.passage_times.max() <= 600
    assert covers(run.quantile([0.5, 0.9], confidence=0.9999), [525, 585])


def test_a_change_of_scale_keeps_the_fraction_done():
    san = one_step(Deterministic(lambda m: 10 if m.fast else 40))
    san.timed("slow_down", Deterministic(5), take=san.place("fast", 1))
    assert simulate(san, 1, until=done).passage_times[0] == 25


def test_ties_go_to_the_first_declared_and_cases_follow_their_probabilities():
    san = SAN("tie", token=1, heads=0, tails=0, late=0)
    coin = [Case(0.25, put="heads"), Case(0.75, put="tails")]
    san.timed("first", Deterministic(1), take="token", cases=coin)
    san.timed("second", Deterministic(1), take="token", put="late")
    run = simulate(san, 20_000, times=[2, 0.5], rewards={"heads": lambda m: m.heads})
    assert not run.final["late"].any()
    assert covers(run.at("heads", 0.9999), [0.25, 0])
    assert covers(run.total("heads", 0.9999), 0.25)


def test_the_seed_decides_the_result():
    first, again, other = (
        simulate(one_step(Exponential(1)), 100, until=done, seed=seed).passage_times
        for seed in (1, 1, 2)
    )
    assert (first == again).all()
    assert (first != other).all()


def test_intervals_cover_as_often_as_they_say():
    rewards = {"waiting": lambda m: m.waiting}
    runs = [
        simulate(one_step(Exponential(1)), 200, until=done, rewards=rewards, seed=seed)
        for seed in range(300)
    ]
    assert 0.9 < np.mean([covers(run.total("waiting"), 1) for run in runs]) < 0.99
    assert 0.9 < np.mean([covers(run.quantile(0.5), math.log(2)) for run in runs]) < 0.99


def test_what_passes_the_horizon_is_censored():
    run = simulate(one_step(Uniform(0, 2)), 1000, until=done, horizon=1)
    assert run.quantile(0.9).value == math.inf
    with pytest.raises(InputError, match="past its horizon"):
        run.probability(1.5)


def test_clearing_the_marking_cache_changes_nothing(monkeypatch):
    """A cache of five markings is cleared again and again during the run."""
    san = SAN("counter", count=0)
    san.timed("tick", Exponential(1), put="count")
    remembered = simulate(san, 50, horizon=40).final["count"]
    monkeypatch.setattr(simulation, "_MAX_CACHED_MARKINGS", 5)
    assert (simulate(san, 50, horizon=40).final["count"] == remembered).all()


def test_an_endless_replication_is_an_error():
    san = SAN("spin", done=0)
    san.timed("spin", Deterministic(0))
    with pytest.raises(ModelError, match=r"after 100 events.*'spin'"):
        simulate(san, 1, until=done, max_events=100)


def machines(count):
    """Each works for a fixed time, and is repaired for a random one."""
    san = SAN("machines")
    for i in range(count):
        up, down = san.place(f"up{i}", 1), san.place(f"down{i}")
        san.timed(f"fails{i}", Uniform(2.9, 3.1), take=up, put=down)
        san.timed(f"repaired{i}", Exponential(1), take=down, put=up)
    return san, [[f"up{i}", f"down{i}", f"fails{i}", f"repaired{i}"] for i in range(count)]


def test_interchangeable_members_keep_their_clocks_and_spare_markings():
    san, members = machines(5)
    seen = set()

    def up(m):
        seen.add(repr(m))
        return sum(m[f"up{i}"] for i in range(5))

    simulator = Simulator(san, rewards={"up": up}, interchangeable=members)
    assert simulator.run(100, horizon=400).total("up").value / 400 == pytest.approx(3.75, rel=0.01)
    assert len(seen) == 6  # symmetry reduces the 32 markings to 6


@pytest.mark.parametrize(
    ("members", "message"),
    [([["up0"], ["up9"]], "'up9' is no place"), ([["up0"], ["fails1"]], "in one order")],
)
def test_members_that_are_not_alike_are_refused(members, message):
    with pytest.raises(ModelError, match=message):
        Simulator(machines(2)[0], interchangeable=members)
