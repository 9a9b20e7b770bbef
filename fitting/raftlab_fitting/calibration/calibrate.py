"""From runs to parameters.toml: the calibrated model's components, and the paper's table."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np
import pandas as pd

from raftlab_fitting.calibration import costs, load, maintenance
from raftlab_fitting.calibration.incidents import FailureRates, with_incident_log
from raftlab_fitting.calibration.restarts import rejoins_of, repairs_of, replay_slope
from raftlab_fitting.calibration.rules import Rules
from raftlab_fitting.calibration.run_quality import provenance_of
from raftlab_fitting.calibration.timer_law import TimerLaw
from raftlab_fitting.comparison.own_runs import with_outages
from raftlab_fitting.distributions.censored import CensoredMask, CensoredSample
from raftlab_fitting.distributions.means import measured_mean, student_interval
from raftlab_fitting.distributions.sample import SMALL_SAMPLE, SampleFit, fit_durations
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.parameter_file.provenance import EMULATED, ORIGIN, REFUTED
from raftlab_fitting.runs.case_data import CaseData, load_cases, phase
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.components import (
    COMPONENTS,
    OPTIONAL,
    REPLAYED_ENTRIES,
    SIZED_BYTES,
    Components,
    components_from,
    median_of,
)
from raftlab_model.calibrated.in_service import FROM_RUNS
from raftlab_model.calibrated.scaling import further_cost, size_factor
from raftlab_model.calibrated.stored import table_name, tables_for
from raftlab_model.paper.parameters import PaperParameters
from raftlab_model.san.arrays import Floats
from raftlab_records.errors import InputError, choices
from raftlab_records.faults import CRASHES, WATCHED_CRASHES, fault_kind
from raftlab_records.formats.parameters import (
    Parameter,
    ParameterTables,
    assumed,
    measured,
    setting,
    write_parameters,
)
from raftlab_records.formats.run import Run

_RESOLUTION_MS = 1e-3
_BATCHES = 10
_LEASE_SAVES = 0.25  # of a round trip, at least


@dataclass(frozen=True)
class Calibration:
    """The result of `fit_run`.

    `parameters` holds the tables of parameters.toml, by table name and then by parameter name;
    times are in milliseconds. `samples` holds the distribution fits behind them, also in
    milliseconds, under keys such as "etcd write_cost". `warnings` are sentences that say what to
    distrust. `timers` has the law of the election timer of each system that had to learn it.
    """

    parameters: ParameterTables
    samples: dict[str, SampleFit]
    warnings: list[str]
    timers: dict[str, TimerLaw] = field(default_factory=dict)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the parameters to the TOML file `path`, replacing it if it exists."""
        write_parameters(path, self.parameters)


def fit_run(
    runs: Run | str | os.PathLike[str] | Sequence[Run | str | os.PathLike[str]],
    *,
    cases: Sequence[str] | None = None,
    rates: FailureRates | None = None,
    blind: bool = False,
) -> Calibration:
    """Fit the parameters of both models to measured runs, and return them without saving.

    `runs` is a run or its directory, or several of them. Their cases are pooled for each RAFT
    implementation, and copies of a case count once. `cases` restricts the fit to the cases with
    those names. `rates`, from `failure_rates`, replaces the paper's failure rates and repair times.
    Times in the result are in milliseconds, and a parameter that the runs do not show is marked as
    assumed. The fitted model is held against the cases' own outages, and the parameters record
    where it misses them. With `blind`, a system's rules come from the runs alone, whatever its
    description says.

    Raises InputError if a named case does not exist, or if no case can be fitted.
    """
    given = [runs] if isinstance(runs, Run | str | os.PathLike) else runs
    opened = (run if isinstance(run, Run) else Run.open(run) for run in given)
    found = {case.identity: case for run in opened for case in load_cases(run)}
    names = list(dict.fromkeys(case.record.name for case in found.values()))
    for name in cases or ():
        if name not in names:
            raise InputError(f"There is no case '{name}'. {choices(name, names)}")
    warnings: list[str] = []
    by_raft: dict[str, list[CaseData]] = defaultdict(list)
    for case in found.values():
        if cases is None or case.record.name in cases:
            try:
                by_raft[case.cluster.raft].append(case)
            except InputError as error:
                warnings.append(f"{case.record.name} is left out of the fit. {error}")
    if not by_raft:
        raise InputError(" ".join(["There is no case to fit.", *warnings]))
    emulated = {case.record.setup.emulated for own in by_raft.values() for case in own}
    if len(emulated) > 1:
        raise InputError(
            "Cases under software emulation cannot be pooled with those on a real machine. Fit "
            "them apart, or name some with --case."
        )
    calibrators = [_Calibrator(raft, own, blind) for raft, own in by_raft.items()]
    used = tuple(case.identity for own in by_raft.values() for case in own)
    tables = {
        ORIGIN: {"cases": measured(used, len(used), unit="")},
        "paper": calibrators[0].paper_table(),
    }
    if True in emulated:
        tables[ORIGIN][EMULATED] = setting(True, unit="")
    if not any(own[0].cluster.bundle_can_fail for own in by_raft.values()):
        tables["paper"]["bundle_mttf"] = setting(np.inf, note="this system has no bundle")
    if len(calibrators) > 1:
        first = calibrators[0].raft
        warnings.append(f"The paper's model has one set of parameters: those of {first}.")
    for calibrator in calibrators:
        tables |= tables_for(calibrator.clusters, calibrator.table)
        if learnt := calibrator.rules.entries:
            tables[f"{table_name(calibrator.raft)}.profile"] |= learnt
        record = provenance_of(calibrator.cases)
        record = with_outages(record, calibrator.cases, ParameterFile.of(tables))
        tables[ORIGIN] |= record.entries(calibrator.raft)
        warnings += [" ".join([REFUTED, *record.refuted])] if record.refuted else []
        warnings += record.analytic_warnings()
        warnings += calibrator.warnings + ParameterFile.of(tables).warnings(calibrator.raft)
    if rates:
        tables, remarks = with_incident_log(tables, rates)
        warnings += rates.warnings + remarks
    samples = {name: fit for calibrator in calibrators for name, fit in calibrator.samples.items()}
    timers = {each.raft: each.rules.timer for each in calibrators if each.rules.timer}
    return Calibration(tables, samples, warnings, timers)


class _Calibrator:
    """Fits the calibrated model's components to the cases of one RAFT implementation."""

    def __init__(self, raft: str, cases: list[CaseData], blind: bool) -> None:
        self.raft, self.rules = raft, Rules(cases, blind)
        self.cases = cases = self.rules.cases
        self.table: dict[str, Parameter] = {}
        self.samples: dict[str, SampleFit] = {}
        self.warnings: list[str] = []
        self._commit_times = np.empty(0)
        self._steps = [step for case in cases for step in case.sweep]
        self._fit_writes()
        self._fit_reads()
        write_components = components_from(self.table, raft)
        ballots = (costs.ballot_costs(case, write_components) for case in cases)
        requests, votes = map(np.concatenate, zip(*ballots, strict=True))
        self._fit("request_cost", requests)
        self._fit("vote_cost", votes)
        self._repairs = {kind: repairs_of(kind, cases, write_components) for kind in CRASHES}
        self._fit_detections()
        self._fit_restarts(write_components)
        self.rules.learn_timer(components_from(self.table, raft))
        self.cases = self.rules.cases
        self._keep("search_cost", costs.search_cost(self.cases, write_components))
        known = components_from(self.table, raft)
        self._keep("hand_over_cost", maintenance.hand_over_cost(self.cases, known))
        self.table |= maintenance.replacement_costs(self.cases)
        self._assume_the_rest()
        for name in ("backend", "value_bytes")[: 1 if "byte_cost" in self.table else 2]:
            if len({getattr(case.record.setup, name) for case in cases}) > 1:
                self.warnings.append(f"The {raft} cases differ in {name}, and are pooled as one.")

    @property
    def clusters(self) -> list[Cluster]:
        """The settings of all the writes that were fitted."""
        return [case.cluster for case in (*self.cases, *self._steps) if not case.times_reads]

    def paper_table(self) -> dict[str, Parameter]:
        paper, cluster = PaperParameters(), self.cases[0].cluster
        table = {
            each.name: assumed(
                value, unit="" if isinstance(value, int) else "ms", note="the paper's"
            )
            for each in fields(paper)
            if (value := getattr(paper, each.name)) is not None
        }
        timeout = setting(sum(cluster.election_ms) / 2, note="the middle of the set range")
        table["follower_timeout"] = table["candidate_timeout"] = timeout
        table["client_delay"] = setting(cluster.client_delay_ms)
        if len(trips := self.cases[0].peer_links["rtt_ms"].to_numpy(float)):
            table["majority_delay"] = table["replica_delay"] = _mean_of_series(trips / 2)
        if len(self._commit_times):
            table["commit_time"] = _mean_of_series(self._commit_times)
            table["application_time"] = setting(0.0, note="it is part of commit_time")
        for kind in WATCHED_CRASHES:
            rows = self._repairs[kind]
            rows = rows[(rows["repaired_by"] == "watchdog") & rows["detect_ms"].notna()]
            times = (rows["detect_ms"] + rows["restart_ms"].fillna(0)).to_numpy(float)
            censored = rows["censored_phases"].astype(str).str.contains("detect|restart")
            if not censored.all():
                mean = measured_mean(times, censored.to_numpy(bool), FROM_RUNS)
                table[f"watchdog_{kind}_repair"] = mean
        return table

    def _fit_writes(self) -> None:
        # Queues and slow disks blur a write's own cost, so cases without them come first.
        light = [case for case in self.cases if len(case.steady) and not load.is_loaded(case)]
        plain = [case for case in light if not case.cluster.disk_sync_ms] or light or self.cases
        direct, forwarded = (
            [(case, own) for case in plain if len(own := costs.write_costs(case, entry))]
            for entry in (False, True)
        )
        basis = direct or forwarded
        if not basis:
            return
        lone = [step for step in self._steps if step.cluster.clients == 1 and not step.times_reads]
        self._keep("byte_cost", load.byte_cost([*plain, *lone]))
        per_byte_ms = median_of(components_from(self.table, self.raft), "byte_cost") / SIZED_BYTES
        own_bytes = self.cases[0].cluster.value_bytes
        direct, forwarded = (
            [
                (case, np.maximum(own - per_byte_ms * (case.cluster.value_bytes - own_bytes), 0))
                for case, own in each
            ]
            for each in (direct, forwarded)
        )
        basis = direct or forwarded
        sizes = [case.cluster.replicas for case, _ in basis]
        if len(set(sizes)) > 1:
            self._keep("follower_cost", costs.cost_by_size(sizes, [own for _, own in basis]))
        else:
            self._keep("follower_cost", costs.cost_of_one_follower(self.cases))
            self._keep("follower_cpu", costs.follower_cpu(self.cases))
        known = components_from(self.table, self.raft)

        def scaled_to_three_replicas(case: CaseData, own: Floats) -> Floats:
            further = further_cost(case.cluster, known)
            return own * max(0.1, 1 - further / max(float(np.median(own)), _RESOLUTION_MS))

        self._commit_times = np.concatenate([own for _, own in basis])
        pooled = np.concatenate([scaled_to_three_replicas(*each) for each in basis])
        self._fit("write_cost", pooled)
        if len(pooled) >= _BATCHES * _BATCHES:
            # Latencies are autocorrelated, so the interval comes from batch medians.
            medians = np.array([np.median(batch) for batch in np.array_split(pooled, _BATCHES)])
            interval = student_interval(medians)
            self.table["write_cost"] = replace(self.table["write_cost"], interval=interval)
        if direct and forwarded:
            own = np.concatenate([scaled_to_three_replicas(*each) for each in forwarded])
            extra = float(np.median(own) - np.median(pooled))
            error = float(np.hypot(costs.median_error(own), costs.median_error(pooled)))
            self._keep("forward_cost", costs.constant(extra, error, len(own), "over write_cost"))
        if light:
            alike = [
                case
                for case in (*self.cases, *self._steps)
                if case.cluster.value_bytes == own_bytes and not case.cluster.reads
            ]
            self.table |= load.queue_costs(alike, components_from(self.table, self.raft))

    def _fit_reads(self) -> None:
        """A sweep's lone reader shows their costs best, since it never waits for another."""
        known, own_bytes = components_from(self.table, self.raft), self.cases[0].cluster.value_bytes
        found: dict[str, list[Floats]] = defaultdict(list)
        for cases in (self._steps, [case.readers for case in self.cases if case.readers]):
            shown = set(found)
            for case in (c for c in cases if c.times_reads and c.cluster.read_cost not in shown):
                cluster = case.cluster
                if cluster.value_bytes != own_bytes or cluster.reads_hang_on_turns:
                    continue
                own, by_heartbeats = costs.read_costs(case), cluster.read == "linearizable"
                least_ms = -_LEASE_SAVES * cluster.quorum_round_trips.min()
                if len(own) and by_heartbeats and np.median(own) < least_ms:
                    self.warnings.append(
                        f"The linearizable reads of {self.raft} took less than a round trip to a "
                        "majority, as with a lease. The model does not cover those."
                    )
                elif len(own):
                    size = size_factor(cluster, known) if by_heartbeats else 1.0
                    found[cluster.read_cost].append(own.clip(0) / size)
        for name, each in found.items():
            self._fit(name, np.concatenate(each))

    def _fit_detections(self) -> None:
        for kind in WATCHED_CRASHES:
            rows = self._repairs[kind]
            watched = rows[rows["repaired_by"] == "watchdog"]
            times, censored = phase(watched, "detect")
            name = f"{kind}_detect"
            if not fault_kind(kind).keeps_process:
                self._fit(name, times, censored)
            elif not censored.all():
                self._sample(name, times, censored)
                beyond = (watched["detect_ms"] - watched["poll_ms"] / 2).dropna().to_numpy(float)
                error = float(beyond.std() / np.sqrt(max(len(beyond) - 1, 1)))
                note = "beyond the wait for the next poll"
                self._keep(name, costs.constant(beyond.mean(), error, len(times), note))

    def _fit_restarts(self, write_components: Components) -> None:
        """Fit restart and rejoin times, with the time to replay the log as a separate cost.

        The log may be replayed in either phase, so each is regressed on the length of the log.
        """
        restarts = {kind: rows[rows["restart_ms"].notna()] for kind, rows in self._repairs.items()}
        most = max(restarts.values(), key=len)
        ended = most[~phase(most, "restart")[1]]
        slope, error = replay_slope(
            *_columns(ended["log"], ended["restart_ms"] / ended["slowdown"])
        )
        for kind, rows in restarts.items():
            (times,) = _columns(rows["restart_ms"] / rows["slowdown"] - slope * rows["log"])
            self._fit(f"{kind}_restart", times, phase(rows, "restart")[1])
        raw_rejoins = phase(pd.concat([case.repairs for case in self.cases]), "rejoin")
        if not raw_rejoins[1].all():
            self._sample("rejoin", *raw_rejoins)
        rows = rejoins_of(self.cases, write_components)
        exact = rows[~rows["upper_bound"]]
        rejoin_slope, rejoin_error = replay_slope(
            *_columns(exact["log"], exact["ms"] / exact["slowdown"])
        )
        if len(exact):
            replay = rejoin_slope * rows["log"] * rows["slowdown"]
            (times,) = _columns((rows["ms"] - replay) / rows["size_factor"])
            # Upper bounds are left-censored, so Kaplan-Meier runs on the negated times.
            table = -CensoredSample.of(-times, rows["upper_bound"].to_numpy()).quantile(
                1 - costs.TABLE_LEVELS
            )
            note = "quantiles of the sample"
            self.table["rejoin_cost"] = costs.quantile_table(table.clip(0), len(times), note)
        if slope + rejoin_slope:
            note = f"for each {REPLAYED_ENTRIES:,} entries in the log"
            error = float(np.hypot(error, rejoin_error))
            self._keep("replay_cost", costs.constant(slope + rejoin_slope, error, len(ended), note))

    def _sample(self, name: str, times: Floats, censored: CensoredMask) -> SampleFit:
        sample = fit_durations(np.maximum(times, _RESOLUTION_MS), censored, tested=0)
        self.samples[f"{self.raft} {name}"] = sample
        return sample

    def _fit(self, name: str, times: Floats, censored: CensoredMask | None = None) -> None:
        """Store a quantile table: the best fit's if it is close to the sample, else the sample's.

        With censoring, the quantiles that the sample does not reach come from the best fit.
        """
        censored = np.zeros(len(times), bool) if censored is None else censored
        if censored.all():
            if len(times):
                self.warnings.append(f"{self.raft} {name}: none of {len(times)} ended in time.")
            return
        best = self._sample(name, times, censored).best
        data = CensoredSample.of(np.maximum(times, 0), censored)
        if data.events >= SMALL_SAMPLE and best.ks < 0.8 / np.sqrt(data.events):
            table, note = best.quantile(costs.TABLE_LEVELS), f"quantiles of the {best.family} fit"
        else:
            table, note = data.quantile(costs.TABLE_LEVELS), "quantiles of the sample"
            if np.isinf(table).any():
                beyond = np.maximum(best.quantile(costs.TABLE_LEVELS), times.max())
                table = np.where(np.isinf(table), beyond, table)
                note += f", and of the {best.family} fit where it is censored"
        self.table[name] = costs.quantile_table(table, data.n, note)

    def _keep(self, name: str, parameter: Parameter | None) -> None:
        if parameter is not None:
            self.table[name] = parameter

    def _assume_the_rest(self) -> None:
        table = self.table
        if "hardware_restart" in table:
            restart = assumed(table["hardware_restart"].value, note="as hardware_restart")
            table.setdefault("process_restart", restart)
        for name, ms in costs.OF_THE_PAPER.items():
            table.setdefault(name, assumed(ms, note=costs.FROM_THE_PAPER))
        table.setdefault("vote_cost", assumed(table["write_cost"].value, note="as write_cost"))
        restart = assumed(table["process_restart"].value, note="as process_restart")
        table.setdefault("hardware_restart", restart)
        wanted = (name for name in COMPONENTS if name in table or name not in OPTIONAL)
        self.table = {name: table.get(name, assumed(0.0)) for name in wanted}
        del self.table["sync_time"]  # a run's own syncs are part of its write cost


def _columns(*columns: "pd.Series[float]") -> list[Floats]:
    return [np.asarray(column, float) for column in columns]


def _mean_of_series(times: Floats) -> Parameter:
    """The mean of times measured in a row, with a 95% interval that allows for autocorrelation."""
    found = measured_mean(times, np.zeros(len(times), bool), FROM_RUNS)
    if len(times) < _BATCHES * _BATCHES or found.interval is None:
        return found
    means = np.array([batch.mean() for batch in np.array_split(times, _BATCHES)])
    low, high = student_interval(means)
    return replace(found, interval=(min(low, found.interval[0]), max(high, found.interval[1])))
