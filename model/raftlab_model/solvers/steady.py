"""The long-run distribution of any finite chain, irreducible or not.

It is the stationary distribution of each closed class, times the probability of ending in it.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from raftlab_model.chain.ctmc import Chain
from raftlab_model.san.arrays import Floats, Ints
from raftlab_model.solvers.elimination import stationary_by_elimination
from raftlab_model.solvers.regeneration import stationary_by_series
from raftlab_records.progress import Progress

_SERIES_FROM = 2500


def long_run(chain: Chain, progress: Progress) -> Floats:
    rates = chain.rates()
    count, classes = connected_components(rates, connection="strong")
    rows, columns = rates.nonzero()
    closed = np.ones(count, bool)
    closed[classes[rows[classes[rows] != classes[columns]]]] = False
    if closed.sum() == 1:
        chances = closed.astype(float)
    else:
        chances = _absorption_probabilities(chain, rates, classes, closed[classes], progress)
    distribution, sizes = chances[classes], np.bincount(classes)
    for index in np.flatnonzero((chances > 0) & (sizes > 1)):
        states = np.flatnonzero(classes == index)
        distribution[states] *= _stationary(rates[states][:, states], chain.allowed_bytes, progress)
    result: Floats = distribution
    return result


def _stationary(rates: csr_array, allowed_bytes: float, progress: Progress) -> Floats:
    """Try the series first on a large chain, where elimination may fill in the matrix."""
    if rates.shape[0] > _SERIES_FROM:
        distribution = stationary_by_series(rates, progress)
        if distribution is not None:
            return distribution
    return stationary_by_elimination(rates, allowed_bytes, progress)


def _absorption_probabilities(
    chain: Chain, rates: csr_array, classes: Ints, closed: Ints, progress: Progress
) -> Floats:
    """The probability of absorption in each class.

    Each closed class is collapsed into one state, which leads back to the start at rate 1. In that
    chain, the stationary probabilities of those states are proportional to the ones we want.
    """
    restart = chain.states
    member = np.empty(classes.max() + 1, np.int64)
    member[classes] = np.arange(restart)
    node = np.where(closed, member[classes], np.arange(restart))
    ends, (starts, probabilities), old = np.unique(node[closed]), chain.start, rates.tocoo()
    passing = ~closed[old.row]
    rows = np.concatenate([old.row[passing], ends, np.full(len(starts), restart)])
    columns = np.concatenate([node[old.col[passing]], np.full(len(ends), restart), node[starts]])
    data = np.concatenate([old.data[passing], np.ones(len(ends)), probabilities])
    cycling = csr_array((data, (rows, columns)), shape=(restart + 1, restart + 1))
    parts = connected_components(cycling, connection="strong")[1]
    reached, time = np.flatnonzero(parts == parts[restart]), np.zeros(restart + 1)
    time[reached] = _stationary(cycling[reached][:, reached], chain.allowed_bytes, progress)
    chances = np.zeros(len(member))
    chances[classes[ends]] = time[ends] / time[ends].sum()
    return chances
