"""For each scenario of a case: what was measured, and what to ask the models."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from raftlab_fitting.comparison.measured import Measured, latencies, measured_in
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.results import Quantity
from raftlab_fitting.runs.case_data import CaseData, injected_failures
from raftlab_records.errors import InputError
from raftlab_records.formats.manifest import Scenario
from raftlab_records.formats.rows import STEADY, of_reads


@dataclass(frozen=True)
class ScenarioRow:
    """One scenario of one case: its measurements, and the inputs for predicting them."""

    case: CaseData
    scenario: Scenario | None  # None: the steady writes
    measured: Measured
    question: Question | str  # or why no model can be asked

    @property
    def name(self) -> str:
        name = self.scenario.name if self.scenario else STEADY
        return of_reads(name) if self.case.times_reads else name


def basic_question(case: CaseData, file: ParameterFile) -> Question | str:
    """The model inputs that all scenarios of the case share, or why it cannot be modelled."""
    try:
        cluster = case.cluster
    except InputError as error:
        return str(error).removesuffix(".")
    return Question.of(cluster, file, case.record.scenarios)


def rows_of(case: CaseData, basic: Question | str) -> Iterator[ScenarioRow]:
    if isinstance(basic, Question):
        # A prediction beyond the calibration's scope is not withheld here: the run will test it.
        basic = replace(basic, scope=None)
    yield from _rows_of(case, basic)
    if case.readers:
        yield from _rows_of(case.readers, basic.of_reads if isinstance(basic, Question) else basic)


def _rows_of(case: CaseData, basic: Question | str) -> Iterator[ScenarioRow]:
    if len(case.steady):
        question = basic
        if isinstance(question, Question):
            cluster = question.cluster
            leader = None if cluster.is_uniform else case.steady_leader_index
            question = replace(question, leader=leader)
        quantity: Quantity = "read latency" if case.times_reads else "write latency"
        yield ScenarioRow(case, None, latencies(quantity, case.steady), question)
    for scenario in case.record.scenarios:
        if case.times_reads and scenario.schedule == "burst":  # its one request is a write
            continue
        measured, question = measured_in(case, scenario), basic
        if isinstance(question, Question):
            faults = case.faults[case.faults["scenario"] == scenario.name]
            cluster = replace(question.cluster, log_entries=case.typical_log_entries(faults))
            # Who led before the first fault is a setting of the trials, not one of their results.
            first = case.index_of(case.leader_at(faults["asked_ms"].min()))
            poisson = scenario.schedule == "poisson"
            question = replace(
                question,
                cluster=cluster,
                failures=injected_failures(case, scenario),
                leader=None if cluster.is_uniform and not cluster.named(scenario.target) else first,
                horizon_ms=scenario.duration_ms if poisson else question.horizon_ms,
            )
        if len(measured.values) or scenario.duration_ms > 0:
            yield ScenarioRow(case, scenario, measured, question)
