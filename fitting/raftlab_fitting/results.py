"""The content of comparison.json: what was measured, beside what each model predicts."""

import itertools
import math
import os
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from raftlab_records.files import replace_file
from raftlab_records.formats.run import load_stored_json

FORMAT = 1
RULES = 5
"""Counts the changes in how verdicts are reached, so that older ones are not taken for current."""
COMPARISON = "comparison.json"
LEVELS = {"p50": 0.5, "p90": 0.9, "p99": 0.99}
JUDGED_LEVELS = LEVELS | {"p99.9": 0.999}
DEEP_LEVELS = JUDGED_LEVELS | {"p99.99": 0.9999, "p99.999": 0.99999, "p99.9999": 0.999999}
PHASES = ("detect", "restart", "rejoin", "election", "outage")

Quantity = Literal["write latency", "read latency", "client outage", "burst response"]
Source = Literal["measured", "calibrated", "analytic", "paper"]
Model = Literal["calibrated", "analytic", "paper"]
"""The simulator, the analytic model and the paper's. Older files have no "analytic"."""
Agreement = Literal["agrees", "disagrees", "too few samples", "cannot tell", "not modelled"]
Quantiles = dict[str, float | None]
"""By the keys of LEVELS. None where too much of the distribution is censored, or not modelled."""
Interval = tuple[float | None, float | None]
"""95%. An end that the data do not bound is None."""


def finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


class InService(BaseModel):
    """A cluster in the long run, at the parameters' failure rates. Downtimes are shares of time.

    What the model cannot tell is None. Then `not_modelled` says why, and `to_settle` what to
    measure. The intervals take every measured input to the end of its own 95% interval, and hold
    the assumed ones fixed.
    """

    unavailability: float | None = None
    unavailability_interval: tuple[float, float] | None = None
    # Its parts. In the second and third, a majority is up but cannot commit.
    without_majority: float | None = None
    links_too_slow: float | None = None
    overloaded: float | None = None
    in_failovers: float | None = None
    in_stalls: float | None = None
    elections_per_day: float | None = None
    needless_elections_per_day: float | None = None  # with no failed leader
    needless_elections_interval: tuple[float, float] | None = None
    not_modelled: str = ""
    to_settle: str = ""


class Curves(BaseModel):
    """P(done by time_ms). A model that does not cover the scenario has no entry."""

    time_ms: list[float]
    probability: dict[Source, list[float]]
    band: tuple[list[float], list[float]] | None = None  # around the calibrated curve
    analytic_band: tuple[list[float], list[float]] | None = None
    analytic_unresolved: float = 0.0  # the slowest share, of which that curve says nothing


class Judgement(BaseModel):
    """Whether one model's prediction agrees with the measurement."""

    verdict: Agreement
    reason: str  # the conclusion in a sentence, then the figures
    method: str = ""  # how the model was solved
    ks: float | None = None  # the largest gap between its CDF and the measured one
    levels: dict[str, Agreement] = {}  # the verdict on each of JUDGED_LEVELS
    beyond: dict[str, int] = {}  # samples beyond its p99 and p99.9, censored ones included

    @property
    def agrees_up_to(self) -> str | None:
        """The highest level that agrees, along with all below it."""
        agreeing = list(itertools.takewhile(lambda n: self.levels[n] == "agrees", self.levels))
        return agreeing[-1] if agreeing else None


class ElectionCount(BaseModel):
    """How many leaders were elected in all the trials of a scenario."""

    measured: int
    predicted: float | None = None  # by the calibrated model
    predicted_range: tuple[int, int] | None = None  # 95%


class ScenarioComparison(BaseModel):
    """One scenario of one case."""

    case: str
    raft: str
    replicas: int
    scenario: str
    quantity: Quantity
    held_out: bool  # none of this case's rows went into the parameters
    n: int
    censored: int
    quantiles_ms: dict[Source, Quantiles]
    # 95%: of sampling error if measured, of parameter uncertainty if predicted.
    intervals_ms: dict[Source, dict[str, Interval]]
    models: dict[Model, Judgement]
    curves: Curves
    assumed: list[str] = []  # the unmeasured parameters behind the calibrated prediction
    # Trials only.
    worst_write_ms: dict[Source, Quantiles] = {}
    elections: ElectionCount | None = None
    # Poisson scenarios only: the share of time in which the client was in an outage.
    unavailability: dict[Source, float | None] | None = None
    unavailability_interval: Interval | None = None  # of the measured one
    unavailability_band: Interval | None = None  # around the calibrated one


class RepairSummary(BaseModel):
    """Measured phases of the recoveries in one scenario of one case."""

    case: str
    scenario: str
    kind: str
    repaired_by: str
    n: int
    censored: int
    phases_ms: dict[str, Quantiles]  # detect, restart, rejoin, election, outage: those observed


class CaseAvailability(BaseModel):
    """Long-run unavailability of a case's cluster, at the parameters' failure rates."""

    case: str
    replicas: int
    watchdog: bool
    unavailability: dict[Model, float | None]
    # The unmeasured parameters behind the calibrated figure, or the paper's if there is no other.
    assumed: list[str]
    assumed_by_paper: list[str] = []
    # 95%, with the assumed parameters held fixed. A model that gives no figure has no entry.
    intervals: dict[Model, tuple[float, float]] = {}
    not_modelled: str = ""  # why the calibrated model gives no figure
    analytic_not_modelled: str = ""

    @property
    def has_assumed_rates(self) -> bool:
        return any("mttf" in name for name in self.assumed)


class IncidentLogSummary(BaseModel):
    """A fitted incident log's own time without a majority."""

    replicas: int
    observed_ms: float
    without_majority_ms: float
    majority_losses: int
    refutes_model: bool
    summary: str  # a sentence to print beside a predicted downtime


class Comparison(BaseModel):
    """The result of `compare`, and the content of comparison.json. Times are in milliseconds.

    `cases` has one entry for each scenario of each case, with the measured and predicted quantiles
    and a verdict on each model. `repairs` has the measured phases of recovery. `availability` has
    each case's predicted long-run unavailability, a fraction of time, with and without the
    watchdog. `warnings` are sentences that say what to distrust. `calibration` has the flags,
    findings, driver options and sample sizes behind the parameters of each implementation, and
    what its own outages said of them. `incident_log` has a fitted log's own time without a
    majority.
    """

    format: int = FORMAT
    rules: int = 1  # the RULES that its verdicts were reached by; a file that does not say has 1
    parameters: str = ""  # the file that the models took their parameters from, if any
    calibrated_on: list[str]  # "run/case (start of the run, checksum)"
    cases: list[ScenarioComparison]
    repairs: list[RepairSummary]
    availability: list[CaseAvailability]
    warnings: list[str]
    calibration: dict[str, dict[str, Any]] = {}
    incident_log: IncidentLogSummary | None = None

    @property
    def refuted(self) -> list[str]:
        """How the outages of the calibration's own runs refute the model; empty if they do not."""
        return [each for record in self.calibration.values() for each in record.get("refuted", ())]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the comparison as JSON to the file `path`, replacing it atomically."""
        replace_file(Path(path), self.model_dump_json() + "\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Comparison":
        """Read a comparison from the JSON file `path`.

        Raises InputError if the file is damaged, or is in the format of a newer release.
        """
        return load_stored_json(Path(path), cls, FORMAT)
