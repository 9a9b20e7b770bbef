"""raftlab predict: what a run of an experiment would measure, with no cluster."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from raftlab.terminal.console import JsonFlag, print_json, printable, progress
from raftlab_records.progress import silent

app = typer.Typer()


class Model(StrEnum):
    simulated = "simulated"
    analytic = "analytic"


@app.command()
def predict(
    file: Annotated[Path, typer.Argument(help="An experiment file.", show_default=False)],
    params: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|ideal",
            help="A parameter file or a run; ideal makes every cost zero.  [default: the "
            "calibration that ships with raftlab]",
        ),
    ] = None,
    model: Annotated[
        Model,
        typer.Option(
            help="The simulator covers the most. The analytic model is a CTMC, and reaches "
            "p99.9999."
        ),
    ] = Model.simulated,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Draw each scenario's curves there: SVG, PDF and CSV."),
    ] = None,
    trials: Annotated[
        int | None,
        typer.Option(metavar="N", help="How many to simulate of each scenario.  [default: 20,000]"),
    ] = None,
    downtime: Annotated[
        bool, typer.Option("--downtime", help="Show a yearly downtime even from assumed rates.")
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Say what `raftlab run FILE` would measure, in seconds and with no cluster."""
    from raftlab.experiments.predicting import predict_file
    from raftlab.terminal.prediction import print_prediction
    from raftlab_records.result_folder import refuse_to_replace

    if out:
        refuse_to_replace(out, ())
    files = []
    with progress(silent) as show:
        result = predict_file(file, params, model=model.value, trials=trials, progress=show)
        if out:
            from raftlab.plots.predictions import save_prediction_charts

            files = list(map(str, save_prediction_charts(result, model.value, out)))
    if out and not files:
        result.warnings.append(f"No scenario has a curve, so {out} gets no figure.")
    if json:
        print_json(result.model_dump(mode="json") | ({"files": files} if out else {}))
    else:
        print_prediction(result, downtime)
        for figure in files[::3]:
            print(printable(f"Wrote {figure}, .pdf and .csv"))
