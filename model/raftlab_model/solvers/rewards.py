"""Expected rewards of a chain, over time and in the long run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from raftlab_model.chain.ctmc import Chain, build_chain
from raftlab_model.san.arrays import Floats, time_points
from raftlab_model.san.definition import SAN
from raftlab_model.san.marking import Predicate, Reward
from raftlab_records.errors import InputError, choices
from raftlab_records.progress import Progress, silent

Method: TypeAlias = Literal["auto", "uniformization", "squaring", "galerkin"]
_Solver: TypeAlias = Callable[[Chain, Floats, Floats, float, Progress], tuple[Floats, float]]

TOLERANCE = 1e-9
LEAST_TOLERANCE = 1e-12
_MAX_SQUARED_STATES = 800
# Up to this many multiplications, uniformization ends before the compiled kernels would load.
_MAX_UNIFORMIZATION_WORK = 2e8
_STEP_OVERHEAD = 10_000


@dataclass(frozen=True)
class Solution:
    """Expected rewards over time, as `transient` and `first_passage` return them.

    `times` are in the model's unit and in the order asked for. `values` and `error_bound` are in
    the reward's unit. `states` is the size of the chain, and `method` the solver that was used.
    """

    times: Floats
    values: Floats  # one for each time; for a list of rewards, one such row for each
    error_bound: float  # no value is further than this from the chain's exact one
    states: int
    method: str


def transient(
    chain: Chain,
    rewards: Reward | Sequence[Reward],
    times: ArrayLike,
    *,
    tolerance: float = TOLERANCE,
    method: Method = "auto",
    progress: Progress = silent,
) -> Solution:
    """Return the expected value of `rewards` at each of `times`, all from one solve.

    `rewards` is a function of the marking, or a list of them. `times` are in the model's unit, in
    any order. `tolerance` (1e-12 to 0.1) is the absolute error allowed for a reward of size one; it
    scales with the largest reward. `method="auto"` picks a solver by size and stiffness.

    The `error_bound` covers what the method left out or dropped, and an allowance for rounding.
    That allowance is an estimate and not a proof, and can lift the bound over a tolerance near
    1e-12.
    """
    points = time_points(times)
    check_accuracy(tolerance, method)
    table = chain.marking_rewards([rewards] if callable(rewards) else list(rewards))
    distinct, in_given_order = np.unique(points, return_inverse=True)
    horizon = float(points.max(initial=0))
    if method == "auto":
        method = _cheapest(chain, horizon)
    starts, probabilities = chain.start
    at_start = table[np.searchsorted(chain.blocks.first_state, starts, side="right") - 1]
    values, bound = np.tile(probabilities @ at_start, (len(distinct), 1)), 0.0
    if horizon > 0:
        later = distinct > 0
        values[later], bound = _solver(method)(chain, distinct[later], table, tolerance, progress)
    values = np.clip(values, table.min(axis=0), table.max(axis=0))[in_given_order].T
    bound *= float(np.abs(table).max(initial=0))
    return Solution(points, values[0] if callable(rewards) else values, bound, chain.states, method)


def first_passage(
    san: SAN,
    until: Predicate,
    times: ArrayLike,
    *,
    tolerance: float = TOLERANCE,
    method: Method = "auto",
    memory_limit: float | None = None,
    progress: Progress = silent,
) -> Solution:
    """Return the probability that `until` has held in a stable marking by each of `times`.

    `times` are in the model's unit. `tolerance` and `method` are as in `transient`, and
    `memory_limit` (bytes) is as in `build_chain`.
    """
    order = np.argsort(time_points(times))
    check_accuracy(tolerance, method)
    chain = build_chain(san, until=until, memory_limit=memory_limit, progress=progress)
    solution = transient(
        chain,
        lambda m: bool(until(m)),
        times,
        tolerance=tolerance,
        method=method,
        progress=progress,
    )
    # The exact curve never falls, so its running maximum is within the same bound.
    values = np.empty(len(order))
    values[order] = np.maximum.accumulate(solution.values[order])
    return replace(solution, values=values)


def steady_state(
    chain: Chain, rewards: Reward | Sequence[Reward], *, progress: Progress = silent
) -> Floats:
    """Return the long-run mean of a reward, or an array of the means of a list of rewards.

    A reward is a function of the marking. Small probabilities keep their relative accuracy. If the
    chain has several closed classes, each is weighted by the probability of ending in it.

    A large chain that seldom returns to its likeliest state needs elimination, which can take
    minutes and gigabytes if it has many dimensions.
    """
    from raftlab_model.solvers.steady import long_run

    table = chain.marking_rewards([rewards] if callable(rewards) else list(rewards))
    values = np.add.reduceat(long_run(chain, progress), chain.blocks.first_state[:-1]) @ table
    means: Floats = values[0] if callable(rewards) else values
    return means


def check_accuracy(tolerance: float, method: str) -> None:
    if not LEAST_TOLERANCE <= tolerance <= 0.1:
        raise InputError(f"The tolerance must be {LEAST_TOLERANCE:g} to 0.1, not {tolerance:g}.")
    if method not in get_args(Method):
        raise InputError(f"There is no method '{method}'. {choices(method, get_args(Method))}")


def _cheapest(chain: Chain, horizon: float) -> Method:
    steps = chain.fastest_rate() * horizon + 50
    if steps * (chain.transitions + chain.states + _STEP_OVERHEAD) < _MAX_UNIFORMIZATION_WORK:
        return "uniformization"
    return "squaring" if chain.states <= _MAX_SQUARED_STATES else "galerkin"


def _solver(method: Method) -> _Solver:
    # Imported on use: loading numba or scipy takes longer than most solves.
    if method == "galerkin":
        from raftlab_model.solvers.galerkin import by_galerkin

        return by_galerkin
    from raftlab_model.solvers.uniformization import by_squaring, by_steps

    return by_squaring if method == "squaring" else by_steps
