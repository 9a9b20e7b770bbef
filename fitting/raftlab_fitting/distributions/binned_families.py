"""Maximum likelihood with interval censoring, one estimator for each family."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

from raftlab_fitting.distributions import families
from raftlab_fitting.distributions.bins import BinnedSample
from raftlab_fitting.distributions.families import Bounds, Builder, Described, Estimate, Shape
from raftlab_fitting.distributions.laws import Gamma, Uniform, log_likelihood
from raftlab_model.san.arrays import Floats

_EDGE = 1e-3  # a shift this near to zero, as a share of its range, is no shift


def _exponential(data: BinnedSample) -> Estimate:
    def build(at: Floats) -> Described:
        rate = data.events / data.exposure() * float(np.exp(at[0]))
        return Gamma(1, rate), {"rate": rate}

    return families.estimate_at(build, _search(build, data, [[0]], [(-30, 30)]), data)


def _unshifted(shape: Shape, data: BinnedSample) -> Estimate:
    build, bounds = families.unshifted_search_space(shape, data)
    return families.estimate_at(build, _search(build, data, [[0, 0], [0, 1.5]], bounds), data)


def _shift(data: BinnedSample, gap: float) -> float:
    """A start of the support, below the end of the first bin. It is zero for a `gap` of zero."""
    return float(-data.high[0] * np.expm1(gap))


def _gaps(data: BinnedSample) -> list[float]:
    """Starting points for `_shift`: within the first bin, and well below it."""
    return [float(np.log1p(-share * data.ended[0] / data.high[0])) for share in (1, 0.4)]


def _shifted_exponential(data: BinnedSample) -> Estimate | None:
    def build(at: Floats) -> Described:
        shift = _shift(data, at[1])
        rate = data.events / data.exposure(float(data.ended[0])) * float(np.exp(at[0]))
        return Gamma(1, rate, shift), {"shift": shift, "rate": rate}

    best = _search(build, data, [[0, _gaps(data)[0]]], [(-30, 30), (-25, 0)])
    return families.estimate_at(build, best, data) if best[1] < -_EDGE else None


def _shifted(shape: Shape, data: BinnedSample) -> Estimate | None:
    def build(at: Floats) -> Described:
        shift = _shift(data, at[2])
        centre, spread = families.log_moments(data, min(shift, 0.5 * float(data.ended[0])))
        law, named = shape(centre + float(at[0]), spread * float(np.exp(at[1])), shift)
        return law, {"shift": shift, **named}

    starts = [[0, 0, gap] for gap in _gaps(data)]
    best = _search(build, data, starts, [(-20, 20), (-8, 8), (-20, 0)])
    # Near the end of the first bin, the shift only piles that bin's values up at its edge.
    inside = _shift(data, best[2]) / data.high[0] > _EDGE
    inside &= data.high[0] - _shift(data, best[2]) > 0.01 * (data.high[0] - data.low[0])
    return families.estimate_at(build, best, data) if inside else None


def _uniform(data: BinnedSample) -> Estimate:
    last = float(data.low[-1])
    beyond = min(float(data.high[-1]) - last, last) / 2

    def build(at: Floats) -> Described:
        low, high = _shift(data, at[0]), last + beyond * float(np.exp(at[1]))
        return Uniform(low, high), {"low": low, "high": high}

    best = _search(build, data, [[_gaps(data)[0], 0]], [(-25, 0), (-25, 25)])
    # The likelihood has a corner at each edge of a bin, so its curvature gives no intervals.
    return Estimate(*build(best), 2, dict)


def _search(
    build: Builder, data: BinnedSample, starts: list[list[float]], bounds: Bounds
) -> Floats:
    """Nelder and Mead's search, which needs no slope where a shift crosses the edge of a bin."""

    def cost(at: Floats) -> float:
        value = -log_likelihood(build(at)[0], data) / data.n
        return value if np.isfinite(value) else 1e100

    def descend(start: Floats) -> Floats:
        simplex = np.vstack([start, start - 0.3 * np.eye(len(start))])
        options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-12, "maxfev": 800}
        found = optimize.minimize(cost, start, method="Nelder-Mead", bounds=bounds, options=options)
        return np.asarray(found.x)

    return descend(min((descend(np.array(start, float)) for start in starts), key=cost))


BINNED_ESTIMATORS: dict[str, tuple[int, Callable[[BinnedSample], Estimate | None]]] = {
    "exponential": (2, _exponential),
    "erlang": (3, lambda data: families.erlang_near(_unshifted(families.gamma_at, data), data)),
    "gamma": (3, partial(_unshifted, families.gamma_at)),
    "weibull": (3, partial(_unshifted, families.weibull_at)),
    "lognormal": (3, partial(_unshifted, families.lognormal_at)),
    "shifted-exponential": (3, _shifted_exponential),
    "shifted-gamma": (5, partial(_shifted, families.gamma_at)),
    "shifted-lognormal": (5, partial(_shifted, families.lognormal_at)),
    "uniform": (3, _uniform),
}
"""For each family, the fewest filled bins that determine it, and its estimator."""
