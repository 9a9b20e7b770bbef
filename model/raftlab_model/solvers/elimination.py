"""The stationary distribution of an irreducible chain, by GTH elimination.

An unavailability can be 1e-12 or less, and ordinary Gaussian elimination loses such values to
cancellation. GTH takes each pivot as the sum of the remaining rates out of its state, so it never
subtracts, and the smallest probability has the same relative accuracy as the largest.

While the matrix is sparse, each round eliminates a set of states with no transition between them,
which takes one sparse product. Once it has filled in, the rest is eliminated as a dense matrix.

Source: Grassmann, Taksar and Heyman, "Regenerative Analysis and Steady State Distributions for
Markov Chains", Operations Research 33 (1985).
"""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from raftlab_model.chain.limits import refuse_over
from raftlab_model.san.arrays import Floats, Ints
from raftlab_model.solvers.regeneration import PROGRESS_STEP
from raftlab_records.progress import Progress

_ALWAYS_DENSE = 200
_DENSE_FROM = 0.02  # the share of nonzero rates at which dense elimination is the faster
_PANEL = 128
_ENTRY_BYTES = 60
_LEAST_RATE = 1e-200  # stands in for an exit rate that has underflowed, to avoid dividing by zero


def stationary_by_elimination(rates: csr_array, allowed_bytes: float, progress: Progress) -> Floats:
    """Return each state's probability. `rates` is the generator without its diagonal."""
    total, rounds, stored = rates.shape[0], [], 0
    rng = np.random.default_rng(0)
    while (count := rates.shape[0]) > _ALWAYS_DENSE and rates.nnz < _DENSE_FROM * count**2:
        refuse_over(allowed_bytes, (rates.nnz + stored) * _ENTRY_BYTES, total)
        eliminated, kept = _independent_states(rates, rng)
        out, staying = rates[eliminated], rates[kept]
        exit_rate = np.maximum(out.sum(axis=1), _LEAST_RATE)
        into, onward = staying[:, eliminated], out[:, kept]
        onward.data /= np.repeat(exit_rate, np.diff(onward.indptr))
        rates = _without_diagonal(staying[:, kept] + into @ onward)
        rounds.append((eliminated, kept, into, exit_rate))
        stored += into.nnz
        progress(PROGRESS_STEP, 0.5 * (1 - count / total))
    refuse_over(allowed_bytes, 16 * count**2 + stored * _ENTRY_BYTES, total)
    weights = _dense(rates.toarray(), progress)
    for eliminated, kept, into, exit_rate in reversed(rounds):
        more = np.empty(len(eliminated) + len(kept))
        more[kept], more[eliminated] = weights, weights @ into / exit_rate
        weights = more / more.sum()
    return weights


def _independent_states(rates: csr_array, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """Split the states into an independent set that causes little fill-in, and the rest."""
    count = rates.shape[0]
    rows, columns = np.repeat(np.arange(count), np.diff(rates.indptr)), rates.indices
    out_degree, in_degree = np.diff(rates.indptr), np.bincount(columns, minlength=count)
    cost = out_degree * in_degree + rng.random(count)
    undecided, chosen = cost <= np.quantile(cost, 0.3), np.zeros(count, bool)
    while undecided.any():
        both = undecided[rows] & undecided[columns]
        rows, columns = rows[both], columns[both]
        winners = undecided.copy()
        winners[np.where(cost[rows] > cost[columns], rows, columns)] = False
        if not winners.any():  # exact ties around a cycle
            winners[np.argmax(undecided)] = True
        chosen |= winners
        undecided &= ~winners
        undecided[columns[winners[rows]]] = undecided[rows[winners[columns]]] = False
    return np.flatnonzero(chosen), np.flatnonzero(~chosen)


def _without_diagonal(rates: Any) -> csr_array:
    rows = np.repeat(np.arange(rates.shape[0], dtype=rates.indices.dtype), np.diff(rates.indptr))
    rates.data[rows == rates.indices] = 0
    rates.eliminate_zeros()
    return rates


def _dense(rates: Floats, progress: Progress) -> Floats:
    """Dense GTH, from the first state on, in panels so that matrix products do most of the work.

    The diagonal is never read.
    """
    count = len(rates)
    exit_rate = np.empty(count)
    for first in range(0, count - 1, _PANEL):
        last = min(first + _PANEL, count - 1)
        panel, onward = rates[first:last, first:last], rates[first:last, last:]
        beyond = onward.sum(axis=1)
        for k in range(last - first):
            total = exit_rate[first + k] = max(panel[k, k + 1 :].sum() + beyond[k], _LEAST_RATE)
            panel[k, k + 1 :] /= total
            panel[k + 1 :, k + 1 :] += np.outer(panel[k + 1 :, k], panel[k, k + 1 :])
            beyond[k + 1 :] += panel[k + 1 :, k] * (beyond[k] / total)
        # Off the diagonal both matrices are negative, so substitution adds and nothing cancels.
        lower = np.diag(exit_rate[first:last]) - np.tril(panel, -1)
        onward = solve_triangular(lower, onward, lower=True)
        into = solve_triangular(-panel, rates[last:, first:last].T, "T", unit_diagonal=True).T
        rates[last:, first:last] = into
        rates[last:, last:] += into @ onward
        progress(PROGRESS_STEP, 1 - 0.5 * (1 - last / count) ** 3)
    weights = np.zeros(count)
    weights[-1] = 1
    for k in range(count - 2, -1, -1):
        weights[k] = weights[k + 1 :] @ rates[k + 1 :, k] / exit_rate[k]
        weights /= weights.sum()
    return weights
