"""A run beside the model: what was run, what the client suffered, and whether the model holds."""

import shlex
from collections.abc import Sequence

from raftlab import wording
from raftlab.summary.names import renamed
from raftlab.summary.next_steps import next_steps
from raftlab.summary.trust import explanation, headline, verdict_in_words
from raftlab.terminal.cases import CasePrinter
from raftlab.terminal.console import echo, print_table, say, warn
from raftlab.wording import downtime_of, nines_of
from raftlab_fitting.comparison.trust import Trust
from raftlab_fitting.parameter_file.provenance import REFUTED
from raftlab_fitting.parameter_file.words import all_in_words
from raftlab_fitting.results import (
    LEVELS,
    PHASES,
    CaseAvailability,
    Comparison,
    Interval,
    Model,
    Quantiles,
    RepairSummary,
    ScenarioComparison,
)
from raftlab_records.formats.run import Run

_MODELS: dict[Model, str] = {
    "calibrated": "the simulator",
    "analytic": "the analytic model",
    "paper": "the paper's model",
}


def print_summary(
    comparison: Comparison, run: Run, details: bool = False, downtime: bool = False
) -> None:
    """The `details` are the paper's model, the phases of recovery and each case's downtime.

    `downtime` also shows one that rests on assumed rates.
    """
    printer = CasePrinter(run)
    for case in (case for case in run.manifest.cases if case.status != "superseded"):
        printer.print_case(case)
        if scenarios := [entry for entry in comparison.cases if entry.case == case.name]:
            print_verdicts(scenarios, case.flags)
            if details:
                _print_quantiles(scenarios, "paper")
        if details and (repairs := [each for each in comparison.repairs if each.case == case.name]):
            echo()
            print_table(["median recovery, ms", "n", *PHASES], map(_repair_row, repairs))
    echo()
    if comparison.cases:
        trust = Trust.foremost(comparison.cases)
        fit = "" if trust.held_out else " It was fitted on them, so this is no prediction."
        say(headline(trust) + fit, style="bold")
    if comparison.refuted:
        say(" ".join([REFUTED, *comparison.refuted]), style="red")
    if details:
        _print_availability(comparison, printer.names)
    else:
        _print_downtime(comparison, run, printer.names, downtime)
    if comparison.incident_log:
        say(comparison.incident_log.summary)
    for message in comparison.warnings:
        warn(renamed(message, printer.names))
    for step in next_steps(run, comparison, shlex.quote(str(run.path))):
        say(f"Next: {step}")


def print_verdicts(scenarios: Sequence[ScenarioComparison], flags: list[str]) -> None:
    """Those on the simulator, and then on the analytic model."""
    _print_quantiles(scenarios, "calibrated")
    for entry in scenarios:
        if words := explanation(entry.models["calibrated"], flags):
            say(f"{entry.scenario}: {words}", 2)
    _print_analytic([entry for entry in scenarios if "analytic" in entry.models], flags)


def _print_analytic(scenarios: Sequence[ScenarioComparison], flags: list[str]) -> None:
    """A verdict that the simulator has too was explained above."""
    if covered := [e for e in scenarios if e.models["analytic"].verdict != "not modelled"]:
        _print_quantiles(covered, "analytic")
    explained: dict[str, list[str]] = {}
    for entry in scenarios:
        judgement = entry.models["analytic"]
        words = explanation(judgement, flags)
        if words and judgement.verdict != entry.models["calibrated"].verdict:
            words = words.replace("Not modelled:", "No analytic curve, since")
            explained.setdefault(words, []).append(entry.scenario)
    for words, names in explained.items():
        say(f"{wording.listed(names)}: {words}", 2)


def _print_quantiles(scenarios: Sequence[ScenarioComparison], model: Model) -> None:
    header = ["p50/p90/p99, ms", "n", "measured", _MODELS[model], "verdict"]
    echo()
    print_table(header, (_quantile_row(entry, model) for entry in scenarios), left=(0, 4))


def _size(n: int, censored: int) -> str:
    return f"{n:,} ({censored:,} censored)" if censored else f"{n:,}"


def _levels(quantiles: Quantiles, n: int | None = None) -> str:
    """A quantile that `n` samples cannot show is left out."""
    shown = [
        None if n and n > 1 and wording.extrapolation_mark(level, n) else quantiles.get(level)
        for level in LEVELS
    ][: 1 if n == 1 else None]
    if not any(value is not None for value in shown):
        return wording.ABSENT
    return "/".join(wording.figure(value).replace(",", "") for value in shown)


def _quantile_row(entry: ScenarioComparison, model: Model) -> list[str]:
    measured = _levels(entry.quantiles_ms["measured"], entry.n)
    predicted = _levels(entry.quantiles_ms.get(model, {}))
    if shares := entry.unavailability:  # what a Poisson scenario is judged by
        measured = _share_down(shares.get("measured"), entry.unavailability_interval)
        band = entry.unavailability_band if model == "calibrated" else None
        predicted = _share_down(shares.get(model), band)
    size, verdict = _size(entry.n, entry.censored), verdict_in_words(entry.models[model])
    return [entry.scenario, size, measured, predicted, verdict]


def _share_down(share: float | None, interval: Interval | None) -> str:
    return wording.ABSENT if share is None else f"{wording.percent_range(share, interval)} down"


def _repair_row(entry: RepairSummary) -> list[str]:
    medians = (entry.phases_ms.get(phase, {}).get("p50") for phase in PHASES)
    return [wording.recovery(entry), _size(entry.n, entry.censored), *map(wording.figure, medians)]


def _print_downtime(comparison: Comparison, run: Run, names: dict[str, str], asked: bool) -> None:
    watchdogs = {case.name: case.setup.watchdog for case in run.cases}
    for entry in comparison.availability:
        if entry.watchdog != watchdogs.get(entry.case) or (entry.has_assumed_rates and not asked):
            continue
        words = f"In service, no downtime is predicted, because {entry.not_modelled}."
        if "calibrated" in entry.intervals:
            basis = (
                "at assumed failure rates"
                if entry.has_assumed_rates
                else "with some inputs assumed"
            )
            words = f"In service, the model expects to be down for {downtime_of(entry)} a year"
            words += f", {basis}." if entry.assumed else "."
        say(renamed(f"{entry.case}: {words}", names))


def _print_availability(comparison: Comparison, names: dict[str, str]) -> None:
    if not comparison.availability:
        return

    def cell(entry: CaseAvailability, model: Model) -> str:
        return ", ".join(filter(None, [downtime_of(entry, model), nines_of(entry, model)]))

    entries = comparison.availability
    # Three models side by side would not fit a terminal.
    rows = [
        [
            names.get(with_it.case, with_it.case) * (model == "calibrated"),
            wording.SOURCES[model],
            cell(with_it, model),
            cell(without, model),
        ]
        for with_it, without in zip(entries[::2], entries[1::2], strict=True)
        for model in with_it.unavailability
    ]
    say("\nAvailability, and downtime a year", style="bold")
    print_table(["", "", "with the watchdog", "without"], rows, left=(0, 1))
    for reason in dict.fromkeys(entry.not_modelled for entry in entries if entry.not_modelled):
        say(f"No simulated or analytic figure where {reason}.", 2)
    for reason in dict.fromkeys(e.analytic_not_modelled for e in entries if not e.not_modelled):
        if reason:
            say(f"No analytic figure where {reason}.", 2)
    calibrated = [entry for entry in entries if entry.unavailability.get("calibrated") is not None]
    assumed = [name for entry in calibrated for name in entry.assumed]
    assumed += [name for entry in entries for name in entry.assumed_by_paper]
    if assumed:
        say(f"Assumed, not measured: {all_in_words(assumed)}.", 2)
