"""Maximum likelihood with right-censoring, one estimator for each family."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize, special

from raftlab_fitting.distributions.censored import CensoredSample
from raftlab_fitting.distributions.laws import (
    Gamma,
    Law,
    Lognormal,
    Uniform,
    Weibull,
    log_likelihood,
)
from raftlab_model.san.arrays import Floats

Intervals = dict[str, tuple[float, float]]
Bounds = list[tuple[float, float]]
Described = tuple[Law, dict[str, float]]
Builder = Callable[[Floats], Described]
"""Maps the optimiser's well-scaled coordinates to a distribution and its named parameters."""

_TAILS = np.array([0.025, 0.975])
_Z = float(special.ndtri(0.975))
_PIVOT_LEVELS = (np.arange(200) + 0.5) / 200
_STEP = 1e-3
_SIGNED = ("mu", "shift")
# The AIC counts an endpoint of the support as two parameters: estimating it raises the
# log-likelihood by 1 on average, where a regular parameter raises it by 1/2.
_ENDPOINT_PENALTY = 2


@dataclass(frozen=True)
class Estimate:
    law: Law
    parameters: dict[str, float]
    free: int  # parameters that were estimated, as the AIC counts them
    intervals: Callable[[], Intervals]  # 95%, of the parameters and of "mean"


Estimator = Callable[[CensoredSample], Estimate | None]
"""Returns None if the likelihood has no maximum inside the family's parameter range."""


def exponential(data: CensoredSample) -> Estimate:
    rate = data.events / data.exposure()
    low, high = special.gammaincinv(data.events, _TAILS) / data.exposure()
    intervals = {"rate": (low, high), "mean": (1 / high, 1 / low)}
    return Estimate(Gamma(1, rate), {"rate": rate}, 1, lambda: intervals)


def shifted_exponential(data: CensoredSample) -> Estimate:
    shift = float(data.ended[0])
    exposure = data.exposure(shift)
    rate = data.events / exposure

    def intervals() -> Intervals:
        low, high = special.gammaincinv(data.events - 1, _TAILS) / exposure
        # The minimum of n values exceeds the shift by an exponential time with n times the rate.
        early = max(0.0, shift - exposure * (20 ** (1 / (data.events - 1)) - 1) / data.n)
        mean = (early + 1 / high, shift + 1 / low)
        return {"shift": (early, shift), "rate": (low, high), "mean": mean}

    return Estimate(
        Gamma(1, rate, shift), {"shift": shift, "rate": rate}, _ENDPOINT_PENALTY + 1, intervals
    )


def uniform(data: CensoredSample) -> Estimate:
    low, high = float(data.ended[0]), float(data.ended[-1])
    if len(data.censored) and data.censored[-1] > low:
        least = max(high, float(data.censored[-1])) - low
        best = optimize.minimize_scalar(
            lambda more: -log_likelihood(Uniform(low, low + least * np.exp(more)), data),
            bounds=(0, np.log(data.n) + 1),
            options={"xatol": 1e-9},
        )
        high = low + least * float(np.exp(best.x))

    def intervals() -> Intervals:
        beyond = (high - low) * (20 ** (1 / (data.events - 1)) - 1)
        lows, highs = (max(0.0, low - beyond), low), (high, high + beyond)
        if high > data.ended[-1] * (1 + 1e-6):  # censoring hid the upper end, so it is extrapolated
            factor = np.exp(_Z / np.sqrt(data.events))
            highs = (max(low + least, low + (high - low) / factor), low + (high - low) * factor)
        mean = ((lows[0] + highs[0]) / 2, (lows[1] + highs[1]) / 2)
        return {"low": lows, "high": highs, "mean": mean}

    return Estimate(
        Uniform(low, high), {"low": low, "high": high}, 2 * _ENDPOINT_PENALTY, intervals
    )


def erlang(data: CensoredSample) -> Estimate:
    return erlang_near(_unshifted(gamma_at, data), data)


def erlang_near(free: Estimate, data: CensoredSample) -> Estimate:
    """The better of the two whole shapes around that of the gamma fit `free`."""
    shape = free.parameters["shape"]

    def with_stages(stages: int) -> Estimate:
        def build(at: Floats) -> Described:
            rate = stages / free.law.mean * float(np.exp(at[0] / np.sqrt(stages)))
            return Gamma(stages, rate), {"shape": stages, "rate": rate}

        return estimate_at(build, _maximise(build, data, [(-30, 30)]), data)

    nearest = {max(1, int(shape)), int(shape) + 1}
    best = max(map(with_stages, sorted(nearest)), key=lambda e: log_likelihood(e.law, data))

    def intervals() -> Intervals:
        found = best.intervals()
        if "shape" in (gamma_intervals := free.intervals()):
            low, high = gamma_intervals["shape"]
            found["shape"] = (max(1.0, np.floor(low)), np.ceil(high))
        return found

    return Estimate(best.law, best.parameters, 2, intervals)


def lognormal(data: CensoredSample) -> Estimate:
    found = _unshifted(lognormal_at, data)

    def intervals() -> Intervals:
        if data.events < data.n:
            return found.intervals()
        mu, sigma = found.parameters["mu"], found.parameters["sigma"]
        return found.intervals() | {"mean": lognormal_mean_interval(mu, sigma, data.n)}

    return Estimate(found.law, found.parameters, found.free, intervals)


def lognormal_mean_interval(mu: float, sigma: float, count: int) -> tuple[float, float]:
    """The 95% interval of a lognormal's mean, from the estimates on `count` uncensored values.

    It is Krishnamoorthy and Mathew's generalised interval (J. Stat. Plan. Inference 115, 2003),
    taken over a grid of the two pivots so that it needs no random numbers.
    """
    variances = count * sigma**2 / (2 * special.gammaincinv((count - 1) / 2, _PIVOT_LEVELS))
    errors = np.outer(special.ndtri(_PIVOT_LEVELS), np.sqrt(variances / count))
    with np.errstate(over="ignore"):
        low, high = np.exp(np.quantile(mu + errors + variances / 2, _TAILS))
    return float(low), float(high)


def gamma_at(centre: float, spread: float, shift: float) -> Described:
    shape = spread**-2
    rate = shape / float(np.exp(centre))
    return Gamma(shape, rate, shift), {"shape": shape, "rate": rate}


def weibull_at(centre: float, spread: float, shift: float) -> Described:
    shape, scale = 1 / spread, float(np.exp(centre))
    return Weibull(shape, scale), {"shape": shape, "scale": scale}


def lognormal_at(centre: float, spread: float, shift: float) -> Described:
    return Lognormal(centre, spread, shift), {"mu": centre, "sigma": spread}


Shape = Callable[[float, float, float], Described]
"""Makes a distribution from the rough centre and spread of its logarithms, and a shift."""


def log_moments(data: CensoredSample, shift: float) -> tuple[float, float]:
    beyond = data.censored > data.ended[0]
    logs = np.log(np.concatenate([data.ended, data.censored[beyond]]) - shift)
    counts = np.concatenate([data.ended_counts, data.censored_counts[beyond]])
    centre = logs @ counts / counts.sum()
    return float(centre), float(np.sqrt((logs - centre) ** 2 @ counts / counts.sum()))


def unshifted_search_space(shape: Shape, data: CensoredSample) -> tuple[Builder, Bounds]:
    centre, spread = log_moments(data, 0.0)

    def build(at: Floats) -> Described:
        return shape(centre + spread * float(at[0]), spread * float(np.exp(at[1])), 0.0)

    reach = min(1e4, 100 / spread)
    return build, [(-reach, reach), (-8, 8)]


def _unshifted(shape: Shape, data: CensoredSample) -> Estimate:
    build, bounds = unshifted_search_space(shape, data)
    return estimate_at(build, _maximise(build, data, bounds), data)


def _shifted(shape: Shape, data: CensoredSample) -> Estimate | None:
    """Find a local maximum: the likelihood can be unbounded as the shift nears the minimum."""
    least = float(data.ended[0])
    gap = min(least / 2, float(data.ended[len(data.ended) // 2] - least) / 4)

    def build(at: Floats) -> Described:
        shift = least - gap * float(np.exp(at[2]))
        centre, spread = log_moments(data, shift)
        law, named = shape(centre + spread * float(at[0]), spread * float(np.exp(at[1])), shift)
        return law, {"shift": shift, **named}

    gaps = (-9.0, float(np.log(least / gap)))
    best = _maximise(build, data, [(-10, 10), (-3, 3), gaps])
    return estimate_at(build, best, data) if gaps[0] + 1e-3 < best[2] < gaps[1] - 1e-3 else None


def _maximise(build: Builder, data: CensoredSample, bounds: Bounds) -> Floats:
    def cost(at: Floats) -> float:
        return -log_likelihood(build(at)[0], data) / data.events

    def cost_and_slope(at: Floats) -> tuple[float, Floats]:
        steps = 1e-5 * np.eye(len(at))
        return cost(at), np.array([cost(at + step) - cost(at - step) for step in steps]) / 2e-5

    found = optimize.minimize(
        cost_and_slope,
        np.zeros(len(bounds)),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"ftol": 1e-14, "gtol": 1e-7, "maxfun": 200},
    )
    return np.asarray(found.x)


def estimate_at(build: Builder, at: Floats, data: CensoredSample) -> Estimate:
    return Estimate(*build(at), len(at), partial(wald_intervals, build, at, data))


def wald_intervals(build: Builder, at: Floats, data: CensoredSample) -> Intervals:
    """95% Wald intervals from the observed information, on a log scale for positive quantities.

    The result is empty if the information matrix is not positive definite.
    """
    steps = _STEP * np.eye(len(at))

    def curvature(one: Floats, other: Floats) -> float:
        corners = [at + one + other, at + one - other, at - one + other, at - one - other]
        log_liks = [log_likelihood(build(corner)[0], data) for corner in corners]
        return (log_liks[1] + log_liks[2] - log_liks[0] - log_liks[3]) / (4 * _STEP**2)

    def quantities(point: Floats) -> dict[str, float]:
        law, named = build(point)
        named = {**named, "mean": law.mean}
        return {name: x if name in _SIGNED else float(np.log(x)) for name, x in named.items()}

    information = np.array([[curvature(one, other) for one in steps] for other in steps])
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] <= 0:
        return {}
    covariance = np.linalg.inv(information)
    sides = [(quantities(at + step), quantities(at - step)) for step in steps]
    intervals = {}
    for name, value in quantities(at).items():
        slope = np.array([up[name] - down[name] for up, down in sides]) / (2 * _STEP)
        ends = value + np.array([-_Z, _Z]) * np.sqrt(slope @ covariance @ slope)
        if name == "shift":
            ends = ends.clip(0, data.ended[0])
        low, high = ends if name in _SIGNED else np.exp(ends)
        intervals[name] = (float(low), float(high))
    return intervals


ESTIMATORS: dict[str, Estimator] = {
    "exponential": exponential,
    "erlang": erlang,
    "gamma": partial(_unshifted, gamma_at),
    "weibull": partial(_unshifted, weibull_at),
    "lognormal": lognormal,
    "shifted-exponential": shifted_exponential,
    "shifted-gamma": partial(_shifted, gamma_at),
    "shifted-lognormal": partial(_shifted, lognormal_at),
    "uniform": uniform,
}
