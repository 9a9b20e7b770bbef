"""From the paper's fitted model to the analytic one, a correction at a time, against a run.

The step after the paper's model is the analytic model with no correction. It is not quite the
paper's: it keeps the system's other rules, such as pre-vote, follows each message with its fitted
cost, and adds the restart and the rejoin to a host's time down. Its leader outlives the majority,
and its client has no fixed wait. Each step keeps those before it, so its worth depends on the
order.
"""

import os
from dataclasses import dataclass

import numpy as np
from scipy import stats

from raftlab_fitting.calibration.calibrate import fit_run
from raftlab_fitting.comparison.compare import compared_parameters
from raftlab_fitting.comparison.forecasts import paper_forecast
from raftlab_fitting.comparison.measured import Measured
from raftlab_fitting.comparison.questions import basic_question, rows_of
from raftlab_fitting.distributions.censored import CensoredSample
from raftlab_fitting.forecast.analytic import analytic_forecast
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.parameter_file.file import GivenParameters
from raftlab_fitting.results import finite
from raftlab_fitting.runs.case_data import load_cases
from raftlab_model.analytic.laws import Corrections
from raftlab_model.calibrated.samples import Prediction
from raftlab_model.paper.studies import Row
from raftlab_records.errors import InputError
from raftlab_records.formats.parameters import PARAMETERS
from raftlab_records.formats.run import Run
from raftlab_records.progress import Progress, silent

PAPER = "the paper's model"
STEPS = {
    "real messages and costs": Corrections(False, False, False, False),
    "the timers' shape": Corrections(True, False, False, False),
    "split votes": Corrections(True, True, False, False),
    "the client": Corrections(True, True, True, False),
    "the repair times' shape": Corrections(True, True, True, True),
}
"""Each keeps those before it. The first is the analytic model with no correction."""

_RISK = 0.05


@dataclass(frozen=True)
class Ladder:
    """One scenario's measurements, and each model from the paper's to the analytic one."""

    case: str
    scenario: str
    held_out: bool
    measured: Measured
    models: dict[str, Prediction]

    @property
    def sampling_gap(self) -> float:
        """The `largest_gap` that the true distribution stays within in 95% of such runs."""
        return float(stats.kstwo.isf(_RISK, self.measured.data.n))

    def rows(self) -> list[Row]:
        """`gap_removed` is a share of the paper's model's gap, and negative if a step adds some."""
        data, rows = self.measured.data, []
        median = finite(float(data.quantile(np.array(0.5))))
        low, high = self.measured.intervals()["p50"]
        gaps = [largest_gap(data, model) for model in self.models.values()]
        for index, (step, model) in enumerate(self.models.items()):
            own = finite(float(model.quantile(0.5)))
            rows.append(
                {
                    "case": self.case,
                    "scenario": self.scenario,
                    "held_out": self.held_out,
                    "trials": data.n,
                    "step": step,
                    "gap": gaps[index],
                    "gap_removed": (gaps[index - 1] - gaps[index]) / gaps[0] if index else None,
                    "sampling_gap": self.sampling_gap,
                    "median_ms": own,
                    "median_error": own / median - 1 if own and median else None,
                    "measured_median_ms": median,
                    "measured_median_low_ms": low,
                    "measured_median_high_ms": high,
                }
            )
        return rows


def largest_gap(data: CensoredSample, model: Prediction) -> float:
    """Kolmogorov's distance between the two CDFs, for as long as any trial was watched."""
    times = np.append(data.ended, data.censored[-1:])
    times = np.append(times, np.nextafter(times, -np.inf))
    return float(np.abs(data.cdf(times) - model.cdf(times)).max())


def ladders(
    path: str | os.PathLike[str],
    parameters: GivenParameters | None = None,
    progress: Progress = silent,
) -> tuple[list[Ladder], list[str]]:
    """One for each scenario of trials or bursts, and notes: why any other has none, and the flags.

    The `parameters` are by default the run's own, fitted here if it has none. Nothing is written.
    Raises InputError if no scenario has a ladder.
    """
    run = Run.open(path)
    cases = load_cases(run)
    if parameters is None:
        parameters = run.path if (run.path / PARAMETERS).exists() else fit_run([run]).parameters
    file = compared_parameters(parameters, cases)
    rows = [row for case in cases for row in rows_of(case, basic_question(case, file))]
    found, notes = [], []
    for number, row in enumerate(rows):
        if not row.scenario:
            continue
        progress("Solving the models", number / len(rows))
        case, name = row.case, row.scenario.name
        models = row.question if isinstance(row.question, str) else _models(row.question)
        if isinstance(models, str):
            notes.append(f"{case.record.name}, {name} is left out: {models}.")
        else:
            held_out = case.identity not in file.cases
            found.append(Ladder(case.record.name, name, held_out, row.measured, models))
    if not found:
        reasons = " ".join(notes) or "Give a run with trials or bursts of crashes."
        raise InputError(f"{run.path}: it has no outages that both models predict. {reasons}")
    flags = [
        f"{case.record.name} is flagged: {flag}" for case in cases for flag in case.record.flags
    ]
    return found, notes + flags


def _models(question: Question) -> dict[str, Prediction] | str:
    models: dict[str, Prediction] = {}
    # The whole analytic model goes first, so that a reason to decline is the one `compare` gives.
    for step in (*reversed(STEPS), PAPER):
        if step == PAPER:
            found = paper_forecast(question)
        else:
            found = analytic_forecast(question, bands=False, corrections=STEPS[step])
        if not found.distribution:
            return f"at the step '{step}', " * bool(models) + found.why_unsupported
        models[step] = found.distribution
    return dict(reversed(models.items()))
