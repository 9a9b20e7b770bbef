"""The analytic model of one scenario of an experiment, with few enough stages for other tools."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

from raftlab_fitting.forecast.analytic import MOST_STAGE_ERROR, analytic_forecast
from raftlab_fitting.forecast.predict import PlannedCase
from raftlab_fitting.forecast.remarks import notes_on, warnings_on
from raftlab_fitting.forecast.setups import inputs_of
from raftlab_fitting.parameter_file.file import GivenParameters
from raftlab_fitting.parameter_file.sources import parameters_for
from raftlab_fitting.runs.settings import failures_of
from raftlab_model.analytic import net
from raftlab_model.analytic.predictions import Curve
from raftlab_model.chain.ctmc import Chain, build_chain
from raftlab_model.san.definition import SAN
from raftlab_model.san.delays import Stages
from raftlab_model.san.marking import Predicate
from raftlab_records.errors import InputError, choices
from raftlab_records.formats.rows import STEADY
from raftlab_records.progress import Progress

# By default, the first that is fine enough. A model checker's time grows with their square.
_STAGES = (2000, 10_000)
_FEWEST_STAGES = 10
_MOST_UPDATES = 1e9  # of a state's probability, which Storm does in some seconds

_T = TypeVar("_T")


@dataclass(frozen=True)
class AnalyticExport:
    """`curve` is our own solution of the exported chain, in milliseconds."""

    case: str
    scenario: str
    curve: Curve
    notes: list[str]
    warnings: list[str]

    @property
    def san(self) -> SAN:
        return self.curve.san

    @property
    def labels(self) -> dict[str, Predicate]:
        return {"served": net.has_ended}

    @cached_property
    def deadline_ms(self) -> float:
        """About p99, or p90 or p50 where uniformization would take long to get that far."""
        delays = (activity.delay for activity in self.san.activities.values())
        shortest_ms = min(delay.stage for delay in delays if isinstance(delay, Stages))
        reach_ms = _MOST_UPDATES / self.curve.states * shortest_ms
        median, *later = self.curve.quantile([0.5, 0.9, 0.99])
        return float(f"{max([median, *(ms for ms in later if ms <= reach_ms)]):.3g}")

    @property
    def query(self) -> str:
        return f'P=? [ F<={self.deadline_ms:.12g} "served" ]'

    @property
    def probability(self) -> float:
        """The answer to `query`."""
        return float(self.curve.cdf(self.deadline_ms))

    def chain(self, memory_limit: float | None, progress: Progress) -> Chain:
        until = net.has_ended
        return build_chain(self.san, until=until, memory_limit=memory_limit, progress=progress)

    def facts(self) -> dict[str, Any]:
        own = ("case", "scenario", "deadline_ms", "probability", "notes", "warnings")
        errors = {"stage_error": self.curve.stage_error, "unresolved": self.curve.unresolved}
        return {name: getattr(self, name) for name in own} | errors


def analytic_export(
    cases: Sequence[PlannedCase],
    experiment: Mapping[str, Any],
    parameters: GivenParameters | None,
    case_name: str | None,
    scenario_name: str | None,
    stages: int | None = None,
) -> AnalyticExport:
    """A name may be None if there is no choice. Raises InputError where `predict` has no curve."""
    if stages is not None and not _FEWEST_STAGES <= stages <= net.MOST_STAGES:
        raise InputError(f"--stages is {_FEWEST_STAGES} to {net.MOST_STAGES:,}, not {stages:,}.")
    case_name, case = _chosen("case", case_name, {each.record.name: each for each in cases})
    scenarios = {STEADY: None} | {each.name: each for each in case.record.scenarios}
    scenario_name, scenario = _chosen("scenario", scenario_name, scenarios)
    source = parameters_for(case.record.setup.raft, parameters)
    inputs = inputs_of(case.record, experiment, source, case.warmup + case.writes)
    cluster, failures = inputs.question.cluster, failures_of(scenario) if scenario else None
    found = analytic_forecast(replace(inputs.question, failures=failures), bands=False)
    if not found.analysis:
        reason = f"{found.why_unsupported}. {found.to_settle}".rstrip()
        raise InputError(f"{scenario_name} has no analytic chain, because {reason}")
    for most in [stages] if stages else _STAGES:
        curve = replace(found.analysis, stages=most).response
        if curve.stage_error <= MOST_STAGE_ERROR:
            break
    warnings = warnings_on(source, cluster, source.file.response_inputs(cluster, failures))
    assumed = [] if source.ideal else source.file.assumed_for_response(cluster, failures)
    notes = [*source.notes, *inputs.notes, *notes_on(source, assumed)]
    if curve.stage_error > MOST_STAGE_ERROR:
        warnings.append(
            f"With so few stages, this chain is up to {curve.stage_error:.1%} from the curve of "
            "`raftlab predict`. Raise --stages."
        )
    return AnalyticExport(case_name, scenario_name, curve, notes, warnings)


def _chosen(what: str, name: str | None, among: Mapping[str, _T]) -> tuple[str, _T]:
    if name is None and len(among) == 1:
        return next(iter(among.items()))
    if name is None:
        raise InputError(f"Choose a {what} with --{what}. {choices('', among)}")
    if name not in among:
        raise InputError(f"The experiment has no {what} '{name}'. {choices(name, among)}")
    return name, among[name]
