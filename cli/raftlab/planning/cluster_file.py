"""An experiment file as the starting point of a plan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from raftlab_fitting.forecast.setups import inputs_of
from raftlab_fitting.inputs.matrix import read_matrix
from raftlab_fitting.parameter_file import GivenParameters
from raftlab_fitting.parameter_file.sources import parameters_for
from raftlab_fitting.planning.judging import Goals
from raftlab_fitting.planning.layouts import Geography, Layout
from raftlab_fitting.planning.request import Request, space_of
from raftlab_fitting.planning.space import Space
from raftlab_fitting.planning.timers import Tuning
from raftlab_fitting.runs.settings import failures_of
from raftlab_records.errors import InputError
from raftlab_records.settings import validate
from raftlab_records.systems.timers import Timers
from raftlab_records.zones import zone_index
from raftlab_testbed.experiment.point import Point
from raftlab_testbed.experiment.settings import Experiment
from raftlab_testbed.experiment.topology import zone_names
from raftlab_testbed.runner.campaign import at_point, grid_axes, read_experiment

_SIZES, _TIMEOUTS = ("cluster", "replicas"), ("cluster", "election_timeout")
_PLACEMENTS, _WATCHDOGS = ("network", "placement"), ("watchdog", "enabled")


@dataclass(frozen=True)
class ClusterFile:
    """`points` has the file's settings for each value of a list, by the list's table and key."""

    data: dict[str, Any]
    point: Point  # with the first value of each list
    points: dict[tuple[str, str], list[Experiment]]

    @classmethod
    def read(cls, path: Path) -> "ClusterFile":
        data, origin, folder = read_experiment(path), str(path), path.resolve().parent
        axes = grid_axes(data, origin)
        for (table, key), values in axes.items():
            if len(values) > 1 and (table, key) not in (_SIZES, _TIMEOUTS, _PLACEMENTS, _WATCHDOGS):
                raise InputError(
                    f"{origin}: {table}.{key}: a plan takes one value. Only replicas, "
                    "election_timeout, placement and the watchdog's enabled may be lists."
                )
        data = at_point(data, {axis: values[0] for axis, values in axes.items()})
        settings = validate(data, Experiment, origin)
        points = {
            axis: [validate(at_point(data, {axis: value}), Experiment, origin) for value in values]
            for axis, values in axes.items()
        }
        try:
            point = Point.of(0, "plan", _placed_somehow(settings, folder), folder, read_matrix)
        except InputError as error:
            raise InputError(f"{origin}: {error}") from error
        return cls(data, point, points)

    @property
    def raft(self) -> str:
        return self.point.settings.cluster.raft

    def space(
        self,
        parameters: GivenParameters | None,
        asked: Request,
        goals: Goals,
        zones: Sequence[str],
        watchdog_given: bool,
    ) -> Space:
        """What the command line `asked` for goes before the file's lists."""
        source = parameters_for(self.raft, parameters)
        stated = self.data
        if asked.delay_ms is not None:  # so that links of real machines need not be known
            stated = stated | {"network": stated.get("network", {}) | {"delay": asked.delay_ms}}
        case, workload = self.point.new_case("plan"), self.point.settings.workload
        if "give_up" not in self.data.get("workload", {}):  # its client waits for the deadline
            case.setup.give_up_ms = max(workload.give_up, goals.deadline_ms)
        inputs = inputs_of(case, stated, source, workload.warmup + workload.writes)
        geography = self._geography(zones)
        request = replace(
            asked,
            replicas=asked.replicas or [each.cluster.replicas for each in self._listed(_SIZES)],
            timeouts_ms=asked.timeouts_ms
            or [each.cluster.election_timeout for each in self._listed(_TIMEOUTS)],
            watchdogs=asked.watchdogs if watchdog_given else self._watchdogs(),
            geography=geography,
            placements=[each.network.placement or {} for each in self._listed(_PLACEMENTS)],
            own_layout=self._own_layout(geography),
            own_timers=self._own_timers(),
            stated=list(map(failures_of, case.scenarios)),
        )
        space = space_of(request, goals, source, inputs)
        timers = [each for each in space.timers if self._can_run(each)]
        if not timers:
            raise InputError(f"{self.raft} can run none of these election timeouts.")
        return replace(space, timers=timers, notes=[*space.notes, *self.point.topology.notes])

    def _listed(self, axis: tuple[str, str]) -> list[Experiment]:
        return self.points.get(axis, [])

    def _states(self, axis: tuple[str, str]) -> bool:
        """Whether the file has one value for it."""
        return axis[1] in self.data.get(axis[0], {}) and axis not in self.points

    def _watchdogs(self) -> list[bool]:
        if self._states(_WATCHDOGS):
            return [self.point.settings.watchdog.enabled]
        return sorted({each.watchdog.enabled for each in self._listed(_WATCHDOGS)} or {True})[::-1]

    def _geography(self, zones: Sequence[str]) -> Geography | None:
        delays = self.point.zone_delays
        if delays is None:
            if zones:
                raise InputError("--zones needs a network.matrix that names its zones.")
            return None
        for zone in zones:
            zone_index(zone, delays.names)
        allowed = tuple(dict.fromkeys(zones)) or delays.names
        return Geography(delays, allowed, self.point.settings.network.client_zone)

    def _own_layout(self, geography: Geography | None) -> Layout | None:
        settings = self.point.settings
        if geography is None:
            return None if _SIZES in self.points else Layout(settings.cluster.replicas)
        placement = settings.network.placement or {}
        return geography.layout_of(placement) if self._states(_PLACEMENTS) else None

    def _own_timers(self) -> Tuning | None:
        return Tuning.of(self.point.timers) if self._states(_TIMEOUTS) else None

    def _can_run(self, timers: Tuning) -> bool:
        """A third party's driver may refuse timers, or run others in their place."""
        asked = Timers(timers.low, timers.high, timers.heartbeat)
        try:
            found = self.point.driver.timers(asked, self.point.options | timers.driver_options)
        except InputError:
            return False
        return replace(found, tick_ms=0.0) == asked


def _placed_somehow(settings: Experiment, folder: Path) -> Experiment:
    """A plan chooses the placement, so the file may leave it out."""
    network = settings.network
    if network.placement or not (names := zone_names(network, folder, read_matrix)):
        return settings
    placement = {network.client_zone or names[0]: settings.cluster.replicas}
    if network.client_zone not in (None, *names):
        placement = {names[0]: settings.cluster.replicas}  # so that the error names client_zone
    return settings.model_copy(
        update={
            "network": network.model_copy(update={"placement": placement}),
            "faults": [fault for fault in settings.faults if fault.zone is None],
        }
    )
