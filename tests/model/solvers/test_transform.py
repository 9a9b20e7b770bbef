"""The transform gives the same curve as stepping through the chain."""

import numpy as np
import pytest
from scipy import stats

from raftlab_model import SAN, Case, Exponential, ModelError, build_chain, first_passage, simulate
from raftlab_model.san.delays import Stages
from raftlab_model.solvers.transform import passage


def is_done(marking):
    return marking.done


def retries(failing=0.3):
    san = SAN("retries", new=1, trying=0, done=0, lost=0)
    san.timed("prepare", Stages(0.05, 40, 3, [0.2, 0.0, 0.8]), take="new", put="trying")
    cases = [Case(failing, put="trying"), Case(0.95 - failing, put="done"), Case(0.05, put="lost")]
    san.timed("try", Stages(0.2, 10, 2, [0.5, 0.5]), take="trying", cases=cases)
    return san


def test_one_row_of_stages_is_an_erlang_law_far_into_its_tail():
    san = SAN("row", waiting=1, done=0)
    san.timed("wait", Stages(0.01, 50_000, 1, [1]), take="waiting", put="done")
    found, levels = passage(san, is_done), [1e-6, 0.5, 1 - 1e-9]
    assert found.quantile(levels) == pytest.approx(stats.gamma(50_000).ppf(levels) / 100, rel=1e-4)
    assert found.states == 50_001


def test_it_agrees_with_uniformization_on_a_loop_that_may_never_arrive():
    times = np.linspace(0, 30, 61)
    found, stepped = passage(retries(), is_done), first_passage(retries(), is_done, times)
    assert np.abs(found.cdf(times) - stepped.values).max() <= found.error_bound < 1e-6
    assert found.values[-1] == pytest.approx(0.65 / 0.7)
    assert found.quantile(0.95) == np.inf
    assert found.states == stepped.states == build_chain(retries(), until=is_done).states


def test_stages_are_simulated_by_the_same_law():
    simulated = simulate(retries(), until=is_done, replications=20_000, horizon=100, seed=1)
    times = np.array([4.0, 5.0, 8.0])
    share = (simulated.passage_times[:, None] <= times).mean(axis=0)
    assert share == pytest.approx(passage(retries(), is_done).cdf(times), abs=0.012)


def test_it_refuses_what_has_no_such_transform():
    racing = retries()
    racing.timed("give up", Stages(1, 5, 1, [1]), take="trying", put="lost")
    with pytest.raises(ModelError, match="run alone"):
        passage(racing, is_done)
    other = SAN("other", new=1, done=0)
    other.timed("end", Exponential(1), take="new", put="done")
    with pytest.raises(ModelError, match="must be Stages"):
        passage(other, is_done)
    circling = retries()
    circling.timed("recover", Stages(1, 5, 1, [1]), take="lost", put="new")
    with pytest.raises(ModelError, match="loop of several"):
        passage(circling, is_done)
    with pytest.raises(ModelError, match="at time zero"):
        passage(retries(), lambda marking: marking.new)


@pytest.mark.parametrize(
    "row", [(0, 1, 1, [1]), (1, 0, 1, [1]), (1, 1, 1, [0.5]), (1, 1, 1, [2, -1])]
)
def test_impossible_stages_are_refused(row):
    with pytest.raises(ModelError, match=r"[Ss]tages"):
        Stages(*row)
