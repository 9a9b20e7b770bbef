"""Measure a RAFT cluster, fit it, hold the models against it, and report.

run = raftlab.run_experiment("experiment.toml", out="runs/first")
comparison = raftlab.analyse(run)
page = raftlab.write_report(run)

This package is also the `raftlab` command, which only parses and prints. `main` assembles it from
`commands`, and `experiments` joins the testbed to fitting. `plots` and `report` draw the results,
and `terminal` prints them. `summary` and `wording` serve both the pages and the terminal.
"""

from typing import TYPE_CHECKING

from raftlab_records import InputError, RaftlabError
from raftlab_records.lazy import lazily

if TYPE_CHECKING:
    from raftlab.experiments.running import run_experiment
    from raftlab.report.page import write_report
    from raftlab_fitting.analysis import analyse
    from raftlab_fitting.difference.diff import diff
    from raftlab_records.formats.run import Run

__all__ = ["InputError", "RaftlabError", "Run", "analyse", "diff", "run_experiment", "write_report"]

__getattr__ = lazily(
    __name__,
    {
        "raftlab_fitting.analysis": ["analyse"],
        "raftlab_fitting.difference.diff": ["diff"],
        "raftlab.report.page": ["write_report"],
        "raftlab_records.formats.run": ["Run"],
        "raftlab.experiments.running": ["run_experiment"],
    },
)
