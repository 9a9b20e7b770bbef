"""The options that `model` and `study` share, and turning them into the model's inputs."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from raftlab_records.durations import parse_duration
from raftlab_records.errors import InputError

if TYPE_CHECKING:
    from raftlab_model import PaperParameters

RANGE_POINTS = 1000

Replicas = Annotated[
    int | None, typer.Option(help="Cluster size C, 3 to 99.  [default: 3, or the links' size]")
]
Failures = Annotated[int, typer.Option(help="Failures in the burst, N_F: 0 to C.")]
Stages = Annotated[
    int | None, typer.Option(help="Erlang stages of each fixed delay, E_S.  [default: 20]")
]
FailureMix = Annotated[str, typer.Option(metavar="MIX", help="mixed, bundle, process or hardware.")]
Target = Annotated[
    str | None,
    typer.Option(metavar="ROLE", help="The first failure hits the leader or a follower, at once."),
]
Watchdog = Annotated[bool, typer.Option(help="Whether a watchdog repairs bundles and processes.")]
ClusterWide = Annotated[
    bool, typer.Option("--cluster-wide-rates", help="Failure rates are per cluster, not replica.")
]
At = Annotated[
    list[str] | None,
    typer.Option(metavar="TIME", help="A time (50ms), or 1,000 over a range (0s..5s). Repeatable."),
]
MoreTimes = Annotated[list[str] | None, typer.Argument(hidden=True, metavar="")]
Params = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A parameters.toml, or a run.  [default: the paper's table]"),
]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="NAME=VALUE", help="Change a parameter: client_timeout=80ms. Repeatable."
    ),
]
LinkDelays = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A matrix of one-way delays between replicas.")
]
Tolerance = Annotated[
    float | None, typer.Option(help="The largest error allowed in a probability.  [default: 1e-9]")
]
Method = Annotated[str, typer.Option(help="auto, uniformization, squaring or galerkin.")]
MemoryLimit = Annotated[
    str | None,
    typer.Option(
        metavar="SIZE", help="Refuse a larger model, such as 8GB.  [default: 80% of free]"
    ),
]


class OneCaseCommand(TyperCommand):
    """Refuses a repeated option, of which Typer would take the last value without a word."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args(list(args))[2]
        for option in self.params:
            if given.count(option) > 1 and not option.multiple:
                raise InputError(f"{option.opts[0]} takes one value. Solve each case by itself.")
        return super().parse_args(ctx, args)


def paper_parameters(
    file: Path | None,
    changes: Sequence[str] | None,
    stages: int | None = None,
    link_delays: Path | None = None,
) -> "PaperParameters":
    """The paper's parameters, overridden by the file's and then by the command line's."""
    from raftlab_model import PaperParameters
    from raftlab_records.formats.parameters import Parameter, read_parameters

    def checked(origin: object, table: dict[str, Parameter]) -> dict[str, Parameter]:
        try:
            PaperParameters.from_table(table)
        except InputError as error:
            raise InputError(f"{origin}{error}") from None
        return table

    table: dict[str, Parameter] = {}
    if file is not None:
        tables = read_parameters(file)
        if "paper" not in tables:
            raise InputError(f"{file}: it has no [paper] table.")
        for name in (name for name in tables if name.startswith("paper.")):
            raise InputError(f"{file}: {name}: should be a value, or a table that has `value`.")
        table = checked(f"{file}: paper.", tables["paper"])
        if len(tables) > 1:
            from raftlab_fitting.parameter_file import ParameterFile

            ParameterFile(tables, file).checked()
    for change in changes or ():
        name, equals, text = (part.strip() for part in change.partition("="))
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, such as stages=10, not {change!r}.")
        value = int(text) if re.fullmatch(r"-?[0-9]{1,18}", text) else text
        table |= checked("--set ", {name: Parameter(value, unit="")})
    if stages is not None:
        table |= checked("--", {"stages": Parameter(stages, unit="")})
    parameters = PaperParameters.from_table(table)
    if link_delays is None:
        return parameters
    from raftlab_fitting.inputs.matrix import read_delay_matrix

    matrix = tuple(map(tuple, read_delay_matrix(link_delays)))
    try:
        return replace(parameters, link_delays=matrix)
    except InputError as error:
        raise InputError(f"{link_delays}: {error}") from None


def cluster_size(replicas: int | None, parameters: "PaperParameters") -> int:
    if replicas is not None:
        return replicas
    return len(parameters.link_delays) if parameters.link_delays else 3


def times_ms(at: Sequence[str] | None, more: Sequence[str] | None) -> list[float]:
    """`more` holds the later times of `--at 50ms 200ms`. Their order is kept."""
    if more and not at:
        raise InputError(f"Unexpected argument {more[0]!r}. Times follow --at.")
    times = []
    for text in (*(at or ()), *(more or ())):
        try:
            first, *rest = map(parse_duration, text.split("..", 1))
        except InputError as error:
            raise InputError(f"--at: {error}") from None
        if not rest:
            times.append(first)
        elif rest[0] <= first:
            raise InputError(f"--at: {text!r} must end above its start.")
        else:  # a range from zero leaves zero out, so that its points are round numbers
            parts, skip = (RANGE_POINTS - 1, 0) if first else (RANGE_POINTS, 1)
            times += [first + (rest[0] - first) * k / parts for k in range(skip, parts + 1)]
    return times


def memory_bytes(text: str | None) -> float | None:
    if text is None:
        return None
    match = re.fullmatch(r"\s*([0-9]+\.?[0-9]*|\.[0-9]+)\s*([kmgt])(i?)b?\s*", text.lower())
    if match is None:
        raise InputError(f"--memory-limit: {text!r} is not a size such as '500MB' or '8GB'.")
    return float(match[1]) * float((1024 if match[3] else 1000) ** (1 + "kmgt".index(match[2])))
