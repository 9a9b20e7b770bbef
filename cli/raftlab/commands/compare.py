"""raftlab compare: measurements beside the predictions of both models."""

from pathlib import Path
from typing import Annotated

import typer

from raftlab.commands.run import FAILED
from raftlab.terminal.console import JsonFlag, Scheduler, print_json, progress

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
            "--fail-if-disagrees", help="Exit with 1 if the calibrated model disagrees anywhere."
        ),
    ] = False,
    scheduler: Scheduler = None,
    json: JsonFlag = False,
) -> None:
    """Set a run beside the calibrated model and the paper's, and write RUN/comparison.json."""
    import raftlab_fitting
    from raftlab.analysis import calibrate
    from raftlab.summary.trust import Trust
    from raftlab.terminal.comparison import print_summary
    from raftlab_fitting.results import COMPARISON
    from raftlab_records.formats.parameters import PARAMETERS
    from raftlab_records.formats.run import Run

    opened = Run.open(run)
    with progress() as show:
        if params is None and not (run / PARAMETERS).exists():
            show("Fitting", 0)
            calibrate([opened])
        comparison = raftlab_fitting.compare(
            opened, params, progress=show, scheduler=scheduler, workers=None
        )
    comparison.save(run / COMPARISON)
    if json:
        print_json(comparison.model_dump(mode="json"))
    else:
        print_summary(comparison, opened, details)
    if fail_if_disagrees and Trust(comparison.cases).with_verdict("disagrees"):
        raise typer.Exit(FAILED)
