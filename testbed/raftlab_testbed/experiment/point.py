"""One point of an experiment's grid, with everything worked out that needs no cluster."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from raftlab_records.durations import format_duration, parse_duration
from raftlab_records.errors import InputError
from raftlab_records.formats.manifest import Case, Scenario, Setup, driver_options
from raftlab_records.reader.matrix import read_delay_matrix
from raftlab_testbed.drivers.base import Driver, Timers
from raftlab_testbed.drivers.optional import has_bundle, with_absolute_paths
from raftlab_testbed.drivers.registry import driver_reference, load_driver
from raftlab_testbed.experiment.settings import Experiment, FaultSettings

Matrix = list[list[float]]

CLIENT = "client"
_DEFAULT_DELAY_MS = 5.0


@dataclass(frozen=True)
class Point:
    number: int
    name: str
    settings: Experiment
    folder: Path  # paths in the experiment are relative to it
    driver: Driver
    options: dict[str, Any]  # the driver's, with absolute paths
    timers: Timers
    delays: Matrix | None  # None: the network is measured as it is

    @classmethod
    def of(cls, number: int, name: str, settings: Experiment, folder: Path) -> "Point":
        """Raises InputError, starting with the key, for what cannot work on any backend."""
        cluster = settings.cluster
        reference = driver_reference(cluster.raft)
        options = driver_options(settings.driver, cluster.raft)
        options = with_absolute_paths(load_driver(reference), options, folder)
        driver = load_driver(reference, options)
        try:
            asked = Timers(*cluster.election_timeout, cluster.heartbeat)
            timers = driver.timers(asked, options)
        except InputError as error:
            raise InputError(f"cluster.raft: {cluster.raft} {error}") from error
        point = cls(
            number, name, settings, folder, driver, options, timers, _delays(settings, folder)
        )
        point._check_names()
        point._check_delays()
        return point

    @property
    def replicas(self) -> list[str]:
        return [f"r{number + 1}" for number in range(self.settings.cluster.replicas)]

    @property
    def majority(self) -> int:
        return self.settings.cluster.replicas // 2 + 1

    @property
    def seed(self) -> str:
        return f"{self.settings.seed}/{self.number}"

    def delay_ms(self, source: str, target: str) -> float | None:
        if self.delays is None:
            return None
        if CLIENT in (source, target):
            return self.settings.network.client_delay
        return self.delays[int(source[1:]) - 1][int(target[1:]) - 1]

    @property
    def longest_round_trip_ms(self) -> float:
        delays = self.delays or [[0.0]]
        return max(
            delay + delays[j][i] for i, row in enumerate(delays) for j, delay in enumerate(row)
        )

    def new_case(self, name: str) -> Case:
        settings, timers = self.settings, self.timers
        network, workload = settings.network, settings.workload
        setup = Setup(
            backend=settings.cluster.backend,
            raft=settings.cluster.raft,
            replicas=settings.cluster.replicas,
            election_min_ms=timers.election_min_ms,
            election_max_ms=timers.election_max_ms,
            heartbeat_ms=timers.heartbeat_ms,
            tick_ms=timers.tick_ms,
            delay_ms=self.delays,
            jitter_ms=network.jitter,
            loss=network.loss,
            client_delay_ms=network.client_delay,
            entry=workload.entry,
            pacing=workload.pacing,
            rate_per_s=workload.rate,
            clients=workload.clients,
            value_bytes=workload.value_bytes,
            client_timeout_ms=workload.timeout,
            retry=workload.retry,
            retry_pause_ms=workload.retry_pause,
            give_up_ms=workload.give_up,
            watchdog=settings.watchdog.enabled,
            poll_ms=settings.watchdog.poll,
        )
        notes = []
        if timers.heartbeat_ms != settings.cluster.heartbeat:
            notes.append(
                f"The heartbeat is {format_duration(timers.heartbeat_ms)}: {setup.raft} cannot run "
                f"{format_duration(settings.cluster.heartbeat)} with this election timeout."
            )
        if setup.backend == "external":
            notes.append(
                "The timers are those of the experiment file, or etcd's defaults: they cannot be "
                "read from the cluster. The links between its members were not measured."
            )
        scenarios = [self._scenario(fault) for fault in settings.faults]
        seen: Counter[str] = Counter()
        for scenario in scenarios:
            seen[scenario.name] += 1
            if seen[scenario.name] > 1:
                scenario.name += f"#{seen[scenario.name]}"
        return Case(name=name, point=self.number, setup=setup, scenarios=scenarios, notes=notes)

    def _scenario(self, fault: FaultSettings) -> Scenario:
        kind = fault.kind if fault.partition == "isolate" else f"partition-{fault.partition}"
        name, failures = f"{kind}:{fault.target}", 1
        if fault.schedule == "burst":
            failures = fault.failures or self.majority
            name = f"burst:{kind}:{failures}"
        elif fault.schedule == "poisson":
            name = f"poisson:{kind}"
        elif fault.target == "majority":
            failures = self.majority
        elif fault.partition == "split":
            failures = len(self.replicas) - self.majority
        return Scenario(
            name=name,
            schedule=fault.schedule,
            kind=fault.kind,
            target=fault.target,
            repeat=fault.repeat,
            failures=failures,
            burst_window_ms=fault.window,
            mttf_ms=fault.mttf,
            down_for_ms=fault.down_for,
        )

    def _check_names(self) -> None:
        count = len(self.replicas)
        names = {"workload.entry": self.settings.workload.entry}
        for number, fault in enumerate(self.settings.faults, 1):
            names[f"faults[{number}].target"] = fault.target
            if "bundle" in fault.kinds and not has_bundle(self.driver):
                raise InputError(
                    f"faults[{number}].kind: {self.settings.cluster.raft} has no bundle that "
                    f'stops inside its process, so "{fault.kind}" cannot work. Use "process".'
                )
            if (fault.failures or 0) > count:
                raise InputError(f"faults[{number}].failures: more than the {count} replicas.")
        for key, name in names.items():
            if name[1:].isdecimal() and name not in self.replicas:
                raise InputError(f"{key}: there is no {name}. The replicas are r1 to r{count}.")

    def _check_delays(self) -> None:
        if self.delays is None:
            return
        network, workload = self.settings.network, self.settings.workload
        shortest = min(d for i, row in enumerate(self.delays) for j, d in enumerate(row) if i != j)
        if network.jitter > shortest:
            raise InputError(
                f"network.jitter: at most the shortest delay, {format_duration(shortest)}."
            )
        trips = 1 if workload.entry == "leader" else 2
        least = 2 * (trips * shortest + network.client_delay)
        if workload.timeout <= least:
            raise InputError(
                f"workload.timeout: no write can be answered in less than {format_duration(least)}."
            )


def _delays(settings: Experiment, folder: Path) -> Matrix | None:
    network, count = settings.network, settings.cluster.replicas
    real = settings.cluster.backend in ("ssh", "external")
    if real and not (network.delay or network.matrix or network.jitter or network.client_delay):
        return None
    if network.matrix is None:
        delay = network.delay if network.delay is not None else 0.0 if real else _DEFAULT_DELAY_MS
        matrix = [[delay] * count] * count
    else:
        try:
            matrix = _read_matrix(network.matrix, folder)
        except InputError as error:
            raise InputError(f"network.matrix: {error}") from error
        if len(matrix) != count or any(len(row) != count for row in matrix):
            raise InputError(f"network.matrix: {count} replicas need {count} rows of {count}.")
    return [[0.0 if i == j else ms for j, ms in enumerate(row)] for i, row in enumerate(matrix)]


def _read_matrix(matrix: str | list[list[object]], folder: Path) -> Matrix:
    if isinstance(matrix, str):
        return read_delay_matrix(folder / matrix)
    return [
        [0.0 if i == j else parse_duration(text) for j, text in enumerate(row)]
        for i, row in enumerate(matrix)
    ]
