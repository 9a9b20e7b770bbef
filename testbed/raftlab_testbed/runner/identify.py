"""The run that identifies a system: experiments on its rules, and two cases for its costs."""

from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError, RaftlabError
from raftlab_records.formats.rows import TABLES
from raftlab_records.formats.run import Run
from raftlab_records.formats.tables import TableWriter
from raftlab_records.progress import Progress
from raftlab_records.systems.timers import Timers
from raftlab_testbed.backends.leftovers import Claim
from raftlab_testbed.backends.registry import backend_named
from raftlab_testbed.cluster.live import LiveCluster
from raftlab_testbed.cluster.recorder import CaseRecorder
from raftlab_testbed.disk.holder import check_kernel
from raftlab_testbed.drivers.registry import is_system_file
from raftlab_testbed.experiment.point import Point
from raftlab_testbed.experiment.topology import MatrixReader
from raftlab_testbed.faults.rules import find_rules
from raftlab_testbed.runner.campaign import Campaign, load_campaign, read_experiment
from raftlab_testbed.runner.case import logs_folder
from raftlab_testbed.runner.run import prepare

_OF_THE_SITE = ("driver", "docker", "vm", "ssh")
_WARMUP, _WRITES = 100, 500


def identification(
    system: str, trials: int, timeout_ms: float | None, read_matrix: MatrixReader | None = None
) -> Campaign:
    """`system` is a name, a system file, or an experiment file whose cluster is to be used.

    `trials` is the number of the leader's crashes. `timeout_ms` replaces its least timeout.
    """
    data: dict[str, Any] = {"cluster": {"raft": system}}
    origin = None
    if is_system_file(system):
        data["cluster"]["raft"] = str(Path(system).absolute())
        if "cluster" in (content := read_experiment(Path(system))):
            data, origin = content, Path(system)
    data = {key: value for key, value in data.items() if key not in ("faults", "requirements")}
    point, *others = load_campaign(data, read_matrix, origin).points
    if others:
        raise InputError(f"{system}: identify takes one case, so no lists and no repetitions.")
    if point.settings.cluster.backend == "external":
        raise InputError(
            f"{system}: identify starts a cluster of its own, so it cannot be external."
        )
    if point.settings.workload.reads:
        raise InputError(f"{system}: identify has reads of its own. Leave workload.reads out.")
    timers = _timers(point, timeout_ms)
    ends = (format_duration(ms, 9) for ms in (timers.election_min_ms, timers.election_max_ms))
    stated = {"election_timeout": "..".join(ends), "heartbeat": f"{timers.heartbeat_ms:.9g}ms"}
    counts = {"warmup": max(point.settings.workload.warmup, _WARMUP), "writes": _WRITES}
    data |= {
        "name": data.get("name", f"identify-{point.raft}"),
        "cluster": data["cluster"] | stated,
        "workload": counts | data.get("workload", {}) | {"sweep": [False, True]},
        "faults": _faults(point, timers, trials),
    }
    return load_campaign(data, read_matrix, origin)


def _timers(point: Point, timeout_ms: float | None) -> Timers:
    timers = point.timers
    if timeout_ms is None:
        return timers
    if rule := point.system.timers:
        return rule.proposed(timeout_ms)
    factor = timeout_ms / timers.election_min_ms
    return Timers(timeout_ms, factor * timers.election_max_ms, factor * timers.heartbeat_ms)


def _faults(point: Point, timers: Timers, trials: int) -> list[dict[str, Any]]:
    """A leader that stays away shows the timers best, and one that restarts shows the repairs."""
    third, away = trials // 3, format_duration(2 * timers.election_max_ms, 9)
    faults = [
        {"kind": "hardware", "target": "follower", "down_for": "500ms", "repeat": trials // 9},
        {"kind": "hardware", "target": "leader", "down_for": away, "repeat": third},
        {"kind": "process", "target": "leader", "repeat": trials - third},
        {"kind": "bundle", "target": "leader", "repeat": third * point.driver.has_bundle},
        {"kind": "stop", "target": "leader", "down_for": away, "repeat": trials // 9},
    ]
    # SSH hosts may have no power switch, and a gateway's wait for a dead host is not modelled.
    if point.settings.cluster.backend == "ssh" or point.driver.has_gateway:
        faults = [faults[2] | {"repeat": trials}, *faults[3:]]
    return [fault for fault in faults if fault["repeat"]]


def record_rules(run: Run, point: Point, progress: Progress) -> None:
    """Store them with the case of `point`. They take a cluster of their own, on short links."""
    if point.settings.workload.sweep:
        return
    cluster = run.manifest.experiment["cluster"] | {"replicas": 3}
    own = {"cluster": cluster, "network": {"delay": "1ms"}, "watchdog": {"enabled": False}}
    kept = {k: v for k, v in run.manifest.experiment.items() if k in _OF_THE_SITE}
    (lab,) = load_campaign(own | kept, path=point.folder / "experiment").points
    lab = replace(lab, counts_syncs=_can_hold_syncs(lab))
    prepare(lab, progress)
    progress("finding the rules: starting", 0.0)
    logs = logs_folder(run, "rules")
    with ExitStack() as stack:
        tables: dict[type, TableWriter[Any]] = {
            row: stack.enter_context(closing(TableWriter(logs / file, row)))
            for row, file in TABLES.items()
        }
        claim = Claim(run.path)
        stack.callback(claim.release)
        backend = backend_named(lab.settings.cluster.backend)
        deployment = stack.enter_context(backend.deploy(lab, claim, logs))
        recorder = stack.enter_context(closing(CaseRecorder("rules", tables, logs)))
        live = LiveCluster(lab, deployment, recorder, logs)
        live.start()
        case = [each for each in run.manifest.cases if each.point == point.number][-1]
        case.rules = find_rules(live, progress)


def _can_hold_syncs(point: Point) -> bool:
    """Only of this machine can that be known beforehand."""
    try:
        return point.settings.cluster.backend in ("ssh", "vm") or bool(check_kernel())
    except RaftlabError:
        return False
