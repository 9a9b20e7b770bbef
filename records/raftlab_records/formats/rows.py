"""The rows of a run directory's tables.

All times are in milliseconds. Timestamps count from the start of the case, on the runner's clock.
"""

from dataclasses import dataclass
from typing import Literal

from raftlab_records.faults import FaultName

Outcome = Literal["ok", "failed", "unknown"]

STEADY = "steady"
WARMUP = "warmup"

ReadKind = Literal["linearizable", "local"]
DAMAGED = -1
"""What a read saw, if its value is that of no write."""


def of_reads(scenario: str) -> str:
    """The name under which results show the reads of a scenario."""
    return f"{scenario} (reads)"


@dataclass(frozen=True, slots=True)
class Write:
    """A row of writes.csv: one write, with all its retries. Times are in milliseconds.

    Attributes:
        case: The name of the case in the manifest.
        scenario: "warmup", "steady", or the name of a fault scenario, such as "process:leader".
        trial: The burst's trial number, for the one write sent at its start; otherwise None.
        number: Unique within the case, and part of the written key.
        client: The number of the client that sent it.
        replica: The replica that the last attempt was sent to.
        due_ms: When it was scheduled to be sent, since the start of the case.
        sent_ms: When the client began it; later than `due_ms` if a paced client was behind.
        latency_ms: From `due_ms` until the answer, or until the client gave up.
        outcome: "ok", "failed" (certainly not applied) or "unknown" (may have been applied).
        attempts: How many times it was tried.
        error: The error of the last failed attempt, or "".
    """

    case: str
    scenario: str
    trial: int | None
    number: int
    client: int
    replica: str
    due_ms: float
    sent_ms: float
    latency_ms: float
    outcome: Outcome
    attempts: int
    error: str = ""


@dataclass(frozen=True, slots=True)
class Read(Write):
    """A row of reads.csv. It has the fields of `Write`, with numbers and clients of its own.

    Attributes:
        key: Which of the shared keys it read. Write number n goes to key n % `workload.keys`.
        saw: The number of the write whose value it got; None if the key had no value, or there was
            no answer; -1 for a value that no write sent.
        stale: Whether a later write to the key had been acknowledged when its last attempt began.
        attempt_ms: When that attempt began, since the start of the case.
    """

    key: int = 0
    saw: int | None = None
    stale: bool = False
    attempt_ms: float = 0.0


@dataclass(frozen=True, slots=True)
class Link:
    """A row of links.csv: one measured TCP round trip between two hosts.

    Attributes:
        case: The name of the case in the manifest.
        phase: Whether it was measured "before" or "after" the case's workload.
        source: The replica that sent the probe, or "client".
        target: The replica that answered it.
        configured_ms: The injected one-way delay in milliseconds, as the mean of both directions;
            None if raftlab does not control this link's delay.
        rtt_ms: The round-trip time in milliseconds.
    """

    case: str
    phase: Literal["before", "after"]
    source: str
    target: str
    configured_ms: float | None
    rtt_ms: float


@dataclass(frozen=True, slots=True)
class Fault:
    """A row of faults.csv: one fault injected into one replica. Times are in milliseconds.

    Attributes:
        case: The name of the case in the manifest.
        scenario: The name of the fault scenario, such as "process:leader".
        trial: The trial within the scenario, counted from 1. The faults of one burst share it.
        kind: The kind of fault, such as "process"; never "mixed", which stands for others.
        replica: The replica that it hit.
        role: That replica's RAFT role just before the fault.
        asked_ms: When the fault was requested, since the start of the case.
        at_ms: When it took effect, since the start of the case.
        error_ms: The uncertainty of `at_ms`, in either direction.
    """

    case: str
    scenario: str
    trial: int
    kind: FaultName
    replica: str
    role: str
    asked_ms: float
    at_ms: float
    error_ms: float


@dataclass(frozen=True, slots=True)
class Role:
    """A row of roles.csv: a replica changed its role or term. Rows may be out of time order.

    Attributes:
        case: The name of the case in the manifest.
        at_ms: When it changed, in milliseconds since the start of the case.
        replica: The replica's name.
        role: The new role: "leader", "follower", "candidate" or "down".
        term: The replica's RAFT term; for "down", its last known term.
    """

    case: str
    at_ms: float
    replica: str
    role: str
    term: int


@dataclass(frozen=True, slots=True)
class Repair:
    """A row of repairs.csv: the recovery from one fault. Times are in milliseconds.

    The phases detect, restart and rejoin follow one another from `at_ms`. Election and outage
    overlap them, and both count from `at_ms`. A phase that does not apply, or never began, is None.
    A phase that did not end in time is censored: its value is the time observed, a lower bound.

    Attributes:
        case, scenario, trial, kind, replica, role, at_ms: As in the fault's `Fault` row.
        repaired_by: "watchdog", or "timer" if raftlab ended the fault after `down_for`.
        detect_ms: Until the watchdog detected the fault, or `down_for` ran out.
        restart_ms: From then until the RAFT component ran again; None unless it had crashed.
        rejoin_ms: From then until the replica knew the leader and had caught up.
        election_ms: Until a new leader was elected; None unless the fault removed the leader.
        outage_ms: Until a write attempt that began after the fault was acknowledged.
        censored: Whether any phase is censored.
        censored_phases: The censored phases, joined by "+", such as "restart+outage".
        worst_write_ms: The slowest write from the fault until the cluster had settled. This can
            far exceed `outage_ms`, as when a returning follower deposes the leader.
        elections: How many leaders were elected in that time.
    """

    case: str
    scenario: str
    trial: int
    kind: FaultName
    replica: str
    role: str
    at_ms: float
    repaired_by: Literal["watchdog", "timer"]
    detect_ms: float | None
    restart_ms: float | None
    rejoin_ms: float | None
    election_ms: float | None
    outage_ms: float | None
    censored: bool
    censored_phases: str = ""
    worst_write_ms: float | None = None
    elections: int | None = None

    @property
    def longest_wait_ms(self) -> float:
        """What the client suffered: the worse of `outage_ms` and `worst_write_ms`."""
        return max(self.outage_ms or 0.0, self.worst_write_ms or 0.0)


TABLES: dict[type, str] = {
    Write: "writes.csv",
    Read: "reads.csv",
    Link: "links.csv",
    Fault: "faults.csv",
    Role: "roles.csv",
    Repair: "repairs.csv",
}
