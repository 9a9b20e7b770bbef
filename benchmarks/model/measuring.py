"""Runs the real clusters that predictions are judged on.

With RAFTLAB_BENCH_RUNS set to a folder, the runs are kept there and not measured again.
"""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import tomli_w

from benchmarks.model.awake import cores_awake
from raftlab import run_experiment
from raftlab_records.formats.run import Run
from raftlab_records.progress import silent
from raftlab_testbed.runner.identify import identification, record_rules
from raftlab_testbed.runner.run import run_campaign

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


def identify(folder: Path, name: str, base: dict[str, Any], trials: int) -> Run:
    """The run of `raftlab identify` on an experiment with the tables `base`."""
    out, file = folder / f"identify {name}", folder / f"identify {name}.toml"
    if not out.exists():
        file.write_text(tomli_w.dumps(base))
        campaign = identification(str(file), trials, None)
        with cores_awake():
            run_campaign(campaign, out, False, silent, partial(record_rules, progress=silent))
    return Run.open(out)


def stored_opendaylight_run(folder: Path, timers: str) -> Run:
    """The run that the `opendaylight` benchmark measured at "stock" or at "tuned" timers."""
    out = folder / f"opendaylight-{timers}"
    shutil.unpack_archive(_PACKED / f"{out.name}.tar.xz", out)
    return Run.open(out)
