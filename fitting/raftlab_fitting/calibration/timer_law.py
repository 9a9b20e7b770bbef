"""Which law a system's election timer follows, from how long its elections took.

A replica's timer cannot be seen, and a lease or a pre-vote hides even when it ran out. So each
known law is simulated under the run's settings, and judged by the time from a crash to a leader.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from raftlab_fitting.runs.case_data import CaseData, injected_failures
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Components
from raftlab_model.calibrated.simulation import leader_shares, simulate_failures
from raftlab_model.calibrated.simulator.settings import ELECTED
from raftlab_model.san.arrays import Floats
from raftlab_records.systems.profile import TIMER_RULES

FEWEST_ELECTIONS = 15
LAWS = {
    "": "drawn afresh at each message",
    "counts_ticks": "counted in heartbeats",
    "checks_periodically": "checked periodically",
    "timeout_law": "as measured",
}

_TRIALS = 4000
_EVENT_BUDGET = 4_000_000
_LONGEST_ELECTION = 100  # timeouts
# The costs are not exact, so a law may be shifted by these shares of the median election.
_SHIFTS = (-0.03, -0.015, 0.0, 0.015, 0.03)
# A measured law holds for one timeout only, and takes the first timer to decide. So a known one is
# kept while it is as close as `compare` asks an outage to be.
_TOLERANCE = 0.1
_TOLERATED_SHIFTS = np.linspace(-_TOLERANCE, _TOLERANCE, 21)
_SMOOTHING = 0.04  # of the median, to either side
_OUTLIERS = 0.02  # the share of elections that no law need explain
_EXCLUDING_LOG_ODDS = 3.0  # 20 to 1
_KOLMOGOROV_99 = 1.63
_CLOSE_ENOUGH = 0.1  # between two CDFs, however many elections there are
_LAW_LEVELS = np.linspace(0, 1, 33)


@dataclass(frozen=True)
class TimerLaw:
    name: str  # a key of LAWS
    fields: dict[str, Any]  # of the RaftProfile: the timer's, and the rules that were unknown
    undetermined: set[str]  # those of them that another law, about as likely, has otherwise
    elections: int
    evidence: str


@dataclass(frozen=True)
class _Crashes:
    """Those of the leader in one scenario."""

    case: CaseData
    failures: Failures
    at_ms: Floats
    elections_ms: Floats


@dataclass(frozen=True)
class _Score:
    fields: dict[str, Any]
    log_likelihood: float
    gap: float  # the largest between the CDFs, at the tolerated shift that fits best

    @property
    def law(self) -> str:
        return next((name for name in LAWS if self.fields.get(name)), "")


def timer_law(
    cases: Sequence[CaseData], components: Components, unknown: Sequence[str]
) -> TimerLaw | None:
    """`unknown` are further rules that may go either way. None if there were too few elections."""
    samples = [each for case in cases for each in _crashes_in(case)]
    count = sum(len(each.elections_ms) for each in samples)
    if count < FEWEST_ELECTIONS:
        return None
    candidates = _candidates(samples[0].case.cluster, unknown)
    scores = [_score(samples, components, fields) for fields in candidates]
    best = max(score.log_likelihood for score in scores)
    likely = [score for score in scores if score.log_likelihood > best - _EXCLUDING_LOG_ODDS]
    chosen = min(likely, key=lambda s: (sum(s.fields.values()), -s.log_likelihood))
    allowed = max(_KOLMOGOROV_99 / math.sqrt(count), _CLOSE_ENOUGH)
    gaps = {law: min(s.gap for s in scores if s.law == law) for law in {s.law for s in scores}}
    listed = ", ".join(f"{gaps[law]:.2f} if it is {LAWS[law]}" for law in LAWS if law in gaps)
    evidence = (
        f"The times of {count:,} elections, give or take {_TOLERANCE:.0%}, differ from the model's "
        f"in probability by up to {listed}; over {allowed:.2f} is too much."
    )
    if min(score.gap for score in likely) > allowed:
        fields = dict.fromkeys((*TIMER_RULES, *unknown), False)
        law = _measured_law(samples, components, fields)
        undetermined = set(unknown)
        if any("starved of CPU" in flag for each in samples for flag in each.case.record.flags):
            undetermined |= {*TIMER_RULES}
            evidence += " But the host was starved of CPU, which delays elections too."
        return TimerLaw("timeout_law", fields | {"timeout_law": law}, undetermined, count, evidence)
    undetermined = {n for s in likely for n, value in s.fields.items() if value != chosen.fields[n]}
    return TimerLaw(chosen.law, chosen.fields, undetermined, count, evidence)


def _crashes_in(case: CaseData) -> list[_Crashes]:
    found = []
    for scenario in case.record.scenarios:
        kind, rows = scenario.definition, case.lone_repairs
        rows = rows[(rows["scenario"] == scenario.name) & (rows["role"] == "leader")]
        rows = rows[rows["election_ms"].notna()]
        rows = rows[~rows["censored_phases"].astype(str).str.contains("election")]
        if len(rows) and kind.is_crash and not case.cluster.may_hand_over(kind):
            failures = replace(injected_failures(case, scenario), target="leader")
            times = (rows[name].to_numpy(float) for name in ("at_ms", "election_ms"))
            found.append(_Crashes(case, failures, *times))
    return found


def _candidates(cluster: Cluster, unknown: Sequence[str]) -> list[dict[str, bool]]:
    # A tick is taken to be a heartbeat as it was set, so that must be the real one.
    may_tick = cluster.raft_profile.heartbeat_factor == 1
    laws = [law for law in ("", *TIMER_RULES) if may_tick or law != "counts_ticks"]
    return [
        {name: name == law for name in TIMER_RULES} | dict(zip(unknown, values, strict=True))
        for law in laws
        for values in itertools.product((False, True), repeat=len(unknown))
    ]


def _simulated(sample: _Crashes, components: Components, fields: Mapping[str, Any]) -> Floats:
    cluster = sample.case.cluster
    cluster = replace(cluster, profile=replace(cluster.raft_profile, **fields))
    trials = simulate_failures(
        cluster,
        components,
        sample.failures,
        _TRIALS,
        until=ELECTED,
        horizon_ms=_LONGEST_ELECTION * cluster.silence_ms[1] + cluster.raft_profile.detector_ms,
        leader_shares=leader_shares(cluster, components),
        seed=0,
        event_budget=_EVENT_BUDGET,
    )
    return np.sort(trials["election"])


def _score(samples: list[_Crashes], components: Components, fields: dict[str, Any]) -> _Score:
    simulated = [_simulated(sample, components, fields) for sample in samples]

    def shifted(share: float) -> tuple[float, float]:
        total, levels = 0.0, []
        for sample, times in zip(samples, simulated, strict=True):
            median_ms = float(np.median(sample.elections_ms))
            at, width_ms = sample.elections_ms + share * median_ms, _SMOOTHING * median_ms
            below, own, above = (
                times.searchsorted(at + k * width_ms) / len(times) for k in (-1, 0, 1)
            )
            total += np.log((above - below) / (2 * _SMOOTHING) + _OUTLIERS).sum()
            levels.append(own)
        pooled = np.sort(np.concatenate(levels))
        steps = np.arange(len(pooled) + 1) / len(pooled)
        return float(total), float(max((pooled - steps[:-1]).max(), (steps[1:] - pooled).max()))

    likelihood = max(shifted(share)[0] for share in _SHIFTS)
    return _Score(fields, likelihood, min(shifted(share)[1] for share in _TOLERATED_SHIFTS))


def _measured_law(
    samples: list[_Crashes], components: Components, fields: dict[str, Any]
) -> tuple[float, ...]:
    """The first of m timers shows the law of one: it is later than t as often as all m are."""
    largest = max(samples, key=lambda sample: len(sample.elections_ms)).case.cluster
    alike = [
        sample
        for sample in samples
        if (sample.case.cluster.replicas, sample.case.cluster.election_ms)
        == (largest.replicas, largest.election_ms)
    ]
    firsts = np.sort(np.concatenate([_first_signs_ms(sample) for sample in alike]))
    later = 1 - (np.arange(len(firsts)) + 0.5) / len(firsts)
    levels = 1 - later ** (1 / (largest.replicas - 1))
    # Late timers are hardly ever first, so the law goes on with the slope that it had.
    slope = max(float(np.ptp(firsts) / np.ptp(levels)), 1e-3) if len(firsts) > 1 else 1e-3
    law_ms = np.interp(_LAW_LEVELS, levels, firsts) + slope * (_LAW_LEVELS - levels[-1]).clip(0)

    def as_law(times_ms: Floats) -> tuple[float, ...]:
        shares = times_ms.clip(2 * largest.heartbeat_period_ms) / largest.election_ms[0]
        return tuple(float(f"{share:.4g}") for share in shares)

    # A timer began with the leader's last message, and not with its crash. The model knows when.
    own = fields | {"timeout_law": as_law(law_ms)}
    late_ms = [np.median(s.elections_ms) - np.median(_simulated(s, components, own)) for s in alike]
    shift_ms = np.average(late_ms, weights=[len(sample.elections_ms) for sample in alike])
    return as_law(law_ms + np.nan_to_num(shift_ms, neginf=0.0))


def _first_signs_ms(sample: _Crashes) -> Floats:
    """From each crash until a replica stands or is in a later term, and at most to the election."""
    roles = sample.case.roles.sort_values("at_ms")
    moments, terms = roles["at_ms"].to_numpy(float), roles["term"].to_numpy()
    stands, found = (roles["role"] == "candidate").to_numpy(), []
    for at_ms, election_ms in zip(sample.at_ms, sample.elections_ms, strict=True):
        first, last = moments.searchsorted([at_ms, at_ms + election_ms], "right")
        signs = stands[first:last] | (terms[first:last] > terms[:first].max(initial=0))
        found.append(moments[first:last][signs].min(initial=at_ms + election_ms) - at_ms)
    return np.array(found)
