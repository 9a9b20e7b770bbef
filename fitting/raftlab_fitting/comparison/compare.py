"""Sets a run's measurements beside the predictions of each model."""

import os
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any, get_args

import numpy as np

from raftlab_fitting.comparison import caveats
from raftlab_fitting.comparison.bounds import with_supported_digits
from raftlab_fitting.comparison.evidence import with_own_run
from raftlab_fitting.comparison.forecasts import forecast, long_run
from raftlab_fitting.comparison.judging import resolves
from raftlab_fitting.comparison.measured import (
    AT_LEVELS,
    Measured,
    as_intervals,
    as_quantiles,
    elections_in,
    outages,
    unavailability,
    worst_writes_in,
)
from raftlab_fitting.comparison.questions import ScenarioRow, basic_question, rows_of
from raftlab_fitting.comparison.verdicts import verdict_on
from raftlab_fitting.distributions.censored import CensoredSample
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.forecast.waits import Forecast
from raftlab_fitting.parameter_file.file import GivenParameters, ParameterFile
from raftlab_fitting.parameter_file.sources import with_shipped_costs
from raftlab_fitting.parameter_file.words import all_in_words
from raftlab_fitting.results import (
    LEVELS,
    PHASES,
    RULES,
    CaseAvailability,
    Comparison,
    Curves,
    ElectionCount,
    IncidentLogSummary,
    InService,
    Model,
    RepairSummary,
    ScenarioComparison,
    Source,
)
from raftlab_fitting.runs.case_data import CaseData, load_cases, phase
from raftlab_model.calibrated.samples import PredictedTrials, Prediction, band
from raftlab_model.san.arrays import Floats
from raftlab_model.sweeps import sweep
from raftlab_records.formats.manifest import Scenario
from raftlab_records.formats.run import Run
from raftlab_records.progress import Progress, silent

_MODELS: tuple[Model, ...] = get_args(Model)
_CURVE_LEVELS = np.append(np.linspace(0.001, 0.98, 60), 1 - np.geomspace(0.02, 1e-4, 20))


def compare(
    run: Run | str | os.PathLike[str],
    parameters: GivenParameters | None = None,
    *,
    progress: Progress | None = None,
    scheduler: str | None = None,
    workers: int | None = 1,
) -> Comparison:
    """Compare each scenario of a run with the simulator, the analytic model and the paper's model.

    `run` is a run or its directory. `parameters` is a parameter file, a run directory that holds
    one, or `Calibration.parameters`. It defaults to the run's own parameters.toml; another run's
    makes the prediction held-out. `progress` is called with a step's name and the fraction done.
    The models are solved in `workers` processes (None: one for each core), or on the Dask cluster
    at the address `scheduler`.

    Returns a `Comparison`, with times in milliseconds, and does not save it. Raises InputError if
    the run or the parameters cannot be read.
    """
    run = run if isinstance(run, Run) else Run.open(run)
    cases = load_cases(run)
    file = compared_parameters(run.path if parameters is None else parameters, cases)
    basics = [basic_question(case, file) for case in cases]
    rows = [row for case, basic in zip(cases, basics, strict=True) for row in rows_of(case, basic)]
    in_service = [
        (case, replace(basic, cluster=replace(basic.cluster, watchdog=watchdog)))
        for case, basic in zip(cases, basics, strict=True)
        if isinstance(basic, Question) and not case.record.setup.emulated
        for watchdog in (True, False)
    ]
    # Repetitions of a case have the same model inputs, so solve each only once.
    jobs = [(forecast, row.question) for row in rows if isinstance(row.question, Question)]
    distinct = {repr(job): job for job in [*jobs, *((long_run, q) for _, q in in_service)]}
    solved = sweep(
        _answer,
        distinct.values(),
        scheduler=scheduler,
        workers=workers,
        progress=progress or silent,
        step="Solving the models",
    )
    answers = dict(zip(distinct, solved, strict=True))

    def forecasts(row: ScenarioRow) -> dict[Model, Forecast]:
        if isinstance(row.question, str):
            return dict.fromkeys(_MODELS, Forecast(why_unsupported=row.question))
        found: dict[Model, Forecast] = answers[repr((forecast, row.question))]
        return found

    compared = [_compared(row, forecasts(row), file) for row in rows]
    rafts = dict.fromkeys(case.record.setup.raft for case in cases)
    log = file.logged_downtime()
    return Comparison(
        rules=RULES,
        parameters=str(file.path.resolve()) if file.path else "",
        calibrated_on=file.cases,
        cases=compared,
        repairs=[summary for case in cases for summary in _repairs(case)],
        availability=[
            _availability(case, question, answers[repr((long_run, question))], file)
            for case, question in in_service
        ],
        warnings=list(dict.fromkeys(_warnings(cases, rows, compared, file))),
        calibration={raft: asdict(file.provenance(raft)) for raft in rafts if file.knows(raft)},
        incident_log=IncidentLogSummary(**asdict(log), summary=log.summary()) if log else None,
    )


def compared_parameters(given: GivenParameters, cases: list[CaseData]) -> ParameterFile:
    """What the models get for these cases: the shipped costs fill in what `given` leaves out."""
    file = ParameterFile.of(given).checked(
        for_emulation=all(c.record.setup.emulated for c in cases)
    )
    for raft in {case.record.setup.raft for case in cases}:
        file = with_shipped_costs(file, raft).file
    return with_own_run(file)


def _warnings(
    cases: list[CaseData],
    rows: list[ScenarioRow],
    compared: list[ScenarioComparison],
    file: ParameterFile,
) -> Iterator[str]:
    used = {
        name
        for row in rows
        if isinstance(asked := row.question, Question) and file.knows(asked.cluster.raft)
        for name in file.response_inputs(asked.cluster, asked.failures)
    }
    own_calibration = set(file.cases) <= {case.identity for case in cases} and bool(file.cases)
    for case in cases:
        yield from caveats.warnings(case, file, used, own_calibration)
    names = all_in_words(sorted({name for entry in compared for name in entry.assumed}))
    if names and not own_calibration:  # whose own rows could not give them
        affected = dict.fromkeys(entry.case for entry in compared if entry.assumed)
        where = "The" if len(affected) == len(cases) else f"{', '.join(affected)}: the"
        yield (
            f"{where} prediction rests on assumed values for {names}. Calibrate on a run that "
            "measures them."
        )


def _availability(
    case: CaseData, question: Question, solved: dict[Model, InService], file: ParameterFile
) -> CaseAvailability:
    cluster = question.cluster
    by_paper = file.assumed_rates(cluster.watchdog, cluster.raft)
    rounded = {
        model: with_supported_digits(found.unavailability, found.unavailability_interval)
        for model, found in solved.items()
        if found.unavailability is not None and found.unavailability_interval
    }
    return CaseAvailability(
        case=case.record.name,
        replicas=cluster.replicas,
        watchdog=cluster.watchdog,
        unavailability={m: found[0] if (found := rounded.get(m)) else None for m in solved},
        intervals={model: interval for model, (_, interval) in rounded.items()},
        not_modelled=solved["calibrated"].not_modelled,
        analytic_not_modelled=solved["analytic"].not_modelled,
        assumed=file.assumed_for_availability(cluster) if file.knows(cluster.raft) else by_paper,
        assumed_by_paper=by_paper,
    )


def _answer(job: tuple[Any, Question]) -> Any:
    return job[0](job[1])


def _compared(
    row: ScenarioRow, forecasts: dict[Model, Forecast], file: ParameterFile
) -> ScenarioComparison:
    measured, scenario = row.measured, row.scenario
    result = ScenarioComparison(
        case=row.case.record.name,
        raft=row.case.record.setup.raft,
        replicas=row.case.record.setup.replicas,
        scenario=row.name,
        quantity=measured.quantity,
        held_out=row.case.identity not in file.cases,
        n=len(measured.values),
        censored=int(measured.censored.sum()),
        quantiles_ms={
            "measured": as_quantiles(measured.data.quantile(AT_LEVELS)),
            **{model: dict.fromkeys(LEVELS) for model in forecasts},
        },
        intervals_ms={"measured": measured.intervals()} if len(measured.values) else {},
        models={model: verdict_on(row, found) for model, found in forecasts.items()},
        curves=_curves(measured, forecasts),
    )
    covered = file.knows(result.raft) and not forecasts["calibrated"].why_unsupported
    if covered and isinstance(row.question, Question):
        result.assumed = file.assumed_for_response(row.question.cluster, row.question.failures)
    for model, found in forecasts.items():
        if predicted := found.distribution:
            unknown = np.where(resolves(predicted, AT_LEVELS), 0, np.nan)
            result.quantiles_ms[model] = as_quantiles(predicted.quantile(AT_LEVELS) + unknown)
            if predicted.draws:
                low, high = predicted.quantile_band(AT_LEVELS)
                result.intervals_ms[model] = as_intervals(low + unknown, high + unknown)
    if scenario and scenario.schedule in ("trials", "rolling"):
        _add_aftermath(result, row.case, scenario, forecasts["calibrated"].settled)
    if scenario and scenario.start_ms is not None and scenario.end_ms is not None:
        spans = outages(row.case, scenario)
        share, interval = unavailability(spans, scenario.start_ms, scenario.end_ms)
        result.unavailability, result.unavailability_interval = {"measured": share}, interval
        for model, found in forecasts.items():
            result.unavailability[model] = found.unavailability
            if found.unavailability is not None and found.unavailability_draws:
                low, high = band(found.unavailability, found.unavailability_draws)
                result.unavailability_band = float(low), float(high)
    return result


def _add_aftermath(
    result: ScenarioComparison, case: CaseData, scenario: Scenario, settled: PredictedTrials | None
) -> None:
    worst = worst_writes_in(case, scenario)
    if len(worst):
        seen = np.quantile(worst, AT_LEVELS, method="inverted_cdf")
        result.worst_write_ms["measured"] = as_quantiles(seen)
    result.elections = ElectionCount(measured=elections_in(case, scenario))
    if settled:
        result.worst_write_ms["calibrated"] = as_quantiles(settled.worst_write.quantile(AT_LEVELS))
        result.elections.predicted = settled.elections_per_trial * settled.repeat
        result.elections.predicted_range = settled.elections_in_a_run()


def _curves(measured: Measured, forecasts: dict[Model, Forecast]) -> Curves:
    """The measured and predicted CDFs, on a grid of their quantiles that is denser in the tail."""
    predicted = {model: f.distribution for model, f in forecasts.items() if f.distribution}
    seen = measured.data.quantile(np.append(_CURVE_LEVELS, 1))
    grids = [p.quantile(_CURVE_LEVELS[resolves(p, _CURVE_LEVELS)]) for p in predicted.values()]
    points = np.concatenate([seen, seen * (1 - 2e-5), *grids, measured.data.censored[-1:]])
    times = np.array(sorted({float(f"{ms * (1 + 5e-6):.6g}") for ms in points if ms < np.inf}))
    probability: dict[Source, list[float]] = {
        "measured": measured.data.cdf(times).round(6).tolist()
    }
    for model, prediction in predicted.items():
        probability[model] = prediction.cdf(times).round(6).tolist()
    curves = Curves(time_ms=times.tolist(), probability=probability)
    if "calibrated" in predicted:
        curves.band = _cdf_band(predicted["calibrated"], times)
    if analysis := forecasts["analytic"].analysis:
        curves.analytic_band = _cdf_band(analysis.response, times)
        curves.analytic_unresolved = float(analysis.response.unresolved)
    return curves


def _cdf_band(predicted: Prediction, times: Floats) -> tuple[list[float], list[float]]:
    low, high = predicted.cdf_band(times)
    return low.round(6).tolist(), high.round(6).tolist()


def _repairs(case: CaseData) -> Iterator[RepairSummary]:
    keys = ["scenario", "kind", "repaired_by"]
    for _, rows in case.repairs.groupby(keys, observed=True, sort=False):
        phases = {name: CensoredSample.of(*phase(rows, name)) for name in PHASES}
        yield RepairSummary(
            case=case.record.name,
            **{key: rows[key].iloc[0] for key in keys},
            n=len(rows),
            censored=int(rows["censored"].sum()),
            phases_ms={
                name: as_quantiles(data.quantile(AT_LEVELS))
                for name, data in phases.items()
                if data.n
            },
        )
