"""Fits a mixture of Erlangs with a limited number of states, by expectation-maximisation (EM)."""

from itertools import product

import numpy as np

from raftlab_fitting.distributions.bins import BinnedSample
from raftlab_fitting.distributions.censored import CensoredSample
from raftlab_fitting.distributions.families import Described, Estimate, Intervals, wald_intervals
from raftlab_fitting.distributions.laws import (
    HyperErlang,
    gamma_log_between,
    gamma_logpdf,
    gamma_logsf,
    log_likelihood,
)
from raftlab_model.san.arrays import Floats

MAX_STATES = 1000
_MAX_BRANCHES = 3
_EVENTS_FOR_A_BRANCH = 15


def phase_type(data: CensoredSample, states: int) -> Estimate:
    """The best mixture of one to three branches by BIC, which penalises branches more than AIC."""
    most = max(1, min(_MAX_BRANCHES, states, data.events // _EVENTS_FOR_A_BRANCH))
    rounds = 60
    if isinstance(data, BinnedSample):
        # A branch takes three filled bins to determine, and EM is slower on bins.
        most, rounds = max(1, min(most, len(data.counts) // 3)), 400
    coarse = data.grouped(96)
    laws = [_search(coarse, states, branches) for branches in range(1, most + 1)]
    refined = [_improve(data, law.weights, law.stages[None], law.rates, rounds) for law in laws]
    law = min(
        refined, key=lambda law: _free(law) * np.log(data.events) - 2 * log_likelihood(law, data)
    )
    return _estimate(law, data)


def refit_phase_type(law: HyperErlang, data: CensoredSample) -> Estimate:
    """New weights and rates for the same stages."""
    return _estimate(_improve(data, law.weights, law.stages[None], law.rates, 20), data)


def _search(data: CensoredSample, states: int, branches: int) -> HyperErlang:
    ladder = np.unique(np.geomspace(1, states, 6 if branches > 2 else 9).astype(int))
    shapes = np.array([s for s in product(ladder, repeat=branches) if sum(s) <= states], float)
    means = data.ended[np.linspace(0, len(data.ended) - 1, 2 * branches + 1).astype(int)[1::2]]
    law = _improve(data, np.full(branches, 1 / branches), shapes, shapes / means, 25)
    unit = np.vstack([np.eye(branches), np.zeros(branches)])
    moves = np.unique([up - down for up in unit for down in unit], axis=0)
    for _ in range(30):
        near = law.stages + np.vstack([moves, moves * np.ceil(law.stages.max() / 8)])
        near = near[(near.min(axis=1) >= 1) & (near.sum(axis=1) <= states)]
        before, law = law, _improve(data, law.weights, near, near * law.rates / law.stages, 10)
        if (before.stages == law.stages).all():
            break
    return law


def _improve(
    data: CensoredSample, weights: Floats, stages: Floats, rates: Floats, rounds: int
) -> HyperErlang:
    """Run EM for every row of `stages` at once, and return the fit with the highest likelihood."""
    shape = stages[..., None]
    weight, rate = (np.broadcast_to(start, stages.shape)[..., None] for start in (weights, rates))
    counts = np.concatenate([data.ended_counts, data.censored_counts])
    for _ in range(rounds):
        logs, lengths = _expectation(data, shape, rate)
        joint = np.log(weight) + logs
        top = joint.max(axis=1, keepdims=True)
        share = np.exp(joint - top) + 1e-200
        total = share.sum(axis=1, keepdims=True)
        share *= counts / total
        mass = share.sum(axis=2, keepdims=True)
        weight, rate = mass / data.n, shape * mass / (share * lengths).sum(axis=2, keepdims=True)
    best = np.argmax((top + np.log(total))[:, 0] @ counts)
    order = np.argsort(stages[best] / rate[best, :, 0])
    return HyperErlang(weight[best, order, 0], stages[best, order], rate[best, order, 0])


def _expectation(data: CensoredSample, shape: Floats, rate: Floats) -> tuple[Floats, Floats]:
    """For each branch and observation: its log-likelihood, and the duration to expect."""
    if isinstance(data, BinnedSample):
        logs = gamma_log_between(shape, rate, data.low, data.high)
        longer = gamma_log_between(shape + 1, rate, data.low, data.high)
        return logs, np.clip(shape / rate * np.exp(longer - logs), data.low, data.high)
    density, tail = gamma_logpdf(shape, rate, data.ended), gamma_logsf(shape, rate, data.censored)
    expected = shape / rate * np.exp(gamma_logsf(shape + 1, rate, data.censored) - tail)
    lengths = np.concatenate([np.broadcast_to(data.ended, density.shape), expected], axis=2)
    return np.concatenate([density, tail], axis=2), lengths


def _free(law: HyperErlang) -> int:
    return 3 * len(law.stages) - 1


def _estimate(law: HyperErlang, data: CensoredSample) -> Estimate:
    branches = len(law.stages)

    def build(at: Floats) -> Described:
        weights = law.weights * np.exp(np.append(0, at[branches:]))
        moved = HyperErlang(weights / weights.sum(), law.stages, law.rates * np.exp(at[:branches]))
        columns = {"weight": moved.weights, "stages": moved.stages, "rate": moved.rates}
        return moved, {
            f"{name}_{branch + 1}": float(column[branch])
            for branch in range(branches)
            for name, column in columns.items()
        }

    here = np.zeros(2 * branches - 1)

    def intervals() -> Intervals:
        return {
            name: (low, min(high, 1.0) if name.startswith("weight") else high)
            for name, (low, high) in wald_intervals(build, here, data).items()
            if not name.startswith("stages")
        }

    return Estimate(*build(here), _free(law), intervals)
