"""What a plan needs of the testbed: an experiment file's cluster, and how to run the choice."""

from collections.abc import Callable, Container
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from raftlab.report.plan_page import PAGE, write_page
from raftlab_fitting.inputs.matrix import read_matrix
from raftlab_fitting.planning.chosen import FILES, Testbed, write_choice
from raftlab_fitting.planning.cluster_file import SEARCHED_KEYS, ClusterFile
from raftlab_fitting.planning.judging import Goals
from raftlab_fitting.planning.memory import Memory
from raftlab_fitting.planning.nearby import nearby_plans
from raftlab_fitting.planning.results import Plan
from raftlab_fitting.planning.search import Solver, search
from raftlab_fitting.planning.space import Space
from raftlab_fitting.planning.timers import Tuning
from raftlab_records.errors import InputError, RaftlabError, prefixed
from raftlab_records.result_folder import refuse_to_replace, replacing
from raftlab_records.settings import validate
from raftlab_records.systems.timers import Timers
from raftlab_testbed.drivers.registry import driver_reference, load_driver
from raftlab_testbed.experiment.point import Point
from raftlab_testbed.experiment.settings import Experiment, FaultSettings, WorkloadSettings
from raftlab_testbed.experiment.topology import zone_names
from raftlab_testbed.runner.campaign import at_point, grid_axes, read_experiment


def read_cluster_file(path: Path) -> ClusterFile:
    data, origin, folder = read_experiment(path), str(path), path.resolve().parent
    axes = grid_axes(data, origin)
    for (table, key), values in axes.items():
        if len(values) > 1 and (table, key) not in SEARCHED_KEYS:
            raise InputError(
                f"{origin}: {table}.{key}: a plan takes one value. Only replicas, "
                "election_timeout, placement and the watchdog's enabled may be lists."
            )
    data = at_point(data, {axis: values[0] for axis, values in axes.items()})
    settings = validate(data, Experiment, origin)

    def parsed(axis: tuple[str, str], value: object) -> Any:
        experiment = validate(at_point(data, {axis: value}), Experiment, origin)
        return getattr(getattr(experiment, axis[0]), axis[1])

    lists = {axis: [parsed(axis, v) for v in axes[axis]] for axis in axes if axis in SEARCHED_KEYS}
    with prefixed(f"{origin}: "):
        point = Point.of(0, "plan", _placed_somehow(settings, folder), folder, read_matrix)
    return ClusterFile(
        path,
        data,
        lists,
        case=point.new_case("plan"),
        writes=settings.workload.warmup + settings.workload.writes,
        zone_delays=point.zone_delays,
        driver_options=point.options,
        notes=point.topology.notes,
        can_run=partial(_can_run, point),
    )


def check_plan_folder(folder: Path) -> None:
    """Raise InputError if a plan's files would replace one of the user's."""
    refuse_to_replace(folder, (*FILES, PAGE))


def plan_into(
    folder: Path,
    space_for: Callable[[Goals], Space],
    goals: Goals,
    solver: Solver,
    file: ClusterFile | None = None,
    everything: bool = False,
    effects: bool = False,
) -> Plan:
    """Plan as `search` does, and write the choice and the page."""
    memory = Memory()
    space = replace(space_for(goals), memory=memory)
    plan, design = search(space, goals, solver, everything, effects=effects)
    nearby = nearby_plans(plan, space_for, memory, everything, solver.progress)
    recovery_timeout_ms = FaultSettings(kind="process").recovery_timeout
    testbed = Testbed(WorkloadSettings().give_up, recovery_timeout_ms, _path_options)
    with replacing(folder, "plan") as draft:
        write_choice(plan, space, design, file, testbed, draft)
        write_page(plan, nearby, draft / PAGE)
    return plan


def _path_options(raft: str, options: dict[str, Any]) -> Container[str]:
    try:
        return load_driver(driver_reference(raft), options).path_options
    except RaftlabError:  # a plan does not need the driver to be installed
        return ()


def _can_run(point: Point, timers: Tuning) -> bool:
    """A third party's driver may refuse timers, or run others in their place."""
    asked = Timers(timers.low, timers.high, timers.heartbeat)
    try:
        found = point.driver.timers(asked, point.options | timers.driver_options)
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
