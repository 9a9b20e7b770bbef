"""The options that `model` and `study` share, and the parsing of their values."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from raftlab.terminal.paper import RANGE_POINTS
from raftlab_records.durations import parse_duration
from raftlab_records.errors import InputError, prefixed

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


def times_ms(at: Sequence[str] | None, more: Sequence[str] | None) -> list[float]:
    """`more` holds the later times of `--at 50ms 200ms`. Their order is kept."""
    if more and not at:
        raise InputError(f"Unexpected argument {more[0]!r}. Times follow --at.")
    times = []
    for text in (*(at or ()), *(more or ())):
        with prefixed("--at: "):
            first, *rest = map(parse_duration, text.split("..", 1))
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
