"""Holds one design against the goals.

It meets them only if it still does with every input at the bad end of its 95% interval, and misses
them only if it still does at the good end.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from scipy import special

from raftlab_fitting.parameter_file import LoggedDowntime, ParameterFile
from raftlab_fitting.planning.deployment import system_settings
from raftlab_fitting.planning.designs import Design
from raftlab_fitting.planning.results import Option, ResponseTime, Verdict
from raftlab_fitting.planning.timers import why_not_advised
from raftlab_fitting.results import finite
from raftlab_model.calibrated.long_run import service
from raftlab_model.calibrated.long_run.service import LongRun, Service
from raftlab_model.calibrated.predictions import Prediction
from raftlab_model.calibrated.stored import settings_of
from raftlab_model.solvers.estimates import proportion
from raftlab_records.durations import HOUR, format_duration
from raftlab_records.errors import InputError
from raftlab_records.formats.rows import CRASHES

HIGHEST_PROBABILITY = 0.99999
PROBABILITIES = (0.5, 0.9, 0.99, 0.999, 0.9999, HIGHEST_PROBABILITY)
UNSURE_CALIBRATION = "the deadline lies within the calibration's uncertainty"
UNSURE_SIMULATION = "the deadline lies within the simulation's error"
BRIEFLY_SIMULATED = "it was simulated only briefly, since a better option meets the goals"

_GLANCES = (100, 1000)  # trials, each of which may rule a design out
_GLANCE_CONFIDENCE = 1 - 1e-6
_FIRST_REPLICATIONS = 5000
_LATE_ANSWERS = (5, 30)  # that each further simulation would have, exactly at the goal
_FAILOVER_ERROR = 0.03  # of the downtime in simulated failovers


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

    def is_hopeless(self, design: Design) -> bool:
        """Whether a glance shows that it misses the deadline by far, even with quick costs."""
        if design.cluster.election_ms[0] < design.shortest_safe_timeout_ms():
            return True
        for count in _GLANCES:
            found = design.response(self.goals.deadline_ms, count, quick=True)
            if self._chance(found, _GLANCE_CONFIDENCE)[2] < self.goals.probability:
                return True
        return False

    def option(self, design: Design, briefly: bool = False) -> Option:
        """`briefly` stops after the first simulation, even if that settles nothing."""
        goals, cluster, in_service = self.goals, design.cluster, design.in_service()
        response, assured, interval, on_deadline = self._deadline(design, briefly)
        others = list(self._other_verdicts(design, in_service))
        verdict, reason = _combined([on_deadline, *others])
        returns = in_service.needless_elections_per_day - in_service.stall_elections_per_day
        low, high = in_service.stall_elections_interval
        return Option(
            replicas=cluster.replicas,
            placement=design.layout.placement,
            election_timeout_ms=cluster.election_ms,
            heartbeat_ms=cluster.heartbeat_ms,
            driver_options=design.timers.driver_options,
            watchdog=cluster.watchdog,
            probability=self._chance(response)[0],
            probability_interval=interval,
            response_ms=finite(float(response.quantile(goals.probability))),
            replications=len(response.samples),
            response_times=list(self._response_times(design, response, assured)),
            write_ms=design.usual_write_ms,
            unavailability=in_service.unavailability,
            without_majority=in_service.without_majority,
            in_stalls=in_service.in_stalls,
            elections_per_day=in_service.elections_per_day,
            needless_elections_per_day=in_service.needless_elections_per_day,
            needless_elections_interval=(returns + low, returns + high),
            settings=system_settings(design.cluster, design.timers),
            meets_other_goals=not others,
            verdict=verdict,
            reason=reason,
            beyond_measured=self._beyond_measured(design),
            method=f"{response.method}; {service.METHOD}",
        )

    def is_assured(self, slow: Design) -> bool:
        """Whether a design whose costs are at their slow ends meets the deadline."""
        return (
            self._chance(self._simulated(slow, self.goals.replications))[1]
            >= self.goals.probability
        )

    def _deadline(
        self, design: Design, briefly: bool
    ) -> tuple[Prediction, Prediction, tuple[float, float], tuple[Verdict, str]]:
        """The likely and the slow response, the probability's interval, and the verdict."""
        wanted = self.goals.probability
        thin = self._too_few_samples(design, wanted)
        # A third round takes millions of trials, and is run only where it can give "meets".
        counts = self.goals.replications[: 1 if briefly else 2]
        deciding = counts if briefly or thin else self.goals.replications
        slow = self._simulated(design.at_bound(1), deciding)
        likely = self._simulated(design, counts)
        _, low, high = self._chance(likely)
        assured = self._chance(slow)[1]
        verdict: tuple[Verdict, str] = "meets", ""
        if assured >= wanted:
            if thin:
                verdict = "cannot tell", thin
        elif low >= wanted:
            verdict = "cannot tell", UNSURE_CALIBRATION
        elif high >= wanted:
            verdict = "too close to call", UNSURE_SIMULATION
        else:
            verdict = "misses", "deadline"
            if self._is_near(likely, slow):
                high = max(high, self._chance(self._simulated(design.at_bound(-1), counts))[2])
                verdict = verdict if high < wanted else ("cannot tell", UNSURE_CALIBRATION)
        if briefly and verdict[1] in (UNSURE_CALIBRATION, UNSURE_SIMULATION):
            verdict = ("cannot tell", thin) if thin else ("too close to call", BRIEFLY_SIMULATED)
        return likely, slow, (min(low, assured), high), verdict

    def _is_near(self, likely: Prediction, slow: Prediction) -> bool:
        """Whether quick costs might gain what is missing: three times what slow ones lose."""
        level = min(self.goals.probability, 0.99)
        usual, slower = float(likely.quantile(level)), float(slow.quantile(level))
        return math.isfinite(usual) and usual - 3 * abs(slower - usual) <= self.goals.deadline_ms

    def _simulated(self, design: Design, counts: list[int]) -> Prediction:
        for count in counts:
            found = design.response(self.goals.deadline_ms, count)
            _, low, high = self._chance(found)
            if not low < self.goals.probability <= high:
                break
        return found

    def _chance(self, found: Prediction, confidence: float = 0.95) -> tuple[float, float, float]:
        """The probability of an answer by the deadline, and the ends of its sampling interval."""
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
            rank = _assuring_rank(len(slow.samples), level)
            assured = rank and not self._too_few_samples(design, level)
            yield ResponseTime(
                probability=level,
                likely_ms=finite(float(likely.quantile(level))) if shown else None,
                assured_ms=finite(slow.samples[rank - 1]) if assured else None,
            )

    def _other_verdicts(self, design: Design, found: LongRun) -> Iterator[tuple[Verdict, str]]:
        """Whatever, apart from the deadline, keeps the design from meeting the goals."""
        goals = self.goals
        if design.cluster.election_ms[0] < (safe := design.shortest_safe_timeout_ms()):
            cause = f"timers under {format_duration(safe, 3)} cause elections without a failure"
            yield "unstable", cause
        if reason := why_not_advised(design.cluster, design.timers):
            yield "cannot tell", reason
        if not design.holds_rate():
            yield "misses", "rate of writes"
        if goals.availability is not None:
            yield from self._availability(design, found, 1 - goals.availability)
        if goals.max_elections is not None:
            returns = found.needless_elections_per_day - found.stall_elections_per_day
            low, high = (returns + end for end in found.stall_elections_interval)
            if low > goals.max_elections:
                yield "misses", "elections"
            elif not any(design.service.stalls):
                yield "cannot tell", "nothing is known of its stalls"
            elif high > goals.max_elections:
                yield "cannot tell", "its stalls were not watched for long enough"

    def _availability(
        self, design: Design, found: LongRun, allowed: float
    ) -> Iterator[tuple[Verdict, str]]:
        side = 1 if found.unavailability <= allowed else -1
        bound = replace(design.at_bound(side), service=self._service_at_bound(design.service, side))
        down = bound.in_service()
        error = _FAILOVER_ERROR * down.in_failovers + down.in_stalls_error
        within = down.unavailability + side * error <= allowed
        logged = self._logged
        if side < 0 and not within:
            yield "misses", "availability"
        elif logged and logged.refutes_model:
            yield "cannot tell", "the incident log refutes the model"
        elif (
            logged
            and design.cluster.replicas <= logged.replicas
            and logged.unavailability > allowed
        ):
            yield (
                "cannot tell",
                f"the incident log's {logged.replicas} replicas missed the availability",
            )
        elif side < 0 or not within:
            yield "cannot tell", "the availability lies within the uncertainty of its inputs"

    @cached_property
    def _logged(self) -> LoggedDowntime | None:
        return self.file.logged_downtime()

    def _service_at_bound(self, usual: Service, side: int) -> Service:
        """With measured failures and stalls as frequent, or as rare, as their intervals allow."""
        rates = {}
        for name, entry in self.file.tables.get("paper", {}).items():
            kind, _, what = name.partition("_")
            if kind in CRASHES and entry.source == "measured" and entry.interval:
                end = entry.interval[(side > 0) == (what == "repair")]
                if 0 < end < math.inf and math.isfinite(getattr(usual.rates, name)):
                    rates[name] = end
        count = sum(each.count for own in usual.stalls for each in own)
        factor = special.gammaincinv(count + 0.5, 0.5 + side * 0.475) / count if count else 1.0
        stalls = tuple(
            tuple(replace(each, watched_ms=each.watched_ms / factor) for each in own)
            for own in usual.stalls
        )
        return replace(usual, rates=replace(usual.rates, **rates), stalls=stalls)  # type: ignore[arg-type]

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


def _combined(verdicts: list[tuple[Verdict, str]]) -> tuple[Verdict, str]:
    for worst in ("unstable", "misses", "cannot tell", "too close to call"):
        if found := [each for each in verdicts if each[0] == worst]:
            reasons = [reason for _, reason in found]
            return found[0][0], " and ".join(reasons) if worst == "misses" else reasons[0]
    return "meets", ""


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
