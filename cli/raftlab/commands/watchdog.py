"""raftlab watchdog and raftlab inject."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from raftlab.terminal.console import JsonFlag, console, echo, print_json, progress
from raftlab_records.errors import InputError

if TYPE_CHECKING:
    from raftlab_watchdog.injection import Injection

app = typer.Typer()

SettingsFile = Annotated[Path, typer.Argument(help="The watchdog's settings file.")]


@app.command()
def watchdog(
    file: SettingsFile,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be repaired, and touch nothing.")
    ] = False,
    check: Annotated[
        bool,
        typer.Option("--check", help="Try each login, file, bundle name and peer once, and exit."),
    ] = False,
) -> None:
    """Watch a controller, repair it, and record how long each repair took."""
    from raftlab_watchdog import program

    if check:
        raise typer.Exit(0 if program.check(file) else 1)
    program.serve(file, dry_run=dry_run)


@app.command()
def inject(
    file: SettingsFile,
    bundles: Annotated[int, typer.Option(min=0, help="How often to stop the bundle.")] = 0,
    processes: Annotated[int, typer.Option(min=0, help="How often to kill the JVM.")] = 0,
    bundle: Annotated[
        str | None, typer.Option(help="Which bundle to stop, if several are watched.")
    ] = None,
    pause: Annotated[str, typer.Option(help="The least time between failures.")] = "1s",
    limit: Annotated[str, typer.Option(help="How long to wait for one repair.")] = "10min",
    seed: Annotated[int, typer.Option(help="Of the failures' phase within a poll.")] = 1,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before breaking it.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Break a Karaf that you already run, again and again, and time its repairs."""
    import logging
    from dataclasses import asdict

    import raftlab_watchdog
    from raftlab_records.durations import format_duration, parse_duration
    from raftlab_watchdog.injection import debounce_left_out
    from raftlab_watchdog.program import start_log
    from raftlab_watchdog.settings import Folder, load

    pause_ms, limit_ms = parse_duration(pause), parse_duration(limit)
    settings = load(file)
    trace, left_out_ms = Folder(file).path(settings.trace), debounce_left_out(settings)
    if not bundles + processes:
        raise InputError("say how many failures to inject, with --bundles N or --processes N.")
    if not yes:
        if not sys.stdin.isatty():
            raise InputError("this takes the controller out of service. Confirm with --yes.")
        question = f"Stop a bundle {bundles} times and kill the controller {processes} times?"
        typer.confirm(question, abort=True, err=True)
    start_log(logging.ERROR)
    with progress() as show:
        done = raftlab_watchdog.inject(
            file,
            bundles=bundles,
            processes=processes,
            bundle=bundle,
            pause_ms=pause_ms,
            limit_ms=limit_ms,
            seed=seed,
            progress=show,
        )
    if as_json:
        failures = [asdict(failure) for failure in done]
        print_json({"trace": str(trace), "debounce_left_out_ms": left_out_ms, "failures": failures})
    else:
        _print_repairs(done)
        if bundles and left_out_ms:
            echo(
                "Bundles were started at once, as in the paper. In service, each repair first "
                f"waits for the default policy.debounce of {format_duration(left_out_ms)}."
            )
        echo(f"Next: raftlab fit {shlex.quote(str(trace))}")


def _print_repairs(done: "list[Injection]") -> None:
    from statistics import mean, median

    from rich.table import Table

    from raftlab_records.durations import format_duration

    headers = ["failure", "n", "detect, median", "repair, median", "mean", "longest"]
    if any(failure.active_ms is not None for failure in done):
        headers.append("Active, median")
    table = Table(*headers, box=None)
    for kind in dict.fromkeys(failure.kind for failure in done):
        failures = [failure for failure in done if failure.kind == kind]
        detect = [failure.detect_ms for failure in failures]
        repair = [failure.repair_ms for failure in failures]
        figures = [median(detect), median(repair), mean(repair), max(repair)]
        if active := [failure.active_ms for failure in failures if failure.active_ms is not None]:
            figures.append(median(active))
        table.add_row(kind, str(len(repair)), *(format_duration(ms, digits=3) for ms in figures))
    console().print(table)
    if escalated := sum(failure.escalated for failure in done):
        echo(f"{escalated} of the bundle's repairs took a restart of the controller.")
