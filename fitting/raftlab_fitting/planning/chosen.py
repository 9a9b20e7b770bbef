"""A plan's choice as an experiment that puts it to the test."""

import os
import shutil
from collections.abc import Callable, Container
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from raftlab_fitting.planning.cluster_file import ClusterFile
from raftlab_fitting.planning.designs import Design
from raftlab_fitting.planning.results import Plan
from raftlab_fitting.planning.space import Space
from raftlab_model.calibrated.cluster import Failures
from raftlab_records.durations import format_duration
from raftlab_records.files import replace_file
from raftlab_records.formats.observed import without_observed
from raftlab_records.formats.parameters import write_parameters
from raftlab_records.zones import ZoneDelays

FILES = EXPERIMENT, PARAMETERS, SETTINGS = "chosen.toml", "chosen-parameters.toml", "settings.txt"
_TRIALS = 40
_RISK = 0.02  # that a right prediction fails the run's requirement by chance


@dataclass(frozen=True)
class Testbed:
    """What only the testbed knows: two of its defaults, and which driver options are paths."""

    give_up_ms: float
    recovery_timeout_ms: float
    path_options: Callable[[str, dict[str, Any]], Container[str]]


def write_choice(
    plan: Plan,
    space: Space,
    design: Design,
    file: ClusterFile | None,
    testbed: Testbed,
    folder: Path,
) -> None:
    """The experiment, the parameters to judge its run by, and any settings to deploy."""
    verdict = "meets the goals" if plan.recommended is not None else "comes nearest to the goals"
    header = (
        f"# The option that {verdict}. To put it to the test, in this folder:\n"
        f"#   raftlab run {EXPERIMENT} --out run\n"
        f"#   raftlab compare run --params {PARAMETERS}\n"
    )
    options, missing = (file.driver_options, {}) if file else _calibrated_options(space, testbed)
    for key, path in missing.items():
        header += f"# First set {key!r} under [driver]: {path!r} was not found.\n"
    experiment = _experiment(design, space, file, options, testbed)
    trials = sum(fault["repeat"] for fault in experiment["faults"])
    if trials and trials * (1 - (plan.marked.probability or 0)) <= _RISK:
        key = "read_outage" if plan.reads else "outage"
        experiment["requirements"][key] = _text(plan.deadline_ms)
    replace_file(folder / EXPERIMENT, f"{header}\n{tomli_w.dumps(experiment)}")
    # The experiment's own disk stands in for the syncs that were observed.
    write_parameters(folder / PARAMETERS, without_observed(space.source.file.tables))
    if plan.recommended is not None:
        replace_file(folder / SETTINGS, plan.marked.settings + "\n")


def _experiment(
    design: Design,
    space: Space,
    file: ClusterFile | None,
    driver_options: dict[str, Any],
    testbed: Testbed,
) -> dict[str, Any]:
    """It runs on this machine, behind the links and the disk that the plan was for."""
    cluster, data = design.cluster, file.data if file else {}
    low, high = cluster.election_ms
    experiment: dict[str, Any] = {
        "name": "chosen",
        "cluster": data.get("cluster", {})
        | {
            "raft": cluster.system.file or cluster.raft,
            "replicas": cluster.replicas,
            "election_timeout": f"{_text(low)}..{_text(high)}",
            "heartbeat": _text(cluster.heartbeat_ms),
        },
        "driver": _driver(design, dict(driver_options)),
        "network": _network(design, space, data.get("network", {})),
        "disk": _disk(design),
        "workload": _workload(design, data.get("workload", {}), testbed),
        "watchdog": data.get("watchdog", {"poll": _text(cluster.poll_ms)} if not file else {})
        | {"enabled": cluster.watchdog},
        "faults": _faults(design, testbed),
        "requirements": {"no_lost_write": True},
    }
    if experiment["cluster"].get("backend") == "docker" and file:
        experiment["docker"] = docker = dict(data.get("docker", {}))
        if docker.get("wheels"):
            docker["wheels"] = str(file.path.resolve().parent / docker["wheels"])
    else:
        experiment["cluster"].pop("backend", None)
    return {key: value for key, value in experiment.items() if value or key == "faults"}


def _text(ms: float) -> str:
    return format_duration(ms, digits=9)


def _driver(design: Design, options: dict[str, Any]) -> dict[str, Any]:
    if design.cluster.system.pre_vote_flag:
        options["pre_vote"] = design.cluster.raft_profile.pre_vote
    return options | design.timers.driver_options


def _calibrated_options(space: Space, testbed: Testbed) -> tuple[dict[str, Any], dict[str, str]]:
    """The calibration's driver options with absolute paths, and the paths that were not found.

    A run stores its paths as they were typed, and not the folder that they start from. They are
    looked for in the working folder.
    """
    raft = space.base.cluster.raft
    fitted = space.source.file.provenance(raft).driver_options
    options, missing = dict(fitted[0] if fitted else {}), {}
    declared = testbed.path_options(raft, options)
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


def _workload(design: Design, own: dict[str, Any], testbed: Testbed) -> dict[str, Any]:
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
    if design.question.horizon_ms > testbed.give_up_ms:
        workload["give_up"] = _text(design.question.horizon_ms)
    if cluster.write_gap_ms and "pacing" not in own:
        pacing = "poisson" if cluster.poisson_writes else "constant"
        workload |= {"pacing": pacing, "rate": 1000 / cluster.write_gap_ms / (1 - cluster.reads)}
    reads = {"reads": cluster.reads, "read": cluster.read} if cluster.times_reads else {}
    return workload | own | reads


def _faults(design: Design, testbed: Testbed) -> list[dict[str, Any]]:
    """Leadership leaves a zone at its first trial, so the other trials hit the leader itself."""
    faults = [_fault(design, failures, testbed) for failures in design.failures]
    if not any(design.cluster.named(failures.target) for failures in design.failures):
        return faults
    of_leader = {"target": "leader", "repeat": max(_TRIALS - len(faults), _TRIALS // 2)}
    return [*(fault | {"repeat": 1} for fault in faults), faults[0] | of_leader]


def _fault(design: Design, failures: Failures, testbed: Testbed) -> dict[str, Any]:
    """A repair that takes hours in service need only outlast the failover here."""
    cluster = design.cluster
    fault: dict[str, Any] = {"kind": failures.kind, "repeat": _TRIALS}
    if failures.schedule == "burst":
        fault |= {"schedule": "burst", "failures": failures.count}
        fault["window"] = _text(failures.window_ms)
    elif failures.schedule == "rolling":
        fault |= {"schedule": "rolling", "repeat": max(1, _TRIALS // cluster.replicas)}
    else:
        fault["target"] = "majority" if failures.count >= cluster.majority else failures.target
        if failures.count == cluster.replicas:
            fault["target"] = "all"
    if not cluster.watches(failures.kind):
        long_enough_ms = 2 * cluster.election_ms[1] + cluster.raft_profile.detector_ms
        stated = not failures.definition.is_crash
        stated &= failures.kind in {f.kind for f in design.stated} or failures.definition.one_link
        down_for_ms = failures.down_for_ms
        fault["down_for"] = _text(
            down_for_ms if stated else round(min(down_for_ms, long_enough_ms))
        )
    if 4 * cluster.election_ms[1] > testbed.recovery_timeout_ms:
        fault["recovery_timeout"] = _text(4 * cluster.election_ms[1])
    if failures.partition != "isolate":
        fault["partition"] = failures.partition
    fault |= {"peer": failures.peer} if cluster.named(failures.peer) else {}
    return fault | ({"delay": _text(failures.link_delay_ms)} if failures.link_delay_ms else {})
