"""One case of a run: its rows, and its settings in the calibrated model's terms."""

import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from raftlab_fitting.distributions.censored import CensoredMask
from raftlab_fitting.runs.frames import load_by_case, load_read_repairs
from raftlab_fitting.runs.settings import cluster_of, failures_of
from raftlab_model.calibrated.cluster import ONLY_READS, Cluster, Failures
from raftlab_model.san.arrays import Floats
from raftlab_records.errors import InputError
from raftlab_records.formats.manifest import CaseRecord, Scenario, SweepStep
from raftlab_records.formats.rows import STEADY, Fault, Link, Read, Repair, Role, Write
from raftlab_records.formats.run import Run
from raftlab_records.systems.description import driver_options
from raftlab_records.systems.profile import RaftProfile

_SETTLING_SHARE = 0.1  # of a step, in which its clients dial and its queue builds up
_LIKE_AN_EMPTY_KEY_BYTES = 1024  # a sweep reads a key that has no value


@dataclass(frozen=True)
class CaseData:
    """The rows of each table that belong to one case of a run."""

    run: Run
    record: CaseRecord  # its entry in the manifest: name, settings, scenarios and verdict
    writes: pd.DataFrame
    links: pd.DataFrame
    roles: pd.DataFrame
    faults: pd.DataFrame
    repairs: pd.DataFrame
    # In place of what the system's description says.
    profile: RaftProfile | None = field(default=None, kw_only=True)
    reads: pd.DataFrame | None = field(default=None, kw_only=True)
    # If this is another case's `readers`. The reads then stand in the place of the writes.
    writers: "CaseData | None" = field(default=None, kw_only=True)

    @property
    def times_reads(self) -> bool:
        return self.writers is not None

    @cached_property
    def readers(self) -> "CaseData | None":
        """The case as its readers saw it, with their outages. None if it has no reads."""
        if self.reads is None or self.times_reads or not self.record.setup.reads:
            return None
        repairs = load_read_repairs(self.run)
        repairs = repairs[repairs["case"] == self.record.name]
        return replace(self, writes=self.reads, repairs=repairs, writers=self)

    @cached_property
    def sweep(self) -> list["CaseData"]:
        """Each step of its sweep, as a case that has only steady writes or reads."""
        return [found for step in self.record.sweep if (found := self._step(step))]

    @cached_property
    def identity(self) -> str:
        """A key for the case that stays the same when its run is copied or renamed.

        A checksum of the first timings tells apart runs with the same name and start time.
        """
        if self.writers:
            return self.writers.identity
        first = [*self.links["rtt_ms"][:5], *self.writes["latency_ms"][:5]]
        mark = zlib.crc32(" ".join(f"{ms:.4f}" for ms in first).encode())
        manifest = self.run.manifest
        return f"{manifest.name}/{self.record.name} ({manifest.started}, {mark:08x})"

    @cached_property
    def cluster(self) -> Cluster:
        """The case's settings as a model input. Raises InputError if the model cannot take them."""
        setup, host = self.record.setup, self.run.manifest.host
        options = self.run.manifest.implied_options(setup) | self.driver_options
        cluster = cluster_of(setup, options, int(host.get("cores") or host.get("cpus") or 0))
        if not setup.delay_ms:
            delays = tuple(map(tuple, self._measured_delays()))
            cluster = replace(cluster, delay_ms=delays, client_delay_ms=self._client_delay())
        log_entries = self.typical_log_entries(self.faults)
        profile, times_reads = self.profile or cluster.profile, self.times_reads
        return replace(cluster, log_entries=log_entries, profile=profile, times_reads=times_reads)

    @property
    def driver_options(self) -> dict[str, Any]:
        return driver_options(
            self.run.manifest.experiment.get("driver", {}), self.record.setup.raft
        )

    def log_entries_at(self, moments_ms: ArrayLike) -> Floats:
        """The length of the RAFT log at each moment, estimated by the case's writes until then."""
        return np.searchsorted(self._due_ms, np.asarray(moments_ms, float)).astype(float)

    def typical_log_entries(self, faults: pd.DataFrame) -> int:
        return int(np.median(self.log_entries_at(faults["at_ms"]))) if len(faults) else 0

    @cached_property
    def steady(self) -> pd.DataFrame:
        return self.writes[self.writes["scenario"] == STEADY]

    @cached_property
    def steady_leader(self) -> str | None:
        """Who led in the middle of the steady writes, if the roles were recorded."""
        return self.leader_at(self.steady["due_ms"].median())

    def leader_at(self, moment_ms: float) -> str | None:
        leaders = self.roles[(self.roles["role"] == "leader") & (self.roles["at_ms"] <= moment_ms)]
        return str(leaders.sort_values("term")["replica"].iloc[-1]) if len(leaders) else None

    def index_of(self, replica: str | None) -> int | None:
        return self._index.get(replica or "")

    @property
    def steady_leader_index(self) -> int | None:
        return self.index_of(self.steady_leader)

    @property
    def steady_entry(self) -> str:
        """Where the steady writes entered. A replica given by name is resolved to its role."""
        entry = self.record.setup.entry
        if entry in self._index and self.steady_leader:
            return "leader" if entry == self.steady_leader else "follower"
        return entry

    @cached_property
    def peer_links(self) -> pd.DataFrame:
        return self.links[self.links["source"] != "client"]

    @cached_property
    def lone_repairs(self) -> pd.DataFrame:
        """The repairs of the trials in which exactly one replica failed."""
        names = [
            s.name for s in self.record.scenarios if s.schedule == "trials" and s.failures == 1
        ]
        return self.repairs[self.repairs["scenario"].isin(names)]

    @cached_property
    def _due_ms(self) -> Floats:
        return np.sort((self.writers or self).writes["due_ms"].to_numpy(float))

    def _step(self, step: SweepStep) -> "CaseData | None":
        rows = self.reads if step.read else self.writes
        if rows is None or (step.read and step.value_bytes > _LIKE_AN_EMPTY_KEY_BYTES):
            return None
        rows = rows[rows["scenario"] == step.scenario].sort_values("due_ms")
        changes = step.model_dump(include={"clients", "rate_per_s", "value_bytes"})
        changes["pacing"] = "poisson" if step.rate_per_s else "sequential"
        changes |= {"reads": ONLY_READS, "read": step.read} if step.read else {}
        setup = self.record.setup.model_copy(update=changes)
        return replace(
            self,
            record=self.record.model_copy(update={"setup": setup, "sweep": []}),
            writes=rows.iloc[round(_SETTLING_SHARE * len(rows)) :].assign(scenario=STEADY),
            writers=self if step.read else None,
        )

    @property
    def _index(self) -> dict[str, int]:
        return {f"r{number + 1}": number for number in range(self.record.setup.replicas)}

    def _measured_delays(self) -> list[list[float]]:
        """Half of each link's median round trip. A link that was not measured gets the median."""
        trips = self.peer_links
        typical = float(trips["rtt_ms"].median()) / 2 if len(trips) else 0.0
        matrix = [[typical] * len(self._index) for _ in self._index]
        for pair, rows in trips.groupby(["source", "target"], observed=True):
            i, j = (self._index.get(name) for name in cast(tuple[str, str], pair))
            if i is not None and j is not None:
                matrix[i][j] = matrix[j][i] = float(rows["rtt_ms"].median()) / 2
        return matrix

    def _client_delay(self) -> float:
        trips = self.links[self.links["source"] == "client"]["rtt_ms"]
        return float(trips.median()) / 2 if len(trips) else 0.0


def load_cases(run: Run) -> list[CaseData]:
    """Load the run's tables and split them by case. Raises InputError if no case has started."""

    if not run.cases:
        raise InputError(f"{run.path}: no case has started, so there is nothing to analyse.")
    tables = [load_by_case(run, row) for row in (Write, Link, Role, Fault, Repair)]
    reads = load_by_case(run, Read)
    return [
        CaseData(run, case, *(table[case.name] for table in tables), reads=reads[case.name])
        for case in run.cases
    ]


def injected_failures(case: CaseData, scenario: Scenario) -> Failures:
    """The scenario's failures as a model input, with as many trials as were run.

    In a burst the request races the failures, so the injector's measured lag is included.
    """
    faults = case.faults[case.faults["scenario"] == scenario.name]
    lags = (faults["at_ms"] - faults["asked_ms"]).clip(lower=0)
    lag_ms = float(lags.median()) if scenario.schedule == "burst" and len(lags) else 0.0
    return replace(failures_of(scenario), lag_ms=lag_ms, repeat=max(1, faults["trial"].nunique()))


def phase(repairs: pd.DataFrame, name: str) -> tuple[Floats, CensoredMask]:
    """The durations of a recovery phase, in ms, and which of them are censored."""
    rows = repairs[repairs[f"{name}_ms"].notna()]
    censored = [name in str(phases).split("+") for phases in rows["censored_phases"]]
    return rows[f"{name}_ms"].to_numpy(float), np.array(censored, bool)
