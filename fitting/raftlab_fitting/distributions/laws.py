"""The distributions that can be fitted.

They use scipy.special directly, because a bootstrap builds thousands of them and the objects of
scipy.stats are slow to build.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from raftlab_fitting.distributions.bins import BinnedSample
from raftlab_fitting.distributions.censored import CensoredSample
from raftlab_model.san.arrays import Floats

_TINY = 1e-300


class Law(Protocol):
    """A probability distribution with its parameters fixed."""

    @property
    def mean(self) -> float: ...

    def logpdf(self, x: Floats) -> Floats: ...

    def logsf(self, x: Floats) -> Floats: ...

    def quantile(self, levels: Floats) -> Floats: ...


def log_likelihood(law: Law, data: CensoredSample) -> float:
    if isinstance(data, BinnedSample):
        return float(log_between(law, data.low, data.high) @ data.counts)
    total = law.logpdf(data.ended) @ data.ended_counts
    if len(data.censored):
        total += law.logsf(data.censored) @ data.censored_counts
    return float(total)


def log_between(law: Law, low: Floats, high: Floats) -> Floats:
    """The logarithm of the probability of each bin. `high` may be infinite."""
    if isinstance(law, Gamma):
        ends = np.maximum(low - law.shift, 0), np.maximum(high - law.shift, 0)
        return gamma_log_between(law.shape, law.rate, *ends)
    if isinstance(law, HyperErlang):
        return law.mix(gamma_log_between(law.stages[:, None], law.rates[:, None], low, high))
    return _log_difference(law.logsf(low), np.where(np.isfinite(high), law.logsf(high), -np.inf))


def gamma_log_between(
    shape: Floats | float, rate: Floats | float, low: Floats, high: Floats
) -> Floats:
    # Each tail is taken from its own end, where the difference loses no digits.
    below = special.gammainc(shape, rate * high)
    left = np.log(np.maximum(below - special.gammainc(shape, rate * low), _TINY))
    beyond = np.where(np.isfinite(high), gamma_logsf(shape, rate, high), -np.inf)
    return np.where(below < 0.5, left, _log_difference(gamma_logsf(shape, rate, low), beyond))


def _log_difference(larger: Floats, smaller: Floats) -> Floats:
    return np.asarray(larger + np.log(np.maximum(-np.expm1(smaller - larger), _TINY)))


def gamma_logpdf(shape: Floats | float, rate: Floats | float, x: Floats) -> Floats:
    scaled = rate * x
    return np.asarray(
        special.xlogy(shape - 1, scaled) - scaled - special.gammaln(shape) + np.log(rate)
    )


def gamma_logsf(shape: Floats | float, rate: Floats | float, x: Floats) -> Floats:
    tail = special.gammaincc(shape, rate * x)
    far = gamma_logpdf(shape, rate, np.maximum(x, _TINY)) - np.log(rate)  # where `tail` underflows
    return np.where(tail > _TINY, np.log(np.maximum(tail, _TINY)), far)


@dataclass(frozen=True)
class Gamma:
    shape: float
    rate: float
    shift: float = 0.0

    @property
    def mean(self) -> float:
        return self.shift + self.shape / self.rate

    def logpdf(self, x: Floats) -> Floats:
        return gamma_logpdf(self.shape, self.rate, x - self.shift)

    def logsf(self, x: Floats) -> Floats:
        return gamma_logsf(self.shape, self.rate, np.maximum(x - self.shift, 0))

    def quantile(self, levels: Floats) -> Floats:
        return np.asarray(self.shift + special.gammaincinv(self.shape, levels) / self.rate)


@dataclass(frozen=True)
class Weibull:
    shape: float
    scale: float

    @property
    def mean(self) -> float:
        return float(self.scale * special.gamma(1 + 1 / self.shape))

    def logpdf(self, x: Floats) -> Floats:
        power = self.shape * np.log(x / self.scale)
        return np.asarray(np.log(self.shape / x) + power - np.exp(np.minimum(power, 300)))

    def logsf(self, x: Floats) -> Floats:
        power = self.shape * np.log(np.maximum(x / self.scale, _TINY))
        return np.asarray(-np.exp(np.minimum(power, 300)))

    def quantile(self, levels: Floats) -> Floats:
        return np.asarray(self.scale * (-np.log1p(-levels)) ** (1 / self.shape))


@dataclass(frozen=True)
class Lognormal:
    mu: float
    sigma: float
    shift: float = 0.0

    @property
    def mean(self) -> float:
        return float(self.shift + np.exp(self.mu + self.sigma**2 / 2))

    def logpdf(self, x: Floats) -> Floats:
        logs = np.log(x - self.shift)
        z = (logs - self.mu) / self.sigma
        return np.asarray(-z * z / 2 - logs - np.log(self.sigma * np.sqrt(2 * np.pi)))

    def logsf(self, x: Floats) -> Floats:
        logs = np.log(np.maximum(x - self.shift, _TINY))
        return np.asarray(special.log_ndtr((self.mu - logs) / self.sigma))

    def quantile(self, levels: Floats) -> Floats:
        return np.asarray(self.shift + np.exp(self.mu + self.sigma * special.ndtri(levels)))


@dataclass(frozen=True)
class Uniform:
    low: float
    high: float

    @property
    def mean(self) -> float:
        return (self.low + self.high) / 2

    def logpdf(self, x: Floats) -> Floats:
        return np.full(len(x), -np.log(self.high - self.low))

    def logsf(self, x: Floats) -> Floats:
        return np.asarray(np.log(np.clip((self.high - x) / (self.high - self.low), _TINY, 1)))

    def quantile(self, levels: Floats) -> Floats:
        return self.low + levels * (self.high - self.low)


@dataclass(frozen=True)
class HyperErlang:
    """A mixture of Erlang distributions: branch i has weights[i], stages[i] and rates[i]."""

    weights: Floats
    stages: Floats
    rates: Floats

    @property
    def mean(self) -> float:
        return float(self.weights @ (self.stages / self.rates))

    def logpdf(self, x: Floats) -> Floats:
        return self.mix(gamma_logpdf(self.stages[:, None], self.rates[:, None], x))

    def logsf(self, x: Floats) -> Floats:
        return self.mix(gamma_logsf(self.stages[:, None], self.rates[:, None], np.maximum(x, 0)))

    def quantile(self, levels: Floats) -> Floats:
        branches = special.gammaincinv(self.stages[:, None], levels) / self.rates[:, None]
        low, high = branches.min(axis=0), branches.max(axis=0)
        for _ in range(30):
            middle = np.sqrt(low * high)
            below = self.weights @ special.gammainc(
                self.stages[:, None], self.rates[:, None] * middle
            )
            low, high = np.where(below < levels, (middle, high), (low, middle))
        return np.asarray(high)

    def mix(self, logs: Floats) -> Floats:
        return np.asarray(np.logaddexp.reduce(logs + np.log(self.weights)[:, None], axis=0))
