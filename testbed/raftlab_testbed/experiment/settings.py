"""The experiment file. These classes describe one point of its grid.

The fields' docstrings become its JSON Schema, which is the users' reference.
"""

import contextlib
import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, WithJsonSchema, model_validator

from raftlab_records.durations import SECOND
from raftlab_records.errors import InputError, choices
from raftlab_records.faults import (
    FaultKind,
    FaultOrMixture,
    PartitionStyle,
    ScheduleName,
    fault_kind,
)
from raftlab_records.formats.manifest import COUNTED_TARGETS, zone_of_target
from raftlab_records.formats.rows import ReadKind
from raftlab_records.settings import Duration, DurationRange, PositiveDuration, Settings
from raftlab_testbed.drivers.registry import driver_reference, load_driver
from raftlab_testbed.experiment.backend_settings import (
    DockerSettings,
    ExternalSettings,
    SshSettings,
    VmSettings,
)

MIN_REPLICAS = 3
MAX_REPLICAS = 31
MAX_CASES = 10_000
MAX_WRITES = 100_000_000
# Larger entries are sent in pieces, which pysyncobj 0.3.17 can fail to put together.
MAX_VALUE_BYTES = 60_000
_BOOT = "10min"  # for guests to boot and start their replicas, also under emulation
_NUMBERED_BYTES = 10  # a value this long begins with the whole number of its write


def _installed_driver(name: str) -> str:
    driver_reference(name)
    return name


def _entry(text: str) -> str:
    words = ("leader", "follower", "any")
    if text not in words and not re.fullmatch(r"r[1-9]\d*", text):
        raise InputError(f"{text!r} is not known. {choices(text, [*words, 'r1', 'r2', '...'])}")
    return text


def _fault_target(text: str) -> str:
    words = ("leader", "follower", "random", "majority", "all")
    if text not in words and not re.fullmatch(r"r[1-9]\d*|zone:.+", text):
        allowed = [*words, "zone:NAME", "r1", "r2", "..."]
        raise InputError(f"{text!r} is not known. {choices(text, allowed)}")
    return text


def _file_or_inline(matrix: object) -> object:
    rows = isinstance(matrix, list) and all(isinstance(row, list) for row in matrix)
    zones = isinstance(matrix, dict) and all(isinstance(row, dict) for row in matrix.values())
    if not (matrix and (rows or zones or isinstance(matrix, str))):
        raise InputError(
            'should be the name of a file, rows such as [["0ms", "5ms"], ...], or a table for each '
            'zone such as { fra = { fra = "1ms", lon = "8ms" }, ... }.'
        )
    return matrix


def _enough_replicas(placement: dict[str, int]) -> dict[str, int]:
    if not MIN_REPLICAS <= (total := sum(placement.values())) <= MAX_REPLICAS:
        raise InputError(
            f"places {total} replicas; a cluster has {MIN_REPLICAS} to {MAX_REPLICAS}."
        )
    return placement


Placement = Annotated[dict[str, Annotated[int, Field(ge=0)]], AfterValidator(_enough_replicas)]

_MATRIX_SCHEMA: dict[str, Any] = {
    "anyOf": [
        {"type": "string"},
        {"type": "array", "items": {"type": "array"}},
        {"type": "object", "additionalProperties": {"type": "object"}},
    ]
}


class ClusterSettings(Settings):
    backend: Literal["local", "docker", "vm", "ssh", "external"] = "local"
    """Where the replicas run. By default `"local"`."""
    raft: Annotated[str, AfterValidator(_installed_driver)] = "pysyncobj"
    """etcd, ovsdb, opendaylight, karaf, libraft, atomix, the path of a system file, or an installed
    driver. By default `"pysyncobj"`."""
    replicas: int = Field(default=3, ge=MIN_REPLICAS, le=MAX_REPLICAS)
    """By default `3`; with a network.placement, as many as that places."""
    election_timeout: DurationRange = (150.0, 300.0)
    """The range from which a replica draws its timeout. By default `"150ms..300ms"`."""
    heartbeat: PositiveDuration = 30.0
    """The time between two heartbeats of the leader. By default `"30ms"`."""
    ready_timeout: PositiveDuration = 90 * SECOND
    """How long the cluster may take to start, or to settle between trials. By default `"90s"`; on
    vm, 10min."""


class NetworkSettings(Settings):
    delay: Duration | None = None
    """One way, on every link between replicas. By default 5ms. On ssh it is added to the real
    delay, and by default there is none."""
    matrix: Annotated[Any, PlainValidator(_file_or_inline), WithJsonSchema(_MATRIX_SCHEMA)] = None
    """Delays from each replica or zone to each: the name of a file, rows, or a table of tables."""
    matrix_unit: Literal["ns", "us", "ms", "s"] | None = None
    """Of the numbers in a matrix file that gives none."""
    round_trip: bool | None = None
    """The matrix holds round trips. By default it holds one-way delays, unless it says so."""
    placement: Placement | None = None
    """How many replicas each zone of the matrix holds, such as { fra = 2, lon = 1 }. They are
    numbered in this order. By default, each zone holds one."""
    client_zone: str | None = None
    """The zone of the client, whose links then have that zone's delays."""
    jitter: Duration = 0.0
    """Each delay varies uniformly by up to this much either way. Order is kept, so on a busy link
    successive delays are correlated."""
    reorder: bool = False
    """Let jitter change the order of frames. The local and ssh backends cannot."""
    loss: float = Field(default=0.0, ge=0, lt=1)
    """The fraction of frames between replicas that is dropped. Not on local or ssh."""
    client_delay: Duration = 0.0
    """One way, between the client and each replica. Jitter, loss and partitions spare it."""

    @model_validator(mode="after")
    def _one_source_of_delays(self) -> Self:
        if self.delay is not None and self.matrix is not None:
            raise InputError("give delay or matrix, not both.")
        for key in ("round_trip", "placement", "client_zone"):
            if self.matrix is None and getattr(self, key) is not None:
                raise InputError(f"{key} needs a matrix.")
        if self.matrix_unit and not isinstance(self.matrix, str):
            raise InputError("matrix_unit goes with a matrix that is in a file.")
        if self.client_zone is not None and self.client_delay:
            raise InputError("give client_delay or client_zone, not both.")
        return self


class DiskSettings(Settings):
    sync: Duration = 0.0
    """Added to every fsync, fdatasync and msync of every replica."""


class WorkloadSettings(Settings):
    writes: int = Field(default=1000, ge=0, le=MAX_WRITES)
    """Measured before any fault. Reads come on top. By default `1000`."""
    warmup: int = Field(default=0, ge=0, le=MAX_WRITES)
    """Writes before those; recorded, and left out of the analysis."""
    entry: Annotated[str, AfterValidator(_entry)] = "leader"
    """Where operations enter: leader, follower, any, or a replica such as r2. By default
    `"leader"`."""
    pacing: Literal["sequential", "constant", "poisson"] = "sequential"
    """By default `"sequential"`: a client asks again once it has its answer. The others need a
    rate."""
    rate: float | None = Field(default=None, gt=0, le=100_000)
    """Operations a second, of all clients together, with constant or poisson pacing."""
    clients: int = Field(default=1, ge=1, le=200)
    """How many clients write. If there are reads, as many more clients read. By default `1`."""
    value_bytes: int = Field(default=16, ge=0, le=MAX_VALUE_BYTES)
    """The size of each value; with reads, at least 10. By default `16`."""
    timeout: PositiveDuration = 500.0
    """Of one attempt. By default `"500ms"`."""
    retry: bool = True
    """By default `true`. A built-in driver applies a retried write at most once."""
    retry_pause: PositiveDuration = 10.0
    """After a failed attempt, how often the client asks who leads. By default `"10ms"`."""
    give_up: PositiveDuration = 30 * SECOND
    """No further attempt starts this long after a write was due. By default `"30s"`."""
    reads: float = Field(default=0.0, ge=0, le=0.999)
    """The share of the operations that are reads. Sequential readers and writers take turns to keep
    it, but neither waits for longer than a slow write and a retry_pause."""
    read: ReadKind = "linearizable"
    """By default `"linearizable"`. A local read is answered from one replica's own copy, so it may
    be stale."""
    keys: int = Field(default=10, ge=1, le=10_000)
    """How many keys the reads and the writes share, if there are reads. By default `10`."""
    sweep: bool = False
    """In place of the faults, vary the load and the size of the values, to calibrate on them."""

    @model_validator(mode="after")
    def _reads_can_tell_writes_apart(self) -> Self:
        for key in sorted({"read", "keys"} & self.model_fields_set):
            if "reads" not in self.model_fields_set:
                raise InputError(f"{key} needs reads, the share of operations that read.")
        if self.reads and self.value_bytes < _NUMBERED_BYTES:
            raise InputError(
                f"reads need value_bytes of at least {_NUMBERED_BYTES}, to tell the writes apart."
            )
        if self.reads and self.sweep:
            raise InputError("a sweep has reads of its own. Leave reads out.")
        return self

    @model_validator(mode="after")
    def _rate_goes_with_pacing(self) -> Self:
        if self.pacing != "sequential" and self.rate is None:
            raise InputError(f"{self.pacing} pacing needs a rate, in operations a second.")
        if self.pacing == "sequential" and self.rate is not None:
            raise InputError('a rate needs pacing = "constant" or "poisson".')
        return self


class WatchdogSettings(Settings):
    enabled: bool = True
    """By default `true`. If off, each failure is repaired after its down_for."""
    poll: PositiveDuration = 100.0
    """How often it checks its replica. By default `"100ms"`."""


_SCHEDULE_KEYS = {
    "trials": {"target", "repeat"},
    "burst": {"repeat", "failures", "window"},
    "poisson": {"mttf", "duration"},
    "rolling": {"repeat"},
}


class FaultSettings(Settings):
    kind: FaultOrMixture
    """mixed is bundle, process or hardware with equal chance. disk holds the target's syncs.
    stop is a clean one. link breaks one link. replace has an empty member join."""
    schedule: ScheduleName = "trials"
    """By default `"trials"`, one fault at a time. rolling takes every replica in turn, each when
    the one before is back. During a burst, sequential writes pause until its request is
    answered."""
    target: Annotated[str, AfterValidator(_fault_target)] = "random"
    """trials: leader, follower, random, majority, all, a replica such as r2, or zone:NAME. By
    default `"random"`. Links inside a partitioned zone go on working."""
    repeat: int = Field(default=1, ge=1, le=1_000_000)
    """How many trials, bursts or rolling rounds. By default `1`."""
    failures: int | None = Field(default=None, ge=1)
    """burst: how many replicas fail; a majority if not given."""
    window: PositiveDuration = 30.0
    """burst: failures come at the rate failures / window. By default `"30ms"`."""
    mttf: PositiveDuration | None = None
    """poisson: the mean time to failure of each running replica."""
    duration: PositiveDuration | None = None
    """poisson: how long failures keep coming."""
    partition: PartitionStyle = "isolate"
    """By default `"isolate"`, which cuts the target off. split cuts off the largest minority that
    includes it. one-way drops only what it sends, also for a link."""
    peer: Annotated[str, Field(pattern=r"^r[1-9]\d*$")] | None = None
    """link: the replica at its other end. By default a follower."""
    delay: PositiveDuration | None = None
    """link: add this to its one-way delay, instead of cutting it."""
    down_for: PositiveDuration = 1 * SECOND
    """The set repair time of whatever no watchdog repairs. By default `"1s"`."""
    recovery_timeout: PositiveDuration = 60 * SECOND
    """From the fault. A longer recovery is recorded as censored, and a trial or burst is then
    repaired at once, even before down_for. By default `"60s"`; on vm, 10min."""

    @model_validator(mode="after")
    def _keys_fit_the_schedule(self) -> Self:
        foreign = set().union(*_SCHEDULE_KEYS.values()) - _SCHEDULE_KEYS[self.schedule]
        for key in sorted(foreign & self.model_fields_set):
            owners = " or ".join(name for name, keys in _SCHEDULE_KEYS.items() if key in keys)
            raise InputError(f"{key} goes with schedule = {owners}, not {self.schedule}.")
        if self.schedule == "poisson" and not (self.mttf and self.duration):
            raise InputError("schedule = poisson needs mttf and duration.")
        if "partition" in self.model_fields_set and not self.definition.cuts_links:
            raise InputError(f"partition goes with kind = partition, not {self.kind}.")
        if self.partition == "split" and self.schedule != "trials":
            raise InputError("partition = split goes with schedule = trials.")
        if self.partition == "split" and self.zone is not None:
            raise InputError("partition = split chooses its own minority. Leave it out for a zone.")
        if self.partition == "split" and self.target == "all":
            raise InputError("partition = split needs two sides, so its target cannot be all.")
        return self

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        kind = self.definition
        for key in sorted({"peer", "delay"} & self.model_fields_set):
            if not kind.one_link:
                raise InputError(f"{key} goes with kind = link, not {self.kind}.")
        several = self.schedule in ("burst", "poisson") or self.hits_many or self.zone
        if (kind.one_link or kind.replaces) and (several or self.partition == "split"):
            raise InputError(f"kind = {self.kind} takes one replica at a time.")
        if self.peer == self.target:
            raise InputError("peer is the other end of the link, so it cannot be the target.")
        return self

    @property
    def hits_many(self) -> bool:
        return self.target in COUNTED_TARGETS

    @property
    def zone(self) -> str | None:
        return zone_of_target(self.target)

    @property
    def definition(self) -> FaultKind:
        return fault_kind(self.kind)


class Requirements(Settings):
    """Every case must finish and meet each of these, or the exit code is 1."""

    p99: PositiveDuration | None = None
    """Of steady writes. One that was not acknowledged counts as too slow."""
    outage: PositiveDuration | None = None
    """The longest that the client may wait after any fault: its outage, or its worst write. No
    outage may be censored, and the last write must be acknowledged."""
    no_lost_write: bool = False
    """The verdict must be valid; unknown is not enough."""
    read_p99: PositiveDuration | None = None
    """As p99, for reads."""
    read_outage: PositiveDuration | None = None
    """As outage, for reads."""
    staleness: Duration | None = None
    """The longest that the value of any read may have been out of date."""
    stale_writes: int | None = Field(default=None, ge=0)
    """The most acknowledged writes to its key that any read may have missed."""
    linearizable: bool = False
    """The verdict must be valid, with even local reads judged as linearizable."""


class Experiment(Settings):
    """An experiment. Some systems, and the external backend, have defaults of their own."""

    name: str | None = Field(default=None, min_length=1, max_length=200)
    """The file's name if not given."""
    seed: int = Field(default=1, ge=0)
    """Fixes the order of cases, the victims, arrival times, jitter and loss, but not the replicas'
    election timers. By default `1`."""
    repetitions: int = Field(default=1, ge=1, le=MAX_CASES)
    """How often each point of the grid is run. By default `1`."""
    cluster: ClusterSettings = Field(default_factory=ClusterSettings)
    network: NetworkSettings = Field(default_factory=NetworkSettings)
    disk: DiskSettings = Field(default_factory=DiskSettings)
    workload: WorkloadSettings = Field(default_factory=WorkloadSettings)
    watchdog: WatchdogSettings = Field(default_factory=WatchdogSettings)
    faults: list[FaultSettings] = Field(default_factory=list)
    requirements: Requirements = Field(default_factory=Requirements)
    driver: dict[str, Any] = Field(default_factory=dict)
    """Options of the RAFT system, which its page of the manual lists."""
    docker: DockerSettings = Field(default_factory=DockerSettings)
    vm: VmSettings = Field(default_factory=VmSettings)
    ssh: SshSettings | None = None
    external: ExternalSettings | None = None

    @model_validator(mode="after")
    def _replicas_are_all_placed(self) -> Self:
        placement, replicas = self.network.placement, self.cluster.replicas
        if placement and sum(placement.values()) != replicas:
            raise InputError(
                f"cluster.replicas: it is {replicas}, but network.placement places "
                f"{sum(placement.values())}. Leave cluster.replicas out."
            )
        return self

    @model_validator(mode="before")
    @classmethod
    def _replicas_of_the_placement(cls, data: Any) -> Any:
        with contextlib.suppress(KeyError, TypeError, AttributeError):  # the fields will object
            placed = sum(data["network"]["placement"].values())
            if isinstance(placed, int) and MIN_REPLICAS <= placed <= MAX_REPLICAS:
                return data | {"cluster": {"replicas": placed} | data.get("cluster", {})}
        return data

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_the_driver(cls, data: Any) -> Any:
        with contextlib.suppress(KeyError, TypeError, InputError):  # the fields say what is wrong
            defaults = load_driver(driver_reference(str(data["cluster"]["raft"]))).defaults
            tables: dict[str, Any] = {
                name: [keys | fault for fault in data.get(name, [])]
                if name == "faults"
                else keys | data.get(name, {})
                for name, keys in defaults.items()
            }
            return data | tables
        return data

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_guests(cls, data: Any) -> Any:
        with contextlib.suppress(KeyError, TypeError):  # the fields say what is wrong
            if data["cluster"]["backend"] == "vm":
                faults = [{"recovery_timeout": _BOOT} | fault for fault in data.get("faults", [])]
                return data | {
                    "cluster": {"ready_timeout": _BOOT} | data["cluster"],
                    "faults": faults,
                }
        return data

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_an_external_cluster(cls, data: Any) -> Any:
        with contextlib.suppress(KeyError, TypeError):  # the fields say what is wrong
            if data["cluster"]["backend"] == "external":
                etcd = {"raft": "etcd", "election_timeout": "1s..2s", "heartbeat": "100ms"}
                size = {"replicas": len(data["external"]["endpoints"])}
                return data | {
                    "cluster": etcd | size | data["cluster"],
                    "watchdog": {"enabled": False} | data.get("watchdog", {}),
                }
        return data
