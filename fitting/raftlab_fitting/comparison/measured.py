"""What a scenario's rows show: quantiles and unavailability, with bootstrap intervals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from raftlab_fitting.distributions.censored import CensoredMask, CensoredSample
from raftlab_fitting.results import LEVELS, Interval, Quantiles, Quantity, finite
from raftlab_fitting.runs.case_data import CaseData, phase
from raftlab_model.san.arrays import Floats
from raftlab_records.formats.manifest import Scenario

AT_LEVELS = np.array(list(LEVELS.values()))
_RESAMPLES = 400
_BLOCKS = 20
_MAX_RESAMPLED_ROWS = 2000


def as_quantiles(values: Floats) -> Quantiles:
    return dict(zip(LEVELS, map(finite, values), strict=True))


def as_intervals(lows: Floats, highs: Floats) -> dict[str, Interval]:
    return {name: (finite(lows[i]), finite(highs[i])) for i, name in enumerate(LEVELS)}


@dataclass(frozen=True)
class Measured:
    """The durations measured in one scenario, in milliseconds."""

    quantity: Quantity
    values: Floats  # in the order of time
    censored: CensoredMask

    @cached_property
    def data(self) -> CensoredSample:
        return CensoredSample.of(self.values, self.censored)

    def intervals(self) -> dict[str, Interval]:
        """95% bootstrap intervals of the quantiles.

        Write latencies are autocorrelated, so they are resampled in blocks. So is any large sample,
        for speed.
        """
        rng, n = np.random.default_rng(0), len(self.values)
        in_blocks = self.quantity == "write latency" and n >= 5 * _BLOCKS
        resample = self._by_blocks if in_blocks or n > _MAX_RESAMPLED_ROWS else self._by_rows
        lows, highs = np.quantile(resample(rng), [0.025, 0.975], axis=0, method="nearest")
        # A small sample may lie wholly on one side of the true quantile. The bootstrap cannot
        # show that, so that end of the interval is left open.
        return as_intervals(
            np.where((1 - AT_LEVELS) ** n > 0.025, -np.inf, lows),
            np.where(AT_LEVELS**n > 0.025, np.inf, highs),
        )

    def _by_rows(self, rng: np.random.Generator) -> Floats:
        picks = rng.integers(len(self.values), size=(_RESAMPLES, len(self.values)))
        resamples = (CensoredSample.of(self.values[rows], self.censored[rows]) for rows in picks)
        return np.array([resample.quantile(AT_LEVELS) for resample in resamples])

    def _by_blocks(self, rng: np.random.Generator) -> Floats:
        grid = self.data.quantile(np.sin(np.linspace(0, np.pi / 2, 4000)))
        blocks = np.array_split(np.where(self.censored, np.inf, self.values), _BLOCKS)
        cdfs = np.array([np.searchsorted(np.sort(b), grid, side="right") / len(b) for b in blocks])
        mixed = rng.multinomial(_BLOCKS, np.full(_BLOCKS, 1 / _BLOCKS), _RESAMPLES) @ cdfs / _BLOCKS
        grid = np.append(grid, np.inf)
        return np.array([grid[np.searchsorted(cdf, AT_LEVELS - 1e-10)] for cdf in mixed])


def latencies(quantity: Quantity, writes: pd.DataFrame) -> Measured:
    """A write that was not acknowledged counts as slower than all that were."""
    values = writes["latency_ms"].to_numpy(float)
    unanswered = (writes["outcome"] != "ok").to_numpy(bool)
    return Measured(quantity, np.where(unanswered, values.max(initial=0), values), unanswered)


def measured_in(case: CaseData, scenario: Scenario) -> Measured:
    if scenario.schedule == "poisson":
        lengths = np.diff(outages(case, scenario), axis=1).ravel()
        return Measured("client outage", lengths, np.zeros(len(lengths), bool))
    if scenario.schedule == "burst":
        writes = case.writes[case.writes["trial"].notna()]
        return latencies("burst response", writes[writes["scenario"] == scenario.name])
    rows = case.repairs[case.repairs["scenario"] == scenario.name]
    # A write can succeed between the failures of one trial, so take the outage of the last.
    last = rows.sort_values("at_ms").drop_duplicates("trial", keep="last")
    return Measured("client outage", *phase(last, "outage"))


def outages(case: CaseData, scenario: Scenario) -> Floats:
    """The start and end, in ms, of each period of a Poisson scenario with failed or late writes.

    A write is late if it exceeds the median latency by half of the minimum election timeout.
    """
    writes = case.writes[case.writes["scenario"] == scenario.name].sort_values("due_ms")
    if writes.empty or scenario.start_ms is None or scenario.end_ms is None:
        return np.empty((0, 2))
    usual = (writes if case.steady.empty else case.steady)["latency_ms"].median()
    limit = usual + case.record.setup.election_min_ms / 2
    late = writes[(writes["outcome"] != "ok") | (writes["latency_ms"] > limit)]
    starts = late["due_ms"].to_numpy(float)
    ends = np.maximum.accumulate(starts + late["latency_ms"].to_numpy(float))
    # A client that does not retry fails write after write, with a pause between them.
    first = starts > np.append(-np.inf, ends[:-1]) + 1.5 * case.record.setup.retry_pause_ms * (
        not case.record.setup.retry
    )
    first = first[: len(starts)]
    spans = np.column_stack([starts[first], ends[np.roll(first, -1)]])
    spans = spans.clip(scenario.start_ms, scenario.end_ms)
    return np.asarray(spans[spans[:, 1] > spans[:, 0]])


def unavailability(spans: Floats, start_ms: float, end_ms: float) -> tuple[float, Interval]:
    """The fraction of time spent in the outages `spans`, and its 95% bootstrap interval.

    The bootstrap resamples whole cycles: a period of uptime with the outage that ends it.
    """
    down = spans[:, 1] - spans[:, 0]
    share = float(down.sum() / (end_ms - start_ms))
    if len(spans) < 2:
        return share, (None, None)
    cycles = np.diff(spans[:, 1], prepend=start_ms)
    cycles[0] += end_ms - spans[-1, 1]
    rng = np.random.default_rng(0)
    picks = (rng.integers(len(down), size=len(down)) for _ in range(5 * _RESAMPLES))
    low, high = np.quantile([down[p].sum() / cycles[p].sum() for p in picks], [0.025, 0.975])
    return share, (float(low), float(high))
