"""What the simulator is given and never changes. `world.py` fills it. Times are in milliseconds.

A field marked "bits" is a set, with bit n for the replica or the kind of fault with the number n.
"""

from dataclasses import fields
from typing import TYPE_CHECKING, Annotated

from raftlab_model.solvers.structs import Struct
from raftlab_records.faults import SINGLE_KINDS
from raftlab_records.systems.profile import RaftProfile

MAX_REPLICAS = 31
MAX_WRITERS = 200
TABLE_CELLS = 1024
MAX_RETRY_PAUSES = 16

KINDS = tuple(kind.name for kind in SINGLE_KINDS)  # a kind of fault's number is its place here
SLOW_SYNC = len(KINDS)  # one more kind, for stalls in service: it holds only the next sync
AT_LEADER, AT_FOLLOWER, AT_RANDOM, AT_NAMED = range(4)  # where faults hit, and writes enter
# No fault, as in `Failures`, or as in `Trial`.
STEADY, TRIALS, BURST, POISSON, ROLLING, SCRIPTED = range(6)
WRITES, READS = range(2)  # the streams of operations
ELECTED, SERVED, SETTLED = range(3)  # how long a trial lasts

if TYPE_CHECKING:
    Profile = RaftProfile
else:
    _SCALARS = {f.name: f.type for f in fields(RaftProfile) if f.type in (bool, float)}
    Profile = type("Profile", (Struct,), {"__annotations__": _SCALARS})


class Group(Struct):
    """The replicas and their timers."""

    size: int
    majority: int
    election_min: float
    election_max: float
    heartbeat: float
    tick: float
    lateness: float  # timers fire up to this much late
    jitter: float
    has_timeout_law: bool  # if so, timeouts come from `Costs.timeout`


class Delays(Struct):
    """One way, from one replica."""

    to_client: float
    to_peer: Annotated[list[float], MAX_REPLICAS]


class Table(Struct):
    """A distribution, as its quantiles at equal steps."""

    ms: Annotated[list[float], TABLE_CELLS + 1]


class Costs(Struct):
    """The fitted components, scaled to this cluster."""

    absent_follower_share: float  # of a write's cost, saved for each follower that is down
    forward: float
    service: float
    batch: float
    core_wait: float
    hand_over: float
    added_to_sync: float
    write: Table
    read: Table
    sync: Table
    request: Table
    vote: Table
    search: Table
    detect: Annotated[list[Table], len(KINDS)]  # by the kind of fault
    restart: Annotated[list[Table], len(KINDS)]
    rejoin: Table
    timeout: Table


class Workload(Struct):
    clients: int
    writers: int  # the first so many of them; the others read
    timed: int  # the stream that is measured
    linearizable: bool
    entry: int
    named_entry: int
    is_paced: bool
    gap: Annotated[list[float], 2]  # by stream. If it is not paced, the least from one to the next
    longest_gap: float  # a longer one is cut to this
    poisson: bool
    timeout: float
    retries: bool
    retry_pause: float
    backs_off: bool  # if so, it looks for a leader only after each of these pauses
    pauses: Annotated[list[float], MAX_RETRY_PAUSES]
    give_up: float
    usual_write: Annotated[list[float], MAX_REPLICAS]  # by leader


class Effects(Struct):
    """The properties of a `FaultKind` that the simulator acts on."""

    restarts: bool
    watched: bool
    graceful: bool
    keeps_process: bool
    ends_host: bool
    freezes: bool
    cuts_links: bool
    holds_syncs: bool
    stops_cleanly: bool
    one_link: bool


class FaultPlan(Struct):
    """The `Failures`, and what the cluster's hosts and watchdog do about them."""

    schedule: int
    kinds: int  # bits; each fault is of one of them
    effects: Annotated[list[Effects], SLOW_SYNC + 1]  # by kind
    cutting_kinds: int  # bits: all those that cut links
    target: int
    named_victims: int  # bits
    count: int
    window: float
    lag: float
    mttf: float
    down_for: float
    hardware_down_for: float
    cuts_inside: bool  # a partition also cuts its victims off from each other
    cuts_one_way: bool
    named_peer: int  # the other end of one link, or NONE
    link_delay: float  # if not zero, that link is slowed and not cut
    silent_hardware: bool
    power_cuts: bool  # a hardware fault loses what was not synced
    watchdog: bool
    poll: float


class Method(Struct):
    """How long to simulate, and what to record."""

    until: int
    horizon: float
    follows_repairs: bool  # past the horizon, if the client was served before it
    quiet: float  # a cluster that is calm for this long has settled
    late_write: float  # a write that takes longer counts as downtime
    latencies_wanted: int
    event_budget: int
    short_logs: int  # followers that lose their last entry at the fault
    tracing: bool
    pinned_fault_at: float  # if not zero, in place of a random moment


class PinnedTimeouts(Struct):
    """The timeouts that a test has a replica draw. The last is repeated."""

    count: int
    ms: Annotated[list[float], 8]
