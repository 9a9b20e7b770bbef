"""Runs the real clusters that predictions are judged on.

With RAFTLAB_BENCH_RUNS set to a folder, the runs are kept there and not measured again.
"""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.model.awake import cores_awake
from raftlab import run_experiment
from raftlab_records.formats.run import Run

SEED = int(os.environ.get("RAFTLAB_BENCH_SEED", "3"))
"""Of the held-out settings. Whoever changes the model with these runs in view must take another."""

_PACKED = Path(__file__).parents[1] / "testbed" / "runs"


@contextlib.contextmanager
def runs_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as scratch:
        yield Path(os.environ.get("RAFTLAB_BENCH_RUNS", scratch))


def measure(folder: Path, name: str, experiment: dict[str, Any]) -> Run:
    out = folder / name
    if out.exists() and (run := Run.open(out)).manifest.status == "complete":
        return run
    with cores_awake():
        return run_experiment({"name": name} | experiment, out, resume=out.exists())


def stored_opendaylight_run(folder: Path, timers: str) -> Run:
    """The run that the `opendaylight` benchmark measured at "stock" or at "tuned" timers."""
    out = folder / f"opendaylight-{timers}"
    shutil.unpack_archive(_PACKED / f"{out.name}.tar.xz", out)
    return Run.open(out)
