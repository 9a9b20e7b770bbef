"""raftlab compare: measurements beside the predictions of the models."""

from pathlib import Path
from typing import Annotated

import typer

from raftlab.commands.run import FAILED
from raftlab.terminal.console import JsonFlag, Scheduler, print_json, progress
from raftlab_records.progress import silent

app = typer.Typer()


@app.command()
def compare(
    run: Annotated[Path, typer.Argument(help="A run directory.", show_default=False)],
    params: Annotated[
        Path | None,
        typer.Option(help="Another run, or its parameters.toml: makes a held-out prediction."),
    ] = None,
    details: Annotated[
        bool,
        typer.Option("--details", help="Add the paper's model, the recoveries and the downtimes."),
    ] = False,
    fail_if_disagrees: Annotated[
        bool,
        typer.Option(
            "--fail-if-disagrees", help="Exit with 1 if the simulator disagrees anywhere."
        ),
    ] = False,
    scheduler: Scheduler = None,
    json: JsonFlag = False,
) -> None:
    """Set a run beside the predictions of the three models, and write RUN/comparison.json."""
    from raftlab.terminal.comparison import print_summary
    from raftlab_fitting.analysis import compare_anew
    from raftlab_fitting.comparison.trust import Trust
    from raftlab_records.formats.run import Run

    opened = Run.open(run)
    with progress(silent) as show:
        comparison = compare_anew(opened, params, show, scheduler)
    if json:
        print_json(comparison.model_dump(mode="json"))
    else:
        print_summary(comparison, opened, details)
    if fail_if_disagrees and Trust(comparison.cases).with_verdict("disagrees"):
        raise typer.Exit(FAILED)
