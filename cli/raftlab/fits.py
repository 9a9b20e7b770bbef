"""The work of `raftlab fit`: read, fit, write what was asked for, and print."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from raftlab.terminal.console import console, print_json, printable, warn
from raftlab.terminal.fits import print_fit, print_parameters
from raftlab_fitting import FailureRates, Incident, SampleFit, failure_rates, fit_sample
from raftlab_fitting.calibration.incidents import time_without_majority, with_incident_log
from raftlab_fitting.calibration.service_files import dropped_by_refit, with_pings, with_trace
from raftlab_fitting.parameter_file import ORIGIN, ParameterFile
from raftlab_records.durations import MINUTE, parse_duration
from raftlab_records.errors import InputError
from raftlab_records.formats.parameters import (
    PARAMETERS,
    ParameterTables,
    parameter_path,
    read_parameters,
    write_parameters,
)
from raftlab_records.formats.rows import CRASHES
from raftlab_records.reader.hints import Hints, Remarks, line_list
from raftlab_records.reader.incidents import IncidentLog
from raftlab_records.reader.measurements import read_measurements
from raftlab_records.reader.ping import Pings
from raftlab_records.reader.samples import Sample
from raftlab_records.reader.traces import Trace

_MAX_LINES_IN_JSON = 1000


@dataclass(frozen=True)
class Request:
    """The options of `raftlab fit` that apply both to runs and to files."""

    hints: Hints
    replicas: int | None
    observed: str | None
    out: Path | None
    plots: Path | None
    as_json: bool


def fit_runs(
    paths: Sequence[Path], cases: Sequence[str] | None, incidents: Path | None, request: Request
) -> None:
    from raftlab.analysis import calibrate, open_runs

    runs, rates, warnings = open_runs(paths), None, []
    if len({(run.manifest.name, run.manifest.started) for run in runs}) < len(runs):
        warnings.append("Runs with the same name and start are taken as copies, and count once.")
    if incidents is not None:
        log = read_measurements(incidents, request.hints)
        if not isinstance(log, IncidentLog):
            raise InputError(f"{incidents}: not an incident log: it needs start, end and kind.")
        rates = _rates(log, incidents, request)
        warnings += [f"{incidents}: {message}" for message in log.remarks.messages()]
        warnings += rates.warnings
    out = parameter_path(request.out) if request.out else None
    path, before = out or runs[0].path / PARAMETERS, {}
    try:
        before = read_parameters(path)
    except InputError:
        if out and out.exists():  # it is no parameter file, and must not be overwritten
            raise
    calibration = calibrate(runs, cases, rates, out)
    tables = read_parameters(path)
    if dropped := ", ".join(dropped_by_refit(before, tables)):
        warnings.append(
            f"{path} was written anew, without what other files had measured: {dropped}. "
            "Fit those files into it again."
        )
    warnings = list(dict.fromkeys(warnings + calibration.warnings))
    plots = _plot(calibration.samples, request.plots)
    if request.as_json:
        values = {
            name: {key: asdict(p) for key, p in table.items()} for name, table in tables.items()
        }
        result = {"path": str(path), "parameters": values, "warnings": warnings, "plots": plots}
        print_json(_finite(result))
    else:
        print_parameters({name: own for name, own in tables.items() if name != ORIGIN})
        _print_logged_downtime(tables)
        _print_written(path, request.plots)
    for message in warnings:
        warn(message)


def fit_file(
    path: Path,
    column: str | None,
    censored_column: str | None,
    families: Sequence[str] | None,
    states: int | None,
    request: Request,
) -> None:
    content = read_measurements(path, request.hints, column, censored_column)
    rates = None
    if isinstance(content, IncidentLog):
        rates = _rates(content, path, request)
        samples, remarks = _repair_samples(content), content.remarks
        remarks.notes += rates.warnings
    elif request.replicas is not None or request.observed is not None:
        raise InputError(f"{path}: --replicas and --observed apply to an incident log.")
    elif isinstance(content, Trace):
        samples, remarks = content.repairs, content.remarks
    else:
        sample = content.round_trips if isinstance(content, Pings) else content
        samples, remarks = {"": sample}, sample.remarks
    if request.out and isinstance(content, Sample):
        raise InputError(
            f"{path}: --out takes a run, a trace, an incident log or ping's output. A column of "
            "durations does not say which parameter it is."
        )

    fits: dict[str, SampleFit] = {}
    budget: dict[str, Any] = {} if states is None else {"states": states}
    for kind, sample in sorted(samples.items(), key=lambda item: -len(item[1].values)):
        if all(sample.censored) and (rates or not all(all(s.censored) for s in samples.values())):
            remarks.notes.append(f"No {kind} repair had ended, so none is fitted.")
            continue
        fits[kind] = fit_sample(
            sample.values, sample.censored, unit=sample.unit, families=families, **budget
        )
    out = parameter_path(request.out) if request.out else None
    before = read_parameters(out) if out and out.exists() else {}
    tables = before
    if rates is not None:
        ParameterFile(before, out).paper()  # so that a bad value is reported with its file's name
        tables, conflicts = with_incident_log(before, rates)
        remarks.notes += conflicts
    elif isinstance(content, Pings):
        tables = with_pings(before, content.round_trips, path.name)
    elif isinstance(content, Trace):
        tables = with_trace(before, content.repairs, path.name)
    if out:
        write_parameters(out, tables)
    old = before.get("paper", {})
    entries = {
        name: new for name, new in tables.get("paper", {}).items() if new is not old.get(name)
    }
    named = {samples[kind].name: fit for kind, fit in fits.items()}
    plots = _plot(named, request.plots)

    warnings = remarks.messages() + [
        f"{kind}: {message}" if kind else message
        for kind, fit in fits.items()
        for message in fit.warnings
    ]
    if request.as_json:
        result = _json(content, fits, rates, remarks) | {"warnings": warnings, "plots": plots}
        print_json(_finite(result))
    else:
        for name, fit in named.items():
            print_fit(name, fit, most=3 if rates or len(named) > 1 else None)
        if entries:
            print_parameters({"paper": entries})
        if rates is not None:
            _print_logged_downtime(tables)
        _print_written(out, request.plots)
    for message in warnings:
        warn(message)


def _rates(log: IncidentLog, path: Path, request: Request) -> FailureRates:
    known = []
    for row in log.incidents:
        if row.kind in CRASHES:
            known.append(Incident(row.start_ms, row.end_ms, row.kind, row.replica))
        else:
            log.remarks.leave_out(f"not of the kinds {', '.join(CRASHES)}", row.line, row.kind)
    if not known:
        raise InputError(f"{path}: no usable incident. {' '.join(log.remarks.messages())}")
    unnamed = [row.line for row in log.incidents if not row.replica]
    if unnamed and request.replicas is None:
        raise InputError(
            f"{path}: no replica is named in {line_list(unnamed)}. Say with --replicas how many "
            "the log covers."
        )
    try:
        observed_ms = None if request.observed is None else parse_duration(request.observed)
    except InputError as error:
        raise InputError(f"--observed: {error}") from None
    try:
        rates = failure_rates(known, replicas=request.replicas, observed_ms=observed_ms)
    except InputError as error:
        raise InputError(f"{path}: {error} See --replicas and --observed.") from None
    # A power cut has no rate in the models, but the majority that it cost is missed all the same.
    names = {incident.replica for incident in known}
    if len(every := {row.replica for row in log.incidents}) <= rates.replicas:
        names = every
    rows = (row for row in log.incidents if row.replica in names)
    outages = [Incident(row.start_ms, row.end_ms, row.kind, row.replica) for row in rows]
    without_ms, losses = time_without_majority(outages, rates.replicas)
    without_ms = min(without_ms, rates.observed_ms)
    return replace(rates, without_majority_ms=without_ms, majority_losses=losses)


def _repair_samples(log: IncidentLog) -> dict[str, Sample]:
    last = max(row.start_ms if row.end_ms is None else row.end_ms for row in log.incidents)
    samples: dict[str, Sample] = {}
    instant = []
    for row in (row for row in log.incidents if row.kind in CRASHES):
        minutes = ((last if row.end_ms is None else row.end_ms) - row.start_ms) / MINUTE
        if minutes > 0:
            empty = Sample(f"{row.kind} repair", "min", [], [], log.remarks)
            samples.setdefault(row.kind, empty).values.append(minutes)
            samples[row.kind].censored.append(row.end_ms is None)
        else:
            instant.append(row.line)
    if instant:
        log.remarks.notes.append(
            f"Zero in length, so counted as failures and not fitted: {line_list(sorted(instant))}."
        )
    return samples


def _json(
    content: object, fits: dict[str, SampleFit], rates: FailureRates | None, remarks: Remarks
) -> dict[str, Any]:
    """The result for --json. The largest sample's fit is at the top level for any kind of file."""
    result = next(iter(fits.values())).to_json() if fits else {"n": 0, "fits": []}
    if isinstance(content, Trace | IncidentLog):
        result["kind"] = next(iter(fits), None)
        result["kinds"] = {kind: fit.to_json() for kind, fit in fits.items()}
    if rates is not None:
        result["rates"] = rates.to_json()
    if isinstance(content, Pings):
        values = content.round_trips.values
        result |= {"one_way_ms": math.fsum(values) / len(values) / 2, "lost": content.lost}
    result["left_out"] = {
        reason: {"count": len(lines), "lines": lines[:_MAX_LINES_IN_JSON]}
        for reason, lines in remarks.left_out.items()
    }
    return result


def _finite(value: Any) -> Any:
    """JSON has no infinity: it becomes null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _plot(fits: Mapping[str, SampleFit], folder: Path | None) -> list[str]:
    if folder is None:
        return []
    from raftlab.plots.chart import ChartFolder
    from raftlab.plots.distributions import qq_chart, survival_chart
    from raftlab.plots.style import styled

    charts, paths = ChartFolder(folder), []
    with styled():
        for name, fit in fits.items():
            paths += charts.save(qq_chart(name, fit), f"{name} qq")
            paths += charts.save(survival_chart(name, fit), f"{name} survival")
    return [str(path) for path in paths]


def _print_logged_downtime(tables: ParameterTables) -> None:
    if logged := ParameterFile.of(tables).logged_downtime():
        console().print(logged.summary())


def _print_written(parameters: Path | None, plots: Path | None) -> None:
    for what, path in (("Parameters", parameters), ("Plots", plots)):
        if path is not None:
            console().print(printable(f"{what}: {path}"))
