"""What commands share. Results go to standard output, all else to standard error."""

import json
import math
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

from raftlab_records.progress import Progress

if TYPE_CHECKING:
    from rich.console import Console

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and only that.")]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Solve on this Dask scheduler, not on this machine."),
]

WIDTH = 100

_CONTROL_CHARACTERS = {
    code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160)) if chr(code) not in "\n\t"
}


def option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def printable(text: str) -> str:
    """Escape control characters, so that a user's text cannot send commands to the terminal."""
    return text.translate(_CONTROL_CHARACTERS)


def console(*, stderr: bool = False) -> "Console":
    """A console that takes no markup from text, and by itself wraps only tables."""
    from rich.console import Console

    result = Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)
    if not result.is_terminal:
        result.width = WIDTH
    return result


def print_json(result: object) -> None:
    print(json.dumps(result, allow_nan=False))


def without_infinities(value: Any) -> Any:
    """JSON has no infinity: it becomes null."""
    if isinstance(value, dict):
        return {key: without_infinities(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_infinities(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def echo(text: str = "", style: str | None = None) -> None:
    """Print a line as it is, so that a path or a command in it can be copied."""
    console().print(printable(text), style=style)


def warn(message: str) -> None:
    """In a pipe it stays on one line, for those who search a log."""
    output, text = console(stderr=True), printable(f"warning: {message}")
    output.print(_wrapped(text, output.width, 0) if output.is_terminal else text, style="yellow")


def say(text: str, indent: int = 0, style: str | None = None) -> None:
    """Print sentences, wrapped between words."""
    output = console()
    lines = (_wrapped(line, output.width, indent) for line in printable(text).split("\n"))
    output.print("\n".join(lines), style=style)


def _wrapped(line: str, width: int, indent: int) -> str:
    return textwrap.fill(
        line,
        min(width, WIDTH),
        initial_indent=" " * indent,
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,)
) -> None:
    """Columns not in `left` are set flush right."""
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, padding=(0, 0, 0, 2), header_style="dim")
    for column, name in enumerate(header):
        table.add_column(name, justify="left" if column in left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console().print(table, soft_wrap=False)


@contextmanager
def progress(in_a_pipe: Progress | None = None) -> Iterator[Progress]:
    """Yields show(step, fraction done): a bar on a terminal, and otherwise `in_a_pipe`.

    That defaults to a line for each job, where a step is called "JOB" or "JOB: PART".
    """
    if not sys.stderr.isatty():
        # Without Rich, which is slow to import.
        yield in_a_pipe or line_for_each(lambda step: step.partition(": ")[0])
        return
    from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
    from rich.progress import Progress as Bar

    with Bar(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        console=console(stderr=True),
        transient=True,
        refresh_per_second=2,  # drawing competes with the cluster for the CPU
    ) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda step, done: bar.update(task, description=printable(step), completed=done)


def line_for_each(line: Callable[[str], str]) -> Progress:
    """Prints the `line` of each step, unless it has been printed before."""
    printed = {""}

    def show(step: str, _fraction: float) -> None:
        if (text := line(step)) not in printed:
            printed.add(text)
            print(printable(text), file=sys.stderr)

    return show
