"""raftlab plan: the smallest cluster that meets a deadline and an availability."""

from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from raftlab.terminal.console import (
    JsonFlag,
    Scheduler,
    console,
    print_json,
    printable,
    progress,
    warn,
)
from raftlab_records.durations import YEAR, format_duration, parse_duration, parse_range
from raftlab_records.errors import InputError

if TYPE_CHECKING:
    from raftlab_fitting.parameter_file import Provenance
    from raftlab_fitting.planning.search import Option, Plan, Sensitivity

app = typer.Typer()


@app.command()
def plan(
    params: Annotated[Path, typer.Option(metavar="FILE", help="A parameters.toml, or a run.")],
    deadline: Annotated[str, typer.Option(metavar="TIME", help="For an answer, such as 400ms.")],
    probability: Annotated[
        float, typer.Option(help="Of an answer by the deadline, in the scenario.")
    ] = 0.999,
    availability: Annotated[
        float | None, typer.Option(help="In the long run, such as 0.99999.")
    ] = None,
    scenario: Annotated[
        str, typer.Option(help="What fails: KIND:TARGET, burst:KIND:COUNT, or steady.")
    ] = "process:leader",
    replicas: Annotated[
        list[str] | None,
        typer.Option(metavar="SIZES", help="Sizes to try. Repeatable.  [default: 3,5,7]"),
    ] = None,
    election_timeout: Annotated[
        list[str] | None,
        typer.Option(
            metavar="RANGE",
            help="A range to try, such as 150ms..300ms. Repeatable.  [default: 1/3, 1/2, 1 and 2 "
            "times the calibrated one]",
        ),
    ] = None,
    delay: Annotated[
        str | None, typer.Option(metavar="TIME", help="One way.  [default: the calibrated one]")
    ] = None,
    raft: Annotated[
        str | None, typer.Option(help="Which implementation, if the file holds several.")
    ] = None,
    scheduler: Scheduler = None,
    json: JsonFlag = False,
) -> None:
    """List cluster sizes, timers and watchdog on or off, and mark the smallest that will do."""
    from raftlab_fitting.planning import search

    sizes = [size.strip() for given in replicas or () for size in given.split(",")]
    for size in sizes:
        if not (size.isdecimal() and len(size) < 6):
            raise InputError(f"--replicas takes counts such as 3,5,7, not {size!r}.")
    with progress() as show:
        result = search.plan(
            params,
            deadline_ms=parse_duration(deadline),
            probability=probability,
            availability=availability,
            scenario=scenario,
            raft=raft,
            replicas=list(map(int, sizes)) or search.SIZES,
            election_timeouts_ms=list(map(parse_range, election_timeout or ())),
            delay_ms=None if delay is None else parse_duration(delay),
            progress=show,
            scheduler=scheduler,
            workers=None,
        )
    if json:
        print_json(result.model_dump(mode="json"))
    else:
        _print_plan(result)


def _print_plan(result: "Plan") -> None:
    from raftlab.terminal.table import print_table

    output, share = console(), f"{100 * result.probability:g}%"
    goals = f"{share} answered within {format_duration(result.deadline_ms)} in {result.scenario}"
    if result.availability is not None:
        allowed = format_duration((1 - result.availability) * YEAR, 3)
        goals += f"; availability {result.availability} ({allowed} down a year)"
    delay = format_duration(result.delay_ms, 3)
    output.print(printable(f"{result.raft}, {delay} one way. Goal: {goals}.\n"))
    header = ["", "size", "timers, ms", "watchdog", "in time", f"{share} by", "down/year", ""]
    rows = (
        [">" if index == result.effects_on else "", *_cells(option)]
        for index, option in enumerate(result.options)
    )
    print_table(header, rows, left=(0, 3, 7))
    output.print("  * beyond what was measured", style="dim")
    marked = result.options[result.effects_on]
    output.print(f"  {marked.method}", style="dim")
    if samples := result.calibration and _samples(result.calibration):
        output.print(printable(f"  Calibrated on {samples}."), style="dim")
    if result.incident_log:
        output.print(f"\n{result.incident_log.summary()}")
    lead = "The smallest that meets the goals"
    if marked.verdict == "cannot tell":
        lead = f"No option is shown to meet the goals: {marked.reason}. The nearest"
    elif result.recommended is None:
        lead = "No option meets the goals. The nearest"
    size, timers, watchdog = (cell.removesuffix("*") for cell in _cells(marked)[:3])
    output.print(
        f"\n{lead}: {size} replicas, timers {timers} ms, heartbeat "
        f"{format_duration(marked.heartbeat_ms, 3)}, watchdog {watchdog}.\n",
        style="bold",
    )
    significant = [effect for effect in result.effects if effect.response or effect.downtime]
    print_table(["twice the", f"{share} by", "downtime"], map(_sensitivity_cells, significant))
    if rest := [effect.parameter for effect in result.effects if effect not in significant]:
        output.print(f"  No effect beyond the simulation's error: {', '.join(rest)}.", style="dim")
    for message in result.warnings:
        warn(message)


def _samples(record: "Provenance") -> str:
    """The calibration's sample sizes and driver options in words; empty if it has none."""
    if not record.sample_sizes:
        return ""
    counts = {"write": record.sample_sizes.get("write_cost", 0), "failover": record.failovers}
    text = " and ".join(f"{n:,} {what}{'s' * (n != 1)}" for what, n in counts.items())
    pairs = (pair for own in record.driver_options for pair in own.items())
    options = (f"{key} = {dumps(value)}" for key, value in pairs)
    return ", ".join([text, *dict.fromkeys(options)])


def _cells(option: "Option") -> list[str]:
    def starred(text: str, *settings: str) -> str:
        return text + "*" * any(name in option.beyond_measured for name in settings)

    low, high = option.election_timeout_ms
    return [
        starred(str(option.replicas), "replicas"),
        starred(f"{low:.4g}..{high:.4g}", "timers", "delay"),
        "on" if option.watchdog else "off",
        f"{option.probability:.5f}",
        "very late" if option.response_ms is None else format_duration(option.response_ms, 3),
        format_duration(option.unavailability * YEAR, 3),
        f"misses {option.reason}" if option.verdict == "misses" else option.verdict,
    ]


def _sensitivity_cells(effect: "Sensitivity") -> list[str]:
    changes = (effect.response, effect.downtime)
    return [effect.parameter, *(f"{change:+.0%}" if change else "-" for change in changes)]
