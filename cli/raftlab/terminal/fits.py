"""Prints the results of `raftlab fit`, as tables or as JSON."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from raftlab import wording
from raftlab.terminal.console import echo, print_table, without_infinities
from raftlab_fitting.distributions.sample import Fit, SampleFit
from raftlab_fitting.fits import FileFit
from raftlab_fitting.inputs.failures.incidents import IncidentLog
from raftlab_fitting.inputs.failures.traces import Trace
from raftlab_fitting.inputs.measurements import Measurements
from raftlab_fitting.inputs.outputs.ping import Pings
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.parameter_file.provenance import ORIGIN
from raftlab_fitting.parameter_file.words import all_in_words, in_words
from raftlab_records.durations import DAY, format_duration
from raftlab_records.formats.observed import Stalls
from raftlab_records.formats.parameters import Parameter, ParameterTables

_MAX_LINES_IN_JSON = 1000


def print_calibration(tables: ParameterTables) -> None:
    _print_parameters({name: own for name, own in tables.items() if name != ORIGIN})
    _print_logged_downtime(tables)


def print_file_fit(found: FileFit) -> None:
    if found.remarks.origin:
        echo(found.remarks.origin.sentence())
    for name, fit in found.named.items():
        _print_fit(name, fit, most=3 if found.rates or len(found.named) > 1 else None)
    if found.stalls:
        _print_stalls(found.stalls)
    if found.changed:
        _print_parameters({"paper": found.changed})
    if found.rates is not None:
        _print_logged_downtime(found.tables)


def calibration_as_json(
    path: Path, tables: ParameterTables, warnings: list[str], plots: list[str]
) -> object:
    values = {name: {key: asdict(p) for key, p in own.items()} for name, own in tables.items()}
    result = {"path": str(path), "parameters": values, "warnings": warnings, "plots": plots}
    return without_infinities(result)


def file_as_json(content: Measurements, found: FileFit, plots: list[str]) -> object:
    """The largest sample's fit is at the top level for any kind of file."""
    fits, rates, remarks = found.fits, found.rates, found.remarks
    result: dict[str, Any] = next(iter(fits.values())).to_json() if fits else {"n": 0, "fits": []}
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
    result |= {"warnings": found.warnings, "plots": plots}
    return without_infinities(result | ({"stalls": asdict(found.stalls)} if found.stalls else {}))


def _print_logged_downtime(tables: ParameterTables) -> None:
    if logged := ParameterFile.of(tables).logged_downtime():
        echo(logged.summary())


def _print_fit(name: str, sample: SampleFit, most: int | None = None) -> None:
    """The families, best first; of the best, also the intervals of its parameters."""

    def between(ends: tuple[float, float] | None) -> str:
        return " to ".join(wording.figure(end, 4) for end in ends) if ends else wording.ABSENT

    def row(fit: Fit) -> list[str]:
        values = [f"{key} {number:.5g}" for key, number in fit.parameters.items()]
        return [
            fit.family,
            f"{fit.aic - sample.best.aic:.1f}",
            wording.figure(fit.p_value, 2),
            *(wording.figure(float(x), 4) for x in (fit.mean, *fit.quantile([0.5, 0.99]))),
            ", ".join(values),
        ]

    best = sample.best
    censored = f", {sample.censored:,} censored" if sample.censored else ""
    size = f"n = {sample.n:,}{f' in {sample.bins:,} bins' if sample.bins else ''}{censored}"
    echo(f"{name}: {size}, in {sample.unit}", style="bold")
    if own := [f"{key} {wording.figure(x, 4)}" for key, x in sample.summary.items() if x]:
        echo(f"  Sample: {', '.join(own)}.")
    header = ["family", "AIC gap", "fit p", "mean", "median", "p99", "parameters"]
    print_table(header, map(row, sample.fits[:most]), left=(0, 6))
    intervals = {"mean": best.mean_interval, **best.intervals}
    known = [f"{key} {between(ends)}" for key, ends in intervals.items() if ends]
    echo(f"  Best: {best.family}." + (f" 95%: {'; '.join(known)}.\n" if known else "\n"))


def _print_stalls(stalls: Stalls) -> None:
    watched, daily = format_duration(stalls.watched_ms), stalls.count * DAY / stalls.watched_ms
    floor = f" of {format_duration(stalls.shortest_ms)} or more" if stalls.shortest_ms else ""
    what = "Stalls of the disk" if stalls.cause == "disk" else "Pauses of the process"
    echo(
        f"{what}{floor}: {stalls.count:,} in {watched}"
        + (f", or {wording.figure(daily, 3)} a day." if stalls.count else ".")
    )


def _print_parameters(tables: ParameterTables) -> None:
    """For each table, the measured parameters in rows, and the assumed in a sentence."""
    for table, own in tables.items():
        rows = [
            [
                in_words(name),
                wording.value(p.value, p.unit),
                _interval(p),
                f"{p.n:,}" if p.n else "",
            ]
            for name, p in own.items()
            if p.source == "measured"
        ]
        if rows:
            print_table([f"measured, in [{table}]", "value", "95% interval", "n"], rows)
        assumed = [name for name, parameter in own.items() if parameter.source == "assumed"]
        if assumed and not table.endswith(".settings"):
            echo(f"  Assumed in [{table}]: {all_in_words(assumed)}.\n")


def _interval(parameter: Parameter) -> str:
    if parameter.interval and math.isinf(parameter.interval[1]):
        low = parameter.interval[0]
        return f"above {wording.value(low, parameter.unit)}" if low else "unbounded"
    return wording.interval(parameter)
