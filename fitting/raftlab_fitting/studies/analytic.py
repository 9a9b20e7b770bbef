"""The paper's studies by the analytic model: the paper's settings, and a real system's costs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from raftlab_fitting.forecast.analytic import analytic_forecast
from raftlab_fitting.forecast.in_service import in_service
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.forecast.setups import inputs_without_a_file
from raftlab_fitting.parameter_file.file import GivenParameters, ParameterFile
from raftlab_fitting.parameter_file.sources import IDEAL, implementation_of, parameters_for
from raftlab_model.analytic.points import MOST_REPLICAS
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Component, levels
from raftlab_model.calibrated.long_run.service import Service
from raftlab_model.calibrated.stored import implementations
from raftlab_model.calibrated.world import usual_write_ms
from raftlab_model.paper.measures import EVERY_MS_OF_A_SECOND, TABLE_II
from raftlab_model.paper.parameters import PaperParameters
from raftlab_model.paper.studies import STUDIES, Row, Scenario, chosen_studies
from raftlab_model.sweeps import sweep
from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError
from raftlab_records.faults import CRASHES, WATCHED_CRASHES
from raftlab_records.progress import Progress, silent

_USUAL_RAFT = Cluster.raft  # the default runs the paper's timers as they are, and has a bundle
_HEARTBEATS = 5  # in the shortest timeout; the paper has none
_CUT_MS = 1.5 * max(EVERY_MS_OF_A_SECOND)
_FINE_QUANTILES = 1001
_OF_THE_PAPERS_CHAIN = ("erlang-stages", "scalability")
_UNUSED = ("application_time", "commit_time", "missing_terms", "stages", "candidate_timeout")


@dataclass(frozen=True)
class Setting:
    """The paper's cluster as the analytic model takes it. `notes` say where the two differ."""

    paper: PaperParameters
    steady: Question
    notes: list[str]

    @classmethod
    def of(cls, paper: PaperParameters, given: GivenParameters | None = None) -> "Setting":
        """Raises InputError if `paper` has changes that the analytic model cannot follow."""
        for name in _UNUSED:
            if getattr(paper, name) != getattr(TABLE_II, name):
                raise InputError(f"--set {name}: the analytic model has no such parameter.")
        if paper.bundle_repair != paper.process_repair:
            raise InputError(
                "--set: without the watchdog, the analytic model has one wait for a repair. Give "
                "bundle_repair and process_repair the same value."
            )
        tables = ParameterFile.of(given).tables if given and given != IDEAL else {}
        raft = implementation_of(given) if implementations(tables) else _USUAL_RAFT
        source = parameters_for(raft, given)
        own = inputs_without_a_file(raft, source).question
        cluster = _cluster(paper, own.cluster)
        write_ms = usual_write_ms(replace(cluster, replicas=MOST_REPLICAS), own.costs).max()
        timeout_ms = max(paper.client_timeout, 10.0 * math.ceil(2 * write_ms / 10))
        cluster = replace(cluster, client_timeout_ms=timeout_ms)
        rates = paper if cluster.bundle_can_fail else replace(paper, bundle_mttf=math.inf)
        steady = Question(cluster, own.components, Service(rates), scope=own.scope)
        notes = [*source.notes, *_differences(paper, cluster)]
        if "paper" in tables:
            notes.append("The settings are the paper's and --set's, not the file's [paper] table.")
        return cls(paper, steady, notes + source.warnings(cluster, own.costs))

    def question(self, scenario: Scenario) -> Question:
        """That of steady writes, with the paper's mean times for the watchdog's repairs."""
        paper, costs, steady = self.paper, dict(self.steady.costs), self.steady
        for kind in WATCHED_CRASHES if scenario.watchdog else ():
            mean_ms, shape = getattr(paper, f"watchdog_{kind}_repair"), costs[f"{kind}_restart"]
            costs[f"{kind}_detect"] = Component()  # the paper's mean is that of the whole repair
            costs[f"{kind}_restart"] = (
                shape.scaled(mean_ms / shape.mean) if shape.mean else Component((mean_ms,))
            )
        cluster = replace(steady.cluster, replicas=scenario.replicas, watchdog=scenario.watchdog)
        return replace(steady, cluster=cluster, components=costs)

    def burst(self, scenario: Scenario) -> Question:
        """Repairs are cut short well after the first second, which leaves that second as it is.

        One chain cannot resolve both the milliseconds of a write and the hours of a repair.
        """
        paper, question = self.paper, self.question(scenario)
        costs = dict(question.costs)
        for name in (f"{kind}_restart" for kind in CRASHES):
            # A finer table first, so that the cut does not bend the cell that it falls in.
            finer = costs[name].quantile(levels(_FINE_QUANTILES))
            costs[name] = Component(tuple(finer.clip(max=_CUT_MS).tolist()))
        failures = Failures(
            schedule="burst",
            kind=scenario.failure_mix,
            target="random",
            count=scenario.failures,
            window_ms=paper.injection_window,
            down_for_ms=min(paper.process_repair, _CUT_MS),
            hardware_down_for_ms=min(paper.hardware_repair, _CUT_MS),
        )
        return replace(question, components=costs, failures=failures)


def _cluster(paper: PaperParameters, calibrated: Cluster) -> Cluster:
    low, rule = 2 * paper.follower_timeout / 3, calibrated.system.timers
    election_ms, heartbeat_ms, tick_ms = (low, 2 * low), low / _HEARTBEATS, 0.0
    if rule:
        timers = rule.nearest(low, heartbeat_ms, 2 * low)
        election_ms = timers.election_min_ms, timers.election_max_ms
        heartbeat_ms, tick_ms = timers.heartbeat_ms, timers.tick_ms
    return Cluster(
        raft=calibrated.raft,
        profile=calibrated.profile,
        has_bundle=calibrated.has_bundle,
        value_bytes=calibrated.value_bytes,
        election_ms=election_ms,
        heartbeat_ms=heartbeat_ms,
        tick_ms=tick_ms,
        delay_ms=paper.majority_delay,
        client_delay_ms=paper.replica_delay + paper.client_delay / 2,
        poll_ms=0.0,
    )


def _differences(paper: PaperParameters, cluster: Cluster) -> Iterator[str]:
    low, high, beat, link, client, timeout = map(
        format_duration,
        (
            *cluster.election_ms,
            cluster.heartbeat_ms,
            paper.majority_delay,
            cluster.client_delay_ms,
            cluster.client_timeout_ms,
        ),
    )
    yield (
        f"The elections are those of {cluster.raft}, "
        f"{'with' if cluster.raft_profile.pre_vote else 'without'} pre-vote. Timeouts are {low} to "
        f"{high}, with heartbeats of {beat}. The paper's are exponential, with a mean of "
        f"{format_duration(paper.follower_timeout)}."
    )
    yield f"Every link takes {link}. In the paper, that grows as followers fail."
    yield (
        f"The client writes to the leader, {client} away, and looks for the new one itself. The "
        "paper's writes through a follower, over the same distance."
    )
    if cluster.client_timeout_ms != paper.client_timeout:
        yield (
            f"The client's timeout is {timeout}, not {format_duration(paper.client_timeout)}: the "
            "analytic model needs it to last two usual writes."
        )
    yield (
        "The watchdog's repairs have the paper's means, and the shape of the calibration's "
        "restarts. Any other repair is a fixed wait of the paper's mean, and then a restart. In "
        "the paper, all are exponential."
    )


@dataclass(frozen=True)
class Table:
    """A study's rows, which are none if it cannot be drawn, and what the user should know."""

    name: str
    rows: list[Row]
    notes: list[str]


def analytic_studies(
    names: Sequence[str],
    setting: Setting,
    *,
    largest: int,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress = silent,
) -> Iterator[Table]:
    """Each study's table, as soon as it is done. 'all' stands for every one."""
    for name in chosen_studies(names, setting.paper, largest):
        if name in _OF_THE_PAPERS_CHAIN:
            yield Table(name, [], [f"{name} is not drawn: it is about the paper's own chain."])
            continue
        scenarios, rows_of = STUDIES[name].scenarios(setting.paper.stages, largest), _response
        notes = []
        if name == "unavailability":
            sizes = range(3, min(largest, MOST_REPLICAS) + 1, 2)
            scenarios = [
                Scenario(size, 0, 0, watchdog=on) for size in sizes for on in (True, False)
            ]
            rows_of = _unavailability
            notes.append(
                f"{name} shows the long run by cluster size: the analytic model has no course over "
                "time. It counts the time that a client waits, and the paper that without a leader."
            )
        answers = sweep(
            partial(rows_of, setting),
            scenarios,
            scheduler=scheduler,
            workers=workers,
            progress=progress,
            step=name,
        )
        rows: list[Row] = []
        left_out: dict[str, list[str]] = {}
        for scenario, answer in zip(scenarios, answers, strict=True):
            if isinstance(answer, str):
                left_out.setdefault(answer, []).append(_label(scenario))
            else:
                rows += answer
        for reason, labels in left_out.items():
            what = f"leaves out {'; '.join(labels)}" if rows else "is not drawn"
            notes.append(f"{name} {what}: {reason}.")
        yield Table(name, rows, notes)


def _label(scenario: Scenario) -> str:
    failing = f"{scenario.failures} of " * bool(scenario.failures)
    return f"{failing}{scenario.replicas} replicas{' without watchdog' * (not scenario.watchdog)}"


def _response(setting: Setting, scenario: Scenario) -> list[Row] | str:
    """A curve ends where only the share that the model does not resolve is left."""
    question = setting.burst(scenario)
    if not question.cluster.bundle_can_fail:
        return f"its bursts stop bundles, and {question.cluster.raft} has none"
    found = analytic_forecast(question, bands=False)
    if not found.analysis:
        return found.why_unsupported
    curve, common = found.analysis.response, scenario._asdict()
    del common["stages"]
    points = zip(EVERY_MS_OF_A_SECOND, curve.cdf(EVERY_MS_OF_A_SECOND).tolist(), strict=True)
    return [
        common | {"time_ms": ms, "probability": chance}
        for ms, chance in points
        if 1 - chance >= curve.unresolved
    ]


def _unavailability(setting: Setting, scenario: Scenario) -> list[Row] | str:
    found = in_service(setting.question(scenario), analytic=True)[0]
    if found.unavailability is None:
        return found.not_modelled
    shares = found.model_dump(include={"unavailability", "without_majority", "in_failovers"})
    return [{"replicas": scenario.replicas, "watchdog": scenario.watchdog} | shares]
