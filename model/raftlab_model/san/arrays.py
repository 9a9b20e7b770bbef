"""Small array tools that the state space and the simulator share."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from raftlab_records.errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]

MAX_TIME_POINTS = 100_000


class GrowingArray:
    """An array with cheap appends. `values` is a view of its rows, valid until the next append."""

    def __init__(self, dtype: type, width: int | None = None) -> None:
        self._store: NDArray[Any] = np.empty(64 if width is None else (64, width), dtype)
        self.values = self._store[:0]

    def extend(self, items: Sequence[Any] | NDArray[Any]) -> None:
        used, needed = len(self.values), len(self.values) + len(items)
        if needed > len(self._store):
            self._store = np.empty((2 * needed, *self._store.shape[1:]), self._store.dtype)
            self._store[:used] = self.values
        if len(items):
            self._store[used:needed] = items
        self.values = self._store[:needed]


def spans(starts: Ints, counts: Ints) -> Ints:
    """Concatenate range(start, start + count) for each start and count."""
    ends = np.cumsum(counts)
    joined: Ints = np.repeat(starts - ends + counts, counts)
    return joined + np.arange(len(joined))


def offsets(counts: ArrayLike) -> Ints:
    """Return where each of consecutive segments of these lengths starts, then their total."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def time_points(times: ArrayLike) -> Floats:
    """Return `times` as a one-dimensional array, or raise InputError if they are not usable."""
    points = np.array(times, float, ndmin=1)
    if points.ndim != 1 or not (np.isfinite(points) & (points >= 0)).all():
        raise InputError("Time points must be a list of finite numbers, none negative.")
    if len(points) > MAX_TIME_POINTS:
        raise InputError(f"{len(points):,} time points are over the limit of {MAX_TIME_POINTS:,}.")
    return points
