"""Puts the findings, figures and tables of one or more runs together."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from raftlab.plots import distributions, timeline
from raftlab.plots.chart import Chart
from raftlab.plots.contradiction import contradiction_chart
from raftlab.plots.style import styled
from raftlab.report import tables
from raftlab.report.findings import findings
from raftlab.report.gallery import Gallery, Picture, is_part_of_report
from raftlab.report.rendering import write_html
from raftlab.report.run_data import ReportedCase, load_run
from raftlab.summary import names
from raftlab.summary.trust import verdict_in_words, without_flags
from raftlab_fitting.analysis import RunLike, open_runs
from raftlab_fitting.results import ScenarioComparison
from raftlab_records.errors import InputError, choices
from raftlab_records.formats.rows import STEADY
from raftlab_records.formats.run import Run
from raftlab_records.progress import Progress, silent
from raftlab_records.result_folder import refuse_to_replace, replacing

REPORT = "report.html"
MAX_DRAWN = 6  # cases with figures, unless others are asked for; every case has its tables
_CDF_SAMPLES = 3  # with fewer, the table already shows every value
_TAIL_SAMPLES = 100  # fewer have no tail to show


@dataclass
class CasePictures:
    cdfs: dict[str, Picture] = field(default_factory=dict)  # by scenario
    tails: dict[str, Picture] = field(default_factory=dict)
    timeline: Picture | None = None
    failover: Picture | None = None
    recovery: Picture | None = None
    contradiction: Picture | None = None


@dataclass(frozen=True)
class Overlay:
    scenario: str
    pictures: list[Picture]
    table: tables.Table
    undrawn: int


def write_report(
    run: RunLike,
    *others: RunLike,
    out: str | os.PathLike[str] | None = None,
    cases: Sequence[str] | None = None,
    progress: Progress | None = None,
) -> Path:
    """Write a self-contained HTML report on one or more runs, and return the page's path.

    `run` and `others` are runs or their directories; several are compared in overlaid plots. `out`
    is an .html file or an existing folder, by default the first run's. Each figure is also saved in
    figures/ beside the page. `cases` names the cases to draw; by default up to six are drawn,
    invalid and flagged ones first. `progress` is called with a step's name and the fraction done.

    Each run is first brought up to date as by `analyse`. Raises InputError for a run that cannot be
    read, an unknown case, an unsuitable `out`, or a file of yours that it would replace.
    """
    runs = open_runs([run, *others])
    page = _page_path(out, runs[0])
    known = [case.name for opened in runs for case in opened.cases]
    for name in cases or ():
        if name not in known:
            raise InputError(f"There is no case '{name}'. {choices(name, dict.fromkeys(known))}")
    recognised = partial(is_part_of_report, page)
    refuse_to_replace(page.parent, [page.name], recognised)
    show = progress or silent
    reported = [
        load_run(opened, label, len(runs) > 1, show)
        for opened, label in zip(runs, _labels(runs), strict=True)
    ]
    everything = [case for each in reported for case in each.cases]
    chosen = [case for case in everything if not cases or case.record.name in cases]
    # If not all cases can be drawn, prefer the invalid and the flagged ones.
    troubled_first = sorted(
        chosen, key=lambda c: (c.record.verdict != "invalid", not c.record.flags)
    )
    drawn = chosen if cases else troubled_first[:MAX_DRAWN]
    pictures = {}
    with replacing(page.parent, page.name, recognised) as draft, styled():
        gallery = Gallery(draft / page.name)
        show("Drawing the report", 0.0)
        overlays = _overlays(chosen, gallery) if others or len(chosen) > 2 else []
        for index, case in enumerate(drawn):
            show("Drawing the report", index / len(drawn))
            pictures[case.label] = _draw_case(case, gallery)
        title = " against ".join(each.label for each in reported)
        write_html(
            draft / page.name,
            "report.html",
            title=title if others else runs[0].manifest.name,
            runs=reported,
            cases=everything,
            findings=findings(reported),
            overlays=overlays,
            pictures=pictures,
            no_pictures=CasePictures(),
            tables=tables,
            names=names,
            verdict_in_words=verdict_in_words,
            without_flags=without_flags,
        )
    return page


def _page_path(out: str | os.PathLike[str] | None, run: Run) -> Path:
    page = run.path if out is None else Path(out)
    if page.is_dir():
        return page / REPORT
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{page}: give a name that ends in .html, or a folder that exists.")
    return page


def _labels(runs: Sequence[Run]) -> list[str]:
    """The shortest ends of their paths that tell the runs apart."""
    paths = [run.path.resolve().parts for run in runs]
    length = 1
    while len({parts[-length:] for parts in paths}) < len(paths):
        length += 1
    return ["/".join(parts[-length:]) for parts in paths]


def _draw_case(case: ReportedCase, gallery: Gallery) -> CasePictures:
    def add(chart: Chart, what: str) -> Picture:
        return gallery.add(chart, case.label + what, case.file_name + what)

    pictures, history = CasePictures(), case.history
    for entry in (each.model_copy(update={"case": case.label}) for each in case.scenarios):
        if entry.n < _CDF_SAMPLES or not any(map(any, entry.curves.probability.values())):
            continue
        scenario = entry.scenario
        pictures.cdfs[scenario] = add(distributions.cdf_chart(entry), f", {scenario}: CDF")
        if scenario == STEADY or entry.n >= _TAIL_SAMPLES:
            chart = distributions.tail_chart(
                entry, case.steady_tail if scenario == STEADY else None
            )
            pictures.tails[scenario] = add(chart, f", {scenario}: tail")
    if len(history.writes) or len(history.faults):
        chart = timeline.timeline_chart(f"{case.label}: timeline", history, history.whole())
        pictures.timeline = add(chart, ": timeline")
    if failover := history.typical_failover():
        title = f"{case.label}: one failover ({failover[0]})"
        chart = timeline.timeline_chart(title, history, failover[1])
        pictures.failover = add(chart, ": one failover")
    if any(phase.get("p50") for each in case.repairs for phase in each.phases_ms.values()):
        pictures.recovery = add(timeline.recovery_chart(case.label, case.repairs), ": recovery")
    if found := case.record.contradiction:
        chart = contradiction_chart(f"{case.label}: operations that contradict each other", found)
        pictures.contradiction = add(chart, ": contradiction")
    return pictures


def _overlays(cases: Sequence[ReportedCase], gallery: Gallery) -> list[Overlay]:
    shared: dict[str, list[tuple[ReportedCase, ScenarioComparison]]] = {}
    for case in cases:
        for entry in case.scenarios:
            if entry.n and "measured" in entry.curves.probability:
                shared.setdefault(entry.scenario, []).append((case, entry))
    overlays = []
    for scenario, entries in shared.items():
        if len(entries) < 2 or all(entry.censored == entry.n for _, entry in entries):
            continue
        drawn = entries[: distributions.MAX_OVERLAID]
        cdfs = {
            case.label: (np.array(e.curves.time_ms), np.array(e.curves.probability["measured"]))
            for case, e in drawn
        }
        chart = distributions.overlay_chart(f"{scenario}: measured", drawn[0][1].quantity, cdfs)
        pictures = [gallery.add(chart, f"Side by side, {scenario}: CDF")]
        if scenario == STEADY:
            tails = {case.label: case.steady_tail for case, _ in drawn}
            largest = max(entry.n for _, entry in drawn)
            chart = distributions.tail_overlay_chart(f"{scenario}: measured tail", tails, largest)
            pictures.append(gallery.add(chart, f"Side by side, {scenario}: tail"))
        table = tables.side_by_side([(case.label, entry) for case, entry in entries])
        overlays.append(Overlay(scenario, pictures, table, len(entries) - len(drawn)))
    return overlays
