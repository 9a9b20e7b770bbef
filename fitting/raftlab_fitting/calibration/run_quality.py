"""Collects what the runs said about the cases of a calibration, for the parameter file."""

from collections.abc import Sequence
from typing import Any

from raftlab_fitting.parameter_file.provenance import Provenance
from raftlab_fitting.runs.case_data import CaseData
from raftlab_fitting.runs.settings import may_be_secret
from raftlab_records.formats.findings import findings_of


def provenance_of(cases: Sequence[CaseData]) -> Provenance:
    """The record of `cases`, which are all of one implementation."""
    runs = {case.run.path: case.run for case in cases}
    found = {path: findings_of(run) for path, run in runs.items()}
    flags, findings, options = [], [], []
    for case in cases:
        record = case.record
        label = f"{case.run.manifest.name}/{record.name}" if len(runs) > 1 else record.name
        label = case.run.manifest.name if len(case.run.cases) == 1 else label
        flags += [f"{label}: {flag}" for flag in record.flags]
        findings += [f"{label}: {finding}" for finding in found[case.run.path][record.name]]
        if record.verdict == "invalid":
            findings.append(f"{label}: its verdict is invalid: {record.verdict_reason}")
        if (own := _driver_options(case)) not in options:
            options.append(own)
    return Provenance(flags, findings, options, sum(map(_failovers, cases)))


def _driver_options(case: CaseData) -> dict[str, Any]:
    return {key: value for key, value in case.driver_options.items() if not may_be_secret(key)}


def _failovers(case: CaseData) -> int:
    rows = case.repairs[(case.repairs["role"] == "leader") & case.repairs["election_ms"].notna()]
    return int((~rows["censored_phases"].astype(str).str.contains("election")).sum())
