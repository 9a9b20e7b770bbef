"""One point of an experiment's grid, with everything worked out that needs no cluster."""

import statistics
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError, choices
from raftlab_records.faults import FaultKind
from raftlab_records.formats.manifest import CaseRecord, Scenario, Setup
from raftlab_records.systems.description import (
    System,
    built_in_names,
    driver_options,
    system_from,
    system_named,
)
from raftlab_records.zones import ZoneDelays
from raftlab_testbed.drivers.base import CLIENT as CLIENT
from raftlab_testbed.drivers.base import Driver, Timers
from raftlab_testbed.drivers.registry import description_in, driver_reference, load_driver
from raftlab_testbed.experiment.settings import Experiment, FaultSettings
from raftlab_testbed.experiment.topology import Matrix, MatrixReader, Topology, topology_of

_POLLS_IN_A_TIMEOUT = 25
_ROLE_POLL_MS = (5.0, 50.0)  # the shortest and the longest, while there are faults to time
_IDLE_ROLE_POLL_MS = 500.0


@dataclass(frozen=True)
class Point:
    number: int
    name: str
    settings: Experiment
    folder: Path  # paths in the experiment are relative to it
    reference: str  # of the driver
    driver: Driver
    options: dict[str, Any]  # the driver's, with absolute paths
    timers: Timers
    topology: Topology
    profile: dict[str, bool | float | str] | None
    counts_syncs: bool = False  # even if no disk is slowed or stalled

    @classmethod
    def of(
        cls,
        number: int,
        name: str,
        settings: Experiment,
        folder: Path,
        read_matrix: MatrixReader | None,
    ) -> "Point":
        """Raises InputError, starting with the key, for what cannot work on any backend."""
        cluster = settings.cluster
        if settings.workload.sweep:
            settings = settings.model_copy(update={"faults": []})
        reference = driver_reference(cluster.raft)
        options = driver_options(settings.driver, cluster.raft)
        options = _with_absolute_paths(load_driver(reference), options, folder)
        driver = load_driver(reference, options)
        try:
            asked = Timers(*cluster.election_timeout, cluster.heartbeat)
            timers = driver.timers(asked, options)
            profile = _checked_profile(driver)
        except InputError as error:
            raise InputError(f"cluster.raft: {cluster.raft} {error}") from error
        topology = topology_of(settings, folder, read_matrix)
        point = cls(
            number, name, settings, folder, reference, driver, options, timers, topology, profile
        )
        point._check_size()
        point._check_names()
        point._check_delays()
        point._check_disk()
        point._check_reads()
        return point

    @cached_property
    def system(self) -> System:
        own = description_in(self.reference)
        return system_from(own) if own else system_named(self.settings.cluster.raft)

    @property
    def raft(self) -> str:
        """The system's name, also if the experiment names its file."""
        return self.system.name

    @property
    def accelerator(self) -> Literal["kvm", "tcg"] | None:
        on_guests = self.settings.cluster.backend == "vm"
        return self.settings.vm.chosen_accelerator if on_guests else None

    @property
    def role_poll_ms(self) -> float | None:
        """None if the replicas log their roles. Polling takes CPU, so it is slow without faults."""
        if self.driver.logs_roles:
            return None
        shortest, longest = _ROLE_POLL_MS
        period_ms = min(max(self.timers.election_min_ms / _POLLS_IN_A_TIMEOUT, shortest), longest)
        return period_ms if self.settings.faults else _IDLE_ROLE_POLL_MS

    @property
    def replicas(self) -> list[str]:
        return [f"r{number + 1}" for number in range(self.settings.cluster.replicas)]

    @property
    def majority(self) -> int:
        return self.settings.cluster.replicas // 2 + 1

    @property
    def seed(self) -> str:
        return f"{self.settings.seed}/{self.number}"

    @property
    def delays(self) -> Matrix | None:
        """One way between replicas. None: the network is measured as it is."""
        return self.topology.delays

    @property
    def zone_delays(self) -> ZoneDelays | None:
        """Between all zones of the matrix, if it names them, whether or not they hold a replica."""
        return self.topology.zone_delays

    @property
    def client_delays_ms(self) -> list[float]:
        """One way between the client and each replica, as the mean of both directions."""
        uniform = [self.settings.network.client_delay] * len(self.replicas)
        return self.topology.client_delays_ms or uniform

    @property
    def disk_keys(self) -> list[str]:
        """The keys of the experiment that slow or stall a disk."""
        faults = enumerate(self.settings.faults, 1)
        stalls = [
            f"faults[{number}].kind" for number, fault in faults if fault.definition.holds_syncs
        ]
        return ["disk.sync", *stalls] if self.settings.disk.sync else stalls

    @property
    def holds_syncs(self) -> bool:
        return bool(self.disk_keys) or self.counts_syncs

    def zone_of(self, host: str) -> str | None:
        if host == CLIENT:
            return self.settings.network.client_zone
        return self.topology.zones[int(host[1:]) - 1] if self.topology.zones else None

    def replicas_in(self, zone: str) -> list[str]:
        return [name for name in self.replicas if self.zone_of(name) == zone]

    def delay_ms(self, source: str, target: str) -> float | None:
        if self.delays is None:
            return None
        if CLIENT in (source, target):
            here, there = self.zone_of(source), self.zone_of(target)
            if self.zone_delays is None or here is None or there is None:
                return self.settings.network.client_delay
            return self.zone_delays.between(here, there)
        return self.delays[int(source[1:]) - 1][int(target[1:]) - 1]

    @property
    def longest_round_trip_ms(self) -> float:
        delays = self.delays or [[0.0]]
        return max(
            delay + delays[j][i] for i, row in enumerate(delays) for j, delay in enumerate(row)
        )

    @property
    def slowest_write_ms(self) -> float:
        """Roughly, with no fault and no queue: through a follower, over the longest links."""
        trips_ms = self.longest_round_trip_ms + max(self.client_delays_ms)
        return 2 * (trips_ms + self.settings.disk.sync)

    def new_case(self, name: str) -> CaseRecord:
        settings, timers = self.settings, self.timers
        network, workload = settings.network, settings.workload
        setup = Setup(
            backend=settings.cluster.backend,
            raft=self.raft,
            replicas=settings.cluster.replicas,
            election_min_ms=timers.election_min_ms,
            election_max_ms=timers.election_max_ms,
            heartbeat_ms=timers.heartbeat_ms,
            tick_ms=timers.tick_ms,
            delay_ms=self.delays,
            jitter_ms=network.jitter,
            loss=network.loss,
            client_delay_ms=statistics.mean(self.client_delays_ms),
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
            zones=self.topology.zones,
            client_zone=network.client_zone,
            client_delays_ms=self.topology.client_delays_ms,
            disk_sync_ms=settings.disk.sync,
            profile=self.profile,
            reorder=network.reorder,
            has_bundle=self.driver.has_bundle,
            system=description_in(self.reference),
            reads=workload.reads,
            read=workload.read,
            keys=workload.keys,
            retries_apply_once=self.driver.retries_apply_once,
            accelerator=self.accelerator,
        )
        notes = list(self.topology.notes)
        if timers.heartbeat_ms != settings.cluster.heartbeat:
            notes.append(
                f"The heartbeat is {format_duration(timers.heartbeat_ms)}: {setup.raft} cannot run "
                f"{format_duration(settings.cluster.heartbeat)} with this election timeout."
            )
        if setup.backend == "external":
            notes.append(
                f"The timers are those of the experiment file, or {setup.raft}'s defaults: they "
                "cannot be read from the cluster. The links between its members were not measured."
            )
        scenarios = [self._scenario(fault) for fault in settings.faults]
        seen: Counter[str] = Counter()
        for scenario in scenarios:
            seen[scenario.name] += 1
            if seen[scenario.name] > 1:
                scenario.name += f"#{seen[scenario.name]}"
        return CaseRecord(
            name=name, point=self.number, setup=setup, scenarios=scenarios, notes=notes
        )

    def note_version(self, setup: Setup, version: str) -> None:
        """Records the version that runs, and its rules. Those of several hosts come with commas."""
        first, *others = (
            self.system.version_rules(each, self.options) for each in version.split(", ")
        )
        if any(rules != first for rules in others):
            remedy = ", or state driver.pre_vote" if self.system.pre_vote_flag else ""
            raise InputError(
                f"The hosts have {setup.raft} {version}, which elect differently. Install one "
                f"version on all{remedy}."
            )
        setup.version, setup.profile = version, first or self.profile

    def _scenario(self, fault: FaultSettings) -> Scenario:
        kind = fault.kind if fault.partition == "isolate" else f"{fault.kind}-{fault.partition}"
        kind += "-slow" if fault.delay else ""
        name, failures = f"{kind}:{fault.target}" + (f"-{fault.peer}" if fault.peer else ""), 1
        if fault.schedule == "burst":
            failures = fault.failures or self.majority
            name = f"burst:{kind}:{failures}"
        elif fault.schedule != "trials":
            name = f"{fault.schedule}:{kind}"
        elif fault.zone is not None:
            failures = len(self.replicas_in(fault.zone))
        elif fault.target == "majority":
            failures = self.majority
        elif fault.target == "all":
            failures = len(self.replicas)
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
            partition=fault.partition,
            peer=fault.peer,
            link_delay_ms=fault.delay,
        )

    def _check_size(self) -> None:
        if (sizes := self.system.sizes) and len(self.replicas) not in sizes:
            listed = ", ".join(map(str, sizes))
            raise InputError(f"cluster.replicas: {self.raft} runs only with one of {listed}.")
        if self.driver.has_gateway and self.settings.workload.entry != "leader":
            raise InputError(f"workload.entry: the client of {self.raft} chooses that by itself.")

    def _check_names(self) -> None:
        count = len(self.replicas)
        names = {"workload.entry": self.settings.workload.entry}
        for number, fault in enumerate(self.settings.faults, 1):
            names[f"faults[{number}].target"] = fault.target
            names[f"faults[{number}].peer"] = fault.peer or ""
            if fault.definition.replaces and not self.driver.can_replace:
                raise InputError(
                    f"faults[{number}].kind: raftlab cannot change the members of {self.raft}."
                )
            if fault.zone is not None:
                self._check_zone(f"faults[{number}].target", fault.zone, fault.definition)
            if fault.definition.needs_bundle and not self.driver.has_bundle:
                raise InputError(
                    f"faults[{number}].kind: {self.raft} has no bundle that "
                    f'stops inside its process, so "{fault.kind}" cannot work. Use "process".'
                )
            if (fault.failures or 0) > count:
                raise InputError(f"faults[{number}].failures: more than the {count} replicas.")
        for key, name in names.items():
            if name[1:].isdecimal() and name not in self.replicas:
                raise InputError(f"{key}: there is no {name}. The replicas are r1 to r{count}.")

    def _check_zone(self, key: str, zone: str, kind: FaultKind) -> None:
        if self.topology.zones is None:
            raise InputError(f"{key}: a zone needs a network.matrix that names its zones.")
        if not self.replicas_in(zone):
            occupied = dict.fromkeys(self.topology.zones)
            raise InputError(f"{key}: no replica is in {zone!r}. {choices(zone, occupied)}")
        if kind.cuts_links and self.replicas_in(zone) == self.replicas:
            raise InputError(f"{key}: every replica is in {zone!r}, so there is no link to cut.")

    def _check_disk(self) -> None:
        if self.holds_syncs and not self.driver.syncs:
            *others, last = (name for name in built_in_names() if system_named(name).profile.syncs)
            raise InputError(
                f"{self.disk_keys[0]}: {self.raft} never syncs its log, so a slow "
                f"or stalled disk would change nothing. {', '.join(others)} and {last} do."
            )
        if self.settings.workload.timeout <= self.settings.disk.sync:
            raise InputError("workload.timeout: it must be longer than disk.sync.")

    def _check_reads(self) -> None:
        workload, known = self.settings.workload, self.driver.reads
        if not workload.reads or workload.read in known:
            return
        if not known:
            raise InputError(f"workload.reads: raftlab has no way to read from {self.raft}.")
        remedy = f'Set read = "{known[0]}"'
        if self.system.file:
            remedy += ", or give the request as read.linearizable in its file"
        raise InputError(f"workload.read: {self.raft} has no {workload.read} read. {remedy}.")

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
        least = 2 * (trips * shortest + min(self.client_delays_ms))
        if workload.timeout <= least:
            raise InputError(
                f"workload.timeout: no write can be answered in less than {format_duration(least)}."
            )


def _with_absolute_paths(driver: Driver, options: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A bare name that is not in `folder` stays as it is, since it may be a command on the PATH."""
    resolved = dict(options)
    for key in driver.path_options:
        if isinstance(given := options.get(key), str) and given:
            path = folder / Path(given).expanduser()
            resolved[key] = str(path) if "/" in given or path.exists() else given
    return resolved


def _checked_profile(driver: Driver) -> dict[str, bool | float | str] | None:
    if (profile := driver.raft_profile()) is None:
        return None
    if not isinstance(profile, dict) or not all(
        isinstance(key, str) and isinstance(value, int | float | str)
        for key, value in profile.items()
    ):
        raise InputError(
            "has a raft_profile() that should return a dict of booleans, numbers and texts, "
            f"not {profile!r:.80}."
        )
    return dict(profile)
