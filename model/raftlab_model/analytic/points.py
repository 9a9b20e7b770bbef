"""The points at which the model's integrals are evaluated.

Every array here has one entry for each point on its last axis. One with a value for each replica
has the replicas on its first.

The points are quasi-random: multiples of the square roots of primes, which cover a cube more evenly
than random ones do (Richtmyer, 1951). That holds only in few dimensions, so each group of variables
gets them in another order (Owen, "Latin supercube sampling", 1998).
"""

from dataclasses import dataclass, fields, replace
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from raftlab_model.san.arrays import Floats, Ints

Mask: TypeAlias = NDArray[np.bool_]

_STEPS = np.sqrt([[2], [3], [5], [7], [11], [13], [17], [19], [23]]) % 1
MOST_REPLICAS = len(_STEPS)


@dataclass(frozen=True)
class Points:
    count: int
    order: np.random.Generator

    def uniform(self, rows: int = 0, in_order: bool = False) -> Floats:
        """A new variable between 0 and 1, or a row for each of several.

        One group of a set of points may be `in_order`. It is then even for each leader by itself.
        """
        multiples = np.arange(self.count) if in_order else self.order.permutation(self.count)
        steps = _STEPS[: rows or 1]
        values = multiples * steps + self.order.random(steps.shape)
        values -= np.floor(values)
        return np.asarray(values if rows else values[0])


@dataclass
class AtPoints:
    """A base for dataclasses whose fields all have a value at each point."""

    def at(self, index: Ints) -> Self:
        """A copy with the points of `index`, which may repeat."""
        own: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(
            self,
            **{
                name: value.at(index) if isinstance(value, AtPoints) else value.take(index, -1)
                for name, value in own.items()
            },
        )


def of(values: NDArray[Any], replica: Ints) -> NDArray[Any]:
    """At each point, the value of that point's `replica`."""
    return np.asarray(np.take_along_axis(values, replica[None], 0)[0])


def nth(times: Floats, rank: int) -> Floats:
    """The time by which `rank` of those on the first axis have come."""
    # An insertion sort of whole rows. Sorting each point's few values would be ten times slower.
    earliest: list[Floats] = []
    for row in times:
        for place, kept in enumerate(earliest):
            earliest[place], row = np.minimum(kept, row), np.maximum(kept, row)
        earliest += [row][: rank - len(earliest)]
    return earliest[-1]
