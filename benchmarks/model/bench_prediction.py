"""Calibrate on one real cluster; with nothing refitted, predict others. Takes about 35 minutes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from benchmarks import Figure
from benchmarks.model.measuring import runs_folder
from benchmarks.model.prediction_runs import CALIBRATION, HELD_OUT, ROUNDS, measure_round
from raftlab_fitting import fit_run
from raftlab_fitting.comparison.forecasts import forecast
from raftlab_fitting.comparison.judging import DOWNTIME_FACTOR, TOLERANCES, judge_distribution
from raftlab_fitting.comparison.measured import Measured, outages, unavailability
from raftlab_fitting.comparison.questions import ScenarioRow, basic_question, rows_of
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.forecast.waits import Forecast
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.results import LEVELS, Model
from raftlab_fitting.runs.case_data import load_cases
from raftlab_records.formats.run import Run

_RAFTS = ("pysyncobj", "etcd")
_HELD_UP_MS = 100


def figures() -> Iterator[Figure]:
    with runs_folder() as folder:
        results: dict[str, list[bool]] = defaultdict(list)
        for raft in _RAFTS:
            rounds = [measure_round(folder, raft, number) for number in range(ROUNDS)]
            calibration = fit_run([runs[str(CALIBRATION)] for runs in rounds])
            file = ParameterFile.of(calibration.parameters)
            for name in map(str, HELD_OUT):
                held_out = [runs[name] for runs in rounds]
                for quantity, figure in predict(f"{raft}, {name}", held_out, file):
                    if figure.met is not None:
                        results[quantity].append(figure.met)
                    yield figure
        # Steady writes are mostly the injected delay, so a total would flatter the model.
        for quantity, met in results.items():
            yield Figure(f"Targets met for {quantity}", f"{sum(met)} of {len(met)}")
        flagged = [bool(Run.open(run).cases[0].flags) for run in sorted(folder.glob("*-*ms-*"))]
        yield Figure("Runs that were flagged, and kept", f"{sum(flagged)} of {len(flagged)}")


def predict(name: str, runs: Sequence[Run], file: ParameterFile) -> Iterator[tuple[str, Figure]]:
    """The figures, each with its quantity. Each scenario is pooled over the rounds."""
    by_scenario: dict[str, list[ScenarioRow]] = defaultdict(list)
    for (case,) in map(load_cases, runs):
        assert case.identity not in file.cases and case.record.verdict == "valid"
        for row in rows_of(case, basic_question(case, file)):
            by_scenario[row.scenario.name if row.scenario else ""].append(row)
    for scenario, rows in by_scenario.items():
        poisson = scenario.startswith("poisson")
        judge = _unavailability if poisson else _quantiles
        for figure in judge(name, rows, forecast(_typical_question(rows))):
            yield "unavailability" if poisson else rows[0].measured.quantity, figure


def _typical_question(rows: list[ScenarioRow]) -> Question:
    """Rounds differ only in the length of their logs and in the injector's lag."""
    asked = [row.question for row in rows if isinstance(row.question, Question)]
    entries = round(np.mean([question.cluster.log_entries for question in asked]))
    question = replace(asked[0], cluster=replace(asked[0].cluster, log_entries=entries))
    if question.failures is None:
        return question
    lag = float(np.mean([each.failures.lag_ms for each in asked if each.failures]))
    return replace(question, failures=replace(question.failures, lag_ms=lag))


def _quantiles(
    name: str, rows: list[ScenarioRow], models: dict[Model, Forecast]
) -> Iterator[Figure]:
    quantity = rows[0].measured.quantity
    values = np.concatenate([row.measured.values for row in rows])
    measured = Measured(quantity, values, np.concatenate([row.measured.censored for row in rows]))
    ours, papers = models["calibrated"].distribution, models["paper"].distribution
    assert ours and papers
    for level, tolerance in TOLERANCES[quantity].items():
        at = np.array([LEVELS[level]])
        seen, predicted, paper = (each.quantile(at)[0] for each in (measured.data, ours, papers))
        low, high = (end or np.inf for end in measured.intervals()[level])
        error = predicted / seen - 1
        has_target = (quantity, level) != ("burst response", "p90")
        yield Figure(
            f"{name}: {quantity} {level}, n = {len(values)}",
            f"{error:+z.1%}: {predicted:.1f} for {seen:.1f} ms ({low:.1f} to {high:.1f}); "
            f"paper {paper:.1f}",
            f"{tolerance:.0%}" if has_target else "",
            abs(error) <= tolerance if has_target else None,
        )
    judgement = judge_distribution(measured, ours)
    yield Figure(f"{name}: {quantity}, with its tail", f"{judgement.verdict}. {judgement.reason}")
    if quantity == "burst response":
        # The median says little where about half of the requests get through untouched.
        seen_late, late = values[values > _HELD_UP_MS], ours.samples[ours.samples > _HELD_UP_MS]
        yield Figure(
            f"{name}: requests of bursts over {_HELD_UP_MS} ms, and their median",
            f"{len(late) / len(ours.samples):.0%} for {len(seen_late) / len(values):.0%}; "
            f"{np.median(late):.0f} for {np.median(seen_late):.0f} ms",
        )


def _unavailability(
    name: str, rows: list[ScenarioRow], models: dict[Model, Forecast]
) -> Iterator[Figure]:
    spans, end_ms = [], 0.0  # the rounds, laid end to end
    for row in rows:
        assert row.scenario and row.scenario.start_ms and row.scenario.end_ms
        spans.append(outages(row.case, row.scenario) - row.scenario.start_ms + end_ms)
        end_ms += row.scenario.end_ms - row.scenario.start_ms
    seen, (low, high) = unavailability(np.concatenate(spans), 0, end_ms)
    predicted, paper = models["calibrated"].unavailability, models["paper"].unavailability
    assert low and high and predicted
    yield Figure(
        f"{name}: unavailability, {sum(map(len, spans))} outages",
        f"{predicted:.3f} for {seen:.3f} ({low:.3f} to {high:.3f}); paper {paper:.3f}",
        f"a factor of {DOWNTIME_FACTOR}",
        seen / DOWNTIME_FACTOR <= predicted <= seen * DOWNTIME_FACTOR,
    )
