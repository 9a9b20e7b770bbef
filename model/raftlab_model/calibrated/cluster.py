"""The calibrated model's settings: a cluster, how its RAFT behaves, and what fails."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from raftlab_model.san.arrays import Floats
from raftlab_records.errors import InputError
from raftlab_records.formats.rows import CRASHES

MAX_REPLICAS = 31


@dataclass(frozen=True)
class Habits:
    """Where implementations of RAFT differ, as their sources show. The default is textbook RAFT."""

    counts_ticks: bool = False  # a timeout is a whole number of ticks of a free-running clock
    leases: bool = False  # votes are withheld for the least timeout; a lone leader steps down
    new_term_resets_timer: bool = False  # even if the vote is refused
    hurries_after_boot: bool = False  # all but two ticks of the least timeout are skipped
    probes_followers: bool = False  # a new leader sends no write until its first append is answered
    waits_for_a_peer: bool = False  # a replica that is alone starts no election
    drops_forwarded_writes: bool = False  # silently, if the leader died before it got them
    works_to_rejoin: bool = False  # its time goes into streams to each peer, not into waiting
    announces_itself: bool = False  # through the log, after a restart; until then it serves no one


_PYSYNCOBJ = Habits(waits_for_a_peer=True)
HABITS = {
    "pysyncobj": _PYSYNCOBJ,
    "karaf": _PYSYNCOBJ,
    "etcd": Habits(
        counts_ticks=True,
        leases=True,
        new_term_resets_timer=True,
        hurries_after_boot=True,
        probes_followers=True,
        drops_forwarded_writes=True,
        works_to_rejoin=True,
        announces_itself=True,
    ),
}
WITHOUT_BUNDLE = frozenset({"ovsdb"})
"""The systems that have no component which can stop inside a living process."""


@dataclass(frozen=True)
class Cluster:
    """The settings of a cluster and its client. Nothing here is fitted.

    Durations are in milliseconds. `raft` names the implementation; one that the model does not know
    behaves as textbook RAFT. `election_ms` is the range of the election timeout, `entry` the
    replica that the client writes to, and `poll_ms` the watchdog's polling period. Raises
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
    entry: Literal["leader", "follower", "any"] = "leader"
    write_gap_ms: float = 0.0  # between the writes of a paced workload; 0 if back to back
    client_timeout_ms: float = 500.0
    retry_pause_ms: float = 10.0
    watchdog: bool = True
    poll_ms: float = 100.0
    shared_cores: int = 0  # of the one machine that runs every replica; 0 if each has its own
    silent_hardware: bool = True  # a dead host resets no connection, so its client must time out
    log_entries: int = 0  # that a restart replays

    def __post_init__(self) -> None:
        if not 3 <= self.replicas <= MAX_REPLICAS:
            raise InputError(f"A cluster has 3 to {MAX_REPLICAS} replicas, not {self.replicas}.")
        if not 0 < self.election_ms[0] <= self.election_ms[1] < np.inf:
            raise InputError("An election timeout must start above zero and end no earlier.")
        if not 0 < self.heartbeat_ms < self.election_ms[0]:
            raise InputError("The heartbeat must be above zero, and below the election timeout.")
        if np.shape(self.delay_ms) not in ((), (self.replicas, self.replicas)):
            raise InputError(f"The delay matrix needs {self.replicas} rows and columns.")
        if self.entry not in ("leader", "follower", "any"):
            raise InputError(f"Writes enter at leader, follower or any, not at {self.entry!r}.")
        if not self.client_timeout_ms > 0:
            raise InputError("The client's timeout must be above zero.")

    @property
    def majority(self) -> int:
        """The number of replicas in a quorum."""
        return self.replicas // 2 + 1

    @property
    def habits(self) -> Habits:
        """How the implementation named by `raft` differs from textbook RAFT."""
        return HABITS.get(self.raft, Habits())

    @property
    def crash_kinds(self) -> tuple[str, ...]:
        """The kinds of crash that this system can suffer. Not every system has a bundle."""
        return tuple(k for k in CRASHES if k != "bundle" or self.raft not in WITHOUT_BUNDLE)

    def watches(self, kind: str) -> bool:
        """Whether a watchdog starts the repair of a failure of `kind`."""
        return self.watchdog and kind in ("bundle", "process")

    @cached_property
    def links(self) -> Floats:
        """One-way delays in milliseconds: a row for each replica, a column for each peer."""
        return self._to_peers(np.broadcast_to(self.delay_ms, (self.replicas, self.replicas)))

    @cached_property
    def round_trips(self) -> Floats:
        """Round-trip times in milliseconds, laid out like `links`."""
        matrix = np.broadcast_to(self.delay_ms, (self.replicas, self.replicas))
        return self._to_peers(matrix + matrix.T)

    def _to_peers(self, matrix: Floats) -> Floats:
        return matrix[~np.eye(self.replicas, dtype=bool)].reshape(self.replicas, -1).astype(float)


@dataclass(frozen=True)
class Failures:
    """The failures to inject. Durations are in milliseconds. `schedule` is one of:

    - trials: `count` replicas fail at once while writes go on. The result is the client's outage.
    - burst: `count` replicas fail at the rate count / window_ms. The result is the response time of
      a request made at time zero.
    - poisson: each running replica fails with the mean time to failure `mttf_ms`.
    """

    schedule: Literal["trials", "burst", "poisson"] = "trials"
    kind: str = "process"  # or bundle, hardware, mixed (of those three), pause, partition
    target: Literal["leader", "follower", "random"] = "leader"  # of trials
    count: int = 1
    window_ms: float = 30.0
    lag_ms: float = 0.0  # of a burst: from when a failure is due until it takes effect
    mttf_ms: float = np.inf
    down_for_ms: float = 1000.0  # until a repair starts, where no watchdog starts it
    hardware_down_for_ms: float | None = None  # if that is different for hardware

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of failure that can occur: `kind` itself, or the three that "mixed" means."""
        return CRASHES if self.kind == "mixed" else (self.kind,)

    def wait_ms(self, kind: str) -> float:
        """Milliseconds from a failure of `kind` to its repair's start, if no watchdog starts it."""
        own = self.hardware_down_for_ms if kind == "hardware" else None
        return self.down_for_ms if own is None else own
