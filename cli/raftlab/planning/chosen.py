"""A plan's choice as an experiment that puts it to the test."""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from raftlab.planning.cluster_file import ClusterFile
from raftlab.planning.page import PAGE, write_page
from raftlab_fitting.planning.designs import Design
from raftlab_fitting.planning.results import Plan
from raftlab_fitting.planning.space import Space
from raftlab_model.calibrated.cluster import Failures
from raftlab_records.durations import format_duration
from raftlab_records.errors import RaftlabError
from raftlab_records.files import replace_file
from raftlab_records.formats.observed import without_observed
from raftlab_records.formats.parameters import write_parameters
from raftlab_records.result_folder import refuse_to_replace, replacing
from raftlab_records.zones import ZoneDelays
from raftlab_testbed.drivers.registry import driver_reference, load_driver
from raftlab_testbed.experiment.settings import FaultSettings, WorkloadSettings

EXPERIMENT, PARAMETERS, SETTINGS = "chosen.toml", "chosen-parameters.toml", "settings.txt"
_TRIALS = 40
_RISK = 0.02  # that a right prediction fails the run's requirement by chance


def check_folder(folder: Path) -> None:
    """Raise InputError if a plan's files would replace one of the user's."""
    refuse_to_replace(folder, (EXPERIMENT, PARAMETERS, SETTINGS, PAGE))


def write_choice(
    plan: Plan, space: Space, design: Design, file: ClusterFile | None, folder: Path
) -> None:
    """The experiment, the parameters to judge its run by, the page, and any settings to deploy."""
    with replacing(folder, "plan") as draft:
        replace_file(draft / EXPERIMENT, _chosen_file(plan, space, design, file))
        # The experiment's own disk stands in for the syncs that were observed.
        write_parameters(draft / PARAMETERS, without_observed(space.source.file.tables))
        if plan.recommended is not None:
            replace_file(draft / SETTINGS, plan.options[plan.recommended].settings + "\n")
        write_page(plan, draft / PAGE)


def _chosen_file(plan: Plan, space: Space, design: Design, file: ClusterFile | None) -> str:
    verdict = "meets the goals" if plan.recommended is not None else "comes nearest to the goals"
    header = (
        f"# The option that {verdict}. To put it to the test, in this folder:\n"
        f"#   raftlab run {EXPERIMENT} --out run\n"
        f"#   raftlab compare run --params {PARAMETERS}\n"
    )
    if not file:
        for key, path in _calibrated_options(design.cluster.raft, space)[1].items():
            header += f"# First set {key!r} under [driver]: {path!r} was not found.\n"
    header += "\n"
    experiment = experiment_of(design, space, file)
    option = plan.options[plan.effects_on]
    trials = sum(fault["repeat"] for fault in experiment["faults"])
    if trials and trials * (1 - (option.probability or 0)) <= _RISK:
        experiment["requirements"]["outage"] = _text(plan.deadline_ms)
    return header + tomli_w.dumps(experiment)


def experiment_of(design: Design, space: Space, file: ClusterFile | None) -> dict[str, Any]:
    """It runs on this machine, behind the links and the disk that the plan was for."""
    cluster, data = design.cluster, file.data if file else {}
    low, high = cluster.election_ms
    experiment: dict[str, Any] = {
        "name": "chosen",
        "cluster": data.get("cluster", {})
        | {
            "raft": cluster.raft,
            "replicas": cluster.replicas,
            "election_timeout": f"{_text(low)}..{_text(high)}",
            "heartbeat": _text(cluster.heartbeat_ms),
        },
        "driver": _driver(design, space, file),
        "network": _network(design, space, data.get("network", {})),
        "disk": _disk(design),
        "workload": _workload(design, data.get("workload", {})),
        "watchdog": data.get("watchdog", {"poll": _text(cluster.poll_ms)} if not file else {})
        | {"enabled": cluster.watchdog},
        "faults": _faults(design),
        "requirements": {"no_lost_write": True},
    }
    if experiment["cluster"].get("backend") == "docker" and file:
        docker = file.point.settings.docker
        wheels = {"wheels": str(file.point.folder / docker.wheels)} if docker.wheels else {}
        experiment["docker"] = data.get("docker", {}) | wheels
    else:
        experiment["cluster"].pop("backend", None)
    return {key: value for key, value in experiment.items() if value or key == "faults"}


def _text(ms: float) -> str:
    return format_duration(ms, digits=9)


def _driver(design: Design, space: Space, file: ClusterFile | None) -> dict[str, Any]:
    raft = design.cluster.raft
    options = dict(file.point.options) if file else _calibrated_options(raft, space)[0]
    if design.cluster.system.pre_vote_flag:
        options["pre_vote"] = design.cluster.raft_profile.pre_vote
    return options | design.timers.driver_options


def _calibrated_options(raft: str, space: Space) -> tuple[dict[str, Any], dict[str, str]]:
    """The calibration's driver options with absolute paths, and the paths that were not found.

    A run stores its paths as they were typed, and not the folder that they start from. They are
    looked for in the working folder.
    """
    fitted = space.source.file.provenance(raft).driver_options
    options, missing = dict(fitted[0] if fitted else {}), {}
    declared: tuple[str, ...] = ()
    with suppress(RaftlabError):  # a plan does not need the driver to be installed
        declared = load_driver(driver_reference(raft), options).path_options
    for key, given in list(options.items()):
        if not isinstance(given, str) or not given or given.startswith(("/", "~")):
            continue
        if key in declared or given.startswith(("./", "../")):
            if os.path.exists(given):
                options[key] = str(Path(given).absolute())
            elif not shutil.which(given):
                missing[key] = options.pop(key)
    return options, missing


def _network(design: Design, space: Space, own: dict[str, Any]) -> dict[str, Any]:
    cluster = design.cluster
    kept = ("reorder", "loss", "client_zone")
    network: dict[str, Any] = {key: own[key] for key in kept if key in own}
    if cluster.jitter_ms:
        network["jitter"] = _text(cluster.jitter_ms)
    if cluster.client_delays.any() and "client_zone" not in network:
        network["client_delay"] = _text(float(cluster.client_delays.mean()))
    if space.geography:
        delays = space.geography.delays
        used = [name for name in delays.names if name in (*cluster.zones, own.get("client_zone"))]
        rows = tuple(tuple(delays.between(a, b) for b in used) for a in used)
        matrix = ZoneDelays(tuple(used), rows).as_table()
        return network | {
            "placement": design.layout.placement,
            "round_trip": False,
            "matrix": matrix,
        }
    if not np.ptp(cluster.links):
        return network | {"delay": _text(float(cluster.links.mean()))}
    matrix_rows = [[format_duration(ms, 4) for ms in row] for row in cluster.delays.tolist()]
    return network | {"round_trip": False, "matrix": matrix_rows}


def _disk(design: Design) -> dict[str, str]:
    observed = design.components.get("sync_time")
    sync_ms = design.cluster.disk_sync_ms + (observed.mean if observed else 0.0)
    syncs = sync_ms and design.cluster.raft_profile.syncs
    return {"sync": format_duration(sync_ms, 3)} if syncs else {}


def _workload(design: Design, own: dict[str, Any]) -> dict[str, Any]:
    """The client that the plan was for. Rare writes would hide an outage, and take too long."""
    cluster = design.cluster.kept_busy
    workload: dict[str, Any] = {
        "writes": 500,
        "entry": cluster.entry,
        "clients": cluster.clients,
        "value_bytes": cluster.value_bytes,
        "timeout": _text(cluster.client_timeout_ms),
        "retry_pause": _text(cluster.retry_pause_ms),
    }
    if design.question.horizon_ms > WorkloadSettings().give_up:
        workload["give_up"] = _text(design.question.horizon_ms)
    if cluster.write_gap_ms and "pacing" not in own:
        pacing = "poisson" if cluster.poisson_writes else "constant"
        workload |= {"pacing": pacing, "rate": 1000 / cluster.write_gap_ms}
    return workload | own


def _faults(design: Design) -> list[dict[str, Any]]:
    """Leadership leaves a zone at its first trial, so the other trials hit the leader itself."""
    faults = [_fault(design, failures) for failures in design.failures]
    if not any(design.cluster.named(failures.target) for failures in design.failures):
        return faults
    of_leader = {"target": "leader", "repeat": max(_TRIALS - len(faults), _TRIALS // 2)}
    return [*(fault | {"repeat": 1} for fault in faults), faults[0] | of_leader]


def _fault(design: Design, failures: Failures) -> dict[str, Any]:
    """A repair that takes hours in service need only outlast the failover here."""
    cluster = design.cluster
    fault: dict[str, Any] = {"kind": failures.kind, "repeat": _TRIALS}
    if failures.schedule == "burst":
        fault |= {"schedule": "burst", "failures": failures.count}
        fault["window"] = _text(failures.window_ms)
    else:
        fault["target"] = "majority" if failures.count >= cluster.majority else failures.target
    if not cluster.watches(failures.kind):
        long_enough_ms = 2 * cluster.election_ms[1] + cluster.raft_profile.detector_ms
        stated = not failures.definition.is_crash
        stated &= failures.kind in {f.kind for f in design.stated}
        down_for_ms = failures.down_for_ms
        fault["down_for"] = _text(
            down_for_ms if stated else round(min(down_for_ms, long_enough_ms))
        )
    if 4 * cluster.election_ms[1] > FaultSettings(kind="process").recovery_timeout:
        fault["recovery_timeout"] = _text(4 * cluster.election_ms[1])
    if failures.partition != "isolate":
        fault["partition"] = failures.partition
    return fault
