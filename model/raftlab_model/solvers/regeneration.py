"""The stationary distribution of a large chain that often returns to one state.

Elimination fills in the matrix of a large chain, and ordinary iteration gives no bound on the
relative error of a small probability. This method keeps the matrix sparse, and gives that bound.

The distribution is proportional to the expected time in each state between two visits to a *home*
state, for which we take the likeliest. Gauss-Seidel passes add that time up as a series with no
negative term. Once every entry of a term is at most r < 1 times its entry in the term before, the
same holds for all later terms (the Collatz-Wielandt bound). A geometric series then bounds the
remainder for each state separately.

Sources: Norris, "Markov Chains" (1997), for the time between visits; Stewart, "Introduction to the
Numerical Solution of Markov Chains" (1994), for Gauss-Seidel.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, tril, triu
from scipy.sparse.linalg import splu

from raftlab_model.san.arrays import Floats
from raftlab_records.progress import Progress

PROGRESS_STEP = "Solving for the steady state"

_RELATIVE_ERROR = 1e-13
_PASSES_PER_TERM = 20
_MAX_TERMS = 400
_TRIAL_TERMS = 5
_UNDERFLOW = 1e-280


def stationary_by_series(rates: csr_array, progress: Progress) -> Floats | None:
    """Return each state's probability, or None if the series converges too slowly.

    `rates` is the generator of an irreducible chain, without its diagonal.
    """
    exit_rate, guess = rates.sum(axis=1), np.ones(rates.shape[0])
    solve, backward = _splitting(exit_rate, rates)
    for _ in range(2 * _PASSES_PER_TERM):
        guess = solve(backward @ guess)
        guess /= guess.sum()
    home = int(np.argmax(guess))
    without_returns = rates @ diags_array((np.arange(len(guess)) != home).astype(float))
    solve, backward = _splitting(exit_rate, without_returns)
    arrivals = rates[[home]].toarray()[0]
    total, previous = np.zeros(len(guess)), np.zeros(len(guess))
    total[home] = 1
    for count in range(_MAX_TERMS):
        term = np.zeros(len(total))
        for _ in range(_PASSES_PER_TERM):
            time = solve(arrivals)
            term, arrivals = term + time, backward @ time
        total += term
        significant = term > _UNDERFLOW
        if (term[significant] < previous[significant]).all():
            ratio = float((term[significant] / previous[significant]).max(initial=0))
            rest = (
                float((term[significant] / total[significant]).max(initial=0)) * ratio / (1 - ratio)
            )
            if rest <= _RELATIVE_ERROR:
                distribution: Floats = total / total.sum()
                return distribution
            progress(PROGRESS_STEP, max(math.log(rest) / math.log(_RELATIVE_ERROR), 0))
        too_slow = _RELATIVE_ERROR ** (1 / _MAX_TERMS) * previous.sum()
        if count >= _TRIAL_TERMS and not term.sum() < too_slow:
            break
        previous = term
    return None


def _splitting(exit_rate: Floats, rates: Any) -> tuple[Callable[[Floats], Floats], Any]:
    """The Gauss-Seidel splitting: a solver for the forward rates, and the matrix of the backward.

    A forward rate leads to a state with a higher number.
    """
    forward = (diags_array(exit_rate) - triu(rates)).T.tocsc()
    factors = splu(forward, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
    return factors.solve, tril(rates).T.tocsr()
