"""raftlab study: redraw the paper's results, and show what the analytic model adds to them."""

from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from raftlab.commands import model_options as options
from raftlab.terminal.console import JsonFlag, Scheduler, echo, print_json, progress, say
from raftlab_records.errors import InputError
from raftlab_records.progress import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from raftlab_model.paper.studies import Row

    _Drawn = Iterator[tuple[str, Figure, list[Row]]]

app = typer.Typer()

_CORRECTIONS = "corrections"


class Model(StrEnum):
    paper = "paper"
    analytic = "analytic"


@app.command()
def study(
    names: Annotated[
        list[str],
        typer.Argument(
            metavar="NAME...",
            help="cluster-size, majority-mixed, majority-bundle, seven-replicas, unavailability, "
            "erlang-stages, scalability, or all of these. Or corrections, with --run.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the files go.")] = Path("studies"),
    model: Annotated[
        Model, typer.Option(help="The analytic model has a real system's timers and costs.")
    ] = Model.paper,
    run: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For corrections: the run with the measured outages."),
    ] = None,
    max_replicas: Annotated[
        int, typer.Option(help="The largest cluster in the studies that go by size.")
    ] = 11,
    params: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A parameters.toml, or a run.  [default: the paper's table; for the analytic "
            "model, the calibration of pysyncobj that ships; for corrections, the run's own]",
        ),
    ] = None,
    changes: options.Set = None,
    workers: Annotated[
        int | None, typer.Option(help="Processes to solve in.  [default: one a core]")
    ] = None,
    scheduler: Scheduler = None,
    json: JsonFlag = False,
) -> None:
    """Redraw results of the paper, each as SVG and PDF with its data as CSV."""
    from raftlab.plots.style import save_figure
    from raftlab.terminal.corrections import print_corrections
    from raftlab_model.paper.studies import STUDIES
    from raftlab_records.result_folder import refuse_to_replace, replacing

    if (run or _CORRECTIONS in names) and not (run and names == [_CORRECTIONS] and not changes):
        raise InputError(
            "corrections needs --run, and takes no other study and no --set: `raftlab study "
            "corrections --run RUN`. No other study takes --run."
        )
    suffix = "-analytic" * (model == Model.analytic and not run)
    chosen = names if run else [name for name in STUDIES if name in names or "all" in names]
    kinds = ("svg", "pdf", "csv")
    refuse_to_replace(out, (f"{name}{suffix}.{kind}" for name in chosen for kind in kinds))
    written: dict[str, list[Path]] = {}
    notes: list[str] = []
    with replacing(out) as draft, progress() as show:
        sweeping = {"largest": max_replicas, "scheduler": scheduler, "workers": workers}
        if run:
            drawn = _corrections(run, params, notes, show)
        elif model == Model.analytic:
            drawn = _analytic(names, params, changes, notes, **sweeping, progress=show)
        else:
            drawn = _papers(names, params, changes, **sweeping, progress=show)
        for name, figure, rows in drawn:
            cells = (list(row.values()) for row in rows)
            files = save_figure(figure, draft / f"{name}{suffix}", list(rows[0]), cells)
            written[name] = [out / file.name for file in files]
    if json:
        studies = [
            {"name": name, "files": list(map(str, files))} for name, files in written.items()
        ]
        print_json({"studies": studies, "notes": notes})
        return
    if run:
        print_corrections(rows)
    for note in notes:
        say(note)
    for files in written.values():
        echo("  ".join(map(str, files)))


def _papers(
    names: list[str], params: Path | None, changes: list[str] | None, **sweeping: Any
) -> "_Drawn":
    from raftlab.plots.studies import draw_study
    from raftlab_fitting.paper_model import paper_parameters
    from raftlab_model.paper.studies import run_studies

    for name, rows in run_studies(names, paper_parameters(params, changes), **sweeping):
        yield name, draw_study(name, rows), rows


def _analytic(
    names: list[str],
    params: Path | None,
    changes: list[str] | None,
    notes: list[str],
    **sweeping: Any,
) -> "_Drawn":
    from raftlab.plots.studies import draw_analytic_study
    from raftlab_fitting.paper_model import paper_parameters
    from raftlab_fitting.studies.analytic import Setting, analytic_studies

    setting = Setting.of(paper_parameters(None, changes), params)
    tables = list(analytic_studies(names, setting, **sweeping))
    remarks = [note for table in tables for note in table.notes]
    if not any(table.rows for table in tables):
        raise InputError(" ".join(remarks))
    notes += setting.notes + remarks
    for name, rows in ((table.name, table.rows) for table in tables if table.rows):
        yield name, draw_analytic_study(name, rows, setting.steady.cluster.raft), rows


def _corrections(run: Path, params: Path | None, notes: list[str], show: Progress) -> "_Drawn":
    from raftlab.plots.corrections import draw_corrections
    from raftlab_fitting.studies.corrections import ladders

    found, remarks = ladders(run, params, show)
    notes += remarks
    yield _CORRECTIONS, draw_corrections(found), [row for each in found for row in each.rows()]
