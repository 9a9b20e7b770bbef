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
# Enough clients, writing back to back, to reach the cluster's limit. A lighter load would show
# only that the limit is higher than that load.
_SATURATING_CLIENTS = {"etcd": 64, "pysyncobj": 48}


def calibrate(folder: Path, raft: str) -> Calibration:
    if raft == "opendaylight":
        return fit_run(stored_opendaylight_run(folder, "stock"))
    if raft in TRIALS:
        with ExitStack() as stack:
            base = base_of(raft, folder, stack)
            assert base, f"set RAFTLAB_{raft.upper()}_JARS"
            found = fit_run(identify(folder, raft, base, TRIALS[raft][0]))
        # Its only option is the path of the jars, which means nothing elsewhere.
        found.parameters[ORIGIN][f"{raft}_driver_options"] = setting(((),), unit="")
        return found
    timers = _TIMERS.get(raft, "150ms..300ms")
    cluster = {"cluster": {"raft": raft, "election_timeout": timers, "ready_timeout": "4min"}}
    common: dict[str, Any] = cluster | {"driver": PRE_VOTE, "network": {"delay": "5ms"}}
    light = common | {"workload": {"warmup": 50, "writes": 1000}, "faults": _faults(raft)}
    runs = [measure(folder, f"calibration-{raft}", light)]
    if clients := _SATURATING_CLIENTS.get(raft):
        loaded = common | {"workload": {"clients": clients, "warmup": 500, "writes": 8000}}
        runs.append(measure(folder, f"calibration-{raft}-loaded", loaded))
    return fit_run(runs)


def _faults(raft: str) -> list[dict[str, Any]]:
    if raft == "karaf":  # a JVM takes seconds to start
        return [
            {"kind": "bundle", "target": "leader", "repeat": 30},
            {"kind": "process", "target": "leader", "repeat": 5, "recovery_timeout": "3min"},
        ]
    faults = [
        {"kind": "hardware", "target": "follower", "down_for": "500ms", "repeat": 10},
        {"kind": "process", "target": "leader", "repeat": 35},
    ]
    return faults + [{"kind": "bundle", "target": "leader", "repeat": 30}] * (raft != "ovsdb")


if __name__ == "__main__":
    with runs_folder() as runs_in:
        for name in sys.argv[1:]:
            calibrate(runs_in, name).save(SHIPPED / f"{name}.toml")
