"""raftlab run, and raftlab demo."""

from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from raftlab.terminal.console import JsonFlag, console, print_json, printable, progress, warn

if TYPE_CHECKING:
    from raftlab_records.formats.run import Run
    from raftlab_testbed.runner.campaign import Campaign

app = typer.Typer()

Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The run directory. By default, a new one under runs/."),
]

FAILED = 1
VERDICT_UNKNOWN = 3


@app.command()
def demo(out: Out = None, as_json: JsonFlag = False) -> None:
    """Measure, model and report on two small clusters, in two minutes."""
    from raftlab_testbed.runner.campaign import load_campaign

    with resources.as_file(resources.files("raftlab") / "experiments/demo.toml") as file:
        campaign = load_campaign(file)
    measured = _measure(campaign, out, resume=False)
    smallest = min(measured.cases, key=lambda case: case.setup.replicas)
    _conclude(campaign, measured, as_json, analyse=True, calibrate_on=[smallest.name])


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
    as_json: JsonFlag = False,
) -> None:
    """Measure a cluster, then fit, compare and report."""
    from raftlab_testbed.runner.campaign import load_campaign

    campaign = load_campaign(file)
    if not as_json:
        for note in campaign.matrix_notes:
            console().print(printable(note))
    if dry_run:
        _list_cases(campaign, as_json)
    else:
        _conclude(campaign, _measure(campaign, out, resume), as_json, analyse=not measure_only)


def _measure(campaign: "Campaign", out: Path | None, resume: bool) -> "Run":
    from raftlab_testbed.runner.run import default_folder, run_campaign

    folder = out or default_folder(campaign, resume)
    try:
        with progress() as show:
            return run_campaign(campaign, folder, resume, show)
    except KeyboardInterrupt:
        if folder.exists():
            warn(f"interrupted. The rows so far are in {folder}; `run --resume` goes on.")
        raise


def _conclude(
    campaign: "Campaign",
    measured: "Run",
    as_json: bool,
    analyse: bool,
    calibrate_on: list[str] | None = None,
) -> None:
    from raftlab_records.errors import RaftlabError
    from raftlab_records.formats.findings import findings_of
    from raftlab_testbed.experiment.requirements import unmet

    manifest = measured.manifest
    problems = unmet(measured, campaign.settings.requirements)
    broken = manifest.status != "complete" or manifest.verdict == "invalid" or bool(problems)
    report = None
    if analyse:
        try:
            report = _analyse(measured, calibrate_on, show_table=not as_json)
        except RaftlabError as error:
            warn(f"the measurements are saved, but could not be analysed: {error}")
            broken = True
    if as_json:
        fields, findings = {"name", "status", "verdict", "flags", "notes"}, findings_of(measured)
        cases = [
            case.model_dump(include=fields)
            | {"verdict_reason": case.verdict_explanation, "findings": findings[case.name]}
            for case in measured.cases
        ]
        print_json(
            {
                "run": str(measured.path),
                "report": report and str(report),
                "status": manifest.status,
                "verdict": manifest.verdict,
                "cases": cases,
                "unmet_requirements": problems,
            }
        )
    else:
        if report is None:
            _print_verdicts(measured)
        for problem in problems:
            console().print(printable(f"Requirement not met: {problem}"), style="red")
        console().print(printable(f"Report: {report}" if report else f"Run: {measured.path}"))
    if broken or manifest.verdict == "unknown":
        raise typer.Exit(FAILED if broken else VERDICT_UNKNOWN)


def _analyse(measured: "Run", calibrate_on: list[str] | None, show_table: bool) -> Path:
    from raftlab.analysis import analyse
    from raftlab.report import write_report
    from raftlab.terminal.comparison import print_summary

    with progress() as show:
        comparison = analyse(measured, cases=calibrate_on, progress=show)
        report = write_report(measured, progress=show)
    if show_table:
        print_summary(comparison, measured)
    return report


def _print_verdicts(measured: "Run") -> None:
    from raftlab.terminal.cases import CasePrinter

    printer = CasePrinter(measured)
    for case in measured.cases:
        printer.print_measured_only(case)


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
        console().print(printable(f"{format_duration(ms, digits=2):>8}  {name}"))
    console().print(f"In this order, and roughly {format_duration(total_ms, digits=2)} in all.")
