"""The short tables of a comparison, a fit and a parameter file, for the terminal."""

from collections.abc import Iterable, Sequence

from rich.table import Table
from rich.text import Text

from raftlab import wording
from raftlab.console import console, printable, warn
from raftlab_fitting import Fit, SampleFit
from raftlab_fitting.results import (
    LEVELS,
    PHASES,
    Comparison,
    Model,
    Quantiles,
    RepairSummary,
    ScenarioComparison,
)
from raftlab_records.formats.manifest import Case, Manifest
from raftlab_records.formats.parameters import ParameterTables

_NO_BREAK_SPACE = "\xa0"
_MARKS = {"agrees": "=", "disagrees": "!", "too few samples": "?", "not modelled": ""}
_STYLES = {"valid": "green", "invalid": "bold red", "unknown": "yellow"}


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,)
) -> None:
    """Columns not in `left` are set flush right."""
    table = Table(box=None, padding=(0, 0, 0, 2), header_style="dim")
    for column, name in enumerate(header):
        table.add_column(name, justify="left" if column in left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console().print(table, soft_wrap=False)


def print_summary(comparison: Comparison, manifest: Manifest | None = None) -> None:
    """Quantiles, recovery and availability; with the manifest, verdicts and flags too."""
    output = console()
    cases = {case.name: case for case in manifest.cases} if manifest else {}
    names = [entry.case for entry in comparison.cases] + [r.case for r in comparison.repairs]
    unmeasured = [name for name, case in cases.items() if case.status != "superseded"]
    for name in dict.fromkeys(names + unmeasured):
        scenarios = [entry for entry in comparison.cases if entry.case == name]
        sampling = f" ({wording.sampling(scenarios[0].held_out)})" if scenarios else ""
        output.print(printable(f"\n{name}{sampling}"), style="bold")
        if name in cases:
            _print_verdict(cases[name])
        if scenarios:
            header = ["p50/p90/p99, ms", "n", "measured", "calibrated", "paper"]
            print_table(header, map(_quantile_row, scenarios))
        if repairs := [entry for entry in comparison.repairs if entry.case == name]:
            print_table(["median recovery, ms", "n", *PHASES], map(_repair_row, repairs))
    if comparison.cases:
        legend = "\n= agrees  ! disagrees  ? too few samples  * the largest seen  (n) censored"
        output.print(legend, style="dim")
    _print_availability(comparison)
    for message in comparison.warnings:
        warn(message)


def _print_verdict(case: Case) -> None:
    output = console()
    if case.status == "pending":
        output.print("  not run", style="yellow")
        return
    unfinished = "" if case.status == "complete" else " The case is incomplete."
    verdict = f"  {case.verdict}: {case.verdict_reason.rstrip('.')}.{unfinished}"
    output.print(printable(verdict), style=_STYLES[case.verdict])
    for flag in case.flags:
        output.print(printable(f"  flagged: {flag}"), style="yellow")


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
    assumed = [name for entry in comparison.availability for name in entry.assumed]
    if assumed:
        output.print(printable(f"  Assumed, not measured: {wording.listed(assumed, 10)}."))


def print_fit(name: str, sample: SampleFit, most: int | None = None) -> None:
    """The families, best first; of the best, also the intervals of its parameters."""

    def between(ends: tuple[float, float] | None) -> str:
        return " to ".join(wording.figure(end, 4) for end in ends) if ends else wording.ABSENT

    def row(fit: Fit) -> list[str]:
        values = [f"{key} {number:.5g}" for key, number in fit.parameters.items()]
        return [
            fit.family,
            f"{fit.aic - sample.best.aic:.1f}",
            wording.figure(fit.p_value, 2),
            wording.figure(fit.mean, 4),
            ", ".join(values),
        ]

    output, best = console(), sample.best
    censored = f", {sample.censored:,} censored" if sample.censored else ""
    output.print(printable(f"{name}: n = {sample.n:,}{censored}, in {sample.unit}"), style="bold")
    header = ["family", "AIC gap", "fit p", "mean", "parameters"]
    print_table(header, map(row, sample.fits[:most]), left=(0, 4))
    intervals = {"mean": best.mean_interval, **best.intervals}
    known = [f"{key} {between(ends)}" for key, ends in intervals.items() if ends]
    output.print(f"  Best: {best.family}." + (f" 95%: {'; '.join(known)}.\n" if known else "\n"))


def print_parameters(tables: ParameterTables) -> None:
    """Print the measured parameters in a table, and list the assumed ones by name."""
    entries = {f"{table}.{name}": p for table, own in tables.items() for name, p in own.items()}
    rows = [
        [name, wording.value(p.value, p.unit), wording.interval(p), f"{p.n:,}" if p.n else ""]
        for name, p in entries.items()
        if p.source == "measured"
    ]
    if rows:
        print_table(["measured", "value", "95% interval", "n"], rows)
    for table, own in tables.items():
        assumed = [name for name, parameter in own.items() if parameter.source == "assumed"]
        if assumed and not table.endswith(".settings"):
            console().print(printable(f"  Assumed in [{table}]: {', '.join(assumed)}."))
