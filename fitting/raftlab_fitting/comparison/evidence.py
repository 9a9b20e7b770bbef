"""Adds to parameters what their own run says of them, if their fit did not record that."""

from dataclasses import replace

from raftlab_fitting.parameter_file.file import GivenParameters, ParameterFile
from raftlab_fitting.parameter_file.provenance import ORIGIN, Provenance
from raftlab_fitting.parameter_file.sources import IDEAL
from raftlab_model.calibrated.stored import implementations
from raftlab_records.formats.run import MANIFEST, Run


def with_own_run(file: ParameterFile) -> ParameterFile:
    """`file`, with the evidence of the run that it lies in, if its fit did not record any."""
    origin = file.tables.get(ORIGIN, {})
    unchecked = [r for r in implementations(file.tables) if not Provenance.was_checked(origin, r)]
    if not (unchecked and file.cases and file.path and (file.path.parent / MANIFEST).is_file()):
        return file
    # These load pandas and scipy.stats, which takes longer than most predictions do.
    from raftlab_fitting.comparison.own_runs import with_outages
    from raftlab_fitting.runs.case_data import load_cases

    cases = load_cases(Run.open(file.path.parent))
    for raft in unchecked:
        own = [
            case
            for case in cases
            if case.identity in file.cases and case.record.setup.raft.replace(".", "_") == raft
        ]
        if own:
            origin = origin | with_outages(file.provenance(raft), own, file).entries(raft)
    return replace(file, tables=file.tables | {ORIGIN: origin}) if cases else file


def with_evidence(given: GivenParameters | None) -> GivenParameters | None:
    """`with_own_run`, for whatever a prediction or a plan was given as its parameters."""
    return given if given is None or given == IDEAL else with_own_run(ParameterFile.of(given))
