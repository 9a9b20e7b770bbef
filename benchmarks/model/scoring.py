"""Sets the prediction of a held-out run beside what it measured."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from benchmarks import Figure
from raftlab_fitting.calibration.calibrate import Calibration
from raftlab_fitting.comparison.measured import Measured, elections_in, worst_writes_in
from raftlab_fitting.comparison.questions import ScenarioRow, basic_question, rows_of
from raftlab_fitting.forecast.analytic import analytic_forecast
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.forecast.waits import Forecast, calibrated_forecast
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.results import LEVELS
from raftlab_fitting.runs.case_data import load_cases
from raftlab_model.calibrated.components import median_of
from raftlab_model.calibrated.samples import Prediction
from raftlab_records.formats.run import Run


@dataclass(frozen=True)
class Scored:
    """One scenario of a held-out run. The baseline is what an engineer would work out by hand."""

    row: ScenarioRow
    question: Question
    forecast: Forecast

    @property
    def name(self) -> str:
        return self.row.name

    def quantiles(self, tolerances: Mapping[str, float]) -> Iterator[Figure]:
        """Of the steady writes' latency, or of the trials' outage."""
        what = "outage" if self.row.scenario else "latency"
        if not self.forecast.distribution:
            yield Figure(f"{self.name}: {what}", self.forecast.why_unsupported, "a number", False)
            return
        yield from self._figures(what, self.row.measured, self.forecast.distribution, tolerances)

    @cached_property
    def analytic(self) -> Forecast:
        return analytic_forecast(self.question)

    def analytic_quantiles(self, tolerances: Mapping[str, float]) -> Iterator[Figure]:
        for figure in replace(self, forecast=self.analytic).quantiles(tolerances):
            yield replace(figure, name=f"analytic, {figure.name}")

    def worst_writes(self, tolerances: Mapping[str, float]) -> Iterator[Figure]:
        assert self.row.scenario and self.forecast.settled
        values = worst_writes_in(self.row.case, self.row.scenario)
        measured = Measured("client outage", values, np.zeros(len(values), bool))
        predicted = self.forecast.settled.worst_write
        yield from self._figures("worst write", measured, predicted, tolerances)

    def elections(self, baseline: int) -> Figure:
        assert self.row.scenario and self.forecast.settled
        seen = elections_in(self.row.case, self.row.scenario)
        low, high = self.forecast.settled.elections_in_a_run()
        return Figure(
            f"{self.name}: elections in {self.forecast.settled.repeat} trials",
            f"{low} to {high} for {seen}; baseline {baseline}",
            "in the 95% range",
            low <= seen <= high,
        )

    def _figures(
        self, what: str, measured: Measured, found: Prediction, tolerances: Mapping[str, float]
    ) -> Iterator[Figure]:
        intervals = measured.intervals()
        for level, tolerance in tolerances.items():
            at = np.array([LEVELS[level]])
            seen, predicted = measured.data.quantile(at)[0], found.quantile(at)[0]
            low, high = (end or np.inf for end in intervals[level])
            error, by_hand = predicted / seen - 1, self.baseline_ms(LEVELS[level]) / seen - 1
            yield Figure(
                f"{self.name}: {what} {level}, n = {len(measured.values)}",
                f"{error:+z.1%}: {predicted:.1f} for {seen:.1f} ms ({low:.1f} to {high:.1f}); "
                f"baseline {by_hand:+z.1%}",
                f"{tolerance:.0%}",
                abs(error) <= tolerance,
            )

    def baseline_ms(self, level: float) -> float:
        """A write is its round trips, one sync and its calibrated cost. An outage is the first of
        the survivors' timeouts, a round trip for each ballot, and a write.
        """
        cluster, leader = self.question.cluster, self.question.leader
        trips, to_client = cluster.quorum_round_trips, 2 * cluster.client_delays
        own = cluster.disk_sync_ms + median_of(self.question.components or {}, "write_cost")
        if not self.row.scenario:
            (entry,) = cluster.named(cluster.entry) or [leader or 0]
            to_leader = 2 * cluster.delays[entry, leader or 0] + to_client[entry]
            return float(trips[leader or 0] + to_leader + own)
        low, high = cluster.election_ms
        first = low + (high - low) * (1 - (1 - level) ** (1 / (cluster.replicas - 1)))
        ballots = 1 + cluster.raft_profile.pre_vote
        return float(first + ((ballots + 1) * trips + to_client).mean() + own)


def scored(run: Run, calibration: Calibration, held_out: bool = True) -> list[Scored]:
    """The steady writes, if there were any, and then each scenario of the run's first case."""
    file, case = ParameterFile.of(calibration.parameters), load_cases(run)[0]
    assert (case.identity not in file.cases) == held_out
    found = []
    for row in rows_of(case, basic_question(case, file)):
        assert isinstance(row.question, Question), row.question
        found.append(Scored(row, row.question, calibrated_forecast(row.question)))
    return found


def setting(name: str, description: str, run: Run) -> Figure:
    """Says what was run, and whatever the testbed had to say against the run."""
    (case,) = run.cases
    remarks = " ".join([*case.flags, *case.findings])
    return Figure(f"**{name}**", f"{description}. Verdict {case.verdict}. {remarks}".strip())
