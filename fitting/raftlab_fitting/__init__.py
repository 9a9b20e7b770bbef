"""From measurements to distributions, model parameters, and a comparison of the two.

`runs` loads a run directory, `distributions` fits samples of durations, `calibration` turns runs
into model parameters, `comparison` checks the models' predictions against a run, and `planning`
sizes a cluster. `observation` takes evidence from the metrics of a cluster in service.
`parameter_file` reads the parameters and `results` defines comparison.json. `inputs` reads the
files that users bring.
"""

from typing import TYPE_CHECKING

from raftlab_records.lazy import lazily

if TYPE_CHECKING:
    from raftlab_fitting.calibration.calibrate import Calibration, fit_run
    from raftlab_fitting.calibration.incidents import FailureRates, Incident, failure_rates
    from raftlab_fitting.comparison.compare import compare
    from raftlab_fitting.distributions.sample import FAMILIES, Fit, SampleFit, fit_sample
    from raftlab_fitting.planning.results import Plan
    from raftlab_fitting.planning.search import plan
    from raftlab_fitting.results import Comparison
    from raftlab_fitting.runs.frames import load_table

__all__ = [
    "FAMILIES",
    "Calibration",
    "Comparison",
    "FailureRates",
    "Fit",
    "Incident",
    "Plan",
    "SampleFit",
    "compare",
    "failure_rates",
    "fit_run",
    "fit_sample",
    "load_table",
    "plan",
]

__getattr__ = lazily(
    __name__,
    {
        "raftlab_fitting.calibration.calibrate": ["Calibration", "fit_run"],
        "raftlab_fitting.comparison.compare": ["compare"],
        "raftlab_fitting.runs.frames": ["load_table"],
        "raftlab_fitting.calibration.incidents": ["FailureRates", "Incident", "failure_rates"],
        "raftlab_fitting.planning.results": ["Plan"],
        "raftlab_fitting.planning.search": ["plan"],
        "raftlab_fitting.results": ["Comparison"],
        "raftlab_fitting.distributions.sample": ["FAMILIES", "Fit", "SampleFit", "fit_sample"],
    },
)
