"""The rules of the formalism. Each holds for the chain and for the simulator alike."""

import math

import pytest

from raftlab_model import (
    SAN,
    Case,
    Erlang,
    Exponential,
    ModelError,
    PhaseType,
    Uniform,
    build_chain,
    compose,
    first_passage,
    simulate,
    steady_state,
)


@pytest.fixture(params=["chain", "simulator"])
def run(request):
    return build_chain if request.param == "chain" else lambda san: simulate(san, 5, horizon=100)


def broken(**activity):
    san = SAN("broken", token=1, other=0)
    san.timed("culprit", **{"delay": Exponential(1), "take": "token"} | activity)
    return san


def overdraw(m):
    m.other -= 1


def misspell(m):
    m.othr = 1


def halve(m):
    m.other = 0.5


@pytest.mark.parametrize(
    ("activity", "message"),
    [
        ({"delay": Exponential(lambda m: -m.token)}, r"\{token=1\}: its rate is -1"),
        ({"delay": Exponential(math.nan)}, "its rate is nan"),
        ({"delay": Erlang(-2, 3)}, "its mean is -2"),
        ({"cases": [Case(0.5), Case(0.4)]}, "0.5, 0.4.*sum to one"),
        ({"cases": [Case(1.5), Case(-0.5)]}, "must be >= 0"),
        ({"effect": overdraw}, "leaves -1 tokens in 'other'"),
        ({"effect": halve}, "leaves 0.5 tokens"),
        ({"effect": misspell}, "no place 'othr'. Did you mean 'other'"),
        ({"enabled": lambda m: m.tokn}, "no place 'tokn'"),
        ({"put": "nowhere"}, "no place 'nowhere'"),
        ({"restarts": "nothing"}, "no timed activity"),
        ({"enabled": lambda m: 1 / m.other}, "ZeroDivisionError"),
    ],
)
def test_a_mistake_names_its_activity(run, activity, message):
    with pytest.raises(ModelError, match=f"'culprit'.*{message}"):
        run(broken(**activity))


@pytest.mark.parametrize("escape", [0, 0.5])
def test_a_loop_of_vanishing_markings_is_named(run, escape):
    san = SAN("loop", start=1, before=0, here=0, there=0)
    san.timed("begin", Exponential(1), take="start", put="before")
    san.instant("innocent", take="before", put="here")
    san.instant("ping", take="here", put="there")
    san.instant("pong", take="there", cases=[Case(1 - escape, put="here"), Case(escape)])
    with pytest.raises(ModelError, match=r"in a loop.*: 'ping', 'pong'\."):
        run(san)


def test_a_long_run_of_instantaneous_firings_is_no_loop():
    san = SAN("drain", start=1, a=0, b=0, done=0)
    san.timed("fill", Exponential(1), take="start", put={"a": 20, "b": 20})
    san.instant("drain a", take="a", put="done")
    san.instant("drain b", take="b", put="done")
    assert steady_state(build_chain(san), lambda m: m.done) == 40


def test_priority_goes_before_weight():
    san = SAN("choice", start=1, token=0, light=0, heavy=0, low=0)
    san.timed("begin", Exponential(1), take="start", put="token")
    san.instant("low", take="token", put="low", weight=100)
    san.instant("light", take="token", put="light", priority=1)
    san.instant("heavy", take="token", put="heavy", priority=1, weight=lambda m: 3 * m.token)
    found = steady_state(build_chain(san), [lambda m: m.low, lambda m: m.light, lambda m: m.heavy])
    assert found == pytest.approx([0, 0.25, 0.75])


@pytest.mark.parametrize(("restarts", "mean"), [((), 1.0), ("work", 1.25)])
def test_progress_is_kept_unless_restarted(restarts, mean):
    """Two stages of rate 2. Restarted at rate 1: T = 1/2 + 1/3 + T/3."""
    san = SAN("cycle", working=1, resting=0)
    san.timed("work", Erlang(1, 2), take="working", put="resting")
    san.timed("rest", Exponential(1), take="resting", put="working")
    san.timed("nudge", Exponential(1), restarts=restarts)
    assert steady_state(build_chain(san), lambda m: m.resting) == pytest.approx(1 / (1 + mean))


def test_parts_share_places_by_name():
    maker, user = SAN("maker", raw=1, buffer=0), SAN("user", done=0)
    maker.timed("make", Exponential(1), take="raw", put="buffer")
    user.timed("use", Exponential(1), take="buffer", put="done")
    found = first_passage(compose(maker, user), lambda m: m.done, [1])
    assert found.values[0] == pytest.approx(1 - 2 / math.e)
    with pytest.raises(ModelError, match="'raw' starts with both 1 and 2"):
        compose(maker, SAN("rival", raw=2))
    with pytest.raises(ModelError, match="two activities called 'make'"):
        maker.instant("make")


def test_a_gate_runs_once_for_each_case_it_can_tell_apart():
    calls = []
    san = SAN("grid", x=40, y=40, switch=1)
    san.timed("x", Exponential(1), take="x", enabled=lambda m: calls.append(1) or m.switch)
    san.timed("y", Exponential(1), take="y")
    assert build_chain(san).states == 41 * 41
    assert len(calls) <= 2


def test_what_no_chain_holds_is_sent_to_the_simulator():
    with pytest.raises(ModelError, match=r"'culprit' has a Uniform delay.*simulate"):
        build_chain(broken(delay=Uniform(1, 2)))
    with pytest.raises(ModelError, match="must be an instantaneous activity"):
        build_chain(broken(delay=Erlang(0, 2)))


@pytest.mark.parametrize(
    ("initial", "generator", "message"),
    [
        ([0.5, 0.4], [[-1, 0], [0, -1]], "sum to one"),
        ([1, 0], [[-1, 2], [0, -1]], "row sum above zero"),
        ([1, 0], [[-1, 1], [1, -1]], "never finishes"),
        ([1], [[-1, 1]], "n × n"),
    ],
)
def test_a_wrong_phase_type_is_refused(initial, generator, message):
    with pytest.raises(ModelError, match=message):
        PhaseType(initial, generator)
