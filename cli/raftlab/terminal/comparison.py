"""The short tables of a comparison, for the terminal."""

from raftlab import wording
from raftlab.terminal.cases import CasePrinter
from raftlab.terminal.console import console, printable, warn
from raftlab.terminal.table import print_table
from raftlab_fitting.comparison.judging import FACE_VALUE
from raftlab_fitting.results import (
    LEVELS,
    PHASES,
    Comparison,
    Model,
    Quantiles,
    RepairSummary,
    ScenarioComparison,
)
from raftlab_records.formats.run import Run

_NO_BREAK_SPACE = "\xa0"
_MARKS = {
    "agrees": "=",
    "disagrees": "!",
    "too few samples": "?",
    "cannot tell": "?",
    "not modelled": "",
}


def print_summary(comparison: Comparison, run: Run) -> None:
    """How each case ended, its quantiles beside the models', and the availability."""
    output = console()
    cases, printer = {case.name: case for case in run.manifest.cases}, CasePrinter(run)
    names = [entry.case for entry in comparison.cases] + [r.case for r in comparison.repairs]
    unmeasured = [name for name, case in cases.items() if case.status != "superseded"]
    for name in dict.fromkeys(names + unmeasured):
        scenarios = [entry for entry in comparison.cases if entry.case == name]
        sampling = f" ({wording.sampling(scenarios[0].held_out)})" if scenarios else ""
        output.print(printable(f"\n{name}{sampling}"), style="bold")
        if name in cases:
            printer.print_outcome(cases[name])
        if scenarios:
            header = ["p50/p90/p99, ms", "n", "measured", "calibrated", "paper"]
            print_table(header, map(_quantile_row, scenarios))
            flags = cases[name].flags if name in cases else []
            for line in filter(None, (_explanation(entry, flags) for entry in scenarios)):
                output.print(printable(f"  {line}"))
        if repairs := [entry for entry in comparison.repairs if entry.case == name]:
            print_table(["median recovery, ms", "n", *PHASES], map(_repair_row, repairs))
    if comparison.cases:
        legend = "\n= agrees  ! disagrees  ? cannot tell  * the largest seen  (n) censored"
        output.print(legend, style="dim")
    _print_availability(comparison)
    for message in comparison.warnings:
        warn(message)


def _explanation(entry: ScenarioComparison, flags: list[str]) -> str:
    """What the calibrated model's mark does not say."""
    judgement = entry.models["calibrated"]
    if judgement.verdict == "disagrees":
        return f"{entry.scenario}, calibrated: {judgement.reason}"
    if judgement.verdict == "cannot tell":
        if judgement.reason.startswith(tuple(flags)):
            return f"{entry.scenario}: cannot tell, because of the flags above."
        return f"{entry.scenario}: cannot tell. {judgement.reason.partition(FACE_VALUE)[0]}"
    if judgement.verdict == "too few samples" and judgement.agrees_up_to:
        return f"{entry.scenario}, calibrated: holds up to {judgement.agrees_up_to}."
    return ""


def _size(n: int, censored: int) -> str:
    return f"{n:,} ({censored:,})" if censored else f"{n:,}"


def _levels(quantiles: Quantiles, n: int | None = None) -> str:
    if not any(value is not None for value in quantiles.values()):
        return wording.ABSENT
    return "/".join(
        wording.figure(quantiles.get(level)).replace(",", "")
        + (wording.extrapolation_mark(level, n) if n else "")
        for level in LEVELS
    )


def _quantile_row(entry: ScenarioComparison) -> list[str]:
    def modelled(model: Model) -> str:
        mark = _MARKS[entry.models[model].verdict] if model in entry.models else ""
        share = (entry.unavailability or {}).get(model)
        figures = _levels(entry.quantiles_ms.get(model, {}))
        padding = "" if mark else _NO_BREAK_SPACE  # a plain one would be trimmed
        return f"{figures if share is None else wording.percent(share)} {mark}{padding}"

    measured = _levels(entry.quantiles_ms["measured"], entry.n)
    if entry.unavailability:  # what a Poisson scenario is judged by
        measured = f"{wording.percent(entry.unavailability.get('measured'))} down"
    size = _size(entry.n, entry.censored)
    return [entry.scenario, size, measured, modelled("calibrated"), modelled("paper")]


def _repair_row(entry: RepairSummary) -> list[str]:
    medians = (entry.phases_ms.get(phase, {}).get("p50") for phase in PHASES)
    return [wording.recovery(entry), _size(entry.n, entry.censored), *map(wording.figure, medians)]


def _print_availability(comparison: Comparison) -> None:
    if not comparison.availability:
        return

    def cell(unavailability: float | None) -> str:
        if unavailability is None:
            return wording.ABSENT
        return f"{wording.nines(unavailability)} nines, {wording.downtime(unavailability):>8}"

    rows = [
        [entry.case, "on" if entry.watchdog else "off"]
        + [cell(entry.unavailability.get(model)) for model in ("calibrated", "paper")]
        for entry in comparison.availability
    ]
    output = console()
    output.print("\nAvailability, and downtime a year", style="bold")
    print_table(["case", "watchdog", "calibrated", "paper"], rows, left=(0, 1))
    if comparison.incident_log:
        output.print(printable(f"  {comparison.incident_log.summary}"))
    entries = comparison.availability
    calibrated = [entry for entry in entries if entry.unavailability.get("calibrated") is not None]
    for model, names in (
        ("calibrated", [name for entry in calibrated for name in entry.assumed]),
        ("paper", [name for entry in entries for name in entry.assumed_by_paper]),
    ):
        if names:
            listed = wording.listed(names, len(names))
            output.print(printable(f"  Assumed, not measured ({model}): {listed}."))
