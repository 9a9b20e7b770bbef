"""What a scenario's rows show: quantiles and unavailability, with their intervals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from raftlab_fitting.comparison import bounds
from raftlab_fitting.distributions.censored import CensoredMask, CensoredSample
from raftlab_fitting.results import LEVELS, Interval, Quantiles, Quantity, finite
from raftlab_fitting.runs.case_data import CaseData, phase
from raftlab_model.san.arrays import Floats
from raftlab_records.formats.manifest import Scenario

AT_LEVELS = np.array(list(LEVELS.values()))
_RESAMPLES = 400
_BLOCKS = 20
_MAX_RESAMPLED_ROWS = 2000
_FEWEST_SLOW = 20
_IN_A_ROW = ("write latency", "read latency")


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
    excused_ms: Floats | float = 0.0  # the part of each that may not be the cluster's doing

    @cached_property
    def data(self) -> CensoredSample:
        return CensoredSample.of(self.values, self.censored)

    @cached_property
    def longest(self) -> Floats:
        """The most that each duration can have been."""
        return np.where(self.censored, np.inf, self.values)

    @property
    def shortest(self) -> Floats:
        """The least that each can have been. Unlike an outage, an unanswered write never ends."""
        return (self.values if self.quantity == "client outage" else self.longest) - self.excused_ms

    def effective_size(self, level: float, risk: float, *marked: bounds.Mask) -> float:
        """How many independent samples these are worth, for a share near the quantile `level`.

        Trials are independent. Slow writes come in streaks, and a few `marked` ones cannot show
        how long those are, so the slowest writes are looked at too.
        """
        n = len(self.values)
        if self.quantity not in _IN_A_ROW:
            return n
        slow = min(max(round(n * (1 - level)), _FEWEST_SLOW), n // 2)
        threshold = np.partition(self.longest, n - slow - 1)[n - slow - 1]
        return bounds.effective_size(risk, self.longest > threshold, *marked)

    def intervals(self) -> dict[str, Interval]:
        """95% bootstrap intervals of the quantiles.

        Write latencies are autocorrelated, so they are resampled in blocks. So is any large sample,
        for speed.
        """
        rng, n = np.random.default_rng(0), len(self.values)
        in_blocks = self.quantity in _IN_A_ROW and n >= 5 * _BLOCKS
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
        blocks = np.array_split(self.longest, _BLOCKS)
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
        return latencies("burst response", _requests(case, scenario))
    if scenario.schedule == "rolling":
        return longest_waits(case, scenario)
    return Measured("client outage", *phase(_last_repairs(case, scenario), "outage"))


def longest_waits(case: CaseData, scenario: Scenario) -> Measured:
    """Of each trial: the worst of its outages and of its writes."""
    rows = case.repairs[case.repairs["scenario"] == scenario.name]
    trials = rows.assign(
        wait_ms=rows[["outage_ms", "worst_write_ms"]].max(axis=1),
        is_open=rows["censored_phases"].astype(str).str.contains("outage"),
    ).groupby("trial")
    waits, censored = trials["wait_ms"].max(), trials["is_open"].any()
    return Measured("client outage", waits.to_numpy(float), censored.to_numpy(bool))


def queued_ms(case: CaseData, burst: Scenario | None) -> Floats:
    """How long each steady write, or each request of a burst, waited before it was sent."""
    writes = _requests(case, burst) if burst else case.steady
    return (writes["sent_ms"] - writes["due_ms"]).to_numpy(float)


def _requests(case: CaseData, burst: Scenario) -> pd.DataFrame:
    return case.writes[case.writes["trial"].notna() & (case.writes["scenario"] == burst.name)]


def _last_repairs(case: CaseData, scenario: Scenario) -> pd.DataFrame:
    """A write can succeed between the failures of one trial, so the last one's outage counts."""
    rows = case.repairs[case.repairs["scenario"] == scenario.name]
    last = rows.sort_values("at_ms").drop_duplicates("trial", keep="last")
    return last[last["outage_ms"].notna()]


def waits_in(case: CaseData, scenario: Scenario) -> Measured:
    """The trials' outages, each replaced by the client's longest wait if that was another stall."""
    last = _last_repairs(case, scenario)
    rows = case.repairs[case.repairs["scenario"] == scenario.name]
    trials = rows.assign(
        wait_ms=rows[["outage_ms", "worst_write_ms"]].max(axis=1),
        leaders_hit=rows["role"] == "leader",
    ).groupby("trial")
    waits = trials["wait_ms"].max()[last["trial"]].to_numpy(float)
    deposed = (trials["elections"].max() > trials["leaders_hit"].sum())[last["trial"]]
    values, censored = phase(last, "outage")
    longest = with_later_waits(values, waits, deposed.to_numpy(bool), late_ms(case, scenario))
    return Measured("client outage", longest, censored)


def with_later_waits(
    outages_ms: Floats, worst_ms: Floats, deposed: bounds.Mask, late_write_ms: float
) -> Floats:
    """The rule of `waits_in`, for measured and for simulated trials alike.

    The slowest write of a trial is often a little longer than its outage, since it began before
    the fault or is the slowest of many. So it counts only if it is longer by as much as a late
    write takes, or if a leader that no fault had hit was `deposed`.
    """
    stalled = worst_ms > outages_ms + np.where(deposed, 0, late_write_ms)
    return np.where(stalled, worst_ms, outages_ms)


def worst_writes_in(case: CaseData, scenario: Scenario) -> Floats:
    rows = case.repairs[case.repairs["scenario"] == scenario.name]
    return rows.groupby("trial")["worst_write_ms"].max().dropna().to_numpy(float)


def elections_in(case: CaseData, scenario: Scenario) -> int:
    """How many leaders were elected in the scenario's trials."""
    rows = case.repairs[case.repairs["scenario"] == scenario.name]
    return int(rows.groupby("trial")["elections"].max().sum())


def late_ms(case: CaseData, scenario: Scenario) -> float:
    """A write is late if it exceeds the median latency by half of the minimum election timeout."""
    writes = case.steady
    if writes.empty:
        writes = case.writes[case.writes["scenario"] == scenario.name]
    usual = float(writes["latency_ms"].median()) if len(writes) else 0.0
    return usual + case.record.setup.election_min_ms / 2


def outages(case: CaseData, scenario: Scenario) -> Floats:
    """The start and end, in ms, of each period of a Poisson scenario with failed or late writes."""
    writes = case.writes[case.writes["scenario"] == scenario.name].sort_values("due_ms")
    if writes.empty or scenario.start_ms is None or scenario.end_ms is None:
        return np.empty((0, 2))
    late = writes[(writes["outcome"] != "ok") | (writes["latency_ms"] > late_ms(case, scenario))]
    starts = late["due_ms"].to_numpy(float)
    ends = np.maximum.accumulate(starts + late["latency_ms"].to_numpy(float))
    # A client that does not retry pauses between failed writes, which does not end an outage.
    pause_ms = 0.0 if case.record.setup.retry else 1.5 * case.record.setup.retry_pause_ms
    first = starts > np.append(-np.inf, ends[:-1]) + pause_ms
    spans = np.column_stack([starts[first], ends[np.roll(first, -1)]])
    spans = spans.clip(scenario.start_ms, scenario.end_ms)
    return np.asarray(spans[spans[:, 1] > spans[:, 0]])


def unavailability(spans: Floats, start_ms: float, end_ms: float) -> tuple[float, Interval]:
    """The fraction of time spent in the outages `spans`, and its 95% interval."""
    down, duration_ms = spans[:, 1] - spans[:, 0], end_ms - start_ms
    interval = bounds.downtime_bounds(down, duration_ms, 0.025) if len(down) else (None, None)
    return float(down.sum() / duration_ms), interval
