"""A candidate cluster, as the questions that a plan asks about it."""

from collections.abc import Callable, Container, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from raftlab_fitting.forecast.in_service import in_service
from raftlab_fitting.forecast.limits import Limit, limit_of, unseen_stalls
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.forecast.waits import worst_wait, write_latency
from raftlab_fitting.planning.far_tail import FarTail, far_tail
from raftlab_fitting.planning.layouts import Layout
from raftlab_fitting.planning.memory import Memory
from raftlab_fitting.planning.scenarios import failures_in
from raftlab_fitting.planning.timers import Tuning
from raftlab_fitting.results import InService
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import COMPONENTS, Components
from raftlab_model.calibrated.long_run.stalls import StallEffects
from raftlab_model.calibrated.samples import Prediction

Result = TypeVar("Result")

EFFORT = 0.2
"""Of the usual simulation of the long run, since a plan has many to do."""


@dataclass(frozen=True)
class Design:
    """`question` is that of its steady writes, with the deadline as its horizon."""

    question: Question
    scenario: str
    layout: Layout
    timers: Tuning
    turns_on_pre_vote: bool = False
    stated: Sequence[Failures] = ()  # the faults of the experiment file, if there is one
    memory: Memory | None = None  # only for a design as its `Space` made it

    @property
    def cluster(self) -> Cluster:
        return self.question.cluster

    @property
    def components(self) -> Components:
        return self.question.costs

    @property
    def failures(self) -> list[Failures]:
        return failures_in(self.scenario, self.question, self.stated)

    @cached_property
    def limit(self) -> Limit | None:
        """Why there is no response time. Steady writes depend on every stall that is too long."""
        unseen = None if self.failures else unseen_stalls(self.question, self.question.horizon_ms)
        return self.recall("limit", lambda: limit_of(self.question)) or unseen

    @cached_property
    def in_service(self) -> tuple[InService, StallEffects]:
        return self.recall("in service", lambda: in_service(self.question, EFFORT))

    def recall(self, what: Hashable, work_out: Callable[[], Result], trials: int = 0) -> Result:
        """`what` must hold all that the result takes from the goal, but the client's patience."""
        if self.memory is None:
            return work_out()
        cluster = self.cluster
        own = self.layout, self.timers, cluster.watchdog, self.turns_on_pre_vote, cluster.give_up_ms
        return self.memory.recall((own, what), work_out, trials)

    def response(
        self,
        count: int,
        side: int = 0,
        *,
        quick: bool = False,
        more_data: float = 1.0,
        of: tuple[str, ...] = COMPONENTS,
    ) -> Prediction:
        """The client's wait; with `side`, at the slow (1) or the quick (-1) end of every interval.

        The intervals of the components named in `of` are those that `more_data` times as much data
        would give. `quick` is as in `worst_wait`.
        """
        asked = count, side, quick, more_data, of
        simulate = partial(self._simulated, *asked)
        return self.recall((*asked, self.question.longest_wait_ms), simulate, count)

    def _simulated(
        self, count: int, side: int, quick: bool, more_data: float, of: Container[str]
    ) -> Prediction:
        question = self._at_bound(side, more_data, of)
        if not self.failures:
            stalls = self.in_service[1] if any(question.service.stalls) else StallEffects()
            return write_latency(question, count, stalls.at_bound(side) if side else stalls)
        found = [worst_wait(each, count, quick) for each in self._asked(question, side)]
        count = min(len(each.samples) for each in found)
        levels = np.arange(1, count + 1) / count
        waits = np.max([each.quantile(levels) for each in found], axis=0)
        return replace(found[0], samples=question.at_worst(waits) if side > 0 else waits)

    def far_tail(self, simulated: Prediction, side: int = 0, **data: Any) -> FarTail | None:
        """The `response` that was `simulated`, by the analytic model if that covers it."""
        question = self._at_bound(side, **data)
        each = self._asked(question, side)
        solve = partial(far_tail, simulated, each, question.at_worst if side > 0 else np.asarray)
        waits = question.longest_wait_ms, self.cluster.give_up_ms < question.horizon_ms
        return self.recall(("far tail", len(simulated.samples), side, *data.items(), *waits), solve)

    def _asked(self, question: Question, side: int) -> list[Question]:
        """The worst of these counts. The slow end is that of any rules that the system may have."""
        rules = [question, *question.alternatives] if side > 0 else [question]
        return [replace(each, failures=failures) for each in rules for failures in self.failures]

    def _at_bound(
        self, side: int, more_data: float = 1.0, of: Container[str] = COMPONENTS
    ) -> Question:
        if not side:
            return self.question
        costs = self.components.items()
        bounds = {n: c.at_bound(side, more_data if n in of else 1.0) for n, c in costs}
        return replace(self.question, components=bounds)
