"""The simulator's records. Times are in milliseconds since the start of the trial."""

import math
from dataclasses import fields
from typing import TYPE_CHECKING, Annotated

from raftlab_model.solvers.structs import Struct
from raftlab_records.systems.profile import RaftProfile

MAX_REPLICAS = 31
MAX_WRITERS = 200
MAX_CLIENTS = MAX_WRITERS + 1 + MAX_REPLICAS  # a burst's request, and each replica's announcement
MAX_EVENTS = 2**16
MAX_REIGNS = 2**18
MAX_LATENCIES = 2**16  # in one call
MAX_TRIALS = 2**14  # in one call
MAX_PINNED = 8
TABLE_CELLS = 1024
KEPT_SYNCS = 4  # of a replica; at most two have not ended, one under way and one that waits for it

NEVER = math.inf
NOBODY = -1

FOLLOWER, PRE_CANDIDATE, CANDIDATE, LEADER, DOWN = range(5)
BUNDLE, PROCESS, HARDWARE, PAUSE, PARTITION, DISK, SLOW_SYNC = range(7)
AT_LEADER, AT_FOLLOWER, AT_RANDOM, AT_NAMED = range(4)  # where faults hit, and writes enter
STEADY, TRIALS, BURST, POISSON, SCRIPTED = range(5)
ELECTED, SERVED, SETTLED = range(3)  # how long a trial lasts
EVENTS_FULL, REIGNS_FULL, TRACE_FULL = range(1, 4)

(
    # Between replicas
    APPEND,
    COMMIT,
    APPEND_REPLY,
    PRE_VOTE,
    PRE_VOTE_REPLY,
    VOTE,
    VOTE_REPLY,
    TIMEOUT_NOW,
    FORWARD,
    # Also for a replica
    REQUEST,
    SYNCED,
    ADVANCE_TICKS,
    ELECTION_TIMER,
    HEARTBEAT_TIMER,
    WAKE,
    # For a client
    DUE,
    ANSWER,
    ATTEMPT_TIMER,
    POLL,
    FOUND,
    # For the fault injector
    FAULT,
    REPAIR,
    CHECK,
    # For no one
    CANCELLED,
    # Only in traces
    ROLE,
    WRITE,
) = range(26)

if TYPE_CHECKING:
    Profile = RaftProfile
else:
    Profile = type(
        "Profile", (Struct,), {"__annotations__": {f.name: f.type for f in fields(RaftProfile)}}
    )


class Event(Struct):
    """A message, or anything else that happens at a set time."""

    at: float
    left_at: float
    kind: int
    source: int
    target: int
    term: int
    index: int  # the last log index that the message speaks of
    reign: int  # of the sender's last entry; see log.py
    previous: int  # the index before an append's entries
    commit: int
    granted: bool  # of any reply
    client: int
    attempt: int
    slot: int  # its own place in World.events
    next: int  # in a backlog, or among the free slots


class Backlog(Struct):
    """Events that wait, oldest first, as a list of their slots."""

    first: int
    last: int
    size: int


class Reign(Struct):
    """The entries that one leader wrote; see log.py."""

    term: int
    first: int  # index
    before: int  # the reign of the entry before that


class Sync(Struct):
    """What a replica's disk holds from the end of one sync."""

    ends_at: float
    term: int
    voted_for: int
    last_index: int
    reign: int


class Table(Struct):
    """A distribution, as its quantiles at equal steps."""

    ms: Annotated[list[float], TABLE_CELLS + 1]


class Replica(Struct):
    id: int
    role: int
    term: int
    voted_for: int
    leader: int
    last_index: int
    reign: int
    commit: int
    answered_up_to: int  # the commit index that its clients have been told of
    granted: int  # votes, or a leader's recent answers, as one bit for each replica
    refused: int

    timeout: float
    timer_from: float
    timer_at: float  # of the pending ELECTION_TIMER
    beat_at: float
    beat_timer_at: float  # of the pending HEARTBEAT_TIMER
    tick_phase: float
    heard_at: float
    pinned: Annotated[list[float], MAX_PINNED]  # the timeouts to draw; the last is repeated
    pins: int
    draws: int

    # As a leader
    sent_up_to: int
    last_write: int
    probing: int  # bits: followers whose log is not known to match
    probed: int  # bits: those of them with an append under way
    answered_at: float
    match: Annotated[list[int], MAX_REPLICAS]
    next: Annotated[list[int], MAX_REPLICAS]

    delay_to: Annotated[list[float], MAX_REPLICAS]
    arrival_at: Annotated[list[float], MAX_REPLICAS]  # of the last message to each peer
    cut: int  # bits: the peers that its messages do not reach
    stuck: Annotated[list[Backlog], MAX_REPLICAS]  # on each cut link
    suspects_at: Annotated[list[float], MAX_REPLICAS]
    client_delay: float

    busy_since: float
    busy_until: float
    inbox: Backlog
    syncs: Annotated[list[Sync], KEPT_SYNCS]  # a ring
    last_sync: int
    sync_starts_at: float
    synced_at: float
    held_from: float  # a disk fault holds the syncs that begin from here until held_until
    held_until: float
    slow_sync: float  # the length of its next sync, if that is to stall
    store_commit_at: float
    store_free_at: float
    applied_at: float

    fault: int  # the kind that it suffers, or NOBODY
    paused: bool
    serves: bool
    listening_at: float
    repair_at: float
    waiting: int  # an upper bound on the clients whose write it has


class Client(Struct):
    id: int
    state: int
    entries: int  # bits: the replicas that it may write to
    connections: int  # bits: the replicas that it need not dial first
    term: int
    replica: int
    attempt: int
    index: int  # where a leader put its write, or 0
    reign: int
    due_at: float
    attempt_at: float
    deadline: float
    timer_at: float
    polled_at: float
    answer_cost: float
    answer_leaves_at: float


class Trial(Struct):
    """What one trial is to do, and what it gave."""

    starts_run: bool  # with fresh timeouts and `leader`; otherwise it follows the trial before
    leader: int  # before the fault
    victim: int  # this, the kind and the length are given only if the schedule is SCRIPTED
    kind: int
    length: float

    election: float
    outage: float
    worst_write: float
    elections: int
    terms: int  # that it took to elect the first new leader
    downtime: float  # spent in late writes; in a trial, only those after the outage
    given_up: bool  # the client dropped a write; the times above go on until the next one's answer
    shortest_timeout: float  # among the followers, before the fault
    two_leaders: bool  # in one term
    lost_write: bool  # that had been acknowledged


class World(Struct):
    # The cluster
    profile: Profile
    size: int
    majority: int
    election_min: float
    election_max: float
    heartbeat: float
    tick: float
    lateness: float
    jitter: float
    sync_added: float
    silent_hardware: bool
    power_cuts: bool  # a hardware fault loses what was not synced
    watchdog: bool
    poll: float

    # The costs
    write_cost: Table
    absent_follower_share: float  # of the write cost, saved for each follower that is down
    forward_cost: float
    service_time: float
    sync_time: Table
    request_cost: Table
    vote_cost: Table
    search_cost: Table
    detect: Annotated[list[Table], 2]
    restart: Annotated[list[Table], 3]
    rejoin_cost: Table

    # The workload
    writers: int
    entry: int
    named_entry: int
    write_gap: float
    longest_gap: float  # a longer one between two writes is cut to this
    poisson_writes: bool
    client_timeout: float
    retry_pause: float
    retries: bool
    give_up: float
    usual_write: Annotated[list[float], MAX_REPLICAS]  # by leader
    late_write: float

    # The faults
    schedule: int
    until: int
    fault_kinds: int  # bits; each fault is of one of them
    target: int
    named_victims: int  # bits
    fault_count: int
    cuts_inside: bool  # a partition also cuts its victims off from each other
    cuts_one_way: bool
    window: float
    lag: float
    mttf: float
    down_for: float
    hardware_down_for: float
    horizon: float
    follows_repairs: bool  # past the horizon, if the client was served before it
    quiet: float
    short_logs: int
    pinned_fault_at: float
    latencies_wanted: int
    event_budget: int

    # One trial
    now: float
    over: bool
    next_leader: int
    absent: int
    fault_at: float
    faults_left: int
    victims: int  # bits
    lost_term: int
    calm_since: float
    next_due: float
    idle_at: float
    server_free_at: float
    searching: int
    late_from: float
    late_until: float
    highest_led_term: int
    acknowledged_index: int  # of the last write that a replica has acknowledged
    acknowledged_reign: int
    acknowledged_term: int  # that replica's, so the write was committed in this term or before
    trial: Trial

    # Results of the whole call
    trials_done: int
    events_done: int
    full: int  # which array had no room, or 0
    latencies_done: int
    tracing: bool
    traced: int

    random: int
    queued: int
    posted: int
    slots_used: int
    free_slot: int
    reigns_begun: int
    last_of_its_kind: Annotated[list[int], MAX_REPLICAS * FORWARD]  # while a backlog is merged
    replicas: Annotated[list[Replica], MAX_REPLICAS]
    clients: Annotated[list[Client], MAX_CLIENTS]
    queue_at: Annotated[list[float], MAX_EVENTS]
    queue_order: Annotated[list[int], MAX_EVENTS]
    events: Annotated[list[Event], MAX_EVENTS]
    results: Annotated[list[Trial], MAX_TRIALS]
    latencies: Annotated[list[float], MAX_LATENCIES]
    trace: Annotated[list[Event], MAX_EVENTS]
    reigns: Annotated[list[Reign], MAX_REIGNS]
