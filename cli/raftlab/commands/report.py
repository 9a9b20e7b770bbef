"""raftlab report."""

from pathlib import Path
from typing import Annotated

import typer

from raftlab.terminal.console import JsonFlag, echo, print_json, progress
from raftlab_records.progress import silent

app = typer.Typer()


@app.command()
def report(
    runs: Annotated[
        list[Path],
        typer.Argument(metavar="RUN...", help="Run directories. Several are laid over each other."),
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The page. By default, report.html in the first run."),
    ] = None,
    cases: Annotated[
        list[str] | None,
        typer.Option("--case", metavar="NAME", help="Draw this case; may be repeated."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write one self-contained page with the findings of a run."""
    from raftlab.report.page import write_report

    with progress(silent) as show:
        page = write_report(*runs, out=out, cases=cases, progress=show)
    if as_json:
        print_json({"report": str(page)})
    else:
        echo(f"Report: {page}")
