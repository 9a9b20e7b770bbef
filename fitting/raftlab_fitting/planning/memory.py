"""Lets plans that differ only in their goal share their simulations."""

import math
import time
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Result = TypeVar("Result")

_LONGEST_SIMULATION = 100_000  # trials. One that has begun cannot be stopped


class OutOfTime(Exception):
    """A plan needs more simulation than `Memory.allow` left for it."""


class Memory:
    """Every simulation is seeded, so a remembered result is the one that a new search would get."""

    def __init__(self) -> None:
        self._results: dict[Hashable, Any] = {}
        self._until = math.inf

    def __reduce__(self) -> tuple[type["Memory"], tuple[()]]:
        """A Dask worker gets an empty one, and not a copy of every sample."""
        return Memory, ()

    def allow(self, seconds: float) -> None:
        """From now on. They are processor time, so other work on the machine takes none."""
        self._until = time.process_time() + seconds

    def recall(self, key: Hashable, work_out: Callable[[], Result], trials: int = 0) -> Result:
        if time.process_time() > self._until:
            raise OutOfTime
        if key not in self._results:
            if trials > _LONGEST_SIMULATION and math.isfinite(self._until):
                raise OutOfTime
            self._results[key] = work_out()
        found: Result = self._results[key]
        return found
