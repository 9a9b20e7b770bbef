"""What changes in a simulation. Times are in milliseconds since the start of the trial.

Each part of a `Replica` and of the `World` names the module that keeps it.
"""

import math
from typing import Annotated

from raftlab_model.calibrated.simulator import kinds, settings
from raftlab_model.calibrated.simulator.settings import MAX_REPLICAS, MAX_WRITERS
from raftlab_model.solvers.structs import Struct

MAX_CLIENTS = 2 * MAX_WRITERS + 1 + MAX_REPLICAS  # as clients.py lays them out
MAX_EVENTS = 2**16
MAX_REIGNS = 2**18
MAX_LATENCIES = 2**16  # in one call
MAX_TRIALS = 2**14  # in one call
KEPT_SYNCS = 4  # of a replica; at most two have not ended, one under way and one that waits for it

NEVER = math.inf
LONG_AGO = -math.inf
NONE = -1  # in place of the number of a replica, client, slot, reign or kind of fault

FOLLOWER, PRE_CANDIDATE, CANDIDATE, LEADER, DOWN = range(5)
EVENTS_FULL, REIGNS_FULL, TRACE_FULL = range(1, 4)


class Event(Struct):
    """A message, or anything else that happens at a set time. Its kind says which fields count."""

    kind: int
    source: int
    target: int
    left_at: float
    term: int
    index: int  # the last log index that the message speaks of
    reign: int  # of the sender's last entry
    previous: int  # the index before an append's entries
    commit: int
    round: int  # of the leader's heartbeats for reads
    client: int
    attempt: int  # of a client's operation, or of a follower's question for the read index
    forced: bool  # a vote request follows a hand-over, so the old leader's lease does not count
    granted: bool  # a vote or pre-vote
    matched: bool  # an append continued the follower's log
    committed: bool  # a client's write
    slot: int  # its own place in Queue.events
    next: int  # the slot after it in a backlog, or among the free slots


class Backlog(Struct):
    """Events that wait, oldest first, as a list of their slots (backlogs.py)."""

    first: int
    last: int
    size: int


class Log(Struct):
    """Where a replica's log ends (log.py)."""

    last_index: int
    reign: int
    commit: int


class Ballot(Struct):
    """The answers that a candidate has (raft.py)."""

    granted: int  # bits
    refused: int  # bits


class Timers(Struct):
    """A replica's election and heartbeat timers (timers.py)."""

    timeout: float
    started_at: float
    pending_at: float  # of the ELECTION_TIMER in the queue
    beat_at: float
    beat_pending_at: float  # of the HEARTBEAT_TIMER in the queue
    tick_phase: float
    check_at: float  # of a timer that is checked periodically: the first check that could fire
    pins_used: int


class Detector(Struct):
    """A replica's failure detector (detector.py)."""

    heard_leader_at: float
    suspects_at: Annotated[list[float], MAX_REPLICAS]


class Followers(Struct):
    """What a leader knows of the others (replication.py)."""

    sent_up_to: int
    probing: int  # bits: those whose log is not known to match
    probed: int  # bits: those of them with an append under way
    active: int  # bits: those that replied since the last check of the quorum
    replied_at: float
    round: int  # of the heartbeats that confirm its office for reads
    answered_round: Annotated[list[int], MAX_REPLICAS]
    match: Annotated[list[int], MAX_REPLICAS]
    next: Annotated[list[int], MAX_REPLICAS]


class Links(Struct):
    """From a replica to its peers (network.py)."""

    listening_at: float
    cut: int  # bits: the peers that its messages do not reach
    slowed: int  # bits: those that they reach later, by `FaultPlan.link_delay`
    arrival_at: Annotated[list[float], MAX_REPLICAS]  # of the last message to each peer
    stuck: Annotated[list[Backlog], MAX_REPLICAS]  # on each cut link


class Sync(Struct):
    """What a replica's disk holds from the end of one sync."""

    ends_at: float
    term: int
    voted_for: int
    last_index: int
    reign: int


class Disk(Struct):
    """A replica's syncs, and the store of its state machine (disk.py)."""

    syncs: Annotated[list[Sync], KEPT_SYNCS]  # a ring
    last_sync: int
    sync_starts_at: float
    synced_at: float
    held_from: float  # a fault holds the syncs that begin from here until held_until
    held_until: float
    next_stall: float  # the length of the next sync, if that is to stall
    store_commit_at: float
    store_free_at: float
    applied_at: float


class Writes(Struct):
    """The clients' writes at one replica (writes.py)."""

    serves: bool  # False from a restart until it has announced itself
    may_have_some: bool  # if not, the clients need not be searched
    look_again: bool  # at the next event, even if nothing more has committed
    answered_up_to: int  # the commit index that its clients have been told of
    last_proposed: int  # index


class Reads(Struct):
    """The clients' reads at one replica, and a leader's open questions (reads.py)."""

    may_have_some: bool
    is_asking: bool
    asked: int  # the leader that it knew then, or NONE
    asked_in: int  # the term
    questions: int  # that it has asked
    askers: int  # bits: the replicas that wait for this leader's answer
    question: Annotated[list[int], MAX_REPLICAS]  # of each of them
    awaited_round: Annotated[list[int], MAX_REPLICAS]  # NONE until one has been started for it
    index: Annotated[list[int], MAX_REPLICAS]


class Process(Struct):
    """Whether a replica can handle events (loop.py), and what it suffers (faults.py)."""

    inbox: Backlog
    busy_since: float
    busy_until: float
    paused: bool
    fault: int
    repair_at: float


class Replica(Struct):
    id: int
    role: int
    term: int
    voted_for: int
    leader: int
    log: Log
    ballot: Ballot
    timers: Timers
    writes: Writes
    reads: Reads
    process: Process
    disk: Disk
    links: Links
    followers: Followers
    detector: Detector
    delays: settings.Delays
    pins: settings.PinnedTimeouts


class Client(Struct):
    """One client, with the operation that it is making (clients.py)."""

    id: int
    purpose: int
    stream: int  # WRITES or READS
    makes_do: bool  # with any replica for a local read, since it found no leader
    state: int
    entries: int  # bits: the replicas that it may write to
    connections: int  # bits: the replicas that it need not dial first
    term: int  # of the leader that it found
    replica: int  # that has its attempt
    attempt: int
    reign: int  # of the entry that a leader made of its write, or NONE
    index: int  # of that entry
    due_at: float
    attempt_at: float
    deadline: float
    timer_at: float
    polled_at: float
    pauses_made: int  # by a client that backs off, in this write
    answer_cost: float
    answer_leaves_at: float


class Load(Struct):
    """What the clients share (clients.py)."""

    next_due: Annotated[list[float], 2]  # by stream
    caught_up_at: float  # when a client last had no overdue write to go on with
    under_way: int  # attempts to write
    server_free_at: float
    awaits_leader: bool
    late_from: float  # the last stretch of time that was counted as downtime
    late_until: float


class Damage(Struct):
    """What the faults of a trial have done so far (faults.py)."""

    victims: int  # bits
    replicas_down: int
    link_peer: int  # the other end of the one link that is broken
    lost_term: int  # the last whose leader was hit or lost its majority, or 0


class Progress(Struct):
    """How far a trial is (trials.py)."""

    measures_from: float  # the fault of a trial, the request of a burst, or the end of the warm-up
    ends_at: float  # at the latest
    may_go_on: bool  # past that, once, to see the repairs
    calm_since: float
    over: bool
    next_leader: int


class Safety(Struct):
    """What RAFT's rules are checked against (safety.py)."""

    highest_led_term: int
    acknowledged_index: int  # of the last write that a replica has acknowledged
    acknowledged_reign: int
    acknowledged_term: int  # that replica's, so the write was committed in this term or before


class Reign(Struct):
    """The entries that one leader wrote (log.py)."""

    term: int
    first: int  # index
    before: int  # the reign of the entry before that


class Queue(Struct):
    """The events to come (events.py)."""

    size: int
    posted: int
    slots_used: int
    free_slot: int
    at: Annotated[list[float], MAX_EVENTS]
    order: Annotated[list[int], MAX_EVENTS]  # the count of postings, with the slot in the low bits
    events: Annotated[list[Event], MAX_EVENTS]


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


class TraceRow(Struct):
    """Something that happened at `replica`, which was then as the middle fields say."""

    at: float
    kind: int
    replica: int

    role: int
    fault: int
    last_index: int
    reign: int
    synced_at: float

    term: int  # of a message, or else the replica's
    sender: int
    granted: bool
    matched: bool
    due_at: float  # of a write


class Output(Struct):
    """Of the whole call."""

    full: int  # which array had no room, or 0
    events_done: int
    trials_done: int
    latencies_done: int
    traced: int
    trials: Annotated[list[Trial], MAX_TRIALS]
    latencies: Annotated[list[float], MAX_LATENCIES]
    trace: Annotated[list[TraceRow], MAX_EVENTS]


class World(Struct):
    profile: settings.Profile
    group: settings.Group
    workload: settings.Workload
    plan: settings.FaultPlan
    method: settings.Method
    costs: settings.Costs

    now: float
    random: Annotated[list[int], 3]  # as in chance.py
    trial: Trial
    progress: Progress
    damage: Damage
    load: Load
    safety: Safety
    replicas: Annotated[list[Replica], MAX_REPLICAS]
    clients: Annotated[list[Client], MAX_CLIENTS]
    last_of_its_kind: Annotated[list[int], MAX_REPLICAS * kinds.FORWARD]  # for backlogs.py
    queue: Queue
    reigns_begun: int
    reigns: Annotated[list[Reign], MAX_REIGNS]
    output: Output
