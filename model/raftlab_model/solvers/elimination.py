"""The stationary distribution of an irreducible chain, by Grassmann, Taksar and Heyman's method.

States are eliminated one after another, and the rate out of a state is always summed afresh, so
nothing is ever subtracted: the smallest probability is as accurate, relatively, as the largest.
"""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from raftlab_model.chain.limits import refuse_over
from raftlab_model.san.arrays import Floats, Ints
from raftlab_model.solvers.regeneration import STEP
from raftlab_records.progress import Progress

_ALWAYS_DENSE = 200
_DENSE_FROM = 0.02  # the share of nonzero rates at which dense elimination is the faster
_PANEL = 128
_ENTRY_BYTES = 60
_LEAST_RATE = 1e-200  # a way out that has underflowed; what it leads to has no probability left


def stationary_by_elimination(rates: csr_array, allowed_bytes: float, progress: Progress) -> Floats:
    """`rates` has no diagonal."""
    total, rounds, stored = rates.shape[0], [], 0
    rng = np.random.default_rng(0)
    while (count := rates.shape[0]) > _ALWAYS_DENSE and rates.nnz < _DENSE_FROM * count**2:
        refuse_over(allowed_bytes, (rates.nnz + stored) * _ENTRY_BYTES, total)
        gone, kept = _independent_states(rates, rng)
        out, staying = rates[gone], rates[kept]
        leave = np.maximum(out.sum(axis=1), _LEAST_RATE)
        into, onward = staying[:, gone], out[:, kept]
        onward.data /= np.repeat(leave, np.diff(onward.indptr))
        rates = _without_diagonal(staying[:, kept] + into @ onward)
        rounds.append((gone, kept, into, leave))
        stored += into.nnz
        progress(STEP, 0.5 * (1 - count / total))
    refuse_over(allowed_bytes, 16 * count**2 + stored * _ENTRY_BYTES, total)
    weights = _dense(rates.toarray(), progress)
    for gone, kept, into, leave in reversed(rounds):
        more = np.empty(len(gone) + len(kept))
        more[kept], more[gone] = weights, weights @ into / leave
        weights = more / more.sum()
    return weights


def _independent_states(rates: csr_array, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """States with no rate between any two, whose removal adds few rates; and the others."""
    count = rates.shape[0]
    rows, columns = np.repeat(np.arange(count), np.diff(rates.indptr)), rates.indices
    ways_out, ways_in = np.diff(rates.indptr), np.bincount(columns, minlength=count)
    cost = ways_out * ways_in + rng.random(count)
    open_, chosen = cost <= np.quantile(cost, 0.3), np.zeros(count, bool)
    while open_.any():
        both = open_[rows] & open_[columns]
        rows, columns = rows[both], columns[both]
        winners = open_.copy()
        winners[np.where(cost[rows] > cost[columns], rows, columns)] = False
        if not winners.any():  # exact ties around a cycle
            winners[np.argmax(open_)] = True
        chosen |= winners
        open_ &= ~winners
        open_[columns[winners[rows]]] = open_[rows[winners[columns]]] = False
    return np.flatnonzero(chosen), np.flatnonzero(~chosen)


def _without_diagonal(rates: Any) -> csr_array:
    rows = np.repeat(np.arange(rates.shape[0], dtype=rates.indices.dtype), np.diff(rates.indptr))
    rates.data[rows == rates.indices] = 0
    rates.eliminate_zeros()
    return rates


def _dense(rates: Floats, progress: Progress) -> Floats:
    """Eliminates from the first state on, a panel at a time. The diagonal is never read."""
    count = len(rates)
    leave = np.empty(count)
    for first in range(0, count - 1, _PANEL):
        last = min(first + _PANEL, count - 1)
        panel, onward = rates[first:last, first:last], rates[first:last, last:]
        beyond = onward.sum(axis=1)
        for k in range(last - first):
            total = leave[first + k] = max(panel[k, k + 1 :].sum() + beyond[k], _LEAST_RATE)
            panel[k, k + 1 :] /= total
            panel[k + 1 :, k + 1 :] += np.outer(panel[k + 1 :, k], panel[k, k + 1 :])
            beyond[k + 1 :] += panel[k + 1 :, k] * (beyond[k] / total)
        # With these signs, both solves only add.
        lower = np.diag(leave[first:last]) - np.tril(panel, -1)
        onward = solve_triangular(lower, onward, lower=True)
        into = solve_triangular(-panel, rates[last:, first:last].T, "T", unit_diagonal=True).T
        rates[last:, first:last] = into
        rates[last:, last:] += into @ onward
        progress(STEP, 1 - 0.5 * (1 - last / count) ** 3)
    weights = np.zeros(count)
    weights[-1] = 1
    for k in range(count - 2, -1, -1):
        weights[k] = weights[k + 1 :] @ rates[k + 1 :, k] / leave[k]
        weights /= weights.sum()
    return weights
