"""Everything that a report says about one run, loaded and counted once."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from raftlab.plots.distributions import Curve, write_tail
from raftlab.plots.timeline import History
from raftlab.summary.measured import further_results
from raftlab.summary.names import short_names
from raftlab.wording import sentence
from raftlab_fitting.analysis import analyse, parameters_behind
from raftlab_fitting.parameter_file.provenance import ORIGIN
from raftlab_fitting.results import COMPARISON, Comparison, RepairSummary, ScenarioComparison
from raftlab_fitting.runs.frames import load_by_case
from raftlab_fitting.runs.waits import ScenarioWaits, waits_of
from raftlab_records.errors import InputError
from raftlab_records.formats.findings import findings_of
from raftlab_records.formats.manifest import CaseRecord
from raftlab_records.formats.parameters import PARAMETERS, ParameterTables, read_parameters
from raftlab_records.formats.rows import STEADY, Fault, Link, Repair, Role, Write
from raftlab_records.formats.run import Run
from raftlab_records.progress import Progress

OUTCOMES = ["ok", "failed", "unknown"]


@dataclass(frozen=True)
class ReportedCase:
    """One case of a run: its rows, and its part of the comparison."""

    label: str  # the case's short name, after its run's if the report has several
    prefix: str  # for a sentence about it; empty if the report has no other case
    file_name: str  # of its figures
    record: CaseRecord  # its entry in the manifest: name, settings, scenarios and verdict
    history: History
    links: pd.DataFrame
    scenarios: list[ScenarioComparison]
    repairs: list[RepairSummary]
    waits: list[ScenarioWaits]
    findings: list[str]
    results: list[str]  # sentences on what else it measured

    def says(self, text: str) -> str:
        """A sentence about this case."""
        return sentence(text) if not self.prefix else f"{self.prefix}{text.rstrip('.')}."

    @cached_property
    def outcomes(self) -> pd.DataFrame:
        """For each scenario, how many writes had each outcome, were retried, and the slowest."""
        writes = self.history.writes
        facts = {outcome: writes["outcome"] == outcome for outcome in OUTCOMES}
        facts |= {"retried": writes["attempts"] > 1, "slowest": writes["latency_ms"]}
        groups = pd.DataFrame(facts).groupby(writes["scenario"], observed=True, sort=False)
        return groups.agg(dict.fromkeys(facts, "sum") | {"slowest": "max"})

    @cached_property
    def steady_tail(self) -> Curve:
        writes = self.history.writes
        steady = (writes["scenario"] == STEADY).to_numpy()
        acknowledged = (writes["outcome"] == "ok").to_numpy()
        return write_tail(writes["latency_ms"].to_numpy()[steady], acknowledged[steady])

    @property
    def unfinished_faults(self) -> int:
        """Faults with no row of recovery: the run stopped first."""
        return max(0, len(self.history.faults) - len(self.history.repairs))


@dataclass(frozen=True)
class ReportedRun:
    """One run: its cases, and its comparison and parameters if it could be fitted."""

    label: str
    run: Run
    cases: list[ReportedCase]
    comparison: Comparison | None
    parameters: ParameterTables
    unfitted: str  # why there is no comparison


def load_run(run: Run, label: str, several: bool, progress: Progress) -> ReportedRun:
    tables = [load_by_case(run, row) for row in (Write, Fault, Role, Repair)]
    links = load_by_case(run, Link)
    comparison, parameters, unfitted = None, {}, ""
    try:
        comparison = analyse(run, progress=progress)
        if file := parameters_behind(run, comparison):
            parameters = read_parameters(file)
            parameters.pop(ORIGIN, None)  # the comparison names the same cases
    except InputError as error:
        if any((run.path / name).exists() for name in (PARAMETERS, COMPARISON)):
            raise  # a mistake in those files is an input error, not a finding about the run
        unfitted = str(error)
    waits, findings, results = waits_of(run), findings_of(run), further_results(run)
    names = short_names(run)
    labels = {
        name: ": ".join(filter(None, [label * several, short])) or run.manifest.name
        for name, short in names.items()
    }
    cases = [
        ReportedCase(
            label=labels[case.name],
            prefix=f"{labels[case.name]}: " if several or len(run.cases) > 1 else "",
            file_name=f"{label}: {case.name}" if several else case.name,
            record=case,
            history=History(*(table[case.name] for table in tables)),
            links=links[case.name],
            scenarios=[e for e in comparison.cases if e.case == case.name] if comparison else [],
            repairs=[e for e in comparison.repairs if e.case == case.name] if comparison else [],
            waits=waits.get(case.name, []),
            findings=findings[case.name],
            results=results[case.name],
        )
        for case in run.cases
    ]
    return ReportedRun(label, run, cases, comparison, parameters, unfitted)
