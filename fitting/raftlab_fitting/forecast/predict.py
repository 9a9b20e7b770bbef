"""Predicts every scenario of every case of an experiment."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from raftlab_fitting.forecast.analytic import analytic_forecast
from raftlab_fitting.forecast.in_service import in_service
from raftlab_fitting.forecast.limits import beyond_the_model, limit_of, unseen_stalls
from raftlab_fitting.forecast.load import predicted_load
from raftlab_fitting.forecast.quantiles import curve_of, describe, quantiles, ranges
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.forecast.remarks import notes_on, warnings_on
from raftlab_fitting.forecast.results import (
    STALLS,
    ExperimentPrediction,
    Method,
    PredictedLeader,
    PredictedScenario,
    PredictedService,
)
from raftlab_fitting.forecast.setups import inputs_of
from raftlab_fitting.forecast.waits import Forecast, calibrated_forecast, write_latency
from raftlab_fitting.parameter_file.file import GivenParameters, ParameterFile
from raftlab_fitting.parameter_file.sources import parameters_for
from raftlab_fitting.results import DEEP_LEVELS, finite
from raftlab_fitting.runs.settings import failures_of
from raftlab_model.analytic import incidents
from raftlab_model.analytic import predictions as analysis
from raftlab_model.analytic.predictions import Curve
from raftlab_model.calibrated import predictions
from raftlab_model.calibrated.cluster import Failures
from raftlab_model.calibrated.long_run import service
from raftlab_model.calibrated.samples import Prediction, band
from raftlab_model.calibrated.simulation import leader_shares
from raftlab_records.durations import DAY
from raftlab_records.errors import InputError
from raftlab_records.formats.manifest import CaseRecord, Scenario
from raftlab_records.formats.rows import STEADY, of_reads
from raftlab_records.progress import Progress, silent

TRIALS = (100, 10_000_000)
_WRITES = 20_000


@dataclass(frozen=True)
class PlannedCase:
    """A case that has not run, with the amounts that its record does not hold."""

    record: CaseRecord
    writes: int
    warmup: int
    durations_ms: Sequence[float | None]  # of each scenario, if it is a Poisson one


def predict_experiment(
    cases: Sequence[PlannedCase],
    experiment: Mapping[str, Any],
    parameters: GivenParameters | None = None,
    *,
    model: Method = "simulated",
    trials: int | None = None,
    progress: Progress = silent,
) -> ExperimentPrediction:
    """`experiment` is the file as written, and `trials` how many to simulate of each scenario."""
    if trials is not None and not TRIALS[0] <= trials <= TRIALS[1]:
        raise InputError(f"--trials is {TRIALS[0]} to {TRIALS[1]:,}, not {trials:,}.")
    if trials is not None and model == "analytic":
        raise InputError("--trials is for the simulated model. The analytic one has no trials.")
    result = ExperimentPrediction(cases=[], leaders=[], long_run=[], notes=[], warnings=[])
    analytic = model == "analytic"
    for number, case in enumerate(cases):
        progress("Solving" if analytic else "Simulating", number / len(cases))
        raft = case.record.setup.raft
        source = parameters_for(raft, parameters)
        inputs = inputs_of(case.record, experiment, source, case.warmup + case.writes)
        predictor = _CasePredictor(case, inputs.question, source.file, trials, analytic)
        result.leaders += predictor.leaders
        result.cases += predictor.scenarios()
        if inputs.question.cluster.reads:
            readers = _CasePredictor(case, inputs.question.of_reads, source.file, trials, analytic)
            result.cases += readers.scenarios()
        if not analytic:
            result.load.append(predicted_load(case.record.name, inputs.question))
        in_service, stalls = predictor.in_service()
        result.cases += stalls
        result.long_run.append(in_service)
        result.notes += source.notes + inputs.notes
        result.warnings += warnings_on(source, inputs.question.cluster, predictor.components_used)
        if source.ideal:
            for entry in result.cases:
                entry.assumed = []
    result.notes += notes_on(source, (n for entry in result.cases for n in entry.assumed))
    result.notes, result.warnings = (
        list(dict.fromkeys(each)) for each in (result.notes, result.warnings)
    )
    return result


class _CasePredictor:
    def __init__(
        self,
        case: PlannedCase,
        steady: Question,
        file: ParameterFile,
        trials: int | None,
        is_analytic: bool,
    ) -> None:
        self._is_analytic = is_analytic
        self._case, self._steady, self._file, self._trials = case, steady, file, trials
        self._cluster, self._components = steady.cluster, steady.costs
        self.components_used: set[str] = set()
        alike = self._cluster.is_uniform or beyond_the_model(steady)
        self.leaders = [] if alike else list(self._leaders())

    def scenarios(self) -> Iterator[PredictedScenario]:
        case = self._case
        reads, times_reads = self._cluster.reads, self._cluster.times_reads
        count = round(case.writes * reads / (1 - reads)) if times_reads else case.writes
        entry, found = self._ask(STEADY, self._steady, count)
        if found.distribution:
            self._describe_waits(entry, "latency_ms", found.distribution, None)
            self._widen_for_leaders(entry)
        yield self._within_the_sample(entry, None)
        for scenario, duration_ms in zip(case.record.scenarios, case.durations_ms, strict=True):
            question = replace(self._steady, failures=failures_of(scenario))
            if times_reads and scenario.schedule == "burst":  # its one request is a write
                continue
            if duration_ms:
                yield self._poisson(scenario, replace(question, horizon_ms=duration_ms))
            else:
                yield self._within_the_sample(
                    self._in_trials(scenario, question), question.failures
                )

    def in_service(self) -> tuple[PredictedService, list[PredictedScenario]]:
        """The long run, and a scenario for its stalls if anything is known of those."""
        found, effects = in_service(self._steady, analytic=self._is_analytic)
        summary = PredictedService(
            **dict(found),
            case=self._case.record.name,
            method=incidents.METHOD if self._is_analytic else service.METHOD,
            assumed=self._file.assumed_for_availability(self._cluster),
        )
        if not any(self._steady.service.stalls) or found.elections_per_day is None:
            return summary, []
        stalls = self._entry(STALLS, "message-level simulation of stalls, weighted by their rates")
        low, high = effects.elections_interval
        stalls.elections_per_day = DAY * effects.elections
        stalls.elections_per_day_interval = DAY * low, DAY * high
        if not (unseen_stalls(self._steady) or limit_of(self._steady)):
            stalls.unavailability = effects.unavailability
            stalls.unavailability_interval = effects.unavailability_interval
            best, likely, worst = (
                write_latency(self._steady, self._trials or _WRITES, each)
                for each in (effects.at_bound(-1), effects, effects.at_bound(1))
            )
            stalls.latency_ms = quantiles(likely)
            lows, highs = (ranges(each, len(each.samples)) for each in (best, worst))
            stalls.intervals_ms["latency_ms"] = {q: (lows[q][0], highs[q][1]) for q in lows}
        return summary, [stalls]

    def _in_trials(self, scenario: Scenario, question: Question) -> PredictedScenario:
        entry, found = self._ask(scenario.name, question, scenario.repeat)
        if found.distribution:
            quantity = "latency_ms" if scenario.schedule == "burst" else "outage_ms"
            self._describe_waits(entry, quantity, found.distribution, question.failures)
        if found.election and scenario.schedule != "rolling" and not self._cluster.times_reads:
            describe(entry, "election_ms", found.election)
        if found.analysis and scenario.schedule == "trials" and found.analysis.election:
            describe(entry, "election_ms", found.analysis.election)
        if settled := found.settled:
            describe(entry, "worst_write_ms", settled.worst_write, question.at_worst)
            entry.given_up_share = float(settled.trials["given_up"].mean())
            entry.elections_per_trial = settled.elections_per_trial
            entry.elections_range = settled.elections_in_a_run()
            entry.split_vote_share = settled.split_vote_share
        return entry

    def _poisson(self, scenario: Scenario, question: Question) -> PredictedScenario:
        entry, found = self._ask(scenario.name, question, None)
        if found.unavailability is not None and question.failures:
            entry.unavailability = found.unavailability
            low, high = band(found.unavailability, found.unavailability_draws, 1)
            entry.unavailability_interval = float(low), float(high)
            counts = predictions.predict_poisson_elections(
                self._cluster, self._components, question.failures, question.horizon_ms
            )
            fewest, most = np.quantile(counts, [0.025, 0.975], method="inverted_cdf")
            entry.elections_range = int(fewest), int(most)
        return entry

    def _ask(
        self, name: str, question: Question, n: int | None
    ) -> tuple[PredictedScenario, Forecast]:
        if self._is_analytic:
            found = analytic_forecast(question)
        else:
            found = calibrated_forecast(question, self._trials)
        entry = self._entry(name, found.method)
        if isinstance(curve := found.distribution, Curve):
            entry.states, entry.stage_error = curve.states, curve.stage_error
        entry.n, entry.not_modelled, entry.to_settle = n, found.why_unsupported, found.to_settle
        if not found.why_unsupported:
            self.components_used |= self._file.response_inputs(self._cluster, question.failures)
            entry.assumed = self._file.assumed_for_response(self._cluster, question.failures)
        return entry, found

    def _describe_waits(
        self, entry: PredictedScenario, quantity: str, found: Prediction, failures: Failures | None
    ) -> None:
        def is_unvouched(level: float) -> bool:
            return bool(self._file.too_few_samples(self._cluster, failures, level))

        at_worst = self._steady.at_worst if failures else np.asarray
        describe(entry, quantity, found, at_worst)
        entry.curve = curve_of(found, quantity, at_worst, is_unvouched)

    def _within_the_sample(
        self, entry: PredictedScenario, failures: Failures | None
    ) -> PredictedScenario:
        """A quantile that lies beyond what the calibration's samples reach has no upper bound."""
        for ends in (*entry.intervals_ms.values(), *entry.run_range_ms.values()):
            for name, (low, _) in ends.items():
                if self._file.too_few_samples(self._cluster, failures, DEEP_LEVELS[name]):
                    ends[name] = low, None
        return entry

    def _entry(self, scenario: str, method: str) -> PredictedScenario:
        return PredictedScenario(
            case=self._case.record.name,
            raft=self._cluster.raft,
            replicas=self._cluster.replicas,
            placement=dict(Counter(self._cluster.zones)) or None,
            scenario=of_reads(scenario) if self._cluster.times_reads else scenario,
            method=method,
        )

    def _leaders(self) -> Iterator[PredictedLeader]:
        cluster = self._cluster
        names = cluster.zones or [f"r{number + 1}" for number in range(cluster.replicas)]
        shares = None
        for name in dict.fromkeys(names):
            question = replace(self._steady, leader=names.index(name))
            if self._is_analytic:
                writes = analytic_forecast(question, bands=False).distribution
            else:
                writes = None if limit_of(question) else write_latency(question, _WRITES)
            if not writes:
                continue
            if shares is None:
                of_model = analysis.leader_shares if self._is_analytic else leader_shares
                shares = of_model(cluster, self._components)
            yield PredictedLeader(
                case=self._case.record.name,
                leader=name,
                share=float(shares[np.array(names) == name].sum()),
                latency_ms=quantiles(writes),
            )

    def _widen_for_leaders(self, entry: PredictedScenario) -> None:
        """A run's steady writes all have one leader, and any replica may be that one."""
        ranges = entry.run_range_ms.get("latency_ms", {})
        for level, (low, high) in ranges.items():
            each = [leader.latency_ms[level] or math.inf for leader in self.leaders]
            ranges[level] = finite(min([low or 0.0, *each])), finite(max([high or math.inf, *each]))
