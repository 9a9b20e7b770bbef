"""Calibrations on three replicas with uniform links, for the benchmarks and to ship with raftlab.

`python -m benchmarks.model.calibrations RAFT...` measures them and rewrites the shipped files.
"""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from benchmarks.model.bench_identify import TRIALS, base_of
from benchmarks.model.measuring import identify, measure, runs_folder, stored_opendaylight_run
from raftlab_fitting import fit_run
from raftlab_fitting.calibration.calibrate import Calibration
from raftlab_fitting.parameter_file.provenance import ORIGIN
from raftlab_records.formats.parameters import setting
from raftlab_records.systems.description import SHIPPED

PRE_VOTE = {"etcd": {"pre_vote": True}}
_TIMERS = {"ovsdb": "150ms..1150ms", "karaf": "500ms..1000ms"}


def calibrate(folder: Path, raft: str) -> Calibration:
    if raft == "opendaylight":
        return fit_run(stored_opendaylight_run(folder, "stock"))
    if raft in TRIALS:
        with ExitStack() as stack:
            base = base_of(raft, folder, stack)
            assert base, f"set RAFTLAB_{raft.upper()}_JARS"
            found = fit_run(identify(folder, raft, base, TRIALS[raft][0]))
        if "driver" in base:  # the path of the jars means nothing elsewhere
            found.parameters[ORIGIN][f"{raft}_driver_options"] = setting(((),), unit="")
        return found
    timers = _TIMERS.get(raft, "150ms..300ms")
    cluster = {"cluster": {"raft": raft, "election_timeout": timers, "ready_timeout": "4min"}}
    common: dict[str, Any] = cluster | {"driver": PRE_VOTE, "network": {"delay": "5ms"}}
    light = common | {"workload": {"warmup": 50, "writes": 1000}, "faults": _faults(raft)}
    sweep = common | {"workload": {"warmup": 50, "writes": 200, "sweep": True}}
    runs = {f"calibration-{raft}": light, f"calibration-{raft}-sweep": sweep}
    return fit_run([measure(folder, name, experiment) for name, experiment in runs.items()])


def _faults(raft: str) -> list[dict[str, Any]]:
    if raft == "karaf":  # a JVM takes seconds to start
        return [
            {"kind": "bundle", "target": "leader", "repeat": 30},
            {"kind": "process", "target": "leader", "repeat": 5, "recovery_timeout": "3min"},
        ]
    faults = [
        {"kind": "hardware", "target": "follower", "down_for": "500ms", "repeat": 10},
        {"kind": "process", "target": "leader", "repeat": 35},
        {"kind": "stop", "target": "leader", "down_for": "500ms", "repeat": 12},
    ]
    return faults + [{"kind": "bundle", "target": "leader", "repeat": 30}] * (raft != "ovsdb")


if __name__ == "__main__":
    with runs_folder() as runs_in:
        for name in sys.argv[1:]:
            calibrate(runs_in, name).save(SHIPPED / f"{name}.toml")
