"""Holds one design against the goals.

It meets them only if it still does with every input at the bad end of its 95% interval, and misses
them only if it still does at the good end.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from raftlab_fitting.forecast.limits import shortest_safe_timeout_ms
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.parameter_file.logged_downtime import LoggedDowntime
from raftlab_fitting.planning.designs import Design
from raftlab_fitting.planning.far_tail import FarTail
from raftlab_fitting.planning.results import Option, PlanVerdict, ResponseTime
from raftlab_fitting.planning.timers import system_settings, why_not_advised
from raftlab_fitting.results import InService, finite
from raftlab_model.calibrated.long_run import service
from raftlab_model.calibrated.samples import Prediction
from raftlab_model.calibrated.stored import settings_of
from raftlab_model.calibrated.world import usual_write_ms
from raftlab_model.solvers.estimates import proportion
from raftlab_records.durations import HOUR, format_duration
from raftlab_records.errors import InputError

HIGHEST_PROBABILITY = 0.99999
PROBABILITIES = (0.5, 0.9, 0.99, 0.999, 0.9999, HIGHEST_PROBABILITY)
UNSURE_CALIBRATION = "the deadline lies within the calibration's uncertainty"
UNSURE_SIMULATION = "the deadline lies within the simulation's error"
BRIEFLY_SIMULATED = "it was simulated only briefly, since a better option meets the goals"

_GLANCES = (100, 1000)  # trials, each of which may rule a design out
_GLANCE_CONFIDENCE = 1 - 1e-6
_FIRST_REPLICATIONS = 5000
_LATE_ANSWERS = (5, 30)  # that each further simulation would have, exactly at the goal
_SLOWER_THAN_ANALYTIC = 100_000  # trials


@dataclass(frozen=True)
class Goals:
    deadline_ms: float
    probability: float = 0.999
    availability: float | None = None
    max_elections: float | None = None  # needless ones, a day

    def __post_init__(self) -> None:
        if not 0 < self.deadline_ms <= HOUR:
            raise InputError("The deadline must be above zero, and an hour at most.")
        if not 0 < self.probability <= HIGHEST_PROBABILITY:
            raise InputError(
                f"The probability is a fraction such as 0.999, not {self.probability:g}. The "
                f"simulation can confirm up to {HIGHEST_PROBABILITY}."
            )
        if self.availability is not None and not 0 < self.availability < 1:
            raise InputError(
                "The availability is a fraction below one such as 0.99999, not "
                f"{self.availability:g}."
            )
        if self.max_elections is not None and not 0 < self.max_elections < math.inf:
            raise InputError("The most needless elections a day must be a number above zero.")

    @property
    def replications(self) -> list[int]:
        """Growing numbers of trials, of which only as many are run as the verdict needs."""
        further = [round(late / (1 - self.probability)) for late in _LATE_ANSWERS]
        most = max(further[-1], 4 * _FIRST_REPLICATIONS)
        return [_FIRST_REPLICATIONS, *(n for n in further[:-1] if n > _FIRST_REPLICATIONS), most]


@dataclass(frozen=True)
class Judge:
    goals: Goals
    file: ParameterFile
    analytic: bool = True  # whether that model may stand in for the longer simulations

    def is_hopeless(self, design: Design) -> bool:
        """Whether a glance shows that it misses the deadline by far, even with quick costs."""
        if limit := design.limit:
            return bool(limit.fails)
        if design.cluster.election_ms[0] < shortest_safe_timeout_ms(design.question):
            return True
        for count in _GLANCES:
            found = design.response(count, quick=True)
            if self._chance(found, _GLANCE_CONFIDENCE)[2] < self.goals.probability:
                return True
        return False

    def option(self, design: Design, briefly: bool = False) -> Option:
        """`briefly` stops after the first simulation, even if that settles nothing."""
        cluster, in_service = design.cluster, design.in_service[0]
        on_deadline: tuple[PlanVerdict, str]
        if limit := design.limit:
            figures: dict[str, Any] = {"to_settle": limit.to_settle}
            on_deadline = ("misses", limit.fails) if limit.fails else ("cannot tell", limit.reason)
        else:
            figures, on_deadline = self._deadline(design, briefly)
        others = list(self._other_verdicts(design, in_service))
        verdict, reason = _combined([on_deadline, *others])
        return Option(
            **dict(in_service) | figures,
            replicas=cluster.replicas,
            placement=design.layout.placement,
            election_timeout_ms=cluster.election_ms,
            heartbeat_ms=cluster.heartbeat_ms,
            driver_options=design.timers.driver_options,
            turns_on_pre_vote=design.turns_on_pre_vote,
            watchdog=cluster.watchdog,
            settings=system_settings(cluster, design.timers, design.turns_on_pre_vote),
            meets_other_goals=not others,
            verdict=verdict,
            reason=reason,
            beyond_measured=self._beyond_measured(design),
        )

    def is_assured(self, design: Design, more_data: float = 1.0, of: tuple[str, ...] = ()) -> bool:
        """Whether it would meet the deadline with `more_data` times as much on those components."""
        slow = self._response(design, self.goals.replications, 1, more_data=more_data, of=of)
        return self._chance(slow)[1] >= self.goals.probability

    def _deadline(
        self, design: Design, briefly: bool
    ) -> tuple[dict[str, Any], tuple[PlanVerdict, str]]:
        """The fields of an `Option` that describe its response time, and the verdict on that."""
        wanted = self.goals.probability
        thin = self._too_few_samples(design, wanted)
        # A third round takes millions of trials, and is run only where it can give "meets".
        counts = self.goals.replications[: 1 if briefly else 2]
        slow = self._response(design, counts if briefly or thin else self.goals.replications, 1)
        assured = self._chance(slow)[1]
        likely = self._response(design, counts)
        if assured >= wanted > self._chance(likely)[0]:  # the shorter simulation was unlucky
            likely = design.response(max(len(slow.samples), counts[-1]))
        chance, low, high = self._chance(likely)
        verdict: tuple[PlanVerdict, str] = "meets", ""
        if min(assured, chance) >= wanted:
            if thin:
                verdict = "cannot tell", thin
        elif low >= wanted:
            verdict = "cannot tell", UNSURE_CALIBRATION
        elif max(high, assured) >= wanted:
            verdict = "too close to call", UNSURE_SIMULATION
        else:
            verdict = "misses", "deadline"
            if self._is_near(likely, slow):
                high = max(high, self._chance(self._response(design, counts, -1))[2])
                verdict = verdict if high < wanted else ("cannot tell", UNSURE_CALIBRATION)
        if briefly and verdict[1] in (
            UNSURE_CALIBRATION,
            UNSURE_SIMULATION,
        ):
            verdict = ("cannot tell", thin) if thin else ("too close to call", BRIEFLY_SIMULATED)
        figures = {
            "model": "analytic" if isinstance(likely, FarTail) else "simulated",
            "probability": chance,
            "probability_interval": (min(low, assured), high),
            "response_ms": finite(float(likely.quantile(wanted))),
            "replications": len(likely.samples),
            "response_times": list(self._response_times(design, likely, slow)),
            "write_ms": float(usual_write_ms(design.cluster, design.components).mean()),
            "method": f"{likely.method}; {service.METHOD}",
        }
        return figures, verdict

    def _is_near(self, likely: Prediction, slow: Prediction) -> bool:
        """Whether quick costs might gain what is missing: three times what slow ones lose."""
        level = min(self.goals.probability, 0.99)
        usual, slower = float(likely.quantile(level)), float(slow.quantile(level))
        return math.isfinite(usual) and usual - 3 * abs(slower - usual) <= self.goals.deadline_ms

    def _response(
        self, design: Design, counts: list[int], side: int = 0, **data: Any
    ) -> Prediction:
        """The first that settles the goal: a short simulation, the analytic model, longer ones."""
        wanted, found = self.goals.probability, design.response(counts[0], side, **data)
        is_quicker = counts[1:] and self.goals.replications[-1] > _SLOWER_THAN_ANALYTIC
        if self.analytic and is_quicker and self._is_open(found):
            tail = design.far_tail(found, side, **data)
            if tail and tail.resolves(wanted) and not self._is_open(tail):
                return tail
        for count in counts[1:]:
            if self._is_open(found):
                found = design.response(count, side, **data)
        return found

    def _is_open(self, found: Prediction) -> bool:
        _, low, high = self._chance(found)
        return low < self.goals.probability <= high

    def _chance(self, found: Prediction, confidence: float = 0.95) -> tuple[float, float, float]:
        """The probability of an answer by the deadline, and its ends with the model's own error."""
        if isinstance(found, FarTail):
            return found.chance(self.goals.deadline_ms)
        count = len(found.samples)
        in_time = round(float(found.cdf(self.goals.deadline_ms)) * count)
        share = proportion(in_time, count, confidence)
        return float(share.value), float(share.low), float(share.high)

    def _too_few_samples(self, design: Design, level: float) -> str:
        failures = next(iter(design.failures), None)
        return self.file.too_few_samples(design.cluster, failures, level)

    def _response_times(
        self, design: Design, likely: Prediction, slow: Prediction
    ) -> Iterator[ResponseTime]:
        for level in sorted({*PROBABILITIES, self.goals.probability}):
            shown = round(len(likely.samples) * (1 - level), 6) >= 1
            shown |= isinstance(likely, FarTail) and likely.resolves(level)
            slow_ms = math.inf if self._too_few_samples(design, level) else _assured_ms(slow, level)
            likely_ms = float(likely.quantile(level))
            yield ResponseTime(
                probability=level,
                likely_ms=finite(likely_ms) if shown else None,
                assured_ms=finite(max(slow_ms, likely_ms)),
            )

    def _other_verdicts(
        self, design: Design, found: InService
    ) -> Iterator[tuple[PlanVerdict, str]]:
        """Whatever, apart from the deadline, keeps the design from meeting the goals."""
        goals = self.goals
        if design.cluster.election_ms[0] < (safe := shortest_safe_timeout_ms(design.question)):
            cause = f"timers under {format_duration(safe, 3)} cause elections without a failure"
            yield "unstable", cause
        if reason := why_not_advised(design.cluster, design.timers):
            yield "cannot tell", reason
        if goals.availability is not None:
            yield from self._availability(design, found, 1 - goals.availability)
        if goals.max_elections is not None:
            low, high = found.needless_elections_interval or (0.0, math.inf)
            if low > goals.max_elections:
                yield "misses", "elections"
            elif found.needless_elections_interval is None:
                yield "cannot tell", found.not_modelled or "it never serves"
            elif not any(design.question.service.stalls):
                yield "cannot tell", "nothing is known of its stalls"
            elif high > goals.max_elections:
                yield "cannot tell", "its stalls were not watched for long enough"

    def _availability(
        self, design: Design, found: InService, allowed: float
    ) -> Iterator[tuple[PlanVerdict, str]]:
        logged, (low, high) = self._logged, found.unavailability_interval or (0.0, 1.0)
        if low > allowed:
            yield "misses", "availability"
        elif found.unavailability is None:
            yield "cannot tell", found.not_modelled
        elif (
            logged
            and design.cluster.replicas <= logged.replicas
            and logged.unavailability > allowed
        ):
            yield (
                "cannot tell",
                f"the incident log's {logged.replicas} replicas missed the availability",
            )
        elif high > allowed:
            yield "cannot tell", "the availability lies within the uncertainty of its inputs"

    @cached_property
    def _logged(self) -> LoggedDowntime | None:
        return self.file.logged_downtime()

    def _beyond_measured(self, design: Design) -> list[str]:
        settings, seen = settings_of(design.cluster), self.file.calibrated(design.cluster.raft)
        names = {
            "replicas": "replicas",
            "delay": "delay",
            "election_min": "timers",
            "election_max": "timers",
        }
        outside = (
            label
            for name, label in names.items()
            if not 0.99 * min(seen.measured[name])
            <= settings[name]
            <= 1.01 * max(seen.measured[name])
        )
        return list(dict.fromkeys(outside))


def _combined(verdicts: list[tuple[PlanVerdict, str]]) -> tuple[PlanVerdict, str]:
    for worst in ("unstable", "misses", "cannot tell", "too close to call"):
        if found := [each for each in verdicts if each[0] == worst]:
            reasons = [reason for _, reason in found]
            return found[0][0], " and ".join(reasons) if worst == "misses" else reasons[0]
    return "meets", ""


def _assured_ms(slow: Prediction, level: float) -> float:
    if rank := _assuring_rank(len(slow.samples), level):
        return float(slow.samples[rank - 1])
    return slow.assured_ms(level) if isinstance(slow, FarTail) else math.inf


@lru_cache(maxsize=256)
def _assuring_rank(count: int, level: float) -> int:
    """How many of `count` answers must be in time to show the probability `level`; 0 if none do."""
    lowest, highest = 1, count + 1
    while lowest < highest:
        middle = (lowest + highest) // 2
        if proportion(middle, count).low >= level:
            highest = middle
        else:
            lowest = middle + 1
    return lowest if lowest <= count else 0
