"""Transient solution of large and stiff chains, by discontinuous Galerkin time steps.

The RAFT models mix delays of a millisecond with repairs of hours, in millions of states.
Uniformization would need too many steps, squaring a dense matrix, and a usual implicit method a
sparse factorization. This method is implicit, but solves one state at a time.

Over one step, each state's probability is a Legendre series in time. Given the series of its
inflow, a state's own series is one small tridiagonal solve, however high its exit rate. So one pass
over the markings in topological order solves a chain with no cycle; probability mass that goes
round a cycle takes further passes. Flows too small to matter are dropped, and markings without mass
are skipped. The step size follows the smoothness of the solution, not the fastest rate.

The error bound: the series x of a state satisfies its differential equation except for a residual
-J K(t), where J is the jump between x and the previous step's end, and K is a fixed polynomial. A
Markov chain never enlarges the 1-norm of an error, so at any time the error is at most the sum over
the steps of (1 + ∫|K|) Σ|J|, plus all the mass that was dropped.

Source of the time discretization: Delfour, Hager and Trochu, "Discontinuous Galerkin Methods for
Ordinary Differential Equations", Mathematics of Computation 36 (1981).
"""

from typing import Any

import numpy as np
from numpy.polynomial import legendre

from raftlab_model.chain.ctmc import Chain
from raftlab_model.chain.limits import held_bytes, refuse_over
from raftlab_model.san.arrays import Floats
from raftlab_model.san.marking import ModelError
from raftlab_model.solvers.kernels import OUT_OF_MEMORY, TERMS, follow_mass, order_markings
from raftlab_model.solvers.native import compiled
from raftlab_records.progress import Progress

_ERROR_PER_JUMP = 6.8  # above 1 + ∫|K|, for K = Σ (k + 1/2) (-1)^k P_k over TERMS terms
_ROUNDING = 4 * float(np.finfo(float).eps)  # for each unit of mass that moves
_USUAL_STEPS = 25
_MANY_PASSES = 200
_MAX_REJECTED = 60


def by_galerkin(
    chain: Chain, times: Floats, rewards: Floats, tolerance: float, progress: Progress
) -> tuple[Floats, float]:
    """Return the rewards at each time, and a bound on the 1-norm of the distribution's error.

    `times` ascend, and `rewards` has a row for each marking. A step whose error is over its share
    of `tolerance` is tried again, shorter.
    """
    stepper, values, horizon = _Stepper(chain, rewards), [], float(times[-1])
    now, step = 0.0, 4 / (chain.fastest_rate() or 1.0)
    bound, taken, rejected, done = 0.0, 0, 0, 0
    drop_share = 1 / len(chain.markings)
    while done < len(times):
        last = step >= horizon - now
        step = horizon - now if last else step
        # Each step gets a share of the tolerance. The shares sum to under one for any step count.
        by_count = _USUAL_STEPS / (_USUAL_STEPS + taken + 1) ** 2
        allowed = tolerance * (0.7 * by_count + 0.2 * step / horizon)
        series, dropped, jump_error, rounding, passes = stepper.attempt(step, allowed * drop_share)
        # A shorter step cannot bring the jumps below the rounding error, so allow for that.
        jump_budget = 0.5 * allowed + rounding
        if dropped + jump_error <= allowed + rounding:
            stepper.accept()
            bound += dropped + jump_error + rounding
            end = len(times) if last else int(np.searchsorted(times, now + step, side="right"))
            within = np.clip(2 * (times[done:end] - now) / step - 1, -1, 1)
            values.append(legendre.legvander(within, TERMS - 1) @ series.T)
            now, done, taken, rejected = now + step, end, taken + 1, 0
            progress("Solving", max(now / horizon, 1 - _USUAL_STEPS / (_USUAL_STEPS + taken)))
        elif (rejected := rejected + 1) > _MAX_REJECTED:
            raise ModelError(f"The solver cannot reach a tolerance of {tolerance:g} at {now:g}.")
        drop_share = min(drop_share * min(0.3 * allowed / (dropped or 1e-300), 4.0), 0.01)
        growth = (
            (0.4 * jump_budget / jump_error) ** (1 / (TERMS - 2)) if jump_error > rounding else 4.0
        )
        step *= max(0.2, min(growth, 4.0, _MANY_PASSES / max(passes, 1), 0.9 if rejected else 4))
    return np.concatenate(values), bound


class _Stepper:
    """Holds the arguments of kernels.follow_mass, which describes them."""

    def __init__(self, chain: Chain, rewards: Floats) -> None:
        b, markings, states = chain.blocks, len(chain.markings), chain.states
        largest = int(np.diff(b.first_state).max())
        shifts = int(np.bincount(b.target[b.shift[b.pattern] > 0], minlength=1).max())
        spare = chain.allowed_bytes - held_bytes(states, markings, len(b.rate))
        capacity = int(min(states * TERMS, max(spare, 0) / 8))
        self._chain, self._has_mass = chain, np.zeros(markings, np.uint8)
        self._has_mass[np.searchsorted(b.first_state, chain.start[0], side="right") - 1] = 1
        self._fixed: dict[str, Any] = b._asdict() | {
            "markings": markings,
            "order": np.empty(markings, np.int64),
            "jump": np.zeros(states),
            "slot": np.full(markings, -1, np.int64),
            "inflow": np.empty(capacity),  # the OS commits only the pages that get used
            "capacity": capacity,
            "free": np.array([0] + [-1] * largest, np.int64),
            "reward_count": rewards.shape[1],
            "rewards": rewards.ravel(),
            "block": np.zeros(largest * TERMS),
            "exit_rate": np.zeros(largest),
            "sizes": np.zeros(largest + 1),
            "shifts": np.zeros(shifts, np.int64),
            "shift_rates": np.zeros(shifts * largest),
            "scratch": np.zeros(3 * TERMS),
        }
        self._before, self._after, self._reached = chain.initial(), np.zeros(states), self._has_mass
        stack, next_edge = np.empty(markings, np.int64), np.full(markings, -1, np.int64)
        compiled(order_markings)(**self._fixed, stack=stack, next_edge=next_edge)

    def attempt(self, step: float, negligible: float) -> tuple[Floats, float, float, float, int]:
        """Solve one step without committing to it. Flows below `negligible` are dropped.

        Returns each reward's series; the errors from dropped mass, from jumps and from rounding;
        and the number of passes.
        """
        waiting, has_start_mass = self._has_mass.copy(), self._has_mass.copy()
        self._reached = np.zeros_like(waiting)
        series, totals, passes = np.zeros(self._fixed["reward_count"] * TERMS), np.zeros(4), 0
        while waiting.any():
            compiled(follow_mass)(
                **self._fixed,
                half_step=step / 2,
                negligible=negligible,
                waiting=waiting,
                has_start_mass=has_start_mass,
                reached=self._reached,
                before=self._before,
                after=self._after,
                series=series,
                totals=totals,
            )
            passes += 1
            if totals[OUT_OF_MEMORY]:
                allowed = self._chain.allowed_bytes
                refuse_over(allowed, 1.01 * allowed, self._chain.states)
            if not np.isfinite(totals).all():
                raise ModelError("The rates and times are too far apart for floating point.")
        dropped, jumps, moved, _ = totals.tolist()
        jump_error, rounding = _ERROR_PER_JUMP * abs(jumps), _ROUNDING * moved
        return series.reshape(-1, TERMS), dropped, jump_error, rounding, passes

    def accept(self) -> None:
        """Make the end of the last attempt the start of the next step."""
        self._before, self._after, self._has_mass = self._after, self._before, self._reached
