"""How long `raftlab plan` takes, from start to exit, on the parameters of a short real run."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import Figure
from raftlab import run_experiment
from raftlab_fitting import fit_run

_GOALS = ["--deadline", "400ms", "--probability", "0.999", "--availability", "0.99999"]
_FAULTS = [{"kind": "process", "target": "leader", "repeat": 8}]


def figures() -> Iterator[Figure]:
    for raft in ("pysyncobj", "etcd"):
        with tempfile.TemporaryDirectory() as scratch:
            experiment = {"cluster": {"raft": raft}, "workload": {"writes": 200}, "faults": _FAULTS}
            file = Path(scratch, "parameters.toml")
            fit_run(run_experiment(experiment, Path(scratch, "run"))).save(file)
            start = time.perf_counter()
            command = [sys.executable, "-m", "raftlab", "plan", "--params", str(file), *_GOALS]
            subprocess.run(command, check=True, capture_output=True)
            seconds = time.perf_counter() - start
        name = f"Plan 24 options of {raft}, and rank the parameters"
        yield Figure(name, f"{seconds:.1f} s", "30 s", seconds <= 30)
