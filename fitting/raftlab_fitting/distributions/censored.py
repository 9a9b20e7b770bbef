"""A right-censored sample of durations, and its Kaplan-Meier estimate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from raftlab_model.san.arrays import Floats

CensoredMask = NDArray[np.bool_]


@dataclass(frozen=True)
class CensoredSample:
    """Durations as sorted distinct values with counts, the censored ones kept separately."""

    ended: Floats  # distinct durations, ascending
    ended_counts: Floats
    censored: Floats  # distinct times at which a duration had not ended yet
    censored_counts: Floats

    @classmethod
    def of(cls, values: Floats, censored: CensoredMask | None = None) -> "CensoredSample":
        flags = np.zeros(len(values), bool) if censored is None else censored
        ended, ended_counts = np.unique(values[~flags], return_counts=True)
        unended, unended_counts = np.unique(values[flags], return_counts=True)
        return cls(ended, ended_counts.astype(float), unended, unended_counts.astype(float))

    @cached_property
    def events(self) -> int:
        return int(self.ended_counts.sum())

    @cached_property
    def n(self) -> int:
        return self.events + int(self.censored_counts.sum())

    @cached_property
    def resolution(self) -> float:
        """The step to which the values were rounded, judging by ties; zero if few are tied."""
        tied = 1 < len(self.ended) < 0.9 * self.events
        return float(np.diff(self.ended).min()) if tied else 0.0

    def exposure(self, since: float = 0.0) -> float:
        """The total time observed after `since`."""
        ended = (self.ended - since) @ self.ended_counts
        return float(ended + np.maximum(self.censored - since, 0) @ self.censored_counts)

    @cached_property
    def at_risk(self) -> Floats:
        """How many were still under observation at each of `ended`."""
        ended_before = np.cumsum(self.ended_counts) - self.ended_counts
        left = np.append(0, np.cumsum(self.censored_counts))
        return np.asarray(self.n - ended_before - left[np.searchsorted(self.censored, self.ended)])

    @cached_property
    def survival(self) -> Floats:
        """The Kaplan-Meier estimate just after each of `ended`."""
        return np.asarray(np.cumprod(1 - self.ended_counts / self.at_risk))

    def cdf(self, times: Floats) -> Floats:
        steps = np.append(0, 1 - self.survival)
        return steps[np.searchsorted(self.ended, times, side="right")]

    def quantile(self, levels: Floats) -> Floats:
        """The Kaplan-Meier quantiles; infinite for a level that the estimate never reaches."""
        index = np.searchsorted(1 - self.survival, levels - 1e-10)
        return np.append(self.ended, np.inf)[index]

    def draw_censoring_times(self, rng: np.random.Generator, size: int) -> Floats:
        """Draw from the reverse Kaplan-Meier estimate, in which censoring is the event."""
        swapped = CensoredSample(self.censored, self.censored_counts, self.ended, self.ended_counts)
        return swapped.quantile(rng.random(size))

    def grouped(self, groups: int) -> "CensoredSample":
        """Bin neighbouring values at their mean, so that a likelihood costs the same for any n."""
        return CensoredSample(
            *_merge(self.ended, self.ended_counts, groups),
            *_merge(self.censored, self.censored_counts, groups),
        )


def _merge(values: Floats, counts: Floats, groups: int) -> tuple[Floats, Floats]:
    if len(values) <= groups:
        return values, counts
    # Bins of equal rank resolve the bulk, and bins of equal ratio the tails. The smallest and
    # the largest value each keep a bin of their own.
    by_rank = np.linspace(0, len(values) - 1, groups // 2).astype(int)
    by_ratio = np.searchsorted(values, np.geomspace(values[0], values[-1], groups // 2)[:-1])
    lowest = np.geomspace(1, by_rank[1] + 1, 16).astype(int)
    starts = np.unique(np.concatenate([by_rank, by_ratio, lowest]).clip(max=len(values) - 1))
    merged_counts = np.add.reduceat(counts, starts)
    return np.add.reduceat(values * counts, starts) / merged_counts, merged_counts
