"""Fits a user's file of measurements, and enters what it shows into a parameter file."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from raftlab_fitting.calibration.incident_log import rates_of_log, repair_samples
from raftlab_fitting.calibration.incidents import FailureRates, with_incident_log
from raftlab_fitting.calibration.service_files import (
    disk_of_test,
    stalls_of_log,
    with_disk,
    with_pings,
    with_trace,
)
from raftlab_fitting.distributions.histogram import fit_bins
from raftlab_fitting.distributions.sample import SampleFit, fit_sample
from raftlab_fitting.inputs.failures.incidents import IncidentLog
from raftlab_fitting.inputs.failures.traces import Trace
from raftlab_fitting.inputs.hints import Hints, Remarks
from raftlab_fitting.inputs.measurements import Measurements, read_measurements
from raftlab_fitting.inputs.outputs.fio import DiskTest
from raftlab_fitting.inputs.outputs.logs import LoggedStalls
from raftlab_fitting.inputs.outputs.ping import Pings
from raftlab_fitting.inputs.samples import Sample
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_records.durations import parse_duration
from raftlab_records.errors import InputError, prefixed
from raftlab_records.formats.observed import EVERY_MEMBER, Stalls, with_stalls
from raftlab_records.formats.parameter_editing import editing
from raftlab_records.formats.parameters import Parameter, ParameterTables
from raftlab_records.formats.run import MANIFEST, Run

_SUMMARY = {"median": 0.5, "p99": 0.99}  # a file's own figures are exact, and those of bins are not


@dataclass(frozen=True)
class FitOptions:
    """The options of `raftlab fit`, but for those that say how to read a file."""

    families: Sequence[str] | None = None
    states: int | None = None
    replicas: int | None = None
    observed: str | None = None
    member: str | None = None
    out: Path | None = None  # the parameter file to update


@dataclass(frozen=True)
class FileFit:
    """What a file gave. `samples` and `fits` are by the kind of repair, or by "" if it has none."""

    samples: Mapping[str, Sample]
    fits: dict[str, SampleFit]  # the largest sample's first
    remarks: Remarks
    rates: FailureRates | None
    stalls: Stalls | None
    tables: ParameterTables  # all of the parameter file
    changed: dict[str, Parameter]  # the entries of [paper] that came from this file

    @property
    def named(self) -> dict[str, SampleFit]:
        return {self.samples[kind].name: fit for kind, fit in self.fits.items()}

    @property
    def warnings(self) -> list[str]:
        """Each once. Stalls are stored as they were seen, so doubts about a fit do not matter."""
        kinds: dict[str, list[str]] = {}
        for kind, fit in ({} if self.stalls else self.fits).items():
            for message in fit.warnings:
                kinds.setdefault(message, []).append(kind)
        of_fits = [f"{', '.join(own)}: {text}".removeprefix(": ") for text, own in kinds.items()]
        return list(dict.fromkeys(self.remarks.messages() + of_fits))


def read_rates(path: Path, hints: Hints, options: FitOptions) -> tuple[FailureRates, Remarks]:
    log = read_measurements(path, hints, for_rates=True)
    if not isinstance(log, IncidentLog):
        raise InputError(f"{path}: not an incident log: it needs start, end and kind.")
    return _rates(log, path, options), log.remarks


def fit_file(path: Path, content: Measurements, options: FitOptions) -> FileFit:
    """Fit what was read from `path`, and enter it into the parameter file `out`, if any."""
    _refuse_unused_options(content, path, options)
    if options.out and _is_of_emulation(path, content):
        raise InputError(
            f"{path}: its run was under software emulation, so its times say nothing of a real "
            "machine. Fit it without --out."
        )
    rates, stalls, member = None, None, options.member or EVERY_MEMBER
    if isinstance(content, IncidentLog):
        rates = _rates(content, path, options)
        samples, remarks = repair_samples(content), content.remarks
        remarks.notes += rates.warnings
    elif isinstance(content, Trace):
        samples, remarks = content.repairs, content.remarks
    elif isinstance(content, LoggedStalls):
        stalls = _stalls(content, path, options)
        samples, remarks = {"": content.sample}, content.sample.remarks
    elif isinstance(content, DiskTest):
        disk = disk_of_test(content, member)
        if options.out and not disk.stalls:
            raise InputError(f"{path}: it lacks fio's line 'write:', which says how long it ran.")
        stalls = next(iter(disk.stalls), None)
        samples, remarks = {"": content.syncs}, content.syncs.remarks
    else:
        sample = content.round_trips if isinstance(content, Pings) else content
        samples, remarks = {"": sample}, sample.remarks

    fits = _fit_each(samples, options, remarks, rates is not None)
    out = options.out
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
            with prefixed(f"{out}: "):
                log = content.kind
                tables = with_stalls(before, stalls, member, raft=log.raft, version=log.version)
        elif isinstance(content, DiskTest) and stalls:
            with prefixed(f"{out}: "):
                tables = with_disk(before, disk)
        if document:
            document.save(tables)
    old = before.get("paper", {})
    changed = {n: new for n, new in tables.get("paper", {}).items() if new is not old.get(n)}
    return FileFit(samples, fits, remarks, rates, stalls, tables, changed)


def _is_of_emulation(path: Path, content: Measurements) -> bool:
    """A trace says so itself. Another log is known by its place in its run, logs/CASE/."""
    if isinstance(content, Trace) and content.emulated:
        return True
    logs = path.resolve().parent.parent
    if logs.name != "logs" or not (logs.parent / MANIFEST).exists():
        return False
    return any(case.setup.emulated for case in Run.open(logs.parent).manifest.cases)


def _observed_ms(options: FitOptions) -> float | None:
    with prefixed("--observed: "):
        return None if options.observed is None else parse_duration(options.observed)


def _rates(log: IncidentLog, path: Path, options: FitOptions) -> FailureRates:
    observed_ms = _observed_ms(options)
    with prefixed(f"{path}: "):
        return rates_of_log(log, options.replicas, observed_ms)


def _stalls(log: LoggedStalls, path: Path, options: FitOptions) -> Stalls | None:
    observed_ms = _observed_ms(options)
    with prefixed(f"{path}: "):
        stalls = stalls_of_log(log, observed_ms)
    if stalls is None and options.out:
        raise InputError(
            f"{path}: its timestamps do not show how long it covers, so its stalls have no rate. "
            "Pass --observed, such as --observed 12h."
        )
    return stalls


def _refuse_unused_options(content: Measurements, path: Path, options: FitOptions) -> None:
    is_log, is_stalls = isinstance(content, IncidentLog), isinstance(content, LoggedStalls)
    if not is_log and (options.replicas is not None or (options.observed and not is_stalls)):
        raise InputError(
            f"{path}: --replicas and --observed apply to an incident log, and --observed also to "
            "stalls. If each row is a failure, name its --start-column and its --kind. If each is "
            "a stall, say --stalls disk or --stalls pause."
        )
    of_a_member = is_stalls or isinstance(content, DiskTest)
    if options.member is not None and not (of_a_member and options.out and options.member):
        raise InputError(f"{path}: --member names whose stalls or disk it shows, and needs --out.")
    if options.out and isinstance(content, Sample):
        raise InputError(
            f"{path}: these durations do not say which parameter they are, so --out cannot save "
            "them. If they are stalls, say --stalls disk or --stalls pause."
        )


def _fit_each(
    samples: Mapping[str, Sample],
    options: FitOptions,
    remarks: Remarks,
    has_rates: bool,
) -> dict[str, SampleFit]:
    """The fit of each sample, the largest first."""
    fits: dict[str, SampleFit] = {}
    budget: dict[str, Any] = {"families": options.families}
    if options.states is not None:
        budget["states"] = options.states
    ended = {kind for kind, sample in samples.items() if sample.bins or not all(sample.censored)}
    for kind, sample in sorted(samples.items(), key=lambda item: -item[1].size):
        if sample.bins:
            fits[kind] = fit_bins(sample.bins, unit=sample.unit, mean=sample.stated_mean, **budget)
            stated = sample.stated_percentiles
            own = {name: stated[level] for name, level in _SUMMARY.items() if stated.get(level)}
            fits[kind] = replace(fits[kind], summary=fits[kind].summary | own)
        elif kind not in ended and (has_rates or ended):
            remarks.notes.append(f"No {kind} repair had ended, so none is fitted.")
        elif sample.values:
            fits[kind] = fit_sample(sample.values, sample.censored, unit=sample.unit, **budget)
    return fits
