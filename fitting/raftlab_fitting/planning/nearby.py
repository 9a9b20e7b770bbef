"""The plans for goals near the one that was asked for, each by a search of its own."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

from raftlab_fitting.planning.judging import PROBABILITIES, Goals
from raftlab_fitting.planning.memory import Memory, OutOfTime
from raftlab_fitting.planning.results import Plan
from raftlab_fitting.planning.search import Solver, search
from raftlab_fitting.planning.space import Space
from raftlab_records.durations import MINUTE, SECOND
from raftlab_records.errors import InputError
from raftlab_records.progress import Progress, silent

# Of processor time. A goal that hundreds of options come close to must not use up the others'.
SECONDS_IN_ALL, SECONDS_EACH = 15.0, 4.0

_DEADLINES_MS = (
    *(step * ms for ms in (1, 10, 100, SECOND) for step in (1, 1.5, 2, 3, 5, 7.5)),
    *(seconds * SECOND for seconds in (10, 15, 20, 30, 45)),
    *(minutes * MINUTE for minutes in (1, 1.5, 2, 3, 5, 10, 15, 30, 60)),
)
_SHORTER, _LONGER = 4, 3  # deadlines
_FAR_OFF = 3  # times the marked option's response time, or that part of it
_ALIKE = 0.1  # a deadline this close to the one asked for would say nothing new


def nearby_plans(
    plan: Plan,
    space_for: Callable[[Goals], Space],
    memory: Memory,
    everything: bool = False,
    progress: Progress = silent,
) -> list[Plan]:
    """Those that are found in time. `memory` holds the simulations behind `plan`."""
    until = time.process_time() + SECONDS_IN_ALL
    found, goals = [], list(_nearby_goals(plan))
    for number, each in enumerate(goals):
        if (left_s := until - time.process_time()) <= 0:
            break
        memory.allow(min(left_s, SECONDS_EACH))
        progress("Planning for nearby goals", number / len(goals))
        with suppress(OutOfTime, InputError):  # `raftlab plan` would refuse that goal too
            space = replace(space_for(each), memory=memory)
            found.append(search(space, each, Solver(), everything, effects=False)[0])
    return found


def _nearby_goals(plan: Plan) -> Iterator[Goals]:
    """The likeliest to be wanted come first. None if the model has no answer for any goal."""
    if all(option.probability is None for option in plan.options):
        return
    centre_ms, needed_ms = plan.deadline_ms, plan.marked.response_ms
    if needed_ms and not 1 / _FAR_OFF < centre_ms / needed_ms < _FAR_OFF:
        centre_ms = needed_ms  # around a deadline that is far off, the choice would never change
    shorter = [ms for ms in _DEADLINES_MS if ms < centre_ms][-_SHORTER:]
    longer = [ms for ms in _DEADLINES_MS if ms >= centre_ms][:_LONGER]
    deadlines = [ms for ms in (*shorter, *longer) if abs(ms / plan.deadline_ms - 1) > _ALIKE]
    deadlines.sort(key=lambda ms: max(ms / centre_ms, centre_ms / ms))
    # Each further nine takes ten times the trials, so lower probabilities are preferred.
    lower = [each for each in reversed(PROBABILITIES[1:]) if each < plan.probability]
    higher = [each for each in PROBABILITIES if each > plan.probability]
    for probability in (plan.probability, *lower, *higher)[:3]:
        for ms in (plan.deadline_ms, *deadlines):
            if (ms, probability) != (plan.deadline_ms, plan.probability):
                yield Goals(ms, probability, plan.availability, plan.max_elections)
