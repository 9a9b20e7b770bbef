"""A sample of durations, and how one is taken from a table.

`evidence` decides which column holds durations, `series` which rows belong together, and `column`
reads them, with the units and notations that `quantities` knows. `counts` reads a table of values
and counts as a histogram, and `summaries` refuses one of percentiles or other statistics.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from raftlab_fitting.inputs.hints import Remarks
from raftlab_records.durations import UNIT_MS
from raftlab_records.errors import InputError


class Bin(NamedTuple):
    """`size` durations lie above `low` and up to `high`, which may be infinite."""

    low: float
    high: float
    size: int


@dataclass(frozen=True)
class Sample:
    """Durations one by one in `values`, or as a histogram in `bins`; never both."""

    name: str
    unit: str  # a key of UNIT_MS
    values: list[float]  # in `unit`, in the order of the file, all above zero
    censored: list[bool]  # true where the value is only a lower bound
    remarks: Remarks
    bins: list[Bin] = field(default_factory=list)  # ascending
    stated_mean: float | None = None  # of a histogram, if its file gives or implies it
    stated_percentiles: dict[float, float] = field(default_factory=dict)  # likewise, by level

    @property
    def size(self) -> int:
        return len(self.values) + sum(each.size for each in self.bins)

    @property
    def mean(self) -> float:
        """The mean of an uncensored sample. Without a stated one, a bin counts as its middle."""
        middles = ((low + high) / 2 * size for low, high, size in self.bins)
        return self.stated_mean or math.fsum([*self.values, *middles]) / self.size


def refuse_impossible(sample: Sample, path: Path) -> None:
    """Refuse an empty sample, a bin of no width, and values that a float cannot hold in ms."""
    where, unit_ms = f"{path}: '{sample.name:.150}'", UNIT_MS[sample.unit]
    if not sample.size:
        raise InputError(f"{where} counts no duration.")
    largest = max(sample.values or [each.low for each in sample.bins])
    if not all(math.isfinite(number * unit_ms) for number in (largest, sample.stated_mean or 0)):
        raise InputError(f"{where} has a value that is too large to compute with.")
    if not min(sample.values, default=1) * unit_ms:
        raise InputError(f"{where} has a value that is too small to compute with.")
    for low, high, _ in sample.bins:
        if not low < high:
            raise InputError(f"{where} has a bin from {low:g} to {high:g}, which holds nothing.")


def bins_up_to(sizes: Iterable[tuple[float, int]]) -> list[Bin]:
    """Bins from ascending (upper end, count). A bin of no width gives its count to a neighbour."""
    bins: list[Bin] = []
    low, waiting = 0.0, 0
    for high, size in sizes:
        if high > low:
            bins.append(Bin(low, high, size + waiting))
            low, waiting = high, 0
        elif bins:
            bins[-1] = bins[-1]._replace(size=bins[-1].size + size)
        else:
            waiting += size
    return bins


def bins_up_to_ranks(ranks: Mapping[float, int]) -> list[Bin]:
    """Bins from how many values are at most each upper end."""
    ends = sorted(ranks.items())
    return bins_up_to(
        (high, rank - below) for (_, below), (high, rank) in pairwise([(0, 0), *ends])
    )


def ranks_of_percentiles(
    percentiles: Mapping[float, float], size: int, step: float
) -> dict[float, int]:
    """How many of `size` values are at most each percentile, which was rounded to `step`."""
    ranks: dict[float, int] = {}
    for level, value in sorted(percentiles.items()):
        if value in ranks:  # so all the values between the two levels lie within one step
            ranks.setdefault(
                max([value - step, *(end for end in ranks if end < value)]), ranks[value]
            )
        ranks[value] = math.ceil(level * size - 1e-9)
    return ranks


def rounded_bins(counts: dict[float, int], floor: float = 0.0) -> list[Bin]:
    """A bin around each rounded value, as wide as the smallest gap between two values.

    No bin reaches below `floor`.
    """
    values = sorted(counts)
    steps = [after - before for before, after in pairwise(values)]
    half = min(steps or [floor or values[0] or 1.0]) / 2
    if floor:
        half = min(half, floor / 2)
    return [Bin(max(value - half, floor), value + half, counts[value]) for value in values]


def bins_with_a_floor(values: list[float], bounds: list[float]) -> list[Bin]:
    """Bins for rounded `values`, and for values that are known only to lie below their `bounds`.

    Windows' ping prints `<1ms`, for instance. All that lies below the largest bound is one bin.
    """
    floor = max(bounds)
    above = Counter(value for value in values if value >= floor)
    lowest = Bin(0.0, floor, len(bounds) + len(values) - above.total())
    return [lowest, *(rounded_bins(above, floor) if above else [])]
