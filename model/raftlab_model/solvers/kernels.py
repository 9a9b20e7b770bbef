"""The inner loops of galerkin.py, which explains the method and gives its source.

Each state depends on those solved before it, so these loops cannot be written as numpy operations.
native.py compiles them to code that runs without numba. That is why they take only numbers and flat
arrays, allocate nothing and call no helper. Compiled, they check no index.

The arguments from first_state to run_weight are the chain's Blocks. A series is TERMS Legendre
coefficients over one step. Time within a step runs from -1 to 1, so rates are scaled by half_step.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from raftlab_model.san.arrays import Floats, Ints

Flags: TypeAlias = NDArray[np.uint8]

TERMS = 16
DROPPED, JUMPS, MOVED, OUT_OF_MEMORY = range(4)
_INVERSE, _BELOW, _ABOVE = range(0, 3 * TERMS, TERMS)


def order_markings(
    markings: int, first_edge: Ints, target: Ints, order: Ints, stack: Ints, next_edge: Ints
) -> None:
    """Fill `order` with the reverse postorder of a depth-first search.

    In that order, only an edge that closes a cycle points backwards. `stack` and `next_edge` are
    scratch space, and `next_edge` must come filled with -1.
    """
    free = markings
    for root in range(markings):
        if next_edge[root] >= 0:
            continue
        depth, stack[0], next_edge[root] = 0, root, first_edge[root]
        while depth >= 0:
            marking = stack[depth]
            edge = next_edge[marking]
            if edge == first_edge[marking + 1]:
                free -= 1
                order[free] = marking
                depth -= 1
                continue
            next_edge[marking] += 1
            following = target[edge]
            if next_edge[following] < 0:
                depth += 1
                stack[depth], next_edge[following] = following, first_edge[following]


def follow_mass(
    markings: int,
    first_state: Ints,
    first_edge: Ints,
    target: Ints,
    pattern: Ints,
    rate: Floats,
    first_run: Ints,
    shift: Ints,
    run_from: Ints,
    run_to: Ints,
    run_length: Ints,
    run_weight: Floats,
    half_step: float,
    negligible: float,
    order: Ints,
    waiting: Flags,  # by marking: it has mass or inflow that no pass has followed yet
    has_start_mass: Flags,  # its block of `before` is valid, and no pass has used it yet
    reached: Flags,  # its blocks of `after` and `jump` are valid
    before: Floats,  # by state: the probability at the start of the step
    after: Floats,  # and at its end
    jump: Floats,  # its series at the start of the step, less `before`
    slot: Ints,  # by marking: where its block of inflow is, or -1
    inflow: Floats,  # series times half_step, for the blocks that wait; few do at any one time
    capacity: int,  # of `inflow`
    free: Ints,  # by block size: the head of its free list, or -1. At 0: the end of all slots
    reward_count: int,
    rewards: Floats,  # by marking, then reward
    series: Floats,  # by reward
    totals: Floats,  # DROPPED, JUMPS, MOVED, OUT_OF_MEMORY
    block: Floats,  # from here on, scratch space for one block. This holds its states' series
    exit_rate: Floats,
    sizes: Floats,  # the running sum of a bound on each series' integral
    shifts: Ints,  # for each edge that leads forward within the block: how far
    shift_rates: Floats,  # and its rate from each state
    scratch: Floats,  # three rows of TERMS, for the tridiagonal factors
) -> None:
    """Make one pass: solve each waiting block over the step, and send its outflow onward."""
    dropped, jumps, moved, factored = 0.0, 0.0, 0.0, -1.0
    for position in range(markings):
        marking = order[position]
        if not waiting[marking]:
            continue
        has_mass = has_start_mass[marking]
        waiting[marking] = has_start_mass[marking] = 0
        first = first_state[marking]
        count = first_state[marking + 1] - first

        # Collect the block's inflow and free its slot. Drop the block if its mass is negligible.
        total, at = 0.0, slot[marking]
        if at < 0:
            for k in range(count * TERMS):
                block[k] = 0.0
        else:
            for k in range(count * TERMS):
                block[k] = inflow[at + k]
                total += 2 * abs(block[k])
            inflow[at], free[count], slot[marking] = free[count], at, -1
        if has_mass:
            for state in range(count):
                total += abs(before[first + state])
        if total < negligible:
            dropped += total
            continue

        # The rate out of each state, and the part of it that moves forward within the block.
        shift_count = 0
        for state in range(count):
            exit_rate[state] = 0.0
        for edge in range(first_edge[marking], first_edge[marking + 1]):
            edge_pattern, row = pattern[edge], shift_count * count
            if shift[edge_pattern]:
                shifts[shift_count] = shift[edge_pattern] * TERMS
                shift_count += 1
                for state in range(count):
                    shift_rates[row + state] = 0.0
            for run in range(first_run[edge_pattern], first_run[edge_pattern + 1]):
                scaled = half_step * rate[edge] * run_weight[run]
                for state in range(run_from[run], run_from[run] + run_length[run]):
                    exit_rate[state] += scaled
                    if shift[edge_pattern]:
                        shift_rates[row + state] = scaled

        if not reached[marking]:
            reached[marking] = 1
            for state in range(first, first + count):
                after[state] = jump[state] = 0.0
        for state in range(count):
            a, at = exit_rate[state], state * TERMS
            start = before[first + state] if has_mass else 0.0
            total = abs(start) + 2 * abs(block[at])
            if total < negligible / TERMS:  # for most states the first term settles it
                for term in range(1, TERMS):
                    total += 2 * abs(block[at + term])
            if total < negligible / TERMS:
                dropped += total
                sizes[state + 1] = sizes[state]
                for term in range(TERMS):
                    block[at + term] = 0.0
                continue

            # Solve (I + aB) x = start e0 + B inflow. B integrates a series, and is tridiagonal.
            if a != factored:
                factored, pivot = a, 1.0 + a
                for term in range(TERMS):
                    below = a / (2 * term - 1)
                    if term:
                        pivot = 1.0 + below * scratch[_ABOVE + term - 1]
                    if term == TERMS - 1:
                        pivot += a / (2 * term + 1)
                    scratch[_INVERSE + term] = 1 / pivot
                    scratch[_BELOW + term] = below / pivot
                    scratch[_ABOVE + term] = a / (2 * term + 3) / pivot
            previous = block[at]
            x = (start + previous - block[at + 1] * (1 / 3)) * scratch[_INVERSE]
            block[at] = x
            for term in range(1, TERMS):
                own = block[at + term]
                if term < TERMS - 1:
                    other = block[at + term + 1] * (-1 / (2 * term + 3))
                else:
                    other = own * (1 / (2 * term + 1))
                integral = previous * (1 / (2 * term - 1)) + other
                x = integral * scratch[_INVERSE + term] - scratch[_BELOW + term] * x
                block[at + term], previous = x, own
            even, odd, size = 0.0, x, abs(x)
            for term in range(TERMS - 2, -1, -1):
                x = block[at + term] + scratch[_ABOVE + term] * x
                block[at + term] = x
                size += abs(x)
                if term % 2:
                    odd += x
                else:
                    even += x

            after[first + state] += even + odd
            earlier = jump[first + state]
            jump[first + state] = earlier + (even - odd - start)
            jumps += abs(jump[first + state]) - abs(earlier)
            sizes[state + 1] = sizes[state] + 2 * size
            moved += size * (1.0 + a)
            for k in range(shift_count):
                scaled, to = shift_rates[k * count + state], at + shifts[k]
                if scaled:
                    for term in range(TERMS):
                        block[to + term] += scaled * block[at + term]
        for k in range(reward_count):
            reward = rewards[marking * reward_count + k]
            if reward:
                for term in range(TERMS):
                    total = 0.0
                    for state in range(count):
                        total += block[state * TERMS + term]
                    series[k * TERMS + term] += reward * total

        # Add the outflow to the inflow of each target block, allocating its slot if need be.
        for edge in range(first_edge[marking], first_edge[marking + 1]):
            edge_pattern, following = pattern[edge], target[edge]
            if shift[edge_pattern]:
                continue
            for run in range(first_run[edge_pattern], first_run[edge_pattern + 1]):
                scaled = half_step * rate[edge] * run_weight[run]
                state, length = run_from[run], run_length[run]
                flow = scaled * (sizes[state + length] - sizes[state])
                if flow < negligible:
                    dropped += flow
                    continue
                if slot[following] < 0:
                    states = first_state[following + 1] - first_state[following]
                    to = free[states]
                    if to >= 0:
                        free[states] = int(inflow[to])
                    elif free[0] + states * TERMS <= capacity:
                        to, free[0] = free[0], free[0] + states * TERMS
                    else:
                        totals[OUT_OF_MEMORY] = 1
                        return
                    for k in range(states * TERMS):
                        inflow[to + k] = 0.0
                    slot[following], waiting[following] = to, 1
                at, to = state * TERMS, slot[following] + run_to[run] * TERMS
                for k in range(length * TERMS):
                    inflow[to + k] += scaled * block[at + k]
    totals[DROPPED] += dropped
    totals[JUMPS] += jumps
    totals[MOVED] += moved
