"""The calibrated model's settings: a cluster, how its RAFT behaves, and what fails."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from raftlab_model.calibrated.simulator.settings import MAX_REPLICAS, MAX_WRITERS
from raftlab_model.san.arrays import Floats
from raftlab_records.errors import InputError
from raftlab_records.faults import CRASHES, FaultKind, ScheduleName, fault_kind
from raftlab_records.systems.description import System, profile_of, system_named, system_summarised
from raftlab_records.systems.profile import RaftProfile

ONLY_READS = 1 - 1e-9
"""The share of reads in a workload that has no writes."""


@dataclass(frozen=True)
class Cluster:
    """The settings of a cluster and its client. Nothing here is fitted.

    Durations are in milliseconds. `raft` names the implementation, whose usual `profile` applies
    unless one is given; one that the model does not know behaves as textbook RAFT. `election_ms` is
    the range of the election timeout, `entry` the replica that the client writes to (leader,
    follower, any, or a name such as r2), and `poll_ms` the watchdog's polling period. Raises
    InputError for settings that cannot work, such as a heartbeat slower than the election timeout.
    """

    raft: str = "pysyncobj"
    replicas: int = 3
    election_ms: tuple[float, float] = (150.0, 300.0)
    heartbeat_ms: float = 30.0
    tick_ms: float = 0.0  # the grid on which timers fire
    delay_ms: float | tuple[tuple[float, ...], ...] = 5.0  # one way; or [source][target]
    jitter_ms: float = 0.0
    client_delay_ms: float = 0.0
    entry: str = "leader"
    write_gap_ms: float = 0.0  # between the writes of a paced workload; 0 if back to back
    client_timeout_ms: float = 500.0
    retry_pause_ms: float = 10.0
    watchdog: bool = True
    poll_ms: float = 100.0
    shared_cores: int = 0  # of the one machine that runs every replica; 0 if each has its own
    silent_hardware: bool = True  # a dead host resets no connection, so its client must time out
    log_entries: int = 0  # that a restart replays
    profile: RaftProfile | None = None
    zones: tuple[str, ...] = ()  # of each replica
    client_delays_ms: tuple[float, ...] = ()  # to each replica, in place of client_delay_ms
    clients: int = 1
    poisson_writes: bool = False  # whether write_gap_ms is the mean of exponential gaps
    disk_sync_ms: float = 0.0  # added to every sync
    retry: bool = True  # whether the client tries a write again when an attempt fails
    give_up_ms: float = np.inf  # no attempt starts this long after a write was due
    has_bundle: bool = True  # False if its driver says that it has none
    description: str = ""  # the summary of a user's system file
    reads: float = 0.0  # the share of the operations. They have `clients` of their own
    read: str = "linearizable"  # or local
    times_reads: bool = False  # whether a prediction is for the reads, and not for the writes
    # The simulator leaves these out. They are here so that it can tell when it does not apply.
    loss: float = 0.0
    reorders: bool = False
    value_bytes: int = 16

    def __post_init__(self) -> None:
        if not 3 <= self.replicas <= MAX_REPLICAS:
            raise InputError(f"A cluster has 3 to {MAX_REPLICAS} replicas, not {self.replicas}.")
        if not 0 < self.election_ms[0] <= self.election_ms[1] < np.inf:
            raise InputError("An election timeout must start above zero and end no earlier.")
        if not 0 < self.heartbeat_ms < self.election_ms[0]:
            raise InputError("The heartbeat must be above zero, and below the election timeout.")
        if np.shape(self.delay_ms) not in ((), (self.replicas, self.replicas)):
            raise InputError(f"The delay matrix needs {self.replicas} rows and columns.")
        is_a_replica = self.named(self.entry) and not self.entry.startswith("zone:")
        if self.entry not in ("leader", "follower", "any") and not is_a_replica:
            raise InputError(
                f"Writes enter at leader, follower, any or a replica, not at {self.entry!r}."
            )
        if {len(self.zones), len(self.client_delays_ms)} - {0, self.replicas}:
            raise InputError(f"The zones and the client's delays need {self.replicas} entries.")
        if not 1 <= self.clients <= MAX_WRITERS:
            raise InputError(f"There are 1 to {MAX_WRITERS} clients, not {self.clients}.")
        times = np.append(self.delay_ms, [*self.client_delays_ms, self.client_delay_ms])
        times = np.append(times, [self.jitter_ms, self.write_gap_ms, self.disk_sync_ms])
        if not (np.isfinite(times) & (times >= 0)).all():
            raise InputError("Delays, gaps and sync times must be finite and not negative.")
        if not 0 <= self.reads < 1 or (self.times_reads and not self.reads):
            raise InputError("The share of reads must be below 1, and above 0 to time them.")
        if not self.client_timeout_ms > 0:
            raise InputError("The client's timeout must be above zero.")

    @property
    def majority(self) -> int:
        """The number of replicas in a quorum."""
        return self.replicas // 2 + 1

    @property
    def system(self) -> System:
        """The description of the implementation."""
        return system_summarised(self.description) if self.description else system_named(self.raft)

    @cached_property
    def raft_profile(self) -> RaftProfile:
        """How this implementation differs from textbook RAFT."""
        return self.profile or profile_of(self.raft)

    @property
    def alternatives(self) -> list["Cluster"]:
        """The same with each other profile that the evidence leaves open."""
        return [replace(self, profile=profile) for profile in self.raft_profile.alternatives()]

    @property
    def silence_ms(self) -> tuple[float, float]:
        """For how long a follower hears nothing before it stands, at least and at most."""
        (low, high), profile = self.election_ms, self.raft_profile
        if law := profile.timeout_law:
            return low * law[0], low * law[-1]
        return low, high + low * profile.checks_periodically

    @property
    def heartbeat_period_ms(self) -> float:
        """The real time between two heartbeats. In a system that counts them, it is as set."""
        profile = self.raft_profile
        return self.heartbeat_ms * (1.0 if profile.counts_ticks else profile.heartbeat_factor)

    @property
    def retry_pauses_ms(self) -> tuple[float, ...]:
        """From each try of a client that backs off to the next. A try asks each replica."""
        asking_ms = 2 * float(self.client_delays.sum())
        return tuple(ms + asking_ms for ms in self.system.retry_pauses_ms)

    def named(self, name: str) -> list[int]:
        """The indices of the replicas that "r2" or "zone:fra" means; empty if there are none."""
        if name.startswith("zone:"):
            return [i for i, zone in enumerate(self.zones) if f"zone:{zone}" == name]
        number = int(name[1:]) if re.fullmatch("r[1-9][0-9]?", name) else 0
        return [number - 1] if 0 < number <= self.replicas else []

    @property
    def bundle_can_fail(self) -> bool:
        """Whether the system has a RAFT component that can stop inside its process."""
        return self.has_bundle and self.system.has_bundle

    @property
    def crash_kinds(self) -> tuple[str, ...]:
        """The kinds of crash that this system can suffer. Not every system has a bundle."""
        return tuple(
            kind for kind in CRASHES if self.bundle_can_fail or not fault_kind(kind).needs_bundle
        )

    @property
    def read_cost(self) -> str:
        """The name of the component that times its kind of read."""
        return "read_cost" if self.read == "linearizable" else "local_read_cost"

    @property
    def reads_hang_on_turns(self) -> bool:
        """Whether the timed reads wait for a write or not by the exact order of the two streams."""
        is_mixed = self.times_reads and not self.write_gap_ms and self.reads < ONLY_READS
        return is_mixed and self.raft_profile.reads_wait_for_log

    @property
    def timed_gap_ms(self) -> float:
        """Between the operations that a prediction is for; 0 if they go back to back."""
        return self.write_gap_ms * ((1 - self.reads) / self.reads if self.times_reads else 1)

    @property
    def is_idle(self) -> bool:
        """Whether its writes are rarer than its heartbeats."""
        return self.write_gap_ms >= self.heartbeat_ms

    @property
    def kept_busy(self) -> "Cluster":
        """With writes back to back if it is idle, since rare writes would miss short outages."""
        if not self.is_idle:
            return self
        return replace(self, write_gap_ms=0.0, poisson_writes=False, clients=1)

    def may_hand_over(self, kind: FaultKind) -> bool:
        """Whether a leader that this hits may choose its successor, as any may when it ends."""
        graceful = self.raft_profile.hands_over and any(each.graceful for each in kind.members)
        return graceful or kind.stops_cleanly

    def watches(self, kind: str) -> bool:
        """Whether a watchdog starts the repair of a failure of `kind`."""
        return self.watchdog and fault_kind(kind).watched

    @cached_property
    def delays(self) -> Floats:
        """One-way delays in milliseconds, from each replica to each, with a diagonal of zero."""
        matrix = np.broadcast_to(self.delay_ms, (self.replicas, self.replicas))
        return np.where(np.eye(self.replicas, dtype=bool), 0.0, matrix)

    @cached_property
    def client_delays(self) -> Floats:
        """The one-way delay in milliseconds between the client and each replica."""
        return np.array(self.client_delays_ms or [self.client_delay_ms] * self.replicas, float)

    @cached_property
    def links(self) -> Floats:
        """One-way delays in milliseconds: a row for each replica, a column for each peer."""
        return self._to_peers(self.delays)

    @cached_property
    def round_trips(self) -> Floats:
        """Round-trip times in milliseconds, laid out like `links`."""
        return self._to_peers(self.delays + self.delays.T)

    @cached_property
    def quorum_round_trips(self) -> Floats:
        """For each replica as the leader, the round trip in ms that completes a majority."""
        return np.sort(self.round_trips, axis=1)[:, self.majority - 2]

    @property
    def is_uniform(self) -> bool:
        """Whether it makes no difference which replica leads."""
        alike = not np.ptp(self.links) and not np.ptp(self.client_delays)
        return alike and not self.named(self.entry)

    def _to_peers(self, matrix: Floats) -> Floats:
        return matrix[~np.eye(self.replicas, dtype=bool)].reshape(self.replicas, -1).astype(float)


@dataclass(frozen=True)
class Failures:
    """The failures to inject. Durations are in milliseconds. `schedule` is one of:

    - trials: `count` replicas fail at once while writes go on. The result is the client's outage.
    - burst: `count` replicas fail at the rate count / window_ms. The result is the response time of
      a request made at time zero.
    - rolling: each replica fails in turn, when the last is back. The result is the longest wait.
    - poisson: each running replica fails with the mean time to failure `mttf_ms`.
    """

    schedule: ScheduleName = "trials"
    kind: str = "process"  # as in a [[faults]] table
    target: str = "leader"  # of trials; or follower, random, a replica (r2) or a zone (zone:fra)
    count: int = 1
    window_ms: float = 30.0
    lag_ms: float = 0.0  # of a burst: from when a failure is due until it takes effect
    mttf_ms: float = np.inf
    down_for_ms: float = 1000.0  # until a repair starts, where no watchdog starts it
    hardware_down_for_ms: float | None = None  # if that is different for hardware
    partition: str = "isolate"  # or split, or one-way
    repeat: int = 100  # trials in a row on one cluster, which keeps its leader and its timeouts
    peer: str = ""  # the other end of one link; by default a follower
    link_delay_ms: float = 0.0  # added to that link, which is then not cut

    @property
    def in_trials(self) -> bool:
        """Whether each trial begins with a cluster at rest, and a workload that runs."""
        return self.schedule in ("trials", "rolling")

    @property
    def definition(self) -> FaultKind:
        """What a fault of `kind` does, and how it ends."""
        return fault_kind(self.kind)

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of failure that can occur: `kind` itself, or the three that "mixed" means."""
        return tuple(kind.name for kind in self.definition.members)

    def wait_ms(self, kind: str) -> float:
        """Milliseconds from a failure of `kind` to its repair's start, if no watchdog starts it."""
        own = self.hardware_down_for_ms if fault_kind(kind).ends_host else None
        return self.down_for_ms if own is None else own
