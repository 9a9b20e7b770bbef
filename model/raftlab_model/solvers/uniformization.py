"""Transient solution by uniformization: step by step, or by squaring for a small stiff chain.

Uniformization writes the chain as a discrete-time one whose steps come as a Poisson process, faster
than any state's exit rate. It needs no compiled code, and it never subtracts, so small
probabilities keep their digits. But it takes about rate × horizon steps, too many when a model
mixes milliseconds with months. Squaring the matrix of one short step needs only the logarithm of
that number, at the price of a dense matrix.

Both methods take ascending `times` and a row of `rewards` for each marking. They return a row of
expected rewards for each time, and a bound on the 1-norm of the error in the distribution.

Sources: Stewart, "Introduction to the Numerical Solution of Markov Chains" (1994); Fox and Glynn,
"Computing Poisson Probabilities", Communications of the ACM 31 (1988), for building the weights
outwards from the mode.
"""

import math
from typing import Any

import numpy as np
from scipy.sparse import diags_array

from raftlab_model.chain.ctmc import Chain
from raftlab_model.chain.limits import refuse_over
from raftlab_model.san.arrays import Floats
from raftlab_model.san.marking import ModelError
from raftlab_records.progress import Progress

MAX_STEPS = 20_000_000
_EPSILON = float(np.finfo(float).eps)


def by_steps(
    chain: Chain, times: Floats, rewards: Floats, tolerance: float, progress: Progress
) -> tuple[Floats, float]:
    """Record the rewards after each step, then weight them with each time's Poisson law."""
    step_matrix, rate = _uniformized(chain, float(times[-1]))
    forward, truncation = step_matrix.T.tocsr(), tolerance / 1000
    if rate * times[-1] > MAX_STEPS:
        raise ModelError(
            f"Uniformization would take {rate * times[-1]:.2g} steps. Use the method 'galerkin'."
        )
    steps = _poisson_window(rate * times[-1], truncation)[1]
    by_state = _by_state(chain, rewards)
    vector, after_step = chain.initial(), np.empty((steps + 1, rewards.shape[1]))
    for step in range(steps + 1):
        after_step[step] = vector @ by_state
        vector = forward @ vector
        if step % 256 == 0:
            progress("Solving", step / (steps + 1))
    values = np.empty((len(times), rewards.shape[1]))
    for k, mean in enumerate(rate * times):
        first, last = _poisson_window(mean, truncation)
        values[k] = _poisson(mean, first, last) @ after_step[first : last + 1]
    return values, 2 * truncation + 4 * _EPSILON * (steps + 10)


def by_squaring(
    chain: Chain, times: Floats, rewards: Floats, tolerance: float, progress: Progress
) -> tuple[Floats, float]:
    """Square the transition matrix of one short step repeatedly.

    A time is a whole number of steps plus a remainder. The remainder is uniformized directly, and
    each binary digit of the whole number applies one of the squared matrices.
    """
    count = chain.states
    refuse_over(chain.allowed_bytes, 8 * count * (3 * count + len(times)), count)
    step_matrix, rate = _uniformized(chain, float(times[-1]))
    if not math.isfinite(rate * float(times[-1])):
        raise ModelError("The fastest rate times the last time point is too large a number.")
    whole, remainder = np.divmod(rate * times, 1.0)
    squarings = math.frexp(whole[-1])[1]
    # The short step's truncation error recurs in every step, so more steps need more terms.
    terms, log_steps = 20, math.log1p(whole[-1])
    while math.lgamma(terms + 2) < log_steps - math.log(tolerance * 1e-9):
        terms += 1
    starts = [chain.initial()]
    for _ in range(terms):
        starts.append(starts[-1] @ step_matrix)
    vectors = np.array([_poisson(mean, 0, terms) for mean in remainder]) @ np.array(starts)
    power = np.eye(count)
    for term in range(terms, 0, -1):
        power = np.eye(count) + step_matrix @ power / term
    for squaring in range(squarings):
        # Renormalize the rows, or their rounding error would double with each squaring.
        power /= power.sum(axis=1, keepdims=True)
        power[power < 1e-150] = 0  # denormal products are a hundred times slower
        whole, odd = np.divmod(whole, 2.0)
        vectors[odd == 1] = vectors[odd == 1] @ power
        power = power @ power
        progress("Solving", squaring / squarings)
    rounding = 2 * _EPSILON * (count + terms) * (squarings + 1)
    return vectors @ _by_state(chain, rewards), 4 * tolerance * 1e-9 + rounding


def _uniformized(chain: Chain, horizon: float) -> tuple[Any, float]:
    """Return the discrete-time chain's transition matrix, and the rate of its steps."""
    rates = chain.rates()
    exit_rate = rates.sum(axis=1)
    # The margin keeps the diagonal free of cancellation.
    rate = float(exit_rate.max()) * 1.001 or 1 / max(horizon, 1)
    return (rates / rate + diags_array(1 - exit_rate / rate)).tocsr(), rate


def _by_state(chain: Chain, rewards: Floats) -> Floats:
    return np.repeat(rewards, np.diff(chain.blocks.first_state), axis=0)


def _poisson_window(mean: float, outside: float) -> tuple[int, int]:
    """The counts that hold all but `outside` of a Poisson law, by Bernstein's inequality."""
    log = math.log(2 / outside)
    reach = log / 3 + math.sqrt(log**2 / 9 + 2 * log * mean)
    return max(0, math.floor(mean - reach)), math.ceil(mean + reach)


def _poisson(mean: float, first: int, last: int) -> Floats:
    """Normalised weights, built outwards from the mode so that none overflows."""
    mode = int(mean)
    below = np.cumprod(np.arange(mode, first, -1) / mean)[::-1]
    weights = np.concatenate([below, [1.0], np.cumprod(mean / np.arange(mode + 1, last + 1))])
    normalised: Floats = weights / weights.sum()
    return normalised
