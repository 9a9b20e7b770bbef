"""The tables of a run directory. Moments are milliseconds since the case began, on one clock."""

from dataclasses import dataclass
from typing import Literal

Outcome = Literal["ok", "failed", "unknown"]
FaultKind = Literal["bundle", "process", "hardware", "pause", "partition"]

CRASHES = ("bundle", "process", "hardware")  # the kinds after which a replica restarts
STEADY = "steady"
WARMUP = "warmup"


@dataclass(frozen=True, slots=True)
class Write:
    """One write, with all its retries. `failed` was surely not applied; `unknown` may be."""

    case: str
    scenario: str  # warmup, steady, or a scenario of the case
    trial: int | None  # set for the one request that a burst sends at its t = 0
    number: int  # unique in the case, and part of the written key
    client: int
    replica: str  # where the last attempt entered
    due_ms: float
    sent_ms: float  # later than due_ms when a paced client is behind
    latency_ms: float  # from due_ms to the answer, or to giving up
    outcome: Outcome
    attempts: int
    error: str = ""


@dataclass(frozen=True, slots=True)
class Link:
    """One TCP round trip between two hosts."""

    case: str
    phase: Literal["before", "after"]
    source: str  # a replica, or "client"
    target: str
    configured_ms: float | None  # one way, the mean of both directions; None if not ours to set
    rtt_ms: float


@dataclass(frozen=True, slots=True)
class Fault:
    case: str
    scenario: str
    trial: int
    kind: FaultKind
    replica: str
    role: str  # of the replica, just before
    asked_ms: float
    at_ms: float  # when it took effect
    error_ms: float  # how far at_ms can be off


@dataclass(frozen=True, slots=True)
class Role:
    """A replica took a role: leader, follower, candidate or down."""

    case: str
    at_ms: float
    replica: str
    role: str
    term: int


@dataclass(frozen=True, slots=True)
class Repair:
    """The recovery from one fault.

    Detect, restart and rejoin follow one another; election and outage run beside them from
    `at_ms`. A phase that does not apply, or was never reached, is None. A phase that had not ended
    in time holds the time observed and is named in `censored_phases`.
    """

    case: str
    scenario: str
    trial: int
    kind: FaultKind
    replica: str
    role: str
    at_ms: float
    repaired_by: Literal["watchdog", "timer"]
    detect_ms: float | None  # until the watchdog noticed, or the set time ran out
    restart_ms: float | None  # until the RAFT component ran again; None for pause and partition
    rejoin_ms: float | None  # until it knew the leader and had caught up
    election_ms: float | None  # until a new leader; None unless the fault took the leader away
    outage_ms: float | None  # until a write attempt begun after the fault was acknowledged
    censored: bool
    censored_phases: str = ""  # joined by "+", such as "restart+outage"


TABLES: dict[type, str] = {
    Write: "writes.csv",
    Link: "links.csv",
    Fault: "faults.csv",
    Role: "roles.csv",
    Repair: "repairs.csv",
}
