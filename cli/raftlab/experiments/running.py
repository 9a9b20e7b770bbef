"""Running an experiment from Python."""

import os
from pathlib import Path

from raftlab_fitting.inputs.matrix import read_matrix
from raftlab_records.formats.run import Run
from raftlab_records.progress import Progress, silent
from raftlab_testbed.runner.campaign import ExperimentSource, load_campaign
from raftlab_testbed.runner.run import run_campaign


def run_experiment(
    experiment: ExperimentSource,
    out: str | os.PathLike[str] | None = None,
    *,
    resume: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Measure every case of an experiment file, or of a mapping of the same shape.

    The run directory is `out`, or a new folder under runs/. With `resume`, the unfinished cases of
    an existing one are run. `progress` is called with the step under way and the fraction of it
    that is done. Returns the stored run, whose manifest has each case's status and verdict.
    """
    folder = None if out is None else Path(out)
    return run_campaign(load_campaign(experiment, read_matrix), folder, resume, progress or silent)
