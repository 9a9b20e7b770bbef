"""How far a scenario's flags could have moved its measurements from what the model was asked.

A run stores each flag as a sentence, so the sizes are read from those sentences and from its rows.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from raftlab_fitting.parameter_file.words import joined
from raftlab_fitting.runs.case_data import CaseData
from raftlab_model.san.arrays import Floats
from raftlab_records.durations import format_duration
from raftlab_records.formats.manifest import Scenario, Setup

# A model takes a burst's lag as an input. An election among steady writes is the cluster's own
# doing, so it counts against a model. So do large values behind the firewall, whose cost no run
# measures. The others say nothing about the timings.
_HARMLESS_FLAGS = (
    "late, against a window of",
    "were disturbed by elections",
    "times before any fault",
    "slower behind ssh.firewall",
    "links could not be measured after",
    "`raftlab clean`",
)
_LINK_FLAG = "Round trips "
_CAUSES = {  # by the words of a flag
    _LINK_FLAG: "the error in the links' delays",
    "starved of CPU": "the lack of CPU",
    "syncs were held": "the error in the disk's delay",
    "No sync was seen": "the missing syncs",
    "load generator was late": "the late load generator",
    "workload.rate": "the backlog of writes",
    "not injected": "the failures that were not injected",
}
_NUMBER = r"(\d[\d,]*(?:\.\d+)?(?:e[+-]\d+)?)"

# In a row, a write takes at most three round trips: to a replica, to the leader and to a majority.
# A failover adds the last heartbeat, a pre-vote, a vote, the first append and the client's search.
_WRITE_TRIPS, _FAILOVER_TRIPS = 3, 8
# The testbed calls a timer late from 3 ms on, and says so once a tenth of them are. It looks every
# 50 ms, so a stall may have begun that much earlier than it saw.
_LATE_MS, _UNREPORTED_SHARE, _UNSEEN_STALL_MS = 3.0, 0.1, 50.0
_TIME_SLICE_MS = 100.0  # the period for which Linux holds back a guest that has used its CPU quota
_BUSIEST = 0.9  # a share that is rounded to 100% must not excuse everything


@dataclass(frozen=True)
class Leeway:
    """What a measurement may differ by without refuting a model. Times are in milliseconds.

    Attributes:
        shift_ms: Every time may be longer or shorter by this much.
        factor: Every time may be this many times longer or shorter.
        rare: Pairs of a share of the times, and how much further those may be off.
        elections: Each trial may have had this many more elections.
        queued: The time that a write waited for a free client does not count.
        missed: Times may be shorter, and outages and elections fewer, by any amount.
    """

    shift_ms: float = 0.0
    factor: float = 1.0
    rare: tuple[tuple[float, float], ...] = ()
    elections: float = 0.0
    queued: bool = False
    missed: bool = False

    def __add__(self, other: "Leeway") -> "Leeway":
        return Leeway(
            self.shift_ms + other.shift_ms,
            self.factor * other.factor,
            self.rare + other.rare,
            self.elections + other.elections,
            self.queued or other.queued,
            self.missed or other.missed,
        )

    def longest_ms(self, ms: float) -> float:
        """The most that a time of `ms` could have been measured as, rare cases apart."""
        return ms * self.factor + self.shift_ms

    def shortest_ms(self, ms: Floats) -> Floats:
        """The reverse of `longest_ms`."""
        return np.maximum(ms - self.shift_ms, 0) / self.factor

    def rare_steps(self) -> list[tuple[float, float]]:
        """Pairs of a share of the times, and the most by which all the others are further off."""
        steps_ms = {0.0, *(ms for _, ms in self.rare)}
        return [(sum(share for share, ms in self.rare if ms > step), step) for step in steps_ms]

    def in_words(self) -> str:
        each = [
            f"{self.factor - 1:.0%}" if self.factor > 1 else "",
            format_duration(self.shift_ms, 2) if self.shift_ms else "",
        ]
        rare = (
            f"{format_duration(ms, 2) if ms < math.inf else 'any miss'} in {_of_times(share)}"
            for share, ms in self.rare
        )
        parts = [
            f"{' plus '.join(filter(None, each))} in every time" if any(each) else "",
            *rare,
            "the writes' waits for a free client" if self.queued else "",
            "any outage that is too short or missing" if self.missed else "",
        ]
        return ", and ".join(filter(None, parts)) or "no miss"


NO_LEEWAY = Leeway()


@dataclass(frozen=True)
class Doubt:
    """Why a scenario's rows cannot confirm a model, and how large a miss that could explain."""

    reasons: list[str]
    leeway: Leeway
    subject: str  # names their causes in a sentence


def doubt_of(case: CaseData, scenario: Scenario | None, samples: int) -> Doubt | None:
    """`scenario` is None for the steady writes, and `samples` is how many times it measured."""
    flags, blind = list(_flags_of(case, scenario)), _why_blind(case, scenario)
    if not (flags or blind):
        return None
    sizes = [_size_of(flag, case.record.setup, scenario, samples) for flag in flags]
    if links := [flag for flag in flags if flag.startswith(_LINK_FLAG)]:
        sizes.append(_of_links(case, links, scenario))
    leeway = reduce(Leeway.__add__, sizes, Leeway(missed=bool(blind)))
    causes = [*map(cause_of, flags), *["the want of writes"] * bool(blind)]
    return Doubt([*flags, *blind], leeway, joined(causes))


def cause_of(flag: str) -> str:
    """A few words for what went wrong, such as "the lack of CPU"."""
    found = (cause for words, cause in _CAUSES.items() if words in flag)
    return next(found, "the trouble in the run")


def _flags_of(case: CaseData, scenario: Scenario | None) -> Iterator[str]:
    parts = ["the steady writes", *(each.name for each in case.record.scenarios)]
    for flag in case.record.flags:
        named = [p for p in parts if f" during {p}: " in flag or flag.startswith(f"In {p}, ")]
        # A flag that names no part of the case, such as one about its links, covers them all.
        applies = not named or (scenario.name if scenario else parts[0]) in named
        if applies and not any(words in flag for words in _HARMLESS_FLAGS):
            yield flag


def _why_blind(case: CaseData, scenario: Scenario | None) -> list[str]:
    if scenario and scenario.schedule == "poisson":
        setup = case.record.setup
        if not (case.writes["scenario"] == scenario.name).any():
            return ["No write was recorded, so no outage could show."]
        if _write_gap_ms(setup) > setup.election_min_ms / 2:
            return ["The writes were too far apart to show every outage."]
    return []


def _size_of(flag: str, setup: Setup, scenario: Scenario | None, samples: int) -> Leeway:
    """A flag that gives no measure of the trouble explains nothing."""
    if "starved of CPU" in flag:
        return _of_starvation(flag, setup, scenario)
    if held := _numbers(flag, "# of # syncs were held"):
        return _of_run_queue(held[0] / held[1], setup, scenario)
    if flag.startswith("No sync was seen"):
        if scenario and scenario.definition.holds_syncs:
            return Leeway(missed=True)
        return Leeway(shift_ms=_trips(scenario) * setup.disk_sync_ms)
    if "load generator was late" in flag:
        # One that is out of CPU may read an answer only after those of all its other clients.
        (late_ms,) = _numbers(flag, "by # ms on average") or [setup.clients * _write_gap_ms(setup)]
        return Leeway(shift_ms=late_ms, queued=True)
    if "workload.rate was not offered" in flag:
        return Leeway(queued=True)
    if "never caught up with workload.rate" in flag:
        # With a backlog, the next write does not wait until it is due.
        return Leeway(shift_ms=_write_gap_ms(setup), queued=True)
    if "found a failure that was not injected" in flag:
        # Each spoils one trial, or the writes that were under way or due during a failover.
        writes = setup.clients + 2 * setup.election_max_ms * (setup.rate_per_s or 0) / 1000
        each = (flag.count(",") + 1) / max(samples, 1)
        share = min(1.0, each * (1 if scenario else writes))
        return Leeway(rare=((share, math.inf),), elections=each)
    return NO_LEEWAY


def _of_links(case: CaseData, flags: list[str], scenario: Scenario | None) -> Leeway:
    """Every round trip in a row is taken to be off by as much as the worst link's."""
    links, setup = case.links, case.record.setup
    errors = links["rtt_ms"] - 2 * links["configured_ms"]
    medians = errors.groupby([links[key] for key in ("phase", "source", "target")], observed=True)
    # A flag names only the first few links that were off.
    named = _numbers(" ".join(flags), "took # ms for # ms")
    off_ms = float(np.abs([0, *medians.median().dropna(), *np.diff(named)[::2]]).max())
    leeway = Leeway(shift_ms=_trips(scenario) * off_ms)
    if not scenario:
        return leeway
    # A vote splits if two timers fire within a message's delay. Longer links make that more likely
    # by their share of the timers' range, and each split costs another timeout.
    splits = off_ms / max(setup.election_max_ms - setup.election_min_ms, off_ms, 1e-9)
    return replace(leeway, rare=((splits, setup.election_max_ms),))


def _of_starvation(flag: str, setup: Setup, scenario: Scenario | None) -> Leeway:
    (late,) = _numbers(flag, "up to #% of timers") or [0.0]
    (stolen,) = _numbers(flag, "withheld #%") or [0.0]
    # A stall of over half the shortest timeout would have been named.
    named_ms = _numbers(flag, "stalled for up to # ms")
    (stall_ms,) = named_ms or [min(_TIME_SLICE_MS, setup.election_min_ms / 2)]
    silence_ms = stall_ms + _UNSEEN_STALL_MS + setup.heartbeat_ms
    # A heartbeat is only missed if timers were held up, which withheld time alone does not show.
    deposes = bool(named_ms or late) and silence_ms > setup.election_min_ms
    stalls = Leeway(
        factor=1 / (1 - min(stolen / 100, _BUSIEST)),
        rare=((_UNREPORTED_SHARE, stall_ms + deposes * setup.election_max_ms),),
        elections=deposes * max(_UNREPORTED_SHARE, late / 100),
    )
    return stalls + _of_run_queue(late / 100, setup, scenario)


def _of_run_queue(late_share: float, setup: Setup, scenario: Scenario | None) -> Leeway:
    """The CPU as a queue that `late_share` of the wake-ups found busy.

    Work then takes 1 / (1 - share) times as long. Waits in such a queue are about exponential,
    which gives their mean, and each round trip wakes both of its ends.
    """
    if not (share := min(late_share, _BUSIEST)):
        return NO_LEEWAY
    wait_ms = min(_LATE_MS / -math.log(share), setup.election_min_ms / 2)
    return Leeway(shift_ms=2 * _trips(scenario) * wait_ms, factor=1 / (1 - share))


def _of_times(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}% of the times"


def _trips(scenario: Scenario | None) -> int:
    return _FAILOVER_TRIPS if scenario else _WRITE_TRIPS


def _write_gap_ms(setup: Setup) -> float:
    return 1000 / setup.rate_per_s if setup.rate_per_s else 0.0


def _numbers(text: str, phrase: str) -> list[float]:
    """The numbers that stand for each # of `phrase`, wherever it is in `text`."""
    found = re.finditer(phrase.replace("#", _NUMBER), text)
    return [float(number.replace(",", "")) for each in found for number in each.groups()]
