"""All the candidates of a plan, in the order in which they are preferred."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from raftlab_fitting.forecast.in_service import effects_of_stalls
from raftlab_fitting.forecast.limits import unseen_stalls
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.parameter_file.sources import ChosenParameters
from raftlab_fitting.planning.designs import EFFORT, Design
from raftlab_fitting.planning.layouts import Geography, Layout, resized
from raftlab_fitting.planning.memory import Memory
from raftlab_fitting.planning.timers import Tuning, default_timers
from raftlab_model.calibrated.cluster import Failures
from raftlab_records.durations import DAY

TOLERATED_ELECTIONS = 1.0
"""Needless ones a day. Longer timers are not preferred for the sake of fewer than this."""
_SIMILAR = 1.25  # rates of elections within this factor count as the same


class Candidate(NamedTuple):
    layout: Layout
    timers: Tuning
    watchdog: bool
    turns_on_pre_vote: bool = False


@dataclass(frozen=True)
class Space:
    """What may vary, around the cluster in `base`."""

    source: ChosenParameters
    base: Question
    scenario: str
    layouts: Sequence[Layout]
    timers: Sequence[Tuning]
    watchdogs: Sequence[bool] = (True,)
    geography: Geography | None = None
    own_layout: Layout | None = None  # this and the next are what the user has now, if known
    own_timers: Tuning | None = None
    stated: Sequence[Failures] = ()  # the faults of the experiment file
    notes: Sequence[str] = ()
    memory: Memory | None = None  # shared with spaces that differ from it only in their goal

    @property
    def knows_stalls(self) -> bool:
        return any(self.base.service.stalls)

    def sees_stalls(self, timers: Tuning) -> bool:
        """Whether the stalls that could cause an election under `timers` are known."""
        return self.knows_stalls and not unseen_stalls(self.base, timers.low - timers.heartbeat)

    @property
    def default_timers(self) -> Tuning:
        return default_timers(self.base.cluster)

    def is_risky(self, timers: Tuning) -> bool:
        """Whether they are shorter than the default, with nothing to show that this is safe."""
        return timers.low < self.default_timers.low and not self.sees_stalls(timers)

    @property
    def preferred_timers(self) -> Tuning:
        own = self.own_timers
        return own if own and not self.is_risky(own) else self.default_timers

    @property
    def pre_votes(self) -> tuple[bool, ...]:
        """Whether to turn it on. Nothing speaks for turning it off."""
        cluster = self.base.cluster
        is_a_choice = cluster.system.pre_vote_flag and not cluster.raft_profile.pre_vote
        return (False, True) if is_a_choice else (False,)

    def design(self, candidate: Candidate) -> Design:
        layout, timers, watchdog, turns_on_pre_vote = candidate
        cluster = replace(self.base.cluster, watchdog=watchdog, silent_hardware=True)
        if turns_on_pre_vote:
            cluster = replace(cluster, profile=replace(cluster.raft_profile, pre_vote=True))
        if self.geography:
            cluster = self.geography.place(cluster, layout)
        question = replace(self.base, cluster=timers.set_in(resized(cluster, layout.replicas)))
        return Design(
            question, self.scenario, layout, timers, turns_on_pre_vote, self.stated, self.memory
        )

    def ranked(self, solve: Callable[..., list[float]]) -> list[Candidate]:
        """Survival of a zone's loss comes first, then fewer replicas, calm timers, quick writes.

        `solve(function, items)` maps the function over the items.
        """
        groups: dict[tuple[bool, int], list[Layout]] = {}
        for layout in sorted(self.layouts, key=lambda each: each.travel_ms):
            fragile = bool(layout.zones) and not layout.survives_a_zone
            groups.setdefault((fragile, layout.replicas), []).append(layout)
        # Elections depend little on the layout, so the most preferred one stands for all.
        first = groups[min(groups)][0]
        each = [
            Candidate(first, timers, self.watchdogs[0], pre_vote)
            for timers in self.timers
            for pre_vote in self.pre_votes
        ]
        designs = list(map(self.design, each))
        rates = solve(_stall_elections, designs) if self.knows_stalls else [0.0] * len(designs)
        by_calm = list(self._calm_first(dict(zip(each, rates, strict=True))))
        return [
            calm._replace(layout=layout, watchdog=watchdog)
            for group in sorted(groups)
            for calm in by_calm
            for watchdog in self.watchdogs
            for layout in groups[group]
        ]

    def _calm_first(self, elections: dict[Candidate, float]) -> Iterator[Candidate]:
        """Those with the fewest elections, and among similar ones those that change the least."""
        preferred = self.preferred_timers

        def distance(candidate: Candidate) -> tuple[bool, float, bool, bool]:
            timers = candidate.timers
            away = abs(math.log(timers.low / preferred.low))
            return self.is_risky(timers), away, timers != preferred, candidate.turns_on_pre_vote

        while elections:
            limit = _SIMILAR * min(elections.values()) + TOLERATED_ELECTIONS
            yield (best := min((c for c, n in elections.items() if n <= limit), key=distance))
            del elections[best]


def _stall_elections(design: Design) -> float:
    return (
        DAY * design.recall("stalls", lambda: effects_of_stalls(design.question, EFFORT)).elections
    )
