"""From measurements to distributions, model parameters, and a comparison of the two.

`inputs` reads the files that users bring, `runs` a run directory, and `observation` the metrics of
a cluster in service. `distributions` fits samples of durations, and `calibration` turns
measurements into a `parameter_file`. `forecast` is the one path from settings to a prediction,
which `comparison` holds against a run, as `results`, and `planning` uses to size a cluster.
`difference` says whether one run or case is better than another.

Three modules put these together: `analysis` keeps a run's derived files current, `fits` fits a
user's file, and `paper_model` gives the paper's model a user's parameters.
"""

from typing import TYPE_CHECKING

from raftlab_records.lazy import lazily

if TYPE_CHECKING:
    from raftlab_fitting.calibration.calibrate import fit_run
    from raftlab_fitting.calibration.incidents import Incident, failure_rates
    from raftlab_fitting.comparison.compare import compare
    from raftlab_fitting.difference.diff import diff
    from raftlab_fitting.distributions.sample import fit_sample
    from raftlab_fitting.planning.search import plan
    from raftlab_fitting.runs.frames import load_table

__all__ = [
    "Incident",
    "compare",
    "diff",
    "failure_rates",
    "fit_run",
    "fit_sample",
    "load_table",
    "plan",
]

__getattr__ = lazily(
    __name__,
    {
        "raftlab_fitting.calibration.calibrate": ["fit_run"],
        "raftlab_fitting.comparison.compare": ["compare"],
        "raftlab_fitting.difference.diff": ["diff"],
        "raftlab_fitting.runs.frames": ["load_table"],
        "raftlab_fitting.calibration.incidents": ["Incident", "failure_rates"],
        "raftlab_fitting.planning.search": ["plan"],
        "raftlab_fitting.distributions.sample": ["fit_sample"],
    },
)
