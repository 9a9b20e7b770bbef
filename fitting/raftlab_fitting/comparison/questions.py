"""For each scenario of a case: what was measured, and what to ask the models."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from raftlab_fitting.comparison.forecasts import Question
from raftlab_fitting.comparison.measured import Measured, latencies, measured_in
from raftlab_fitting.parameter_file import ParameterFile
from raftlab_fitting.runs.case_data import CaseData, failures_of
from raftlab_records.errors import InputError
from raftlab_records.formats.manifest import Scenario


@dataclass(frozen=True)
class ScenarioRow:
    """One scenario of one case: its measurements, and the inputs for predicting them."""

    case: CaseData
    scenario: Scenario | None  # None: the steady writes
    measured: Measured
    question: Question | str  # or why neither model can be asked


def basic_question(case: CaseData, file: ParameterFile) -> Question | str:
    """The model inputs that all scenarios of the case share, or why it cannot be modelled."""
    raft = case.record.setup.raft
    paper = file.paper(raft)
    components = file.calibrated(raft).components if file.knows(raft) else None
    try:
        return Question(case.cluster, components, paper, horizon_ms=case.record.setup.give_up_ms)
    except InputError as error:
        return str(error).removesuffix(".")


def rows_of(case: CaseData, basic: Question | str) -> Iterator[ScenarioRow]:
    setup = case.record.setup
    if setup.loss:
        basic = "neither model loses packets"
    if len(case.steady):
        question = basic
        if isinstance(basic, Question):
            cluster = replace(basic.cluster, entry=case.steady_entry)
            alike = np.ptp(cluster.round_trips) == 0
            leader = None if alike else case.steady_leader_index
            question = replace(basic, cluster=cluster, leader=leader)
        yield ScenarioRow(case, None, latencies("write latency", case.steady), question)
    for scenario in case.record.scenarios:
        measured, question = measured_in(case, scenario), basic
        duration = (scenario.end_ms or 0) - (scenario.start_ms or 0)
        if scenario.schedule == "burst" and not setup.retry:
            question = "both models retry a request, and this client did not"
        elif isinstance(basic, Question):
            horizon = duration if scenario.schedule == "poisson" else basic.horizon_ms
            entries = case.typical_log_entries(
                case.faults[case.faults["scenario"] == scenario.name]
            )
            question = replace(
                basic,
                cluster=replace(basic.cluster, log_entries=entries),
                failures=failures_of(case, scenario),
                horizon_ms=horizon,
            )
        if len(measured.values) or duration > 0:
            yield ScenarioRow(case, scenario, measured, question)
