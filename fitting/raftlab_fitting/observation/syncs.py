"""Splits a member's syncs of its write-ahead log into ordinary ones and stalls.

etcd's buckets double, so alone they leave a stall's length uncertain by a factor of two. But the
histogram's sum grows by the exact time of every sync. Take away what the ordinary syncs of the
same step took, and the rest is the stalls'.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import reduce

import numpy as np

from raftlab_fitting.inputs.metrics import Histogram
from raftlab_fitting.observation.history import History, Step
from raftlab_model.san.arrays import Floats
from raftlab_records.formats.observed import Bins

_SIGMAS = 3.0
_DRIFT = 0.03  # how far the ordinary syncs' mean may wander, as a share of their buckets' width
_ROUGHEST_MEAN = 0.2


@dataclass(frozen=True)
class StallsInStep:
    """`count` stalls that ended within `step`, each between `low_ms` and `high_ms` long."""

    step: Step
    low_ms: float
    high_ms: float
    count: int


@dataclass(frozen=True)
class Syncs:
    """`total_ms` bounds the stalls' summed length, and `mean_ms` is of the ordinary syncs."""

    threshold_ms: float
    ordinary: Bins
    mean_ms: float | None
    stalls: tuple[StallsInStep, ...]
    total_ms: tuple[float, float]

    @property
    def stall_count(self) -> int:
        return sum(each.count for each in self.stalls)

    @property
    def count(self) -> int:
        return self.stall_count + sum(count for _, _, count in self.ordinary)

    @property
    def stall_bins(self) -> Bins:
        counts: Counter[tuple[float, float]] = Counter()
        for each in self.stalls:
            counts[each.low_ms, each.high_ms] += each.count
        return tuple((low, high, count) for (low, high), count in sorted(counts.items()))


def member_syncs(member: History, shortest_stall_ms: float) -> Syncs | None:
    """None if the scrapes lack the histogram."""
    pages = [scrape.syncs for scrape in member.scrapes if scrape.syncs]
    edges = set.intersection(*(set(page.edges) for page in pages)) if pages else set()
    if len(edges) < 2:
        return None
    grown = [
        step.scrape.syncs.since(step.base.syncs if step.base else None).on_edges(edges)
        for step in member.steps
        if step.scrape.syncs
    ]
    whole = reduce(Histogram.plus, grown)
    threshold = whole.round_down(shortest_stall_ms)
    ordinary = _OrdinarySyncs(grown, whole.edges.index(threshold) + 1)
    stalls: list[StallsInStep] = []
    least = most = 0.0
    for step, growth in zip(member.steps, grown, strict=True):
        if held := tuple(each for each in growth.bins[ordinary.buckets :] if each[2]):
            low, high = _stalled_ms(growth, held, ordinary)
            stalls += [StallsInStep(step, *each) for each in _narrowed(held, low, high)]
            least, most = least + low, most + high
    bins = tuple(each for each in whole.bins[: ordinary.buckets] if each[2])
    return Syncs(
        threshold, bins, _mean_ms(whole.sum, bins, least, most), tuple(stalls), (least, most)
    )


class _OrdinarySyncs:
    """Learns where in each bucket the ordinary syncs lie, from the steps that had no stall.

    It is a Bayesian linear regression of those steps' sums on their counts. Before any evidence,
    a bucket's mean and each sync in it vary as if uniform over the bucket.
    """

    def __init__(self, grown: list[Histogram], buckets: int) -> None:
        self.buckets = buckets
        self._highs = np.array(grown[0].edges[:buckets])
        self._widths = np.diff(self._highs, prepend=0.0)
        precision, evidence = np.diag(12 / self._widths**2), np.zeros(buckets)
        middles = self._highs - self._widths / 2
        for growth, counts in zip(grown, map(self._counts, grown), strict=True):
            if growth.sum is not None and 0 < counts.sum() == growth.count:
                weight = 1 / self._noise(counts)
                precision += weight * np.outer(counts, counts)
                evidence += weight * (growth.sum - counts @ middles) * counts
        self._covariance = np.linalg.inv(precision)
        self._means = middles + self._covariance @ evidence

    def ranges_ms(self, growth: Histogram) -> list[tuple[float, float]]:
        """What a step's ordinary syncs can have taken together, and what they are likely to."""
        counts = self._counts(growth)
        spread = _SIGMAS * math.sqrt(self._noise(counts) + counts @ self._covariance @ counts)
        possible = float(counts @ (self._highs - self._widths)), float(counts @ self._highs)
        likely = float(counts @ self._means)
        return [possible, (likely - spread, likely + spread)]

    def _counts(self, growth: Histogram) -> Floats:
        return np.diff(np.array(growth.cumulative[: self.buckets], dtype=float), prepend=0.0)

    def _noise(self, counts: Floats) -> float:
        return float(counts @ self._widths**2 / 12 + (_DRIFT * counts @ self._widths) ** 2)


def _stalled_ms(growth: Histogram, held: Bins, ordinary: _OrdinarySyncs) -> tuple[float, float]:
    """Bounds on the total of a step's stalls: by their buckets, and by _sum where that agrees."""
    low = sum(edge * count for edge, _, count in held)
    high = sum(edge * count for _, edge, count in held)
    if growth.sum is not None:
        for least, most in ordinary.ranges_ms(growth):
            narrower = max(low, growth.sum - most), min(high, growth.sum - least)
            if narrower[0] <= narrower[1]:
                low, high = narrower
    return low, high


def _narrowed(held: Bins, least_ms: float, most_ms: float) -> Bins:
    """Narrow each stall's bucket: its length is the total minus the other stalls' lengths."""
    found = []
    for at, (low, high, count) in enumerate(held):
        others = [(*edges, n - (own == at)) for own, (*edges, n) in enumerate(held)]
        at_least = least_ms - sum(edge * n for _, edge, n in others if n)
        at_most = most_ms - sum(edge * n for edge, _, n in others)
        found.append((round(max(low, at_least), 1), round(min(high, at_most), 1), count))
    return tuple(found)


def _mean_ms(sum_ms: float | None, bins: Bins, least_ms: float, most_ms: float) -> float | None:
    """The ordinary syncs' mean. None if it contradicts their buckets, or is too uncertain."""
    count = sum(count for _, _, count in bins)
    if sum_ms is None or not count:
        return None
    mean, error = (sum_ms - (least_ms + most_ms) / 2) / count, (most_ms - least_ms) / 2 / count
    low, high = (sum(each[end] * each[2] for each in bins) / count for end in (0, 1))
    return mean if low - error <= mean <= high + error and error <= _ROUGHEST_MEAN * mean else None
