"""Holds a fitted model against the outages of the runs that it was fitted on."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from raftlab_fitting.comparison import bounds
from raftlab_fitting.comparison.measured import Measured, elections_in, late_ms
from raftlab_fitting.comparison.questions import ScenarioRow, basic_question, rows_of
from raftlab_fitting.comparison.verdicts import later_waits, verdict_on
from raftlab_fitting.forecast.analytic import analytic_forecast
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.forecast.waits import Forecast, calibrated_forecast
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.parameter_file.provenance import Provenance
from raftlab_fitting.results import JUDGED_LEVELS, Judgement
from raftlab_fitting.runs.case_data import CaseData
from raftlab_model.calibrated.samples import Prediction
from raftlab_records.durations import format_duration

_SHORTFALL_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99, 0.999)
_SHORTFALL_RISK = 0.005


def with_outages(record: Provenance, cases: Sequence[CaseData], file: ParameterFile) -> Provenance:
    """`record`, with what the faults of its `cases` say of the model that `file` holds."""
    refuted: list[str] = []
    analytic_refuted: list[str] = []
    shortfalls: list[tuple[float, float]] = []
    solved: dict[str, tuple[Forecast, Forecast]] = {}
    for case in cases:
        for row in rows_of(case, basic_question(case, file)):
            if not (row.scenario and isinstance(row.question, Question)):
                continue
            if (key := repr(row.question)) not in solved:
                solved[key] = calibrated_forecast(row.question), analytic_forecast(row.question)
            simulated, analytic = solved[key]
            refuted += _misses(row, simulated)
            analytic_refuted += _misses(row, analytic)
            for measured, predicted in _distributions(row, simulated):
                shortfalls += _shortfalls(measured, predicted)
    return replace(
        record,
        refuted=refuted,
        analytic_refuted=analytic_refuted,
        shortfalls_ms=_largest(shortfalls),
    )


def _misses(row: ScenarioRow, found: Forecast) -> Iterator[str]:
    case, scenario = row.case, row.scenario
    assert scenario
    # Outages shorter than a late write are too short to count against the model.
    judgement = verdict_on(row, found, floor_ms=late_ms(case, scenario))
    if judgement.verdict == "disagrees":
        where = f"{case.run.manifest.name}/{case.record.name}, {row.name}"
        yield f"In {where}, {_miss_in_words(row, found, judgement)}."


def _distributions(row: ScenarioRow, found: Forecast) -> Iterator[tuple[Measured, Prediction]]:
    """The outages, and the same with the client's later waits put in."""
    if found.distribution:
        yield row.measured, found.distribution
    if waits := later_waits(row, found):
        yield waits.measured, waits.predicted


def _shortfalls(measured: Measured, predicted: Prediction) -> Iterator[tuple[float, float]]:
    ascending = np.sort(measured.values)
    for level in _SHORTFALL_LEVELS:
        expected_ms = float(predicted.quantile(level))
        shown_ms, _ = bounds.quantile_bounds(ascending, level, _SHORTFALL_RISK)
        if shown_ms > expected_ms > 0:
            yield round(expected_ms, 3), round(shown_ms, 3)


def _largest(shortfalls: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """The shortfalls that no other exceeds both in proportion and in milliseconds."""
    kept: list[tuple[float, float]] = []
    for expected, shown in sorted(shortfalls, key=lambda pair: pair[0] / pair[1]):
        if not kept or shown - expected > kept[-1][1] - kept[-1][0]:
            kept.append((expected, shown))
    return kept


def _miss_in_words(row: ScenarioRow, found: Forecast, judgement: Judgement) -> str:
    assert row.scenario
    if found.unavailability is not None:
        down = row.measured.values.sum() / row.scenario.duration_ms
        return (
            f"the client was in an outage for {100 * down:.3g}% of the time, where the model "
            f"expects {100 * found.unavailability:.3g}%"
        )
    refuted = [name for name, verdict in judgement.levels.items() if verdict == "disagrees"]
    if not refuted and found.settled:
        return (
            f"there were {elections_in(row.case, row.scenario):,} elections, where the model "
            f"expects {found.settled.elections_per_trial * found.settled.repeat:,.0f}"
        )
    level, n = JUDGED_LEVELS[refuted[0]], len(row.measured.values)

    def beyond(measured: Measured, predicted: Prediction) -> tuple[int, float]:
        ms = float(predicted.quantile(level))
        return int((measured.longest > ms).sum()), ms

    counts = (beyond(*each) for each in _distributions(row, found))
    count, ms = max(counts, key=lambda each: abs(each[0] - n * (1 - level)))
    expected = f"{100 * (1 - level):.3g}%"
    if np.isinf(ms):
        return f"the client was answered, where the model expects {expected} to wait for ever"
    return (
        f"{count:,} of {n:,} outages took over {format_duration(ms, 3)}, where the model expects "
        f"{expected} of them to"
    )
