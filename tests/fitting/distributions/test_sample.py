import json

import numpy as np
import pytest
from scipy import stats

from raftlab_fitting import fit_sample
from raftlab_fitting.distributions.sample import fit_durations
from raftlab_records import InputError
from tests.support import reference_data


def published(name):
    return np.loadtxt(reference_data(name), delimiter=",", skiprows=1).T


def one(family, *sample, **options):
    return fit_durations(*sample, families=[family], tested=0, **options).best


def test_nelsons_fans_match_sas():
    # SAS, as quoted in SciPy's test_continuous_fit_censored.py: shape 1.0584, scale 26296.8 h
    result = fit_sample(*published("fan-lifetimes/nelson_fans.csv"), families=["weibull"])
    assert (result.n, result.censored) == (70, 58)
    assert result.best.parameters == pytest.approx({"shape": 1.0584, "scale": 26296.8}, rel=5e-5)
    assert any("Censoring hides" in warning for warning in result.warnings)


def test_transceiver_repairs_match_the_lognormal_estimate():
    fit = one("lognormal", published("transceiver-repair/repair_hours.csv"))
    assert fit.parameters == pytest.approx({"mu": 0.658392, "sigma": 1.101791}, abs=1e-6)


@pytest.mark.parametrize("name", ["aircondit", "aircondit7"])
def test_proschans_air_conditioners_are_exponential(name):
    hours = published(f"aircondit/{name}.csv")
    result = fit_durations(hours, tested=1)
    assert result.best.family == "exponential"
    assert result.best.mean == pytest.approx(hours.mean())
    assert result.best.p_value > 0.05
    assert not any("far from" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("family", "peer", "named"),
    [
        ("gamma", stats.gamma, lambda a, _, scale: {"shape": a, "rate": 1 / scale}),
        ("weibull", stats.weibull_min, lambda c, _, scale: {"shape": c, "scale": scale}),
        ("lognormal", stats.lognorm, lambda s, _, scale: {"mu": np.log(scale), "sigma": s}),
    ],
)
def test_censored_estimates_match_scipy(family, peer, named):
    rng = np.random.default_rng(1)
    values, limits = rng.gamma(3, 4, 300), rng.uniform(5, 40, 300)
    sample = np.minimum(values, limits), values > limits
    expected = named(*peer.fit(stats.CensoredData.right_censored(*sample), floc=0))
    assert one(family, *sample).parameters == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("family", "law", "truth"),
    [
        ("exponential", stats.expon(scale=5), {"rate": 0.2}),
        ("erlang", stats.gamma(4, scale=2), {"shape": 4, "rate": 0.5}),
        ("weibull", stats.weibull_min(0.7, scale=3), {"shape": 0.7, "scale": 3}),
        ("shifted-exponential", stats.expon(100, 5), {"shift": 100, "rate": 0.2}),
        ("shifted-gamma", stats.gamma(3, 50, 2), {"shift": 50, "shape": 3, "rate": 0.5}),
        ("shifted-lognormal", stats.lognorm(0.8, 20, np.e), {"shift": 20, "mu": 1, "sigma": 0.8}),
        ("uniform", stats.uniform(150, 150), {"low": 150, "high": 300}),
    ],
)
def test_a_large_censored_sample_gives_back_its_parameters(family, law, truth):
    values, limit = law.rvs(30_000, random_state=2), law.ppf(0.9)
    result = fit_durations(np.minimum(values, limit), values > limit, tested=0)
    fit = next(fit for fit in result.fits if fit.family == family)
    assert fit.aic < result.best.aic + 4
    assert fit.parameters == pytest.approx(truth, rel=0.05)
    assert fit.quantile(0.5) == pytest.approx(law.median(), rel=0.03)
    assert fit.cdf(fit.quantile([0.1, 0.9])) == pytest.approx([0.1, 0.9])


def test_grouping_a_large_sample_does_not_move_the_estimate():
    values = stats.lognorm(1.5).rvs(200_000, random_state=3)
    exact = {"mu": np.log(values).mean(), "sigma": np.log(values).std()}
    assert one("lognormal", values).parameters == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("factor", [1e-9, 3.6e6])
def test_results_do_not_depend_on_the_unit(factor):
    values = 5 + np.random.default_rng(4).gamma(2, 3, 80)
    plain, scaled = (fit_durations(values * f, tested=1) for f in (1, factor))
    assert [fit.family for fit in plain.fits] == [fit.family for fit in scaled.fits]
    for a, b in zip(plain.fits, scaled.fits, strict=True):
        assert b.mean == pytest.approx(a.mean * factor, rel=1e-5)
        assert (b.ks, b.p_value) == pytest.approx((a.ks, a.p_value), abs=1e-4)


@pytest.mark.parametrize(
    ("family", "law"),
    [
        ("exponential", stats.expon()),
        ("weibull", stats.weibull_min(2)),
        ("shifted-exponential", stats.expon(3)),
        ("uniform", stats.uniform(1, 1)),
    ],
)
def test_intervals_cover_the_true_mean(family, law):
    ends = np.array([one(family, law.rvs(60, random_state=i)).mean_interval for i in range(150)])
    assert 0.9 <= np.mean((ends[:, 0] <= law.mean()) & (law.mean() <= ends[:, 1])) < 1


def test_the_p_value_allows_for_estimated_parameters():
    # The classical test would hardly ever fall below 0.2 here.
    samples = (stats.expon.rvs(size=40, random_state=i) for i in range(150))
    p = [
        fit_sample(s, families=["exponential"], seed=i).best.p_value for i, s in enumerate(samples)
    ]
    assert 0.12 < np.mean(np.array(p) <= 0.2) < 0.3


def test_rounding_alone_does_not_fail_the_test():
    values = np.round(stats.gamma(30).rvs(2000, random_state=5))
    assert fit_sample(values, families=["gamma"]).best.p_value > 0.05


def test_phase_type_finds_two_modes_within_its_budget():
    rng = np.random.default_rng(6)
    values = rng.permutation(np.append(rng.gamma(6, 1, 1400), rng.gamma(10, 10, 600)))
    result = fit_durations(np.minimum(values, 130), values > 130, states=16, tested=1)
    found = result.best.parameters
    assert result.best.family == "phase-type"
    assert found["stages_1"] + found["stages_2"] <= 16
    assert found["weight_1"] == pytest.approx(0.7, abs=0.02)
    assert result.best.mean == pytest.approx(values.mean(), rel=0.03)
    assert result.best.p_value > 0.05


def test_warnings_name_what_is_wrong():
    rng = np.random.default_rng(7)

    def warnings(values):
        return " ".join(fit_sample(values, families=["exponential"]).warnings)

    assert warnings(rng.exponential(1, 500)) == ""
    assert "too small" in warnings(rng.exponential(1, 8))
    assert "drifts" in warnings(rng.exponential(1, 500) * np.linspace(1, 3, 500))
    assert "far from the exponential" in warnings(rng.uniform(150, 300, 100))


@pytest.mark.parametrize(
    "values",
    [[3.0], [2.0] * 40, [1, 2], [1, 1, 1, 2] * 9, [1e-9, 1, 1e9, 5, 7], 1e6 + np.arange(20) / 10],
)
def test_awkward_samples_give_finite_json(values):
    result = fit_durations(values, tested=1)
    assert json.loads(json.dumps(result.to_json(), allow_nan=False))["n"] == len(values)
    assert np.isfinite(result.qq(result.best)).all()


def test_survival_is_kaplan_meier():
    values, censored = [1, 2, 2, 3, 4, 5], [0, 0, 1, 1, 0, 1]
    peer = stats.ecdf(stats.CensoredData.right_censored(values, censored)).sf
    times, survival = fit_sample(values, censored, families=["exponential"]).survival()
    assert survival == pytest.approx(peer.evaluate(times))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": []}, "no durations"),
        ({"values": [1, 0]}, "number 2"),
        ({"values": [1, np.nan]}, "finite"),
        ({"values": [1, 2], "censored": [1, 1]}, "Every duration is censored"),
        ({"values": [1, 2], "censored": [0]}, "each of the 2"),
        ({"values": [1, 2], "families": ["weibul"]}, "Did you mean 'weibull'"),
        ({"values": [1, 1], "families": ["weibull"]}, "no maximum"),
    ],
)
def test_bad_samples_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        fit_sample(**arguments)
