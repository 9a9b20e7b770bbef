"""Finds the first candidate, in the order of preference, that meets the goals."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from raftlab_fitting.comparison.evidence import with_evidence
from raftlab_fitting.forecast.limits import NARROW_TIMERS
from raftlab_fitting.forecast.remarks import notes_on
from raftlab_fitting.parameter_file.file import GivenParameters
from raftlab_fitting.planning import advice, sensitivity
from raftlab_fitting.planning.designs import Design
from raftlab_fitting.planning.judging import Goals, Judge
from raftlab_fitting.planning.layouts import Layout
from raftlab_fitting.planning.request import SIZES, PlanRequest, space_without_a_file
from raftlab_fitting.planning.results import Option, Plan, Sensitivity
from raftlab_fitting.planning.space import Candidate, Space
from raftlab_model.calibrated.predictions import why_unsupported
from raftlab_model.sweeps import sweep
from raftlab_records.errors import InputError
from raftlab_records.machine import usable_cores
from raftlab_records.progress import Progress, silent

Item = TypeVar("Item")
Result = TypeVar("Result")

_LISTED = 60  # of more candidates than this, only the notable ones are listed
_NOTABLE_LAYOUTS = 8
_MOST_EXAMINED = 200  # of those that a glance does not rule out
_GLANCES_AT_ONCE = 256


def plan(
    parameters: GivenParameters | None,
    *,
    deadline_ms: float,
    probability: float = 0.999,
    availability: float | None = None,
    max_elections: float | None = None,
    scenario: str = "process:leader",
    raft: str | None = None,
    replicas: Sequence[int] = SIZES,
    election_timeouts_ms: Sequence[tuple[float, float]] = (),
    delay_ms: float | None = None,
    watchdog: bool = True,
    progress: Progress | None = None,
    scheduler: str | None = None,
    workers: int | None = 1,
) -> Plan:
    """Find the smallest cluster that meets a deadline and, optionally, an availability.

    `parameters` is a parameter file, a run directory that holds one, or `Calibration.parameters`;
    `raft` picks the implementation if it has several. With None, the calibration of `raft` that
    ships with raftlab is used. A request must be answered within `deadline_ms` milliseconds with
    `probability` in `scenario`, which is "steady", "KIND:TARGET" or "burst:KIND:COUNT".
    `availability` is the required fraction of uptime in the long run, and `max_elections` the most
    elections a day that no failed leader caused.

    Every size in `replicas` is tried with every (minimum, maximum) in `election_timeouts_ms`. The
    default is a ladder around the implementation's own default. `delay_ms` replaces the calibrated
    one-way link delay. `watchdog` says whether one repairs bundles and processes. `progress`,
    `scheduler` and `workers` are as in `compare`, except that the workers are threads.

    Returns a `Plan`, even if no option meets the goals. Raises InputError for a goal out of range
    or a scenario that the model does not cover.
    """
    goals = Goals(deadline_ms, probability, availability, max_elections)
    if not replicas:
        raise InputError("A plan needs at least one size to try.")
    request = PlanRequest(scenario, replicas, election_timeouts_ms, delay_ms, (watchdog,), raft)
    space = space_without_a_file(with_evidence(parameters), request, goals)
    return search(space, goals, Solver(progress or silent, scheduler, workers))[0]


@dataclass(frozen=True)
class Solver:
    """Maps a function over items. The compiled simulator frees the GIL, so threads will do."""

    progress: Progress = silent
    scheduler: str | None = None
    workers: int | None = None

    @property
    def width(self) -> int:
        return self.workers or usable_cores()

    def __call__(
        self, function: Callable[[Item], Result], items: Iterable[Item], step: str = "Searching"
    ) -> list[Result]:
        work, results = list(items), []
        if self.scheduler is not None or self.width <= 1:
            solve = partial(sweep, scheduler=self.scheduler, workers=self.workers or 1)
            return solve(function, work, progress=self.progress, step=step)
        self.progress(step, 0.0)
        threads = ThreadPoolExecutor(self.width)
        try:
            for result in threads.map(function, work):
                results.append(result)
                self.progress(step, len(results) / len(work))
        finally:
            threads.shutdown(cancel_futures=True)
        return results


def search(
    space: Space,
    goals: Goals,
    solve: Solver,
    everything: bool = False,
    *,
    effects: bool = True,
    analytic: bool = True,
) -> tuple[Plan, Design]:
    """The plan, and its marked design. With `everything`, all candidates are listed.

    Without `effects` no parameter is doubled, and without `analytic` only the simulator judges.
    """
    judge = Judge(goals, space.source.file, analytic)
    _refuse_unsupported(space)
    ranked = space.ranked(solve)
    walk = _Walk(space, judge, solve, ranked)
    walk.find_the_first_that_meets()
    listed = ranked if everything or len(ranked) <= _LISTED else walk.notable()
    rest = [candidate for candidate in listed if candidate not in walk.options]
    brief = solve(partial(_option, space, judge, walk.is_settled), rest, "Comparing the options")
    found = walk.options | dict(zip(rest, brief, strict=True))
    ranks = {candidate: rank for rank, candidate in enumerate(ranked)}
    listed = sorted(
        listed,
        key=lambda c: (
            c.layout.replicas,
            c.layout.travel_ms,
            c.layout.zones,
            c.timers,
            -c.watchdog,
            c.turns_on_pre_vote,
        ),
    )
    options = [found[each].model_copy(update={"rank": ranks[each]}) for each in listed]
    marked = min(range(len(options)), key=lambda index: _distance(options[index], goals))
    design = space.design(listed[marked])
    file, failures = space.source.file, next(iter(design.failures), None)
    result = Plan(
        raft=design.cluster.raft,
        scenario=space.scenario,
        reads=design.cluster.read if design.cluster.times_reads else None,
        deadline_ms=goals.deadline_ms,
        probability=goals.probability,
        availability=goals.availability,
        max_elections=goals.max_elections,
        delay_ms=float(design.cluster.links.mean()),
        options=options,
        searched=len(ranked),
        recommended=marked if options[marked].verdict == "meets" else None,
        effects_on=marked,
        effects=_effects(design, goals, solve) if effects else [],
        knows_stalls=space.knows_stalls,
        to_settle=advice.to_settle(judge, design, options[marked]),
        notes=list(space.notes),
        warnings=[],
        assumed={
            "response": file.assumed_for_response(design.cluster, failures),
            "availability": file.assumed_for_availability(design.cluster),
        },
        calibration=file.provenance(design.cluster.raft),
        incident_log=file.logged_downtime(),
    )
    if space.source.ideal:
        result.assumed["response"] = []
    result.notes += notes_on(space.source, result.assumed["response"])
    result.reasons = list(advice.reasons(result, space, listed))
    result.alternatives = advice.alternatives(result, space, listed)
    result.warnings = [*advice.warnings(result, space, design), *walk.warnings]
    return result, design


class _Walk:
    """Goes down the ranking. Most candidates are ruled out by a glance, and the others examined."""

    def __init__(self, space: Space, judge: Judge, solve: Solver, ranked: list[Candidate]) -> None:
        self._space, self._judge, self._solve, self._ranked = space, judge, solve, ranked
        self.options: dict[Candidate, Option] = {}
        self.warnings: list[str] = []

    @property
    def is_settled(self) -> bool:
        return any(map(_settles, self.options.values()))

    def find_the_first_that_meets(self) -> None:
        space, start, size = self._space, 0, self._solve.width
        while start < len(self._ranked):
            batch = self._ranked[start : start + size]
            hopeless = self._solve(partial(_is_hopeless, space, self._judge), batch)
            hopeful = [each for each, out in zip(batch, hopeless, strict=True) if not out]
            for first in range(0, len(hopeful), self._solve.width):
                if self._examine(hopeful[first : first + self._solve.width]):
                    return
            start, size = start + size, min(2 * size, _GLANCES_AT_ONCE)

    def _examine(self, candidates: list[Candidate]) -> bool:
        """Returns whether the search is over. Its result does not depend on the number of cores."""
        options = self._solve(partial(_option, self._space, self._judge, False), candidates)
        for candidate, option in zip(candidates, options, strict=True):
            self.options[candidate] = option
            if _settles(option):
                return True
            if len(self.options) >= _MOST_EXAMINED and len(self._ranked) > _LISTED:
                left = len(self._ranked) - self._ranked.index(candidate) - 1
                self.warnings.append(
                    f"The search stopped with {left:,} options untried, after {_MOST_EXAMINED} "
                    "came close. Narrow it with --zones, --replicas or --election-timeout."
                )
                return True
        return False

    def notable(self) -> list[Candidate]:
        """Every timer with a few layouts: the best, the user's, and the quickest of each shape."""
        examined = sorted(self.options, key=lambda c: _distance(self.options[c], self._judge.goals))
        quickest: dict[tuple[int, ...], Layout] = {}
        for candidate in self._ranked:
            quickest.setdefault(candidate.layout.shape, candidate.layout)
        of_each_size = {layout.replicas: layout for layout in reversed(quickest.values())}
        layouts = [
            *(candidate.layout for candidate in examined[:1]),
            *filter(self._space.layouts.__contains__, [self._space.own_layout]),
            *of_each_size.values(),
            min(quickest.values(), key=lambda layout: layout.travel_ms),
            *quickest.values(),
        ]
        kept = list(dict.fromkeys(layouts))[:_NOTABLE_LAYOUTS]
        return [candidate for candidate in self._ranked if candidate.layout in kept]


def _settles(option: Option) -> bool:
    """Whether the search can stop. What the calibration lacks would hold back later options too."""
    no_answer = option.probability is None and option.verdict == "cannot tell"
    lacking = option.reason.startswith("too few") or (no_answer and option.reason != NARROW_TIMERS)
    return option.verdict == "meets" or lacking


def _is_hopeless(space: Space, judge: Judge, candidate: Candidate) -> bool:
    return judge.is_hopeless(space.design(candidate))


def _option(space: Space, judge: Judge, briefly: bool, candidate: Candidate) -> Option:
    return judge.option(space.design(candidate), briefly)


def _refuse_unsupported(space: Space) -> None:
    """The layout that can lose the most stands for all: others just miss the deadline."""
    sizes = {
        layout.replicas: layout for layout in sorted(space.layouts, key=lambda e: e.shape)[::-1]
    }
    for layout in sizes.values():
        design = space.design(Candidate(layout, space.timers[0], space.watchdogs[0]))
        for failures in design.failures:
            if reason := why_unsupported(design.cluster, failures):
                raise InputError(f"The model cannot do the scenario '{space.scenario}': {reason}.")
    zone = space.scenario.partition(":zone:")[2]
    if zone and space.geography:
        space.geography.layout_of({zone: 1})  # refuses a zone that the matrix lacks


def _distance(option: Option, goals: Goals) -> tuple[float, ...]:
    """Those that meet the goals come first, then those that might, then the nearest misses."""
    order = ("meets", "cannot tell", "too close to call", "misses", "unstable")
    if option.verdict not in ("misses", "unstable"):
        return min(order.index(option.verdict), 1), 0.0, option.rank
    late = max(1.0, (option.response_ms or 1e30) / goals.deadline_ms)
    down = max(1.0, (option.unavailability or 0) / (1 - (goals.availability or 0)))
    elections = (option.needless_elections_per_day or 0) / (goals.max_elections or float("inf"))
    return order.index(option.verdict), late * down * max(1.0, elections), option.rank


def _effects(design: Design, goals: Goals, solve: Solver) -> list[Sensitivity]:
    if design.limit:
        return []
    changes = list(sensitivity.changes(design))
    before, *after = solve(partial(sensitivity.outcome, goals), changes, "Ranking the parameters")
    effects = (
        sensitivity.effect(change.parameter, before, outcome)
        for change, outcome in zip(changes[1:], after, strict=True)
    )
    return sorted(effects, key=lambda each: -max(abs(each.response or 0), abs(each.downtime or 0)))
