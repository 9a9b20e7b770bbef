"""manifest.json: the cases of a run, the settings that each ran with, and how each ended."""

import re
from typing import Any, Literal

from pydantic import BaseModel, model_validator

from raftlab_records.faults import FaultKind, PartitionStyle, ScheduleName, fault_kind
from raftlab_records.formats.rows import ReadKind

FORMAT = 1

Verdict = Literal["valid", "invalid", "unknown"]
COUNTED_TARGETS = ("majority", "all")  # these say how many replicas fail, and not which


def zone_of_target(target: str) -> str | None:
    """The NAME of a fault's target zone:NAME; None for any other target."""
    return target.removeprefix("zone:") if target.startswith("zone:") else None


class Scenario(BaseModel):
    """One [[faults]] table of a case."""

    name: str  # such as process:leader, burst:bundle:2, rolling:stop or poisson:process
    schedule: ScheduleName
    kind: str  # a fault kind, or mixed
    target: str  # leader, follower, random, majority, all, a replica, or zone:NAME
    repeat: int
    failures: int  # at a time
    burst_window_ms: float  # a burst's failures come at rate failures / burst_window_ms
    mttf_ms: float | None  # poisson: of each running replica
    down_for_ms: float  # the configured repair time of faults that no watchdog repairs
    start_ms: float | None = None  # poisson: arrivals ran from start_ms to end_ms
    end_ms: float | None = None
    partition: PartitionStyle = "isolate"  # of a kind that cuts links
    peer: str | None = None  # the other end of one link; None: a follower
    link_delay_ms: float | None = None  # added to that link, which is then not cut

    @model_validator(mode="before")
    @classmethod
    def _style_of_older_runs(cls, stored: Any) -> Any:
        """Runs that lack the key `partition` have the style only in the scenario's name."""
        name = str(stored.get("name")) if isinstance(stored, dict) else ""
        style = re.match("(?:burst:|poisson:)?partition-(split|one-way)", name)
        return {"partition": style[1]} | stored if style else stored

    @property
    def definition(self) -> FaultKind:
        return fault_kind(self.kind)

    @property
    def duration_ms(self) -> float:
        """For how long Poisson failures arrived; zero for others, and if the run broke off."""
        return 0.0 if self.start_ms is None or self.end_ms is None else self.end_ms - self.start_ms

    @property
    def zone(self) -> str | None:
        """The zone whose replicas all fail at once, if the target is one."""
        return zone_of_target(self.target)


class Setup(BaseModel):
    """The settings in force, which a driver may have had to round."""

    backend: str
    raft: str
    replicas: int
    election_min_ms: float
    election_max_ms: float
    heartbeat_ms: float
    tick_ms: float  # the implementation's timers fire on this grid
    delay_ms: list[list[float]] | None  # one way, [source][target]; None: the network as it is
    jitter_ms: float  # each delay varies uniformly by up to this much either way
    loss: float
    client_delay_ms: float  # one way; the mean of client_delays_ms, if there are such
    entry: str
    pacing: Literal["sequential", "constant", "poisson"]
    rate_per_s: float | None
    clients: int
    value_bytes: int
    client_timeout_ms: float  # of one attempt
    retry: bool
    retry_pause_ms: float
    give_up_ms: float  # of a write with all its attempts
    watchdog: bool
    poll_ms: float
    zones: list[str] | None = None  # of r1, r2 and so on
    client_zone: str | None = None
    # With a client_zone: one way between the client and each replica, the mean of both directions.
    client_delays_ms: list[float] | None = None
    disk_sync_ms: float = 0.0  # added to every sync
    # How it elects: what its driver's raft_profile() says, or the rules of its version.
    profile: dict[str, Any] | None = None
    version: str | None = None  # of the system, as found on the replicas' hosts
    reorder: bool = False  # whether jitter could change the order of frames
    has_bundle: bool | None = None  # as its driver says; None in runs that did not record it
    system: dict[str, Any] | None = None  # the description, if it came from a user's system file
    reads: float = 0.0  # the share of the operations, all of which `rate_per_s` counts
    read: ReadKind = "linearizable"
    keys: int = 1  # that reads and writes share, if there are reads
    retries_apply_once: bool = True  # if not, each attempt of a write may take effect
    accelerator: Literal["kvm", "tcg"] | None = None  # of the guests; None on other backends

    @property
    def emulated(self) -> bool:
        """Whether software emulated the replicas' CPUs, so that no cost is a real machine's."""
        return self.accelerator == "tcg"


class Rule(BaseModel):
    """What an experiment showed of one field of the system's RaftProfile."""

    name: str
    value: bool | float | None  # None: not determined
    evidence: str


class SweepStep(BaseModel):
    """One load of a sweep. Its rows have `scenario`, and the rest replaces the case's `Setup`."""

    scenario: str
    clients: int = 1
    rate_per_s: float | None = None  # of Poisson arrivals; None: back to back
    value_bytes: int
    read: ReadKind | None = None  # if it only reads


class Operation(BaseModel):
    """A write or a read of a shared key. Times count from the start of the case."""

    name: str
    value: int | None  # the number of the write, or of the one that the read saw
    sent_ms: float
    ended_ms: float | None  # None: it had no answer


class Contradiction(BaseModel):
    """The few operations on one key that cannot all have happened."""

    words: str
    operations: list[Operation]


class PowerCuts(BaseModel):
    """How often raftlab really cut a replica's power, and how often that left none running."""

    single: int = 0
    of_all: int = 0

    def shown(self, verdict: Verdict) -> str:
        """What they have shown about durability."""
        if self.of_all:
            cuts = f"{_times(self.of_all, 'power cut')} of all replicas at once"
        else:
            cuts = f"{_times(self.single, 'power cut')} of a replica"
        if verdict != "valid":
            return f"The case had {cuts}"
        if self.of_all:
            return f"None was lost in {cuts}"
        return (
            f"None was lost in {cuts}, but others stayed on and may have sent the writes again. "
            'target = "all" shows whether they reach the disk'
        )


def _times(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


class CaseRecord(BaseModel):
    """One combination of an experiment's settings, run on one cluster, and how it ended."""

    name: str  # the `case` column of the tables
    # Its index in the experiment's grid. A rerun on resume keeps the index and gets a new name.
    point: int
    # `superseded` is an unfinished attempt that was run again: its rows stay, analysis skips it.
    status: Literal["pending", "running", "complete", "incomplete", "superseded"] = "pending"
    setup: Setup
    scenarios: list[Scenario] = []
    verdict: Verdict = "unknown"
    verdict_reason: str = "the case did not reach its check"
    flags: list[str] = []  # reasons to distrust the timings
    findings: list[str] = []  # what the runner saw the cluster do wrong; see also findings.py
    notes: list[str] = []
    rules: list[Rule] = []  # from `raftlab identify`
    sweep: list[SweepStep] = []
    contradiction: Contradiction | None = None  # if its reads made it invalid
    power_cuts: PowerCuts | None = None  # if there were any that are known to be real
    ready_ms: float | None = None  # when the cluster had started and taken its first write
    cpu_ms_per_write: dict[str, float] = {}  # by replica, over the steady writes
    clocks: dict[str, dict[str, float]] = {}  # by host: offset_ms, error_ms

    @property
    def verdict_explanation(self) -> str:
        """`verdict_reason`, and what it says about durability. Print this beside a verdict."""
        if "power cut" in self.verdict_reason:
            return self.verdict_reason
        if self.power_cuts:
            return f"{self.verdict_reason}. {self.power_cuts.shown(self.verdict)}"
        if self.verdict != "valid":
            return self.verdict_reason
        caveat = "A kill is not a power cut: this does not show that writes reach the disk"
        by_command = self.setup.backend in ("ssh", "external")
        if by_command and any(s.definition.needs_power_switch for s in self.scenarios):
            caveat += ", unless your own commands cut the power"
        return f"{self.verdict_reason}. {caveat}"


class Manifest(BaseModel):
    """A run's status, experiment, cases, software versions and host."""

    format: int = FORMAT
    status: Literal["running", "complete", "interrupted", "failed"] = "running"
    name: str
    started: str  # ISO 8601
    seed: int
    experiment: dict[str, Any]
    cases: list[CaseRecord]
    versions: dict[str, str] = {}
    host: dict[str, Any] = {}

    @property
    def verdict(self) -> Verdict:
        """The worst verdict of any case."""
        if any(case.verdict == "invalid" for case in self.cases):
            return "invalid"
        counted = [case for case in self.cases if case.status != "superseded"]
        return "valid" if all(case.verdict == "valid" for case in counted) else "unknown"

    def implied_options(self, setup: Setup) -> dict[str, Any]:
        """The driver's options that went without saying, for a case that recorded no profile.

        In such a case, a system that raftlab started had pre-vote off unless told otherwise.
        """
        from raftlab_records.systems.description import system_named  # not at a watchdog's start

        system = system_named(setup.raft)
        if setup.profile is not None or not system.since:
            return {}
        if system.pre_vote_flag:
            return {"pre_vote": setup.backend == "external"}
        return {"version": self.versions.get(setup.raft)}
