import numpy as np
import pytest
from scipy import stats

from raftlab_fitting import fit_sample
from raftlab_fitting.distributions.families import lognormal_mean_interval
from raftlab_fitting.distributions.means import mean_interval, repair_interval

LAWS = {
    "lognormal 1": stats.lognorm(1),
    "lognormal 1.5": stats.lognorm(1.5),
    "lognormal 2": stats.lognorm(2),
    "shifted lognormal": stats.lognorm(1.5, 10),
    "exponential": stats.expon(),
    "weibull 0.5": stats.weibull_min(0.5),
    "gamma 0.3": stats.gamma(0.3),
    "pareto 2.5": stats.pareto(2.5),
    "log-logistic 2": stats.fisk(2),
    "uniform": stats.uniform(1, 1),
}


def coverage(intervals, law):
    return np.mean([low <= law.mean() <= high for low, high in intervals])


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_the_interval_covers_the_mean_of_thirty(law):
    samples, none = law.rvs((500, 30), random_state=1), np.zeros(30, bool)
    assert coverage((mean_interval(each, none) for each in samples), law) >= 0.95


@pytest.mark.slow
def test_it_still_does_when_the_longest_tenth_is_censored():
    law = LAWS["lognormal 1.5"]
    samples, limit = law.rvs((100, 30), random_state=1), law.ppf(0.9)
    found = (repair_interval(np.minimum(each, limit), each > limit) for each in samples)
    assert coverage(found, law) >= 0.95


@pytest.mark.parametrize("name", ["lognormal 1", "exponential", "uniform"])
def test_it_closes_in_on_the_mean_of_a_large_sample(name):
    times = LAWS[name].rvs(20_000, random_state=1)
    ends = mean_interval(times, np.zeros(len(times), bool))
    assert ends == pytest.approx((LAWS[name].mean(),) * 2, rel=0.05)


def test_the_best_of_the_wrong_families_still_covers_the_mean():
    law, families = LAWS["lognormal 2"], ["exponential", "uniform"]
    samples = law.rvs((20, 4), random_state=1)  # too few for the costly test of the fit
    found = (fit_sample(each, families=families).best.mean_interval for each in samples)
    assert coverage((ends or (0, np.inf) for ends in found), law) >= 0.95


def test_a_lognormals_own_interval_is_neither_too_narrow_nor_too_wide():
    law = LAWS["lognormal 2"]
    logs = np.log(law.rvs((200, 30), random_state=2))
    found = (lognormal_mean_interval(each.mean(), each.std(), 30) for each in logs)
    assert 0.92 <= coverage(found, law) <= 0.98
