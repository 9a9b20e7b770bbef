"""What each scenario measured in one repetition, which is the life of one cluster."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from raftlab_fitting.comparison.doubts import NO_LEEWAY, Leeway, doubt_of
from raftlab_fitting.comparison.measured import (
    Measured,
    latencies,
    longest_waits,
    measured_in,
    queued_ms,
)
from raftlab_fitting.difference.drift import Pace
from raftlab_fitting.runs.case_data import CaseData
from raftlab_model.san.arrays import Floats
from raftlab_records.formats.manifest import Scenario, Setup
from raftlab_records.formats.rows import STEADY, of_reads

PERIODS = 20  # of a Poisson scenario, which has no trials to count the elections in
_ANYTHING = Leeway(shift_ms=np.inf, elections=np.inf, missed=True)


@dataclass(frozen=True)
class Life:
    """One scenario on one cluster.

    Attributes:
        measured: The latency of each steady write or burst's request, the longest wait of each
            trial, or the outages of a Poisson scenario.
        elections: How many there were in each trial, or in each of the `PERIODS`.
        leaders_hit: How many faults hit a leader, each of which explains an election.
        duration_ms: Of a Poisson scenario; otherwise zero.
        leeway: How far the case's `flags` may have moved the measurements.
    """

    measured: Measured
    pace: Pace
    elections: Floats = field(default_factory=lambda: np.empty(0))
    leaders_hit: int = 0
    duration_ms: float = 0.0
    leeway: Leeway = NO_LEEWAY
    flags: tuple[str, ...] = ()

    @cached_property
    def shortest(self) -> Floats:
        """The durations at their least, given the flags."""
        least = self.leeway.shortest_ms(self.measured.values - self.measured.excused_ms)
        order = np.argsort(least)
        for share, ms in self.leeway.rare:
            # At worst, those that were held up would else have been the quickest.
            ranks = (np.arange(len(least)) - int(np.ceil(share * len(least)))).clip(0)
            least[order] = np.maximum(least[order] - ms, least[order][ranks])
        return least

    @cached_property
    def longest(self) -> Floats:
        """The durations at their most, given the flags and the censoring."""
        further_ms = np.inf if self.leeway.missed else self.leeway.shift_ms
        return self.measured.longest * self.leeway.factor + further_ms


def lives_of(case: CaseData, election_min_ms: float) -> dict[str, Life]:
    """By the name of each scenario that measured something.

    A write counts towards downtime if it is late by half of `election_min_ms`. Both sides get the
    same, or the one with the longer timeout would be forgiven more.
    """
    found = {}
    for client in filter(None, (case, case.readers)):
        for scenario in (None, *case.record.scenarios):
            name = scenario.name if scenario else STEADY
            life = _life(client, scenario, election_min_ms)
            if len(life.measured.values) or life.duration_ms:
                found[of_reads(name) if client.times_reads else name] = life
    return found


def _life(case: CaseData, scenario: Scenario | None, election_min_ms: float) -> Life:
    measured = _measured(case, scenario, election_min_ms)
    life = Life(measured, _pace(case, scenario))
    if scenario:
        hit = int((_repairs(case, scenario)["role"] == "leader").sum())
        life = replace(life, leaders_hit=hit, duration_ms=scenario.duration_ms)
        if not case.times_reads:
            life = replace(life, elections=_elections(case, scenario))
    if not (doubt := doubt_of(case, scenario, len(measured.values))):
        return life
    # A flag that gives no measure of the trouble could explain any difference.
    leeway = _ANYTHING if doubt.leeway == NO_LEEWAY else doubt.leeway
    if leeway.queued and len(measured.values):
        of_trials = measured.quantity == "client outage"
        excused_ms = measured.values if of_trials else queued_ms(case, scenario)
        life = replace(life, measured=replace(measured, excused_ms=excused_ms))
    return replace(life, leeway=leeway, flags=tuple(doubt.reasons))


def _measured(case: CaseData, scenario: Scenario | None, election_min_ms: float) -> Measured:
    setup = case.record.setup
    if scenario and scenario.schedule == "poisson":
        alike = setup.model_copy(update={"election_min_ms": election_min_ms})
        record = case.record.model_copy(update={"setup": alike})
        return measured_in(replace(case, record=record), scenario)
    if scenario and scenario.schedule != "burst":
        waits = longest_waits(case, scenario)
        known = np.isfinite(waits.values)
        return Measured(waits.quantity, waits.values[known], waits.censored[known])
    found = measured_in(case, scenario) if scenario else latencies("write latency", case.steady)
    # To be refused at once is no better than to wait until the client gives up.
    return replace(found, values=np.maximum(found.values, found.censored * setup.give_up_ms))


def _repairs(case: CaseData, scenario: Scenario) -> pd.DataFrame:
    return case.repairs[case.repairs["scenario"] == scenario.name]


def _elections(case: CaseData, scenario: Scenario) -> Floats:
    if scenario.schedule != "poisson":
        return _repairs(case, scenario).groupby("trial")["elections"].max().dropna().to_numpy(float)
    elected = case.roles[case.roles["role"] == "leader"].groupby("term")["at_ms"].min()
    edges = (scenario.start_ms or 0) + np.linspace(0, scenario.duration_ms, PERIODS + 1)
    return np.histogram(elected, edges)[0].astype(float)


def _pace(case: CaseData, scenario: Scenario | None) -> Pace:
    setup = case.record.setup
    usual = case.steady if len(case.steady) else case.writes
    usual_ms = float(usual["latency_ms"].median()) if len(usual) else 0.0
    delays_ms = _injected_ms(setup, usual_ms)
    pace = Pace(delays_ms, usual_ms - delays_ms, _by_leader_ms(case))
    if not scenario:
        return pace
    repairs = _repairs(case, scenario)
    restarts = repairs["restart_ms"].notna().any()
    if restarts and 2 * scenario.failures >= setup.replicas:
        return pace  # the client waits for a process to start
    starts = [setup.election_min_ms / 2] if repairs["election_ms"].notna().any() else []
    end_ms = 2 * setup.election_max_ms + setup.client_timeout_ms
    if not restarts:
        starts.append(0.8 * scenario.down_for_ms or np.inf)
        end_ms += scenario.down_for_ms
    return replace(pace, timers_ms=(min(starts, default=np.inf), end_ms))


def _injected_ms(setup: Setup, usual_ms: float) -> float:
    """A read may need no majority and no sync, so only what fits in `usual_ms` counts."""
    one_way = np.array(setup.delay_ms or np.zeros((setup.replicas, setup.replicas)))
    client_ms = min(setup.client_delays_ms or [setup.client_delay_ms])
    majority_ms = _to_majority(one_way + one_way.T).min()
    totals = np.cumsum([0, 2 * client_ms, majority_ms, setup.disk_sync_ms])
    return float(totals[totals <= usual_ms].max())


def _by_leader_ms(case: CaseData) -> float:
    """Chance picks the leader, who then stays. With unequal links, that sets every latency."""
    size = case.record.setup.replicas
    trips, client = np.zeros((size, size)), np.zeros(size)
    medians = case.links.groupby(["source", "target"], observed=True)["rtt_ms"].median()
    for source, target, rtt_ms in medians.reset_index().itertuples(index=False):
        i, j = case.index_of(source), case.index_of(target)
        if i is not None and j is not None:
            trips[i, j] = trips[j, i] = rtt_ms
        elif j is not None:
            client[j] = rtt_ms
    entry = case.record.setup.entry
    if entry == "leader":
        return float(np.std(client + _to_majority(trips)))
    writes = client[:, None] + trips + _to_majority(trips)  # by entry and leader
    fixed = case.index_of(entry)
    return float(np.std(writes[~np.eye(size, dtype=bool)] if fixed is None else writes[fixed]))


def _to_majority(round_trips: Floats) -> Floats:
    """For each leader, the round trip to the follower that completes its majority."""
    return np.sort(round_trips, axis=1)[:, len(round_trips) // 2]
