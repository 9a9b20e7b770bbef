"""The work of `raftlab fit`: fit, write what was asked for, and print."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from raftlab.terminal.console import console, print_json, printable, warn
from raftlab.terminal.fits import print_fit, print_parameters, print_stalls
from raftlab_fitting import FailureRates, SampleFit, fit_sample
from raftlab_fitting.calibration.incident_log import rates_of_log, repair_samples
from raftlab_fitting.calibration.incidents import with_incident_log
from raftlab_fitting.calibration.service_files import (
    stalls_of_log,
    with_pings,
    with_trace,
)
from raftlab_fitting.distributions.histogram import fit_bins
from raftlab_fitting.inputs.failures.incidents import IncidentLog
from raftlab_fitting.inputs.failures.traces import Trace
from raftlab_fitting.inputs.hints import Hints, Remarks
from raftlab_fitting.inputs.measurements import Measurements, read_measurements
from raftlab_fitting.inputs.outputs.logs import LoggedStalls
from raftlab_fitting.inputs.outputs.ping import Pings
from raftlab_fitting.inputs.samples import Sample
from raftlab_fitting.parameter_file import ORIGIN, ParameterFile
from raftlab_records.durations import parse_duration
from raftlab_records.errors import InputError
from raftlab_records.formats.observed import EVERY_MEMBER, Stalls, with_stalls
from raftlab_records.formats.parameter_editing import editing
from raftlab_records.formats.parameters import PARAMETERS, ParameterTables, parameter_path
from raftlab_records.result_folder import replacing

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
    member: str | None = None


def fit_runs(
    paths: Sequence[Path], cases: Sequence[str] | None, incidents: Path | None, request: Request
) -> None:
    from raftlab.analysis import calibrate, open_runs

    runs, rates, warnings = open_runs(paths), None, []
    if len({(run.manifest.name, run.manifest.started) for run in runs}) < len(runs):
        warnings.append("Runs with the same name and start are taken as copies, and count once.")
    if incidents is not None:
        log = read_measurements(incidents, request.hints, for_rates=True)
        if not isinstance(log, IncidentLog):
            raise InputError(f"{incidents}: not an incident log: it needs start, end and kind.")
        rates = _rates(log, incidents, request)
        if log.remarks.origin and not request.as_json:
            console().print(printable(f"{incidents}: {log.remarks.origin.sentence()}"))
        warnings += [f"{incidents}: {message}" for message in log.remarks.messages()]
    out = parameter_path(request.out) if request.out else None
    calibration = calibrate(runs, cases, rates, out)
    path, tables = out or runs[0].path / PARAMETERS, calibration.parameters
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
    content: Measurements,
    families: Sequence[str] | None,
    states: int | None,
    request: Request,
) -> None:
    _refuse_unused_options(content, path, request)
    rates, stalls = None, None
    if isinstance(content, IncidentLog):
        rates = _rates(content, path, request)
        samples, remarks = repair_samples(content), content.remarks
        remarks.notes += rates.warnings
    elif isinstance(content, Trace):
        samples, remarks = content.repairs, content.remarks
    elif isinstance(content, LoggedStalls):
        stalls = _stalls(content, path, request)
        samples, remarks = {"": content.sample}, content.sample.remarks
    else:
        sample = content.round_trips if isinstance(content, Pings) else content
        samples, remarks = {"": sample}, sample.remarks

    fits = _fit_each(samples, families, states, remarks, rates is not None)
    out = parameter_path(request.out) if request.out else None
    with editing(out) if out else nullcontext() as document:
        tables = before = document.tables if document else {}
        if rates is not None:
            ParameterFile(before, out).paper()  # so that a bad value is reported with its file
            tables, conflicts = with_incident_log(before, rates)
            remarks.notes += conflicts
        elif isinstance(content, Pings):
            tables = with_pings(before, content.round_trips, path.name)
        elif isinstance(content, Trace):
            tables = with_trace(before, content.repairs, path.name)
        elif isinstance(content, LoggedStalls) and stalls:
            with _about(out):
                member, log = request.member or EVERY_MEMBER, content.kind
                tables = with_stalls(before, stalls, member, raft=log.raft, version=log.version)
        if document:
            document.save(tables)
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
        result |= {"stalls": asdict(stalls)} if stalls else {}
        print_json(_finite(result))
    else:
        if remarks.origin:
            console().print(printable(remarks.origin.sentence()))
        for name, fit in named.items():
            print_fit(name, fit, most=3 if rates or len(named) > 1 else None)
        if stalls:
            print_stalls(stalls)
        if entries:
            print_parameters({"paper": entries})
        if rates is not None:
            _print_logged_downtime(tables)
        _print_written(out, request.plots)
    for message in warnings:
        warn(message)


def _observed_ms(request: Request) -> float | None:
    try:
        return None if request.observed is None else parse_duration(request.observed)
    except InputError as error:
        raise InputError(f"--observed: {error}") from None


def _rates(log: IncidentLog, path: Path, request: Request) -> FailureRates:
    observed_ms = _observed_ms(request)
    with _about(path):
        return rates_of_log(log, request.replicas, observed_ms)


def _stalls(log: LoggedStalls, path: Path, request: Request) -> Stalls | None:
    observed_ms = _observed_ms(request)
    with _about(path):
        stalls = stalls_of_log(log, observed_ms)
    if stalls is None and request.out:
        raise InputError(
            f"{path}: its timestamps do not show how long it covers, so its stalls have no rate. "
            "Pass --observed, such as --observed 12h."
        )
    return stalls


@contextmanager
def _about(path: Path | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _refuse_unused_options(content: Measurements, path: Path, request: Request) -> None:
    is_log, is_stalls = isinstance(content, IncidentLog), isinstance(content, LoggedStalls)
    if not is_log and (request.replicas is not None or (request.observed and not is_stalls)):
        raise InputError(
            f"{path}: --replicas and --observed apply to an incident log, and --observed also to "
            "a log of stalls. If each row is a failure, name its --start-column and its --kind."
        )
    if request.member is not None and not (is_stalls and request.out and request.member):
        raise InputError(f"{path}: --member names whose stalls a log holds, and needs --out.")
    if request.out and isinstance(content, Sample):
        raise InputError(
            f"{path}: --out takes a run, a trace, an incident log, ping's output, or the stalls in "
            "the log of a JVM, ovsdb or etcd. Other durations do not say which parameter they are."
        )


def _fit_each(
    samples: Mapping[str, Sample],
    families: Sequence[str] | None,
    states: int | None,
    remarks: Remarks,
    has_rates: bool,
) -> dict[str, SampleFit]:
    """The fit of each sample, the largest first."""
    fits: dict[str, SampleFit] = {}
    options: dict[str, Any] = {"families": families} | (
        {} if states is None else {"states": states}
    )
    ended = {kind for kind, sample in samples.items() if sample.bins or not all(sample.censored)}
    for kind, sample in sorted(samples.items(), key=lambda item: -item[1].size):
        if sample.bins:
            fits[kind] = fit_bins(sample.bins, unit=sample.unit, mean=sample.stated_mean, **options)
        elif kind not in ended and (has_rates or ended):
            remarks.notes.append(f"No {kind} repair had ended, so none is fitted.")
        elif sample.values:
            fits[kind] = fit_sample(sample.values, sample.censored, unit=sample.unit, **options)
    return fits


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
        result |= {"one_way_ms": content.round_trips.mean / 2, "lost": content.lost}
    if remarks.origin:
        result["read"] = asdict(remarks.origin)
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

    with replacing(folder) as draft, styled():
        charts, paths = ChartFolder(draft), []
        for name, fit in fits.items():
            paths += charts.save(qq_chart(name, fit), f"{name} qq")
            paths += charts.save(survival_chart(name, fit), f"{name} survival")
    return [str(folder / path.name) for path in paths]


def _print_logged_downtime(tables: ParameterTables) -> None:
    if logged := ParameterFile.of(tables).logged_downtime():
        console().print(logged.summary())


def _print_written(parameters: Path | None, plots: Path | None) -> None:
    for what, path in (("Parameters", parameters), ("Plots", plots)):
        if path is not None:
            console().print(printable(f"{what}: {path}"))
