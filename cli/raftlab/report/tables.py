"""The report's tables, as text."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from raftlab import wording
from raftlab.report.run_data import OUTCOMES, ReportedCase, ReportedRun
from raftlab.wording import WAITS_HEADER, downtime_of, figure, nines_of, waits_row
from raftlab_fitting.parameter_file.words import in_words
from raftlab_fitting.results import LEVELS, PHASES, Interval, ScenarioComparison
from raftlab_records.formats.parameters import Parameter


@dataclass(frozen=True)
class Cell:
    text: str
    aside: str = ""  # in small print below


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str | Cell]]
    left: Sequence[int] = (0,)  # the columns of words; the others hold figures


def _interval(interval: Interval | None) -> str:
    if interval is None or interval == (None, None):
        return ""
    low, high = interval
    return f"≥ {figure(low)}" if high is None else f"{figure(low or 0)}–{figure(high)}"


def quantiles(entry: ScenarioComparison) -> Table:
    rows: list[list[str | Cell]] = []
    for source, values in entry.quantiles_ms.items():
        if source == "measured" or any(value is not None for value in values.values()):
            intervals = entry.intervals_ms.get(source, {})
            marks = {
                p: wording.extrapolation_mark(p, entry.n) * (source == "measured") for p in LEVELS
            }
            cells = [
                Cell(figure(values.get(p)) + marks[p], _interval(intervals.get(p))) for p in LEVELS
            ]
            ks = None if source == "measured" else entry.models[source].ks
            rows.append([wording.SOURCES[source], *cells, "" if ks is None else f"{ks:.2f}"])
    return Table(["ms", *LEVELS, "KS"], rows)


def side_by_side(entries: Sequence[tuple[str, ScenarioComparison]]) -> Table:
    first = entries[0][1].quantiles_ms["measured"]

    def cell(entry: ScenarioComparison, level: str) -> Cell:
        value, base = entry.quantiles_ms["measured"].get(level), first.get(level)
        text = figure(value) + wording.extrapolation_mark(level, entry.n)
        if not value or not base or entry is entries[0][1]:
            return Cell(text)
        return Cell(text, wording.change(value / base - 1))

    rows = [[label, f"{e.n:,}", *(cell(e, level) for level in LEVELS)] for label, e in entries]
    return Table(["ms", "n", *LEVELS], rows)  # type: ignore[arg-type]


def writes(case: ReportedCase) -> Table:
    counted = [*OUTCOMES, "retried"]
    rows = [
        [str(scenario), *(f"{int(row[name]):,}" for name in counted), figure(row["slowest"])]
        for scenario, row in case.outcomes.iterrows()
    ]
    return Table(["Scenario", "acknowledged", *counted[1:], "slowest, ms"], rows)


def recovery(case: ReportedCase) -> Table:
    rows: list[list[str | Cell]] = []
    for entry in case.repairs:
        phases = [entry.phases_ms.get(phase, {}) for phase in PHASES]
        rows.append(
            [
                Cell(wording.recovery(entry), f"repaired by {entry.repaired_by}"),
                Cell(f"{entry.n:,}", f"{entry.censored:,} censored" if entry.censored else ""),
                *(Cell(figure(p.get("p50")), figure(p.get("p90")) if p else "") for p in phases),
            ]
        )
    return Table(["p50 over p90, ms", "n", *PHASES], rows)


def waits(case: ReportedCase) -> Table:
    return Table(WAITS_HEADER, list(map(waits_row, case.waits)))


def links(case: ReportedCase) -> Table:
    """Round-trip times, grouped by configured delay, with the link that deviates most."""
    frame = case.links.astype({"source": str, "target": str})
    frame["link"] = frame["source"] + "–" + frame["target"]
    frame["between"] = (frame["source"] == "client").map({True: "client", False: "replicas"})
    rows = []
    groups = frame.groupby(["between", "configured_ms", "phase"], dropna=False, sort=False)
    for (between, _, phase), probes in sorted(groups, key=lambda g: g[0][0] == "client"):
        medians = probes.groupby("link")["rtt_ms"].median()
        wanted = 2 * float(probes["configured_ms"].iloc[0])  # NaN if raftlab sets no delay
        worst = str((medians - np.nan_to_num(wanted)).abs().idxmax())
        rows.append(
            [
                f"{between}, {phase}",
                figure(wanted),
                figure(probes["rtt_ms"].median()),
                figure(float(probes["rtt_ms"].quantile(0.99))),
                f"{figure(medians[worst])} ({worst})",
                f"{len(probes):,}",
            ]
        )
    return Table(["Round trip, ms", "configured", "p50", "p99", "worst link's p50", "n"], rows)


def availability(runs: Sequence[ReportedRun]) -> Table:
    rows: list[list[str | Cell]] = []
    for run in runs:
        labels = {case.record.name: case.label for case in run.cases}
        for entry in run.comparison.availability if run.comparison else []:
            why = "" if entry.not_modelled else entry.analytic_not_modelled
            cells = [
                Cell(downtime_of(entry), nines_of(entry, "calibrated") or entry.not_modelled),
                Cell(downtime_of(entry, "analytic"), nines_of(entry, "analytic") or why),
                Cell(downtime_of(entry, "paper"), nines_of(entry, "paper")),
            ]
            label = labels.get(entry.case, entry.case)
            rows.append([label, "on" if entry.watchdog else "off", *cells])
    header = ["Downtime a year", "watchdog", "simulator", "analytic", "paper"]
    return Table(header, rows, left=(0, 1))


def parameters(table: dict[str, Parameter]) -> Table:
    rows = [
        [
            Cell(in_words(name), name),
            Cell(wording.value(p.value, p.unit), wording.interval(p)),
            Cell(p.source, "" if p.n is None else f"n = {p.n:,}"),
            p.note,
        ]
        for name, p in table.items()
    ]
    return Table(["Parameter", "value", "source", "note"], rows, left=(0, 2, 3))  # type: ignore[arg-type]


def provenance(run: ReportedRun) -> Table:
    manifest = run.run.manifest
    facts = {"started": manifest.started, "status": manifest.status, "seed": manifest.seed}
    rows = [*_flat(facts), *_flat(manifest.host, "host."), *_flat(manifest.versions, "version of ")]
    return Table([], rows, left=(0, 1))


def _flat(facts: dict[str, Any], prefix: str = "") -> Iterator[list[str]]:
    for key, value in facts.items():
        yield [f"{prefix}{key}", value if isinstance(value, str) else json.dumps(value)]
