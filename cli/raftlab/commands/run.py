"""raftlab run."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from raftlab.terminal.console import (
    JsonFlag,
    echo,
    line_for_each,
    print_json,
    progress,
    say,
    warn,
)
from raftlab_records.errors import RaftlabError
from raftlab_records.progress import Progress, silent

if TYPE_CHECKING:
    from raftlab_records.formats.run import Run
    from raftlab_testbed.experiment.point import Point
    from raftlab_testbed.runner.campaign import Campaign

app = typer.Typer()

Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The run directory. By default, a new one under runs/."),
]

FAILED = 1
VERDICT_UNKNOWN = 3


@app.command()
def run(
    file: Annotated[Path, typer.Argument(help="The experiment; `raftlab init` writes one.")],
    out: Out = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with the cases that did not finish.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="List the cases and their expected duration.")
    ] = False,
    measure_only: Annotated[
        bool, typer.Option("--measure-only", help="Leave fitting and the report for later.")
    ] = False,
    downtime: Annotated[
        bool, typer.Option("--downtime", help="Show a yearly downtime even from assumed rates.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Measure a cluster, then fit, compare and report."""
    from raftlab_fitting.inputs.matrix import read_matrix
    from raftlab_testbed.runner.campaign import load_campaign

    campaign = load_campaign(file, read_matrix)
    if not as_json:
        for note in campaign.matrix_notes:
            echo(note)
    if dry_run:
        _list_cases(campaign, as_json)
        return
    measured, report = measure(campaign, out, resume), None
    if not measure_only:
        try:
            report = _analyse(measured, show_table=not as_json, downtime=downtime)
        except RaftlabError as error:
            warn(f"the measurements are saved, but could not be analysed: {error}")
    if report is None and not as_json:
        _print_cases(measured)
    conclude(campaign, measured, report, as_json, analysis_failed=not (report or measure_only))


def measure(
    campaign: "Campaign",
    out: Path | None,
    resume: bool = False,
    before_case: Callable[["Run", "Point"], None] = lambda run, point: None,
) -> "Run":
    from raftlab_testbed.runner.run import default_folder, run_campaign

    folder = out or default_folder(campaign, resume)
    try:
        with progress(_line_for_each_case(campaign)) as show:
            return run_campaign(campaign, folder, resume, show, before_case)
    except KeyboardInterrupt:
        if folder.exists():
            warn(f"interrupted. The rows so far are in {folder}; `run --resume` goes on.")
        raise


def _line_for_each_case(campaign: "Campaign") -> Progress:
    """What belongs to no case, such as the build of an image, gets a line too."""
    names = [point.name for point in campaign.points]

    def line(step: str) -> str:
        for number, name in enumerate(names, 1):
            if step.startswith(f"{name}: "):
                return f"Case {number} of {len(names)}: {name}"
        return step

    return line_for_each(line)


def conclude(
    campaign: "Campaign",
    measured: "Run",
    report: Path | None,
    as_json: bool,
    analysis_failed: bool,
    more_json: dict[str, object] | None = None,
) -> None:
    """Say where the results are, and exit with the code that the run deserves."""
    from raftlab.summary.names import renamed, short_names
    from raftlab_records.formats.findings import findings_of
    from raftlab_testbed.experiment.requirements import unmet

    manifest = measured.manifest
    problems = unmet(measured, campaign.settings.requirements)
    if as_json:
        fields, findings = {"name", "status", "verdict", "flags", "notes"}, findings_of(measured)
        cases = [
            case.model_dump(include=fields)
            | {"verdict_reason": case.verdict_explanation, "findings": findings[case.name]}
            for case in measured.cases
        ]
        result = {
            "run": str(measured.path),
            "report": report and str(report),
            "status": manifest.status,
            "verdict": manifest.verdict,
            "cases": cases,
            "unmet_requirements": problems,
            "availability": _availability(measured) if report else [],
        }
        print_json(result | (more_json or {}))
    else:
        for problem in problems:
            say(f"Requirement not met: {renamed(problem, short_names(measured))}", style="red")
        echo(f"Report: {report}" if report else f"Run: {measured.path}")
    if (
        manifest.status != "complete"
        or manifest.verdict == "invalid"
        or problems
        or analysis_failed
    ):
        raise typer.Exit(FAILED)
    if manifest.verdict == "unknown":
        raise typer.Exit(VERDICT_UNKNOWN)


def _analyse(measured: "Run", show_table: bool, downtime: bool) -> Path:
    from raftlab.report.page import write_report
    from raftlab.terminal.comparison import print_summary
    from raftlab_fitting.analysis import analyse

    with progress(silent) as show:
        comparison = analyse(measured, progress=show)
        report = write_report(measured, progress=show)
    if show_table:
        print_summary(comparison, measured, downtime=downtime)
    return report


def _availability(measured: "Run") -> list[dict[str, object]]:
    from raftlab_fitting.results import COMPARISON, Comparison

    entries = Comparison.load(measured.path / COMPARISON).availability
    return [entry.model_dump(mode="json") for entry in entries]


def _print_cases(measured: "Run") -> None:
    from raftlab.terminal.cases import CasePrinter

    printer = CasePrinter(measured)
    for case in measured.cases:
        printer.print_case(case)


def _list_cases(campaign: "Campaign", as_json: bool) -> None:
    from raftlab_records.durations import format_duration
    from raftlab_testbed.experiment.duration import expected_ms

    cases = {point.name: expected_ms(point) for point in campaign.points}
    total_ms = sum(cases.values())
    if as_json:
        listed = [{"name": name, "expected_s": ms / 1000} for name, ms in cases.items()]
        print_json({"cases": listed, "expected_s": total_ms / 1000, "notes": campaign.matrix_notes})
        return
    for name, ms in cases.items():
        echo(f"{format_duration(ms, digits=2):>8}  {name}")
    echo(f"In this order, and roughly {format_duration(total_ms, digits=2)} in all.")
