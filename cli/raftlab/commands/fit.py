"""raftlab fit."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from raftlab.terminal.console import JsonFlag
from raftlab_records.errors import InputError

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


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


@app.command()
def fit(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="RUN... | FILE",
            help="Run directories to pool; or one file: durations, a histogram, a log, a "
            "watchdog's trace, an incident log or the output of ping.",
        ),
    ],
    column: Annotated[
        str | None, _option("C", "The durations: a name, or a number from 1.")
    ] = None,
    unit: Annotated[str | None, _option("U", "Their unit, if the file has none.")] = None,
    censored_column: Annotated[
        str | None, _option("C", "Holds 1 or true where a duration is only a lower bound.")
    ] = None,
    series: Annotated[
        list[str] | None, _option("NAME", "One of the file's series, or all; may be repeated.")
    ] = None,
    pattern: Annotated[
        str | None, _option("REGEX", "Take durations from lines of text: 'took (\\S+)'.")
    ] = None,
    count_column: Annotated[
        str | None, _option("C", "Says how often each duration occurred; or none.")
    ] = None,
    bins: Annotated[
        Bins | None, typer.Option(help="Which end of its bin a counted value is, if either.")
    ] = None,
    family: Annotated[
        list[str] | None, _option("F", "Fit only this family; may be repeated.")
    ] = None,
    states: Annotated[int | None, _option("N", "Budget of the phase-type fit (20).")] = None,
    decimal: Annotated[
        Decimal | None, typer.Option(help="The decimal mark, for a number such as 1,234.")
    ] = None,
    dates: Annotated[
        Dates | None, typer.Option(help="For a date such as 01/02/2024, or 45323.5.")
    ] = None,
    separator: Annotated[
        str | None, _option("S", "Between cells: a character, tab or space.")
    ] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet of a workbook.")] = None,
    case: Annotated[
        list[str] | None, _option("NAME", "Of a run: fit only this case; may be repeated.")
    ] = None,
    incidents: Annotated[
        Path | None, _option("LOG", "With a run: take failure rates from this incident log.")
    ] = None,
    start_column: Annotated[str | None, _option("C", "When each incident began.")] = None,
    end_column: Annotated[str | None, _option("C", "When it ended.")] = None,
    kind_column: Annotated[str | None, _option("C", "Its kind.")] = None,
    replica_column: Annotated[str | None, _option("C", "Its replica.")] = None,
    kind: Annotated[
        list[str] | None,
        _option(
            "[YOURS=]OURS",
            "What a kind of yours is, or all other rows are: bundle, process, hardware or "
            "none. May be repeated.",
        ),
    ] = None,
    member: Annotated[
        str | None, _option("NAME", "Whose stalls a log holds; by default, every member's.")
    ] = None,
    ovsdb_version: Annotated[
        str | None, _option("V", "Of the ovsdb that wrote a log, if the log does not say.")
    ] = None,
    replicas: Annotated[int | None, _option("N", "How many replicas the log covers.")] = None,
    observed: Annotated[str | None, _option("TIME", "How long it covers, such as 2year.")] = None,
    out: Annotated[
        Path | None,
        _option("FILE", "The parameter file to update. What else it holds is kept."),
    ] = None,
    plots: Annotated[Path | None, _option("DIR", "Write Q-Q and survival plots here.")] = None,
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
    of_a_sample |= {"ovsdb_version": ovsdb_version}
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

    from raftlab import fits

    request = fits.Request(
        hints=hints,
        replicas=replicas,
        observed=observed,
        out=out,
        plots=plots,
        as_json=as_json,
        member=member,
    )
    if content is None:
        fits.fit_runs(paths, case, incidents, request)
    else:
        fits.fit_file(paths[0], content, family, states, request)


def _refuse(options: dict[str, Any], purpose: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} applies to {purpose}.")
