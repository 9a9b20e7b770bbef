"""Random numbers, from the SplitMix64 generator of Steele, Lea and Flood (2014)."""

import math

import numpy as np

from raftlab_model.calibrated.simulator.settings import TABLE_CELLS, Table
from raftlab_model.calibrated.simulator.state import World

GENERAL, ARRIVALS, CORES = range(3)

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)


def uniform(w: World) -> float:
    """From zero up to, but not including, one."""
    return uniform_for(w, GENERAL)


def uniform_for(w: World, purpose: int) -> float:
    """Arrivals and the cores have generators of their own.

    So the same writes meet the same stalls under other costs, which a fit of those costs needs.
    """
    bits = np.uint64(w.random[purpose]) + _STEP
    w.random[purpose] = np.int64(bits)  # type: ignore[call-overload]
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) / 2.0**53


def exponential(w: World, mean: float) -> float:
    return exponential_for(w, GENERAL, mean)


def exponential_for(w: World, purpose: int, mean: float) -> float:
    return -mean * math.log(1.0 - uniform_for(w, purpose))


def draw(w: World, table: Table) -> float:
    if table.ms[0] == table.ms[TABLE_CELLS]:
        return table.ms[0]
    position = uniform(w) * TABLE_CELLS
    cell = int(position)
    return table.ms[cell] + (position - cell) * (table.ms[cell + 1] - table.ms[cell])


def count_bits(bits: int) -> int:
    count = 0
    while bits:
        bits &= bits - 1
        count += 1
    return count


def pick(w: World, bits: int) -> int:
    """One of the replicas in `bits`, which must not be empty."""
    if bits & (bits - 1):
        for _ in range(int(uniform(w) * count_bits(bits))):
            bits &= bits - 1
    replica = 0
    while not bits >> replica & 1:
        replica += 1
    return replica
