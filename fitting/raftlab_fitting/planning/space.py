"""All the candidates of a plan, in the order in which they are preferred."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from raftlab_fitting.parameter_file.sources import Source
from raftlab_fitting.planning.designs import Design
from raftlab_fitting.planning.layouts import Geography, Layout, resized
from raftlab_fitting.planning.timers import Timers, default_timers
from raftlab_fitting.prediction.forecast import Question
from raftlab_model.calibrated.long_run.incidents import Incidents
from raftlab_model.calibrated.long_run.service import failover_rate
from raftlab_model.calibrated.long_run.stalls import stall_effects
from raftlab_records.durations import DAY

TOLERATED_ELECTIONS = 1.0
"""Needless ones a day. Longer timers are not preferred for the sake of fewer than this."""
_SIMILAR = 1.25  # rates of elections within this factor count as the same
_EFFORT = 0.2


class Candidate(NamedTuple):
    layout: Layout
    timers: Timers
    watchdog: bool


@dataclass(frozen=True)
class Space:
    """What may vary, around the cluster in `base`."""

    source: Source
    base: Question
    scenario: str
    layouts: Sequence[Layout]
    timers: Sequence[Timers]
    watchdogs: Sequence[bool] = (True,)
    geography: Geography | None = None
    own_layout: Layout | None = None  # this and the next are what the user has now, if known
    own_timers: Timers | None = None
    lengths_ms: dict[str, float] = field(default_factory=dict)
    notes: Sequence[str] = ()

    @property
    def knows_stalls(self) -> bool:
        return any(self.base.service.stalls)

    @property
    def default_timers(self) -> Timers:
        return default_timers(self.base.cluster)

    @property
    def preferred_timers(self) -> Timers:
        """The user's own, unless they are shorter than the default and stalls are not known."""
        own, default = self.own_timers, self.default_timers
        return own if own and (self.knows_stalls or own.low >= default.low) else default

    def design(self, candidate: Candidate) -> Design:
        layout, timers, watchdog = candidate
        cluster = replace(self.base.cluster, watchdog=watchdog, silent_hardware=True)
        if self.geography:
            cluster = self.geography.place(cluster, layout)
        cluster = timers.set_in(resized(cluster, layout.replicas))
        assert self.base.components is not None
        return Design(
            cluster,
            self.base.components,
            self.base.service,
            self.scenario,
            layout,
            timers,
            self.lengths_ms,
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
        designs = [self.design(Candidate(first, each, self.watchdogs[0])) for each in self.timers]
        rates = solve(stall_elections, designs) if self.knows_stalls else [0.0] * len(designs)
        by_calm = list(self._calm_first(dict(zip(self.timers, rates, strict=True))))
        return [
            Candidate(layout, timers, watchdog)
            for group in sorted(groups)
            for timers in by_calm
            for watchdog in self.watchdogs
            for layout in groups[group]
        ]

    def _calm_first(self, elections: dict[Timers, float]) -> Iterator[Timers]:
        """Those with the fewest elections, and among similar ones the nearest to the preferred."""
        preferred, default = self.preferred_timers, self.default_timers

        def distance(timers: Timers) -> tuple[bool, float, bool]:
            risky = timers.low < default.low and not self.knows_stalls
            return risky, abs(math.log(timers.low / preferred.low)), timers != preferred

        while elections:
            limit = _SIMILAR * min(elections.values()) + TOLERATED_ELECTIONS
            yield (best := min((t for t, n in elections.items() if n <= limit), key=distance))
            del elections[best]


def stall_elections(design: Design) -> float:
    """The elections a day that the known stalls cause."""
    incidents = Incidents(design.cluster, design.components, effort=_EFFORT)
    failovers = failover_rate(design.cluster, design.service)
    return DAY * stall_effects(incidents, design.service.stalls, failovers).elections
