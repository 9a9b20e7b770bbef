"""Samples the memory, threads and descriptors of processes, and says which of them grew."""

import contextlib
import statistics
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import psutil

MEMORY_GROWTH = 0.05


class Footprint(NamedTuple):
    megabytes: float
    threads: int
    descriptors: int


class Footprints:
    """Each process's samples, by the stage of the work in which they were taken."""

    def __init__(self) -> None:
        self._samples: dict[psutil.Process, dict[int, list[Footprint]]] = defaultdict(
            lambda: defaultdict(list)
        )
        self.names: dict[psutil.Process, str] = {}

    def sample(self, stage: int, name: str, process: psutil.Process) -> None:
        with contextlib.suppress(psutil.Error), process.oneshot():
            seen = Footprint(
                process.memory_info().rss / 1e6, process.num_threads(), process.num_fds()
            )
            if seen.megabytes:  # a zombie has none
                self._samples[process][stage].append(seen)
                self.names[process] = name

    def between(self, early: int, late: int) -> list[tuple[str, Footprint, Footprint]]:
        """The processes that lived in both stages, with their footprint in each."""
        return [
            (self.names[process], _at_rest(stages[early]), _at_rest(stages[late]))
            for process, stages in self._samples.items()
            if stages[early] and stages[late]
        ]


def _at_rest(samples: list[Footprint]) -> Footprint:
    """A fault under way holds a few threads and sockets. A leak raises the median too."""
    megabytes, threads, descriptors = zip(*samples, strict=True)
    return Footprint(
        statistics.median(megabytes),
        statistics.median_low(threads),
        statistics.median_low(descriptors),
    )


def total(footprints: Iterable[Footprint]) -> Footprint:
    megabytes, threads, descriptors = zip(*footprints, strict=True)
    return Footprint(sum(megabytes), sum(threads), sum(descriptors))


def grew(before: Footprint, after: Footprint, spare_handles: int = 0) -> bool:
    return (
        after.megabytes > (1 + MEMORY_GROWTH) * before.megabytes
        or after.threads > before.threads + spare_handles
        or after.descriptors > before.descriptors + spare_handles
    )


def change(before: Footprint, after: Footprint) -> str:
    return (
        f"{before.megabytes:.0f} to {after.megabytes:.0f} MB, "
        f"{before.threads} to {after.threads} threads, "
        f"{before.descriptors} to {after.descriptors} descriptors"
    )
