"""The continuous-time Markov chain (CTMC) of a SAN, kept in factored form.

A *state* is a stable marking together with the phase of each *clock*: each enabled activity that
has several phases. The states of a marking are one contiguous *block*. An *edge* joins two
blocks, with a rate and a *pattern* that says which state leads to which. There are few patterns,
and each is a few *runs* of consecutive states, so the chain is far smaller than its matrix.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from raftlab_model.chain.limits import memory_allowed, refuse_over
from raftlab_model.chain.reachability import Graph, explore
from raftlab_model.san.arrays import Floats, Ints, offsets, spans
from raftlab_model.san.definition import SAN
from raftlab_model.san.firing import reward_of
from raftlab_model.san.lookup import Lookup, Numbering, Rows
from raftlab_model.san.marking import Predicate, Reward
from raftlab_records.progress import Progress, silent

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_Clocks: TypeAlias = tuple[int, ...]
_Entries: TypeAlias = tuple[Ints, Ints, Floats]  # from, to, weight
_Factor: TypeAlias = tuple[_Entries, int, int]  # a sparse matrix, and its rows and columns

_MATRIX_ENTRY_BYTES = 80
_ROWS_AT_ONCE = 100_000


class Blocks(NamedTuple):
    """The chain's transitions, as flat arrays that a compiled kernel can read.

    Each `first_*` array holds offsets, as in a CSR matrix: item k owns first[k] to first[k + 1].
    """

    first_state: Ints  # by marking
    first_edge: Ints
    target: Ints  # by edge
    pattern: Ints
    rate: Floats
    first_run: Ints  # by pattern
    shift: Ints  # n > 0 if it only leads n states forward within one block, else 0
    run_from: Ints  # by run
    run_to: Ints
    run_length: Ints
    run_weight: Floats


@dataclass(frozen=True, eq=False)
class Chain:
    """The continuous-time Markov chain of a SAN, as `build_chain` returns it.

    Pass it to `transient`, `steady_state` or `export_chain`. Its fields are internal.
    """

    san: SAN
    markings: Rows
    blocks: Blocks
    start: tuple[Ints, Floats]  # states and their probabilities
    allowed_bytes: float

    @property
    def states(self) -> int:
        """The number of states: each stable marking, in each combination of its clocks' phases."""
        return int(self.blocks.first_state[-1])

    @property
    def transitions(self) -> int:
        """The number of transitions. Two activities that join the same two states count twice."""
        return int(self._by_pattern(self.blocks.run_length)[self.blocks.pattern].sum())

    def initial(self) -> Floats:
        """Return the probability of each state at time zero."""
        vector = np.zeros(self.states)
        vector[self.start[0]] = self.start[1]
        return vector

    def rates(self) -> "csr_array":
        """Return the generator without its diagonal, as a sparse states × states matrix.

        Entry [i, j] is the rate from state i to state j, per unit of the model's time. Raises
        ModelError if the matrix would pass the memory limit.
        """
        from scipy.sparse import csr_array

        refuse_over(self.allowed_bytes, self.transitions * _MATRIX_ENTRY_BYTES, self.states)
        b = self.blocks
        run_counts = np.diff(b.first_run)[b.pattern]
        runs = spans(b.first_run[b.pattern], run_counts)
        edges = np.repeat(np.arange(len(b.rate)), run_counts)
        lengths = b.run_length[runs]
        rows = spans(b.first_state[self._sources()[edges]] + b.run_from[runs], lengths)
        columns = spans(b.first_state[b.target[edges]] + b.run_to[runs], lengths)
        rates = np.repeat(b.rate[edges] * b.run_weight[runs], lengths)
        return csr_array((rates, (rows, columns)), shape=(self.states, self.states))

    def reward(self, reward: Reward) -> Floats:
        """Return the value in each state of `reward`, a function of the marking."""
        return np.repeat(self.marking_rewards([reward])[:, 0], np.diff(self.blocks.first_state))

    def marking_rewards(self, rewards: Sequence[Reward]) -> Floats:
        """Return the values of `rewards`: a row for each stable marking, a column for each one."""
        lookup = Lookup(
            "A reward", self.san.places, lambda m: [reward_of(r, m) for r in rewards], len(rewards)
        )
        starts = range(0, len(self.markings), _ROWS_AT_ONCE)
        return np.concatenate([lookup(self.markings[k : k + _ROWS_AT_ONCE]) for k in starts])

    def fastest_rate(self) -> float:
        """Estimate the largest rate out of any state, per unit of time, to judge stiffness by.

        Rates are averaged over the states of each marking, so the true maximum can be higher.
        """
        b = self.blocks
        sources = self._sources()
        flow = self._by_pattern(b.run_length * b.run_weight)[b.pattern] * b.rate
        return float(np.bincount(sources, flow / np.diff(b.first_state)[sources], 1).max())

    def _sources(self) -> Ints:
        return np.repeat(np.arange(len(self.markings)), np.diff(self.blocks.first_edge))

    def _by_pattern(self, by_run: Ints | Floats) -> Floats:
        return np.diff(np.concatenate([[0.0], np.cumsum(by_run)])[self.blocks.first_run])


def build_chain(
    san: SAN,
    *,
    until: Predicate | None = None,
    memory_limit: float | None = None,
    progress: Progress = silent,
) -> Chain:
    """Return the Markov chain of `san`, with its vanishing markings eliminated.

    Stable markings where `until` holds are absorbing. `memory_limit` is in bytes, by default 80% of
    the free memory, and also binds the solvers that take the chain. Raises ModelError if a delay is
    not phase-type, the SAN breaks a rule, or the chain would pass the limit.

    A chain takes about 40 bytes for each state and 1,300 for each marking.
    """
    allowed = memory_allowed(memory_limit)
    graph = explore(san, until, allowed, progress)
    running = np.zeros((len(graph.markings), len(graph.shapes)), bool)
    running[graph.clocks[:, 0], graph.clocks[:, 1]] = True
    clock_set_of, examples = Numbering()(running)
    clock_sets = [tuple(np.flatnonzero(row).tolist()) for row in running[examples]]
    sizes = [math.prod(len(graph.shapes[k].initial) for k in clocks) for clocks in clock_sets]
    first_state = offsets(np.array(sizes)[clock_set_of])

    patterns = _Patterns()
    parts = [
        _firing_edges(graph, clock_sets, clock_set_of, patterns),
        *_phase_edges(graph, clock_sets, clock_set_of, patterns),
    ]
    source, target, pattern, rate = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(source, kind="stable")
    blocks = Blocks(
        first_state,
        offsets(np.bincount(source, minlength=len(clock_set_of))),
        target[order],
        pattern[order],
        rate[order],
        *patterns.arrays(),
    )
    states, probabilities = [], []
    for marking, probability in graph.initial.items():
        _, to, weight = _kronecker_entries(
            _outer(np.ones(1), graph.shapes[k].initial) for k in clock_sets[clock_set_of[marking]]
        )
        states.append(first_state[marking] + to)
        probabilities.append(probability * weight)
    start = np.concatenate(states), np.concatenate(probabilities)
    return Chain(san, graph.markings, blocks, start, allowed)


class _Patterns:
    """Collects the edges' patterns, each compressed into runs of consecutive states."""

    def __init__(self) -> None:
        none = np.empty(0, np.int64)
        self._runs = [(none, none, none, np.empty(0))]
        self._shifts: list[int] = []

    def add(self, entries: _Entries, *, within_block: bool) -> int:
        source, target, weight = entries
        order = np.lexsort((source, target - source))
        if within_block:
            order = order[source[order] != target[order]]
        source, step, weight = source[order], (target - source)[order], weight[order]
        goes_on = (np.diff(source) == 1) & (np.diff(step) == 0) & (np.diff(weight) == 0)
        starts = np.flatnonzero(np.concatenate([[len(source) > 0], ~goes_on]))
        lengths = np.diff(starts, append=len(source))
        self._runs.append((source[starts], (source + step)[starts], lengths, weight[starts]))
        shifts = within_block and len(step) and step[0] == step[-1] > 0
        self._shifts.append(int(step[0]) if shifts else 0)
        return len(self._shifts) - 1

    def arrays(self) -> tuple[Ints, Ints, Ints, Ints, Ints, Floats]:
        source, target, length, weight = map(np.concatenate, zip(*self._runs, strict=True))
        first_run = offsets([len(runs[0]) for runs in self._runs[1:]])
        return first_run, np.array(self._shifts, np.int64), source, target, length, weight


_Edges: TypeAlias = tuple[Ints, Ints, Ints, Floats]  # source, target, pattern, rate


def _firing_edges(
    graph: Graph, clock_sets: list[_Clocks], clock_set_of: Ints, patterns: _Patterns
) -> _Edges:
    """The edges on which an activity fires. Those with the same signature share a pattern."""
    source, target, activity, restarts = graph.edges.T
    pattern, numbering, numbers = np.empty(len(source), np.int64), Numbering(), []
    for first in range(0, len(source), _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        ends = clock_set_of[source[part]], clock_set_of[target[part]], source[part] == target[part]
        signatures = np.column_stack([*ends, activity[part], restarts[part]])
        pattern[part], new = numbering(signatures)
        for before, after, stays, fired, mask in signatures[new].tolist():
            factors = _firing_factors(graph, clock_sets[before], clock_sets[after], fired, mask)
            numbers.append(patterns.add(_kronecker_entries(factors), within_block=stays))
    return source, target, np.array(numbers, np.int64)[pattern], graph.edge_rates


def _firing_factors(
    graph: Graph, before: _Clocks, after: _Clocks, fired: int, restarts: int
) -> Iterable[_Factor]:
    """The Kronecker factors of a firing: for each activity, old phase × new phase.

    A clock that keeps running keeps its phase. Any other ends, or starts afresh, or both.
    """
    for k in sorted({*before, *after, fired}):
        shape = graph.shapes[k]
        if k in before and k in after and k != fired and not restarts & graph.restart_bits[k]:
            yield _diagonal(np.ones(len(shape.initial)))
        else:
            ends = shape.finish if k == fired else np.ones(len(shape.initial) if k in before else 1)
            yield _outer(ends, shape.initial if k in after else np.ones(1))


def _phase_edges(
    graph: Graph, clock_sets: list[_Clocks], clock_set_of: Ints, patterns: _Patterns
) -> Iterable[_Edges]:
    """The edges on which a clock changes phase: one for each diagonal of its phase rates."""
    marking, activity = graph.clocks.T
    signature = clock_set_of[marking] * len(graph.shapes) + activity
    order = np.argsort(signature, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(signature[order])) + 1)
    for alike in groups if len(signature) else ():
        clocks, advancing = clock_sets[clock_set_of[marking[alike[0]]]], activity[alike[0]]
        for step, rates in graph.shapes[advancing].moves.items():
            entries = _kronecker_entries(
                _diagonal(rates, step)
                if k == advancing
                else _diagonal(np.ones(len(graph.shapes[k].initial)))
                for k in clocks
            )
            pattern = np.full(len(alike), patterns.add(entries, within_block=True))
            yield marking[alike], marking[alike], pattern, graph.clock_speeds[alike]


def _diagonal(values: Floats, step: int = 0) -> _Factor:
    """A square matrix that has `values` at `step` columns to the right of its diagonal."""
    rows = np.flatnonzero(values)
    return (rows, rows + step, values[rows]), len(values), len(values)


def _outer(column: Floats, row: Floats) -> _Factor:
    rows, columns = np.flatnonzero(column), np.flatnonzero(row)
    weights = np.outer(column[rows], row[columns]).ravel()
    return (rows.repeat(len(columns)), np.tile(columns, len(rows)), weights), len(column), len(row)


def _kronecker_entries(factors: Iterable[_Factor]) -> _Entries:
    """The nonzero entries of a Kronecker product."""
    source, target, weight = np.zeros(1, np.int64), np.zeros(1, np.int64), np.ones(1)
    for (rows, columns, weights), height, width in factors:
        source = np.add.outer(source * height, rows).ravel()
        target = np.add.outer(target * width, columns).ravel()
        weight = np.outer(weight, weights).ravel()
    return source, target, weight
