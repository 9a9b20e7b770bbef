"""raftlab study: redraw the paper's results."""

from pathlib import Path
from typing import Annotated

import typer

from raftlab.commands import model_options as options
from raftlab.terminal.console import JsonFlag, Scheduler, print_json, printable, progress

app = typer.Typer()


@app.command()
def study(
    names: Annotated[
        list[str],
        typer.Argument(
            metavar="NAME...",
            help="cluster-size, majority-mixed, majority-bundle, seven-replicas, unavailability, "
            "erlang-stages, scalability, or all.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the files go.")] = Path("studies"),
    max_replicas: Annotated[
        int, typer.Option(help="The largest cluster in cluster-size and scalability.")
    ] = 11,
    params: options.Params = None,
    changes: options.Set = None,
    workers: Annotated[
        int | None, typer.Option(help="Processes to solve in.  [default: one a core]")
    ] = None,
    scheduler: Scheduler = None,
    json: JsonFlag = False,
) -> None:
    """Redraw results of the paper, each as SVG and PDF with its data as CSV."""
    from raftlab.plots.studies import draw_study
    from raftlab.plots.style import save_figure
    from raftlab_fitting.paper_model import paper_parameters
    from raftlab_model.paper.studies import STUDIES, run_studies
    from raftlab_records.result_folder import refuse_to_replace, replacing

    chosen = [name for name in STUDIES if name in names or "all" in names]
    refuse_to_replace(out, (f"{name}.{kind}" for name in chosen for kind in ("svg", "pdf", "csv")))
    parameters, written = paper_parameters(params, changes), {}
    with replacing(out) as draft, progress() as show:
        for name, rows in run_studies(
            names,
            parameters,
            largest=max_replicas,
            scheduler=scheduler,
            workers=workers,
            progress=show,
        ):
            cells = (list(row.values()) for row in rows)
            files = save_figure(draw_study(name, rows), draft / name, list(rows[0]), cells)
            written[name] = [out / file.name for file in files]
    if json:
        studies = [
            {"name": name, "files": list(map(str, files))} for name, files in written.items()
        ]
        print_json({"studies": studies})
    else:
        for files in written.values():
            print(printable("  ".join(map(str, files))))
