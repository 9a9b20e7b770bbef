"""raftlab plan: the cluster that meets a deadline, and how to deploy it."""

from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from raftlab.terminal.console import JsonFlag, Scheduler, print_json, progress
from raftlab_records.durations import parse_duration, parse_range
from raftlab_records.errors import InputError
from raftlab_records.progress import silent

app = typer.Typer()


class Watchdog(StrEnum):
    on = "on"
    off = "off"
    both = "both"


class Reads(StrEnum):
    linearizable = "linearizable"
    local = "local"


_WATCHDOGS = {None: (), "on": (True,), "off": (False,), "both": (True, False)}


@app.command()
def plan(
    deadline: Annotated[str, typer.Option(metavar="TIME", help="For an answer, such as 2s.")],
    file: Annotated[
        Path | None,
        typer.Argument(help="An experiment file, for its zones, workload and disk."),
    ] = None,
    params: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="A parameter file or a run.  [default: the calibration that ships with raftlab]",
        ),
    ] = None,
    probability: Annotated[
        float, typer.Option(help="Of an answer by the deadline, in the scenario.")
    ] = 0.999,
    availability: Annotated[
        float | None, typer.Option(help="In the long run, such as 0.99999.")
    ] = None,
    max_elections: Annotated[
        float | None, typer.Option(metavar="N", help="The most needless elections a day.")
    ] = None,
    scenario: Annotated[
        str, typer.Option(help="What fails: KIND:TARGET, burst:KIND:COUNT, rolling:KIND or steady.")
    ] = "process:leader",
    reads: Annotated[
        Reads | None, typer.Option(help="Put the deadline on such reads, and not on writes.")
    ] = None,
    replicas: Annotated[
        list[str] | None,
        typer.Option(metavar="SIZES", help="Sizes to try. Repeatable.  [default: 3,5,7]"),
    ] = None,
    zones: Annotated[
        list[str] | None,
        typer.Option(metavar="NAMES", help="Zones that replicas may be in.  [default: all]"),
    ] = None,
    election_timeout: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TIMES",
            help="Timeouts to try, such as 500ms,1s or 150ms..300ms. Repeatable.  [default: a "
            "ladder around the implementation's default]",
        ),
    ] = None,
    watchdog: Annotated[
        Watchdog | None, typer.Option(help="[default: on, unless FILE turns it off]")
    ] = None,
    delay: Annotated[
        str | None, typer.Option(metavar="TIME", help="One way, on every link.")
    ] = None,
    raft: Annotated[
        str | None, typer.Option(help="The implementation, if no file says which.")
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="List every option, and what each parameter does.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write chosen.toml, its settings and plan.html here."),
    ] = None,
    scheduler: Scheduler = None,
    json: JsonFlag = False,
) -> None:
    """Choose the size, the placement and the timers that meet a deadline."""
    from raftlab.experiments.planning import check_plan_folder, plan_into, read_cluster_file
    from raftlab.terminal.plan import print_plan
    from raftlab_fitting.comparison.evidence import with_evidence
    from raftlab_fitting.planning.judging import Goals
    from raftlab_fitting.planning.request import PlanRequest, space_without_a_file
    from raftlab_fitting.planning.search import Solver, search

    goals = Goals(parse_duration(deadline), probability, availability, max_elections)
    request = PlanRequest(
        scenario,
        list(map(_size, _items(replicas))),
        list(map(_timeout, _items(election_timeout))),
        None if delay is None else parse_duration(delay),
        _WATCHDOGS[watchdog],
        raft,
        _items(zones),
        reads and reads.value,
    )
    if file is not None and out is not None and file.resolve() == (out / "chosen.toml").resolve():
        raise InputError(f"{file}: the plan would replace it. Choose another --out.")
    if out is not None:
        check_plan_folder(out)
    cluster_file = None if file is None else read_cluster_file(file)
    space_of = cluster_file.space if cluster_file else space_without_a_file
    space_for = partial(space_of, with_evidence(params), request)
    with progress(silent) as show:
        solver, effects = Solver(show, scheduler), everything or json
        if out is None:
            result, _ = search(space_for(goals), goals, solver, everything, effects=effects)
        else:
            result = plan_into(out, space_for, goals, solver, cluster_file, everything, effects)
    if json:
        print_json(result.model_dump(mode="json"))
    else:
        print_plan(result, everything, out)


def _items(given: list[str] | None) -> list[str]:
    return [item.strip() for text in given or () for item in text.split(",")]


def _size(text: str) -> int:
    if not (text.isdecimal() and len(text) < 6):
        raise InputError(f"--replicas takes counts such as 3,5,7, not {text!r}.")
    return int(text)


def _timeout(text: str) -> tuple[float, float | None]:
    return parse_range(text) if ".." in text else (parse_duration(text), None)
