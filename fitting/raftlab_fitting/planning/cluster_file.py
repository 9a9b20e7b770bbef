"""An experiment file as the starting point of a plan."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from raftlab_fitting.forecast.setups import inputs_of
from raftlab_fitting.parameter_file.file import GivenParameters
from raftlab_fitting.parameter_file.sources import parameters_for
from raftlab_fitting.planning.judging import Goals
from raftlab_fitting.planning.layouts import Geography, Layout
from raftlab_fitting.planning.request import PlanRequest, space_of
from raftlab_fitting.planning.space import Space
from raftlab_fitting.planning.timers import Tuning
from raftlab_fitting.runs.settings import failures_of
from raftlab_records.errors import InputError
from raftlab_records.formats.manifest import CaseRecord
from raftlab_records.zones import ZoneDelays, zone_index

_SIZES, _TIMEOUTS = ("cluster", "replicas"), ("cluster", "election_timeout")
_PLACEMENTS, _WATCHDOGS = ("network", "placement"), ("watchdog", "enabled")
SEARCHED_KEYS = (_SIZES, _TIMEOUTS, _PLACEMENTS, _WATCHDOGS)
"""The tables and keys whose lists a plan chooses from."""


@dataclass(frozen=True)
class ClusterFile:
    """What the testbed reads in the file. All but `lists` is for the first value of each list."""

    path: Path
    data: dict[str, Any]  # as written
    lists: dict[tuple[str, str], list[Any]]  # the parsed values, by table and key
    case: CaseRecord
    writes: int  # before the faults
    zone_delays: ZoneDelays | None
    driver_options: dict[str, Any]  # with absolute paths
    notes: Sequence[str]  # on how its matrix was read
    can_run: Callable[[Tuning], bool]

    def space(self, parameters: GivenParameters | None, asked: PlanRequest, goals: Goals) -> Space:
        """What the command line `asked` for goes before the file's lists."""
        case, stated = self.case.model_copy(deep=True), self.data
        raft = case.setup.raft
        if asked.raft not in (None, raft):
            raise InputError(f"{self.path}: it is about {raft}, but --raft is {asked.raft}.")
        source = parameters_for(raft, parameters)
        if asked.delay_ms is not None:  # so that links of real machines need not be known
            stated = stated | {"network": stated.get("network", {}) | {"delay": asked.delay_ms}}
        if "give_up" not in self.data.get("workload", {}):  # its client waits for the deadline
            case.setup.give_up_ms = max(case.setup.give_up_ms, goals.deadline_ms)
        inputs = inputs_of(case, stated, source, self.writes)
        geography = self._geography(asked.zones)
        request = replace(
            asked,
            replicas=asked.replicas or self.lists.get(_SIZES, []),
            timeouts_ms=asked.timeouts_ms or self.lists.get(_TIMEOUTS, []),
            watchdogs=asked.watchdogs or self._watchdogs(),
            geography=geography,
            placements=[each or {} for each in self.lists.get(_PLACEMENTS, [])],
            own_layout=self._own_layout(geography),
            own_timers=self._own_timers(),
            stated=list(map(failures_of, case.scenarios)),
        )
        space = space_of(request, goals, source, inputs)
        timers = list(filter(self.can_run, space.timers))
        if not timers:
            raise InputError(f"{raft} can run none of these election timeouts.")
        return replace(space, timers=timers, notes=[*space.notes, *self.notes])

    def _states(self, axis: tuple[str, str]) -> bool:
        """Whether the file has one value for it."""
        return axis[1] in self.data.get(axis[0], {}) and axis not in self.lists

    def _watchdogs(self) -> list[bool]:
        if self._states(_WATCHDOGS):
            return [self.case.setup.watchdog]
        return sorted(set(self.lists.get(_WATCHDOGS, [])), reverse=True)

    def _geography(self, zones: Sequence[str]) -> Geography | None:
        delays = self.zone_delays
        if delays is None:
            if zones:
                raise InputError("--zones needs a network.matrix that names its zones.")
            return None
        for zone in zones:
            zone_index(zone, delays.names)
        allowed = tuple(dict.fromkeys(zones)) or delays.names
        return Geography(delays, allowed, self.case.setup.client_zone)

    def _own_layout(self, geography: Geography | None) -> Layout | None:
        setup = self.case.setup
        if geography is None:
            return None if _SIZES in self.lists else Layout(setup.replicas)
        return geography.layout_of(Counter(setup.zones)) if self._states(_PLACEMENTS) else None

    def _own_timers(self) -> Tuning | None:
        setup = self.case.setup
        own = Tuning(setup.election_min_ms, setup.election_max_ms, setup.heartbeat_ms)
        return own if self._states(_TIMEOUTS) else None
