"""The stationary distribution of a large chain that keeps coming back to one state.

The distribution is proportional to the time spent in each state between two visits to a *home*
state. Gauss-Seidel passes add that time up as a series with no negative term. Once every entry
of a term is at most r < 1 times its entry in the term before, the same holds for all later terms
(Collatz and Wielandt), so the rest of the series is bounded for each state by itself.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, tril, triu
from scipy.sparse.linalg import splu

from raftlab_model.san.arrays import Floats
from raftlab_records.progress import Progress

STEP = "Solving for the steady state"

_RELATIVE_ERROR = 1e-13
_PASSES_A_TERM = 20
_MOST_TERMS = 400
_TRIAL_TERMS = 5
_UNDERFLOW = 1e-280


def stationary_by_series(rates: csr_array, progress: Progress) -> Floats | None:
    """None if the series would take too long. `rates` is irreducible and has no diagonal."""
    leave, guess = rates.sum(axis=1), np.ones(rates.shape[0])
    solve, backward = _splitting(leave, rates)
    for _ in range(2 * _PASSES_A_TERM):
        guess = solve(backward @ guess)
        guess /= guess.sum()
    home = int(np.argmax(guess))
    away = rates @ diags_array((np.arange(len(guess)) != home).astype(float))
    solve, backward = _splitting(leave, away)
    arrivals = rates[[home]].toarray()[0]
    total, previous = np.zeros(len(guess)), np.zeros(len(guess))
    total[home] = 1
    for count in range(_MOST_TERMS):
        term = np.zeros(len(total))
        for _ in range(_PASSES_A_TERM):
            time = solve(arrivals)
            term, arrivals = term + time, backward @ time
        total += term
        counts = term > _UNDERFLOW
        if (term[counts] < previous[counts]).all():
            ratio = float((term[counts] / previous[counts]).max(initial=0))
            rest = float((term[counts] / total[counts]).max(initial=0)) * ratio / (1 - ratio)
            if rest <= _RELATIVE_ERROR:
                distribution: Floats = total / total.sum()
                return distribution
            progress(STEP, max(math.log(rest) / math.log(_RELATIVE_ERROR), 0))
        too_slow = _RELATIVE_ERROR ** (1 / _MOST_TERMS) * previous.sum()
        if count >= _TRIAL_TERMS and not term.sum() < too_slow:
            break
        previous = term
    return None


def _splitting(leave: Floats, rates: Any) -> tuple[Callable[[Floats], Floats], Any]:
    """A solver that follows the rates to later states, and the matrix of those to earlier ones."""
    forward = (diags_array(leave) - triu(rates)).T.tocsc()
    factors = splu(forward, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
    return factors.solve, tril(rates).T.tocsr()
