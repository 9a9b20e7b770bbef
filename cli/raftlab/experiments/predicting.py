"""Hands an experiment's cases to the model."""

from contextlib import suppress

from raftlab_fitting.comparison.evidence import with_evidence
from raftlab_fitting.forecast.export import AnalyticExport, analytic_export
from raftlab_fitting.forecast.predict import PlannedCase, predict_experiment
from raftlab_fitting.forecast.results import ExperimentPrediction, Method
from raftlab_fitting.inputs.matrix import read_matrix
from raftlab_fitting.parameter_file.file import GivenParameters
from raftlab_records.errors import RaftlabError
from raftlab_records.formats.manifest import CaseRecord
from raftlab_records.progress import Progress, silent
from raftlab_testbed.experiment.point import Point
from raftlab_testbed.runner.campaign import Campaign, ExperimentSource, load_campaign


def predict_file(
    experiment: ExperimentSource,
    parameters: GivenParameters | None = None,
    *,
    model: Method = "simulated",
    trials: int | None = None,
    progress: Progress = silent,
) -> ExperimentPrediction:
    """Predict each point of the experiment's grid once, in the order of the file."""
    campaign = load_campaign(experiment, read_matrix)
    cases, parameters = _cases(campaign), with_evidence(parameters)
    result = predict_experiment(
        cases, campaign.source, parameters, model=model, trials=trials, progress=progress
    )
    result.notes += campaign.matrix_notes
    return result


def export_file(
    experiment: ExperimentSource,
    parameters: GivenParameters | None,
    case: str | None,
    scenario: str | None,
    stages: int | None,
) -> AnalyticExport:
    """The analytic model of one scenario of one point of the experiment's grid."""
    campaign = load_campaign(experiment, read_matrix)
    cases, parameters = _cases(campaign), with_evidence(parameters)
    found = analytic_export(cases, campaign.source, parameters, case, scenario, stages)
    found.notes.extend(campaign.matrix_notes)
    return found


def _cases(campaign: Campaign) -> list[PlannedCase]:
    points = sorted(campaign.points, key=lambda point: point.number)
    return [
        PlannedCase(
            _case_of(point),
            point.settings.workload.writes,
            point.settings.workload.warmup,
            [fault.duration for fault in point.settings.faults],
        )
        for point in points[:: campaign.settings.repetitions]
    ]


def _case_of(point: Point) -> CaseRecord:
    """Only on the local backend is the version that would run known before a run."""
    case = point.new_case(point.name.removesuffix(" #1"))
    if case.setup.backend == "local" and point.system.since:
        with suppress(RaftlabError):  # a prediction needs nothing installed
            point.note_version(case.setup, point.driver.version())
    return case
