"""raftlab fit."""

from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from raftlab.terminal.console import JsonFlag, echo, option, print_json, warn
from raftlab_records.errors import InputError

if TYPE_CHECKING:
    from raftlab_fitting.distributions.sample import SampleFit

app = typer.Typer()


class Decimal(StrEnum):
    POINT = "point"
    COMMA = "comma"


class Dates(StrEnum):
    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"
    SERIAL = "serial"


class Bins(StrEnum):
    UPPER = "upper"
    LOWER = "lower"
    ROUNDED = "rounded"


class Cause(StrEnum):
    DISK = "disk"
    PAUSE = "pause"


@app.command()
def fit(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="RUN... | FILE",
            help="Run directories to pool; or one file: durations, a histogram, a log, a "
            "watchdog's trace, an incident log, or the output of fio or ping.",
        ),
    ],
    column: Annotated[str | None, option("C", "The durations: a name, or a number from 1.")] = None,
    unit: Annotated[str | None, option("U", "Their unit, if the file has none.")] = None,
    censored_column: Annotated[
        str | None, option("C", "Holds 1 or true where a duration is only a lower bound.")
    ] = None,
    series: Annotated[
        list[str] | None, option("NAME", "One of the file's series, or all; may be repeated.")
    ] = None,
    pattern: Annotated[
        str | None, option("REGEX", "Take durations from lines of text: 'took (\\S+)'.")
    ] = None,
    count_column: Annotated[
        str | None, option("C", "Says how often each duration occurred; or none.")
    ] = None,
    bins: Annotated[
        Bins | None, typer.Option(help="Which end of its bin a counted value is, if either.")
    ] = None,
    family: Annotated[
        list[str] | None, option("F", "Fit only this family; may be repeated.")
    ] = None,
    states: Annotated[int | None, option("N", "Budget of the phase-type fit (20).")] = None,
    decimal: Annotated[
        Decimal | None, typer.Option(help="The decimal mark, for a number such as 1,234.")
    ] = None,
    dates: Annotated[
        Dates | None, typer.Option(help="For a date such as 01/02/2024, or 45323.5.")
    ] = None,
    separator: Annotated[
        str | None, option("S", "Between cells: a character, tab or space.")
    ] = None,
    sheet: Annotated[str | None, option("NAME", "The sheet of a workbook.")] = None,
    case: Annotated[
        list[str] | None, option("NAME", "Of a run: fit only this case; may be repeated.")
    ] = None,
    incidents: Annotated[
        Path | None, option("LOG", "With a run: take failure rates from this incident log.")
    ] = None,
    start_column: Annotated[str | None, option("C", "When each incident began.")] = None,
    end_column: Annotated[str | None, option("C", "When it ended.")] = None,
    kind_column: Annotated[str | None, option("C", "Its kind.")] = None,
    replica_column: Annotated[str | None, option("C", "Its replica.")] = None,
    kind: Annotated[
        list[str] | None,
        option(
            "[YOURS=]OURS",
            "What a kind of yours is, or all other rows are: bundle, process, hardware or "
            "none. May be repeated.",
        ),
    ] = None,
    stalls: Annotated[
        Cause | None,
        typer.Option(help="The durations are stalls: of a sync, or of the whole process."),
    ] = None,
    member: Annotated[
        str | None, option("NAME", "Whose stalls or disk it shows; by default, every member's.")
    ] = None,
    ovsdb_version: Annotated[
        str | None, option("V", "Of the ovsdb that wrote a log, if the log does not say.")
    ] = None,
    replicas: Annotated[int | None, option("N", "How many replicas the log covers.")] = None,
    observed: Annotated[str | None, option("TIME", "How long it covers, such as 2year.")] = None,
    out: Annotated[
        Path | None,
        option("FILE", "The parameter file to update. What else it holds is kept."),
    ] = None,
    plots: Annotated[Path | None, option("DIR", "Write Q-Q and survival plots here.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Fit a run's parameters, or distributions to a file of your own."""
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: there is no such file or folder.")
    is_run = all(path.is_dir() for path in paths)
    if not is_run and len(paths) > 1:
        raise InputError("Give one file, or run directories. For an incident log, use --incidents.")
    reading = {"unit": unit, "decimal": decimal, "dates": dates, "separator": separator}
    reading |= {"sheet": sheet, "start_column": start_column, "end_column": end_column}
    reading |= {"kind_column": kind_column, "replica_column": replica_column}
    of_a_log = reading | {
        "replicas": replicas,
        "observed": observed,
        "kind": kind,
        "series": series,
    }
    of_a_sample = {"pattern": pattern, "count_column": count_column, "bins": bins}
    of_a_sample |= {"ovsdb_version": ovsdb_version, "stalls": stalls and stalls.value}
    of_a_file = {"column": column, "censored_column": censored_column, "family": family}
    if is_run:
        _refuse(
            of_a_file | of_a_sample | {"states": states, "member": member}, "a file, not to a run"
        )
        _refuse({} if incidents else of_a_log, "a file, or to the log given with --incidents")
    else:
        _refuse({"case": case, "incidents": incidents}, "a run, not to a file")

    from raftlab_fitting.inputs.hints import Hints
    from raftlab_fitting.inputs.measurements import read_measurements

    hints = Hints(
        series=tuple(series or ()), kind=tuple(kind or ()), **cast(Any, reading | of_a_sample)
    )
    content = None
    if not is_run:  # first, so that a refusal need not wait for scipy to load
        for_rates = (replicas, observed, out) != (None, None, None)
        content = read_measurements(paths[0], hints, column, censored_column, for_rates=for_rates)

    from raftlab.terminal import fits as terminal
    from raftlab_fitting.fits import FitOptions, fit_file, read_rates
    from raftlab_records.formats.parameters import PARAMETERS, parameter_path

    out = out and parameter_path(out)
    options = FitOptions(family, states, replicas, observed, member, out)
    if content is not None:
        found = fit_file(paths[0], content, options)
        warnings, files = found.warnings, _plot(found.named, plots)
        if as_json:
            print_json(terminal.file_as_json(content, found, files))
        else:
            terminal.print_file_fit(found)
    else:
        from raftlab_fitting.analysis import calibrate, copies_among, open_runs

        runs, rates = open_runs(paths), None
        warnings = copies_among(runs)
        if incidents is not None:
            rates, remarks = read_rates(incidents, hints, options)
            if remarks.origin and not as_json:
                echo(f"{incidents}: {remarks.origin.sentence()}")
            warnings += [f"{incidents}: {message}" for message in remarks.messages()]
        calibration = calibrate(runs, case, rates, out)
        out, tables = out or runs[0].path / PARAMETERS, calibration.parameters
        warnings = list(dict.fromkeys(warnings + calibration.warnings))
        files = _plot(calibration.samples, plots)
        if as_json:
            print_json(terminal.calibration_as_json(out, tables, warnings, files))
        else:
            terminal.print_calibration(tables)
    for what, written in (("Parameters", out), ("Plots", plots)):
        if written and not as_json:
            echo(f"{what}: {written}")
    for message in warnings:
        warn(message)


def _plot(fits: "Mapping[str, SampleFit]", folder: Path | None) -> list[str]:
    if folder is None:
        return []
    from raftlab.plots.distributions import save_fit_charts

    return list(map(str, save_fit_charts(fits, folder)))


def _refuse(options: dict[str, Any], purpose: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} applies to {purpose}.")
