"""raftlab diff: whether a change helped."""

import re
from pathlib import Path
from typing import Annotated

import typer

from raftlab.commands.run import FAILED, VERDICT_UNKNOWN
from raftlab.terminal.console import JsonFlag, option, print_json, say
from raftlab_records.errors import InputError

app = typer.Typer()


@app.command()
def diff(
    a: Annotated[Path, typer.Argument(metavar="A", help="The run before the change.")],
    b: Annotated[
        Path | None,
        typer.Argument(metavar="B", help="The run after it. Leave it out for two cases of A."),
    ] = None,
    cases: Annotated[
        list[str] | None,
        option("NAME", "A's case, then B's. Some words of a name are enough.", "--case"),
    ] = None,
    fail_if_worse: Annotated[
        str | None,
        option("PERCENT", "Exit with 1 if B is shown to be worse by more than this, such as 10%."),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Say whether B is better or worse than A: two runs, or two cases of one."""
    from raftlab.terminal.difference import gate_in_words, print_difference
    from raftlab_fitting.difference import diff as differences

    margin = differences.MARGIN if fail_if_worse is None else _share(fail_if_worse)
    try:
        found = differences.diff(a, b, cases=cases or (), margin=margin)
    except OSError as error:  # its usual exit code would read as "worse"
        raise InputError(str(error)) from error
    if json:
        print_json(found.model_dump(mode="json"))
    else:
        print_difference(found)
    if fail_if_worse is None:
        return
    if not json:
        say(gate_in_words(found))
    if found.worse_beyond_margin:
        raise typer.Exit(FAILED)
    if any(pair.not_comparable for pair in found.pairs):
        raise typer.Exit(VERDICT_UNKNOWN)


def _share(text: str) -> float:
    """A bare 0.1 could mean 10% or 0.1%, so the sign is needed."""
    if not (found := re.fullmatch(r"\s*\+?(\d{1,6}(?:\.\d+)?|\.\d+)\s*%\s*", text)):
        raise InputError(f"--fail-if-worse: {text!r} is not a percentage such as 10% or 2.5%.")
    return float(found[1]) / 100
