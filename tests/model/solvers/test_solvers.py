"""The engine against scipy's matrix exponential, exact arithmetic and published values."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from numpy.polynomial import legendre
from scipy.linalg import expm
from scipy.sparse import csr_array

from raftlab_model import (
    SAN,
    Case,
    Erlang,
    Exponential,
    ModelError,
    PhaseType,
    availability_san,
    build_chain,
    first_passage,
    simulate,
    steady_state,
    transient,
)
from raftlab_model.solvers import galerkin, kernels
from raftlab_model.solvers.elimination import stationary_by_elimination
from raftlab_model.solvers.regeneration import stationary_by_series
from raftlab_records import InputError
from raftlab_records.progress import silent

METHODS = ["uniformization", "squaring", "galerkin"]
PLACES = ["a", "b", "c"]


def tandem(c):
    """From the Quantitative Verification Benchmark Set (CC-BY 4.0), as are its values below."""
    san = SAN("tandem", first=0, second=0, slow=0)
    san.timed("arrive", Exponential(4 * c), enabled=lambda m: m.first < c, put="first")
    san.timed("stall", Exponential(0.2), enabled=lambda m: m.first and not m.slow, put="slow")
    san.timed(
        "pass",
        Exponential(1.8),
        take="first",
        enabled=lambda m: not m.slow and m.second < c,
        put="second",
    )
    san.timed(
        "pass late",
        Exponential(2),
        take=["first", "slow"],
        enabled=lambda m: m.second < c,
        put="second",
    )
    san.timed("serve", Exponential(4), take="second")
    return san


@pytest.mark.parametrize(
    ("c", "states", "jobs"), [(5, 66, 5.679249959967679), (31, 2016, 31.81500388515128)]
)
def test_tandem_queue_in_the_long_run(c, states, jobs):
    chain = build_chain(tandem(c))
    assert chain.states == states
    assert steady_state(chain, lambda m: m.first + m.second) == pytest.approx(jobs, rel=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_tandem_queue_fills(method):
    found = first_passage(tandem(5), lambda m: m.first == 5, [0.2], method=method)
    assert found.values[0] == pytest.approx(0.3352605619, abs=1e-9)


@pytest.mark.slow
def test_a_large_tandem_queue_balances_its_flows():
    chain = build_chain(tandem(127))
    assert chain.states == 128 * 255
    room, busy = steady_state(chain, [lambda m: m.first < 127, lambda m: m.second > 0])
    assert 4 * 127 * room == pytest.approx(4 * busy, rel=1e-11)


@st.composite
def small_sans(draw):
    """Tokens are kept, and instantaneous activities only move them up the alphabet."""
    san = SAN("random", a=draw(st.integers(1, 2)), b=draw(st.integers(0, 1)), c=0)
    names = [f"t{k}" for k in range(draw(st.integers(2, 4)))]
    place, restarts = st.sampled_from(PLACES), st.lists(st.sampled_from(names), max_size=1)

    def add_timed(name):
        mean, read, most = 10 ** draw(st.floats(-1.5, 1)), draw(place), draw(st.integers(1, 3))

        def scale(m):
            return mean / (1 + m[read])

        looping = PhaseType([0.3, 0.7, 0], [[-3, 1, 1], [2, -4, 1], [0.5, 0, -1]], scale=scale)
        delay = draw(st.sampled_from([Exponential(mean=scale), Erlang(scale, 3), looping]))
        share = draw(st.sampled_from([0, 0.25, 1e-7]))
        cases = [
            Case(share, put=draw(place), restarts=draw(restarts)),
            Case(1 - share, put=draw(place)),
        ]
        san.timed(name, delay, take=draw(place), enabled=lambda m: m[read] <= most, cases=cases)

    def add_instant(name):
        least = draw(st.integers(1, 3))
        san.instant(
            name,
            take=draw(st.sampled_from("ab")),
            enabled=lambda m: m.b >= least,
            put="c",
            restarts=draw(restarts),
            priority=draw(st.integers(0, 1)),
            weight=draw(st.sampled_from([1, 3])),
        )

    for name in names:
        add_timed(name)
    for k in range(draw(st.integers(0, 2))):
        add_instant(f"i{k}")
    return san


def generator(chain):
    rates = chain.rates().toarray()
    return rates - np.diag(rates.sum(axis=1))


def examples(count):
    return settings(
        max_examples=count, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
    )


@pytest.mark.parametrize("method", METHODS)
@examples(60)
@given(small_sans(), st.floats(-6, 1), st.sampled_from([1e-2, 1e-5, 1e-9]))
def test_the_true_error_is_within_the_bound(method, san, log_horizon, tolerance):
    chain = build_chain(san)
    assume(chain.states <= 200)
    times = 10**log_horizon * np.array([1, 0, 0.013, 0.4])
    rewards = [lambda m: m.a > 0, lambda m: (-1) ** m.c]
    found = transient(chain, rewards, times, tolerance=tolerance, method=method)
    exact = [chain.initial() @ expm(generator(chain) * t) for t in times]
    expected = np.array([chain.reward(reward) for reward in rewards]) @ np.transpose(exact)
    assert np.abs(found.values - expected).max() <= found.error_bound + 1e-13  # expm's own error
    assert found.error_bound <= tolerance


@examples(25)
@given(small_sans())
def test_the_simulator_agrees_with_the_chain(san):
    rewards = {place: (lambda m, place=place: m[place] > 0) for place in PLACES}
    exact = transient(build_chain(san), list(rewards.values()), [0.1, 1])
    run = simulate(san, 5000, times=[0.1, 1], rewards=rewards)
    for name, values in zip(rewards, exact.values, strict=True):
        estimate = run.at(name, confidence=1 - 1e-6)
        assert (estimate.low - 1e-9 <= values).all()
        assert (values <= estimate.high + 1e-9).all()


@examples(60)
@given(small_sans())
def test_the_steady_state_is_the_limit_over_time(san):
    chain = build_chain(san)
    assume(chain.states <= 200)
    rewards = [lambda m: m.a, lambda m: m.c]
    limit = transient(chain, rewards, [1e40], method="squaring").values[:, 0]
    assert steady_state(chain, rewards) == pytest.approx(limit, abs=1e-9)


@examples(10)
@given(small_sans())
def test_the_kernels_stay_inside_their_arrays(san):
    """Runs the kernels as plain Python, since compiled code does not check its indices."""

    def interpreted(function):
        names = function.__annotations__.keys() - {"return"}
        return lambda **arguments: function(**{name: arguments[name] for name in names})

    chain = build_chain(san)
    assume(chain.states <= 60)
    solve = {"rewards": lambda m: m.c, "times": [0.05], "method": "galerkin", "tolerance": 1e-4}
    native = transient(chain, **solve)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(galerkin, "compiled", interpreted)
        assert transient(chain, **solve).values == pytest.approx(native.values, abs=1e-9)


def test_the_constant_of_the_galerkin_bound():
    k, points = np.arange(kernels.TERMS), np.linspace(-1, 1, 200_001)
    integral = np.trapezoid(np.abs(legendre.legval(points, (k + 0.5) * (-1.0) ** k)), points)
    assert 1 + integral < galerkin._ERROR_PER_JUMP < 1.2 + integral


@pytest.mark.parametrize("method", ["squaring", "galerkin"])
def test_a_stiff_chain_against_its_closed_form(method):
    fail, repair, times = 1e-9, 20.0, np.geomspace(1e-3, 3.6e9, 40)
    san = SAN("unit", up=1, down=0, worn=0)
    san.timed("fail", Exponential(fail), take="up", put="down")
    san.timed("repair", Exponential(repair), take="down", put="up")
    san.timed("wear", Exponential(fail), enabled=lambda m: not m.worn, put="worn")
    found = transient(build_chain(san), [lambda m: m.down, lambda m: m.worn], times, method=method)
    down = fail / (fail + repair) * -np.expm1(-(fail + repair) * times)
    assert np.abs(found.values - [down, -np.expm1(-fail * times)]).max() <= found.error_bound < 1e-9
    if method == "squaring":
        assert found.values[0] == pytest.approx(down, rel=1e-11, abs=0)


@pytest.mark.parametrize("size", [6, 400, 3000])
def test_rare_states_keep_their_digits(size):
    san = SAN("queue", jobs=0)
    san.timed("arrive", Exponential(1), enabled=lambda m: m.jobs < size, put="jobs")
    san.timed("serve", Exponential(1000), take="jobs")
    counts = [count for count in (1, 4, 6, 60) if count <= size]
    found = steady_state(build_chain(san), [(lambda m, n=n: m.jobs == n) for n in counts])
    load = Fraction(1, 1000)
    exact = [float(load**n * (1 - load) / (1 - load ** (size + 1))) for n in counts]
    assert found == pytest.approx(exact, rel=1e-12, abs=0)


def test_the_two_steady_state_methods_agree_on_every_state():
    rates = build_chain(availability_san(replicas=7)).rates()
    eliminated = stationary_by_elimination(rates, math.inf, silent)
    assert eliminated.min() < 1e-40
    assert stationary_by_series(rates, silent) == pytest.approx(eliminated, rel=1e-12, abs=0)


def test_the_series_gives_up_on_a_chain_that_rarely_comes_home():
    two_pairs = [[0, 1, 0, 0], [1, 0, 1e-9, 0], [0, 0, 0, 1], [3e-9, 0, 1, 0]]
    assert stationary_by_series(csr_array(two_pairs), silent) is None


def test_several_ends_are_weighed_by_their_chances():
    san = SAN("race", start=1, left=0, right=0, flip=0)
    san.timed("go left", Exponential(1), take="start", put="left")
    san.timed("go right", Exponential(3), take="start", put="right")
    san.timed("flip", Exponential(1), take="right", put="flip")
    san.timed("flop", Exponential(2), take="flip", put="right")
    found = steady_state(build_chain(san), [lambda m: m.left, lambda m: m.right, lambda m: m.flip])
    assert found == pytest.approx([0.25, 0.5, 0.25])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [-1]}, "none negative"),
        ({"times": [math.nan]}, "finite"),
        ({"times": [1], "tolerance": 0}, "tolerance must be"),
        ({"times": [1], "method": "galerkn"}, "Did you mean 'galerkin'"),
        ({"times": [1e12], "method": "uniformization"}, "would take"),
    ],
)
def test_wrong_requests_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        transient(build_chain(tandem(2)), lambda m: m.first, **options)


def test_a_solve_that_outgrows_its_memory_is_refused():
    san = SAN("fan", start=1, branch=0)
    cases = [Case(1 / 50, put={"branch": count}) for count in range(1, 51)]
    san.timed("spread", Exponential(1), take="start", cases=cases)
    san.timed("end", Erlang(1, 100), enabled=lambda m: m.branch)
    chain = build_chain(san, memory_limit=300_000)
    with pytest.raises(ModelError, match="5,001 states"):
        transient(chain, lambda m: m.start, [1], method="galerkin")


def test_an_endless_state_space_stops_at_the_memory_limit():
    san = SAN("counter", x=0, y=0)
    san.timed("x", Exponential(1), put="x")
    san.timed("y", Exponential(1), put="y")
    with pytest.raises(ModelError, match=r"at least [\d,]+ states.*limit is 0.001 GB"):
        build_chain(san, memory_limit=1e6)
