"""Durations that are known only to lie in a bin, as a histogram holds them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raftlab_fitting.distributions.censored import CensoredSample
from raftlab_model.san.arrays import Floats


@dataclass(frozen=True)
class BinnedSample(CensoredSample):
    """`counts[i]` durations lie above `low[i]` and up to `high[i]`. The last may have no end.

    The bins ascend, do not overlap and are not empty. The inherited fields hold their midpoints,
    which give a search its starting point. No likelihood uses them.
    """

    low: Floats
    high: Floats
    counts: Floats

    @classmethod
    def between(cls, low: Floats, high: Floats, counts: Floats) -> "BinnedSample":
        closed = np.isfinite(high)
        middle = (low + high)[closed] / 2
        return cls(middle, counts[closed], low[~closed], counts[~closed], low, high, counts)

    @cached_property
    def share_up_to_high(self) -> Floats:
        return np.asarray(np.cumsum(self.counts) / self.n)

    def quantile(self, levels: Floats) -> Floats:
        """Interpolated within a bin, as Prometheus does; infinite in a bin without an end."""
        at = np.searchsorted(self.share_up_to_high, levels - 1e-10)
        above = (self.share_up_to_high[at] - levels) * self.n / self.counts[at]
        return np.asarray(self.low[at] + (1 - above) * (self.high - self.low)[at])

    def grouped(self, groups: int) -> "BinnedSample":
        """Join neighbouring bins. Those near either end stay fine, to keep the tails."""
        size = len(self.counts)
        if size <= groups:
            return self
        ends = np.geomspace(1, size - 1, groups // 4).astype(int)
        even = np.linspace(0, size - 1, groups // 2).astype(int)
        starts = np.unique(np.concatenate([even, ends, size - ends]))
        high = self.high[np.append(starts[1:], size) - 1]
        return self.between(self.low[starts], high, np.add.reduceat(self.counts, starts))
