import numpy as np
import pytest
from scipy import stats

from raftlab_fitting.distributions.histogram import fit_bins
from raftlab_records import InputError

DOUBLING = np.r_[0, 2.0 ** np.arange(8), np.inf]
EVEN = np.r_[np.arange(0, 61, 3.0), np.inf]
LAWS = {
    "exponential": (stats.expon(scale=8), {"rate": 1 / 8}),
    "erlang": (stats.gamma(3, scale=4), {"shape": 3, "rate": 1 / 4}),
    "gamma": (stats.gamma(0.6, scale=15), {"shape": 0.6, "rate": 1 / 15}),
    "weibull": (stats.weibull_min(1.7, scale=12), {"shape": 1.7, "scale": 12}),
    "lognormal": (stats.lognorm(0.9, scale=np.e**2), {"mu": 2, "sigma": 0.9}),
    "shifted-exponential": (stats.expon(7, 6), {"shift": 7, "rate": 1 / 6}),
    "shifted-gamma": (stats.gamma(2, 10, 5), {"shift": 10, "shape": 2, "rate": 1 / 5}),
    "shifted-lognormal": (stats.lognorm(0.7, 10, np.e**2), {"shift": 10, "mu": 2, "sigma": 0.7}),
    "uniform": (stats.uniform(7, 25), {"low": 7, "high": 32}),
}


def binned(values, edges):
    return list(zip(edges, edges[1:], np.histogram(values, edges)[0], strict=False))


@pytest.mark.parametrize("family", LAWS)
def test_each_family_recovers_its_parameters_from_bins(family):
    law, parameters = LAWS[family]
    values = law.rvs(100_000, random_state=1)
    fit = fit_bins(binned(values, EVEN), families=[family]).best
    assert fit.parameters == pytest.approx(parameters, rel=0.03)
    assert fit.mean == pytest.approx(values.mean(), rel=0.005)
    assert fit.p_value > 0.01 and fit.ks < 0.005


def test_the_fit_is_scipys():
    bins = binned(LAWS["weibull"][0].rvs(300, random_state=2), np.r_[DOUBLING[:6], np.inf])
    data = stats.CensoredData(interval=[(low, high) for low, high, n in bins for _ in range(n)])
    shape, _, scale = stats.weibull_min.fit(data, 1, floc=0, scale=10)
    fit = fit_bins(bins, families=["weibull"]).best
    assert fit.parameters == pytest.approx({"shape": shape, "scale": scale}, rel=1e-3)


def test_doubling_bins_give_the_family_and_the_mean_that_midpoints_miss():
    values = stats.lognorm(0.8, scale=4).rvs(50_000, random_state=3)
    result = fit_bins(binned(values, np.r_[0, 2.0 ** np.arange(10)]))
    assert result.best.family == "lognormal"
    assert result.best.mean == pytest.approx(values.mean(), rel=0.01)
    assert result.best.quantile([0.5, 0.99]) == pytest.approx(
        np.quantile(values, [0.5, 0.99]), rel=0.02
    )
    assert result.summary["mean"] > 1.03 * values.mean()
    assert next(fit for fit in result.fits if fit.family == "gamma").p_value < 1e-6


def test_two_humps_take_the_phase_type():
    rng = np.random.default_rng(4)
    values = np.r_[rng.gamma(4, 1, 40_000), rng.gamma(10, 4, 10_000)]
    best = fit_bins(binned(values, np.r_[0, np.geomspace(1, 100, 20), np.inf])).best
    assert best.family == "phase-type"
    assert best.mean == pytest.approx(values.mean(), rel=0.01)
    assert best.parameters["weight_1"] == pytest.approx(0.8, abs=0.01)


@pytest.mark.slow
def test_the_right_family_is_seldom_rejected_and_its_interval_covers():
    law = LAWS["lognormal"][0]
    samples = law.rvs((200, 500), random_state=5)
    fits = [fit_bins(binned(values, DOUBLING), families=["lognormal"]).best for values in samples]
    assert 0.01 <= np.mean([fit.p_value < 0.05 for fit in fits]) <= 0.1
    covered = [fit.mean_interval[0] <= law.mean() <= fit.mean_interval[1] for fit in fits]
    assert 0.9 <= np.mean(covered) <= 0.99


def test_what_the_bins_hide_is_said():
    bins = [(0, 1, 900), (1, 2, 60), (2, 4, 20), (4, np.inf, 20)]
    result = fit_bins(bins, mean=50)
    said = " ".join(result.warnings)
    assert "90% of the values lie in one bin" in said
    assert "20 of the values are known only to exceed 4 ms" in said
    assert "own mean is 50 ms" in said
    assert (result.censored, result.best.mean_interval, result.summary["p99"]) == (20, None, None)


@pytest.mark.parametrize(
    ("bins", "message"),
    [
        ([(0, 1, 10), (1, 2, 0)], "All 10 durations lie between 0 and 1 ms"),
        ([(0, 1, 0)], "empty"),
        ([(0, 2, 1), (1, 3, 1)], "overlap"),
    ],
)
def test_refusals(bins, message):
    with pytest.raises(InputError, match=message):
        fit_bins(bins)
