"""The event loop. A replica that is paused or syncing handles nothing: its events wait for it."""

from raftlab_model.calibrated.simulator import (
    backlogs,
    clients,
    events,
    faults,
    network,
    raft,
    timers,
    trials,
    writes,
)
from raftlab_model.calibrated.simulator.state import (
    ADVANCE_TICKS,
    CHECK,
    DOWN,
    ELECTED,
    ELECTION_TIMER,
    FAULT,
    FORWARD,
    FOUND,
    HARDWARE,
    HEARTBEAT_TIMER,
    LEADER,
    NEVER,
    REPAIR,
    REQUEST,
    SETTLED,
    SYNCED,
    WAKE,
    Event,
    Replica,
    World,
)

_MERGE_EVERY = 512  # events in an inbox; more than the clients alone can put there


def simulate(w: World, count: int) -> None:
    """Run the first `count` trials in `w.results`, or fewer if they exceed the budget of events."""
    for number in range(count):
        result = w.results[number]
        if result.starts_run:
            if w.events_done > w.event_budget:
                return
            w.next_leader = result.leader
            for client in range(w.writers + 1):
                w.clients[client].connections = 0
        w.trial.victim = result.victim
        w.trial.kind = result.kind
        w.trial.length = result.length
        # A trial that is cut short leaves some timeouts as they were before its election.
        trials.begin(w, result.starts_run or w.until != SETTLED)
        _run_trial(w)
        trials.end(w)
        if w.full:
            return
        result.leader = w.trial.leader
        result.election = w.trial.election
        result.outage = w.trial.outage
        result.worst_write = w.trial.worst_write
        result.elections = w.trial.elections
        result.terms = w.trial.terms
        result.downtime = w.trial.downtime
        result.given_up = w.trial.given_up
        result.shortest_timeout = w.trial.shortest_timeout
        result.two_leaders = w.trial.two_leaders
        result.lost_write = w.trial.lost_write
        w.trials_done += 1


def _run_trial(w: World) -> None:
    end_at = w.fault_at + w.horizon
    _run_until(w, end_at)
    if w.follows_repairs and w.trial.outage < NEVER:
        _run_until(w, end_at + trials.long_wait(w) + w.horizon)


def _run_until(w: World, end_at: float) -> None:
    while not (w.over or w.full):
        if not w.queued or w.queue_at[0] > end_at:
            w.now = end_at
            return
        event = events.pop(w)
        w.now = event.at
        w.events_done += 1
        if event.kind <= WAKE:
            _deliver(w, w.replicas[event.target], event)
            continue
        if event.kind <= FOUND:
            clients.handle(w, w.clients[event.target], event)
        elif event.kind == FAULT:
            faults.inject(w)
            trials.shorten_logs(w)
        elif event.kind == CHECK:
            trials.check_settled(w)
        elif event.kind == REPAIR and w.replicas[event.target].repair_at == w.now:
            faults.repair(w, w.replicas[event.target])
            w.calm_since = NEVER
        events.release(w, event)


def _deliver(w: World, r: Replica, event: Event) -> None:
    """Give `event` to the replica, or keep it for later. Takes care of releasing it."""
    if event.kind <= FORWARD and network.is_lost(w, event):
        events.release(w, event)
        return
    if event.kind <= FORWARD and network.is_cut(w, event):
        network.keep_until_healed(w, event)
        return
    if event.kind == ELECTION_TIMER and r.timer_at == w.now:
        r.timer_at = NEVER
    elif event.kind == HEARTBEAT_TIMER and r.beat_timer_at == w.now:
        r.beat_timer_at = NEVER
    if r.role == DOWN:
        if event.kind == REQUEST and not (r.fault == HARDWARE and w.silent_hardware):
            c = w.clients[event.client]
            if c.attempt == event.attempt:
                clients.answer(w, r, c, False, w.now)
        events.release(w, event)
        return
    busy = r.paused or r.busy_until > w.now
    is_timer = event.kind >= ELECTION_TIMER
    if not is_timer:
        backlogs.add(w, r.inbox, event, _MERGE_EVERY)
    else:
        if event.kind == WAKE and not busy:
            timers.drop_missed_ticks(w, r)
            r.busy_since = w.now
        events.release(w, event)
    if not busy:
        _work(w, r, is_timer)


def _work(w: World, r: Replica, timers_too: bool) -> None:
    """Handle all that waits, then the timers, and then act on the outcome as one batch."""
    leader, term, led = r.leader, r.term, r.role == LEADER
    while r.inbox.size:
        event = backlogs.take(w, r.inbox)
        if w.tracing and event.kind <= FORWARD:
            row = events.trace(w, event.kind, event.source, r.id, event.term)
            row.granted = event.granted
        if event.kind == REQUEST or event.kind == FORWARD:
            writes.receive(w, r, event)
        elif event.kind == ADVANCE_TICKS:
            r.timer_from -= w.election_min - 2 * w.tick
            timers_too = True
        elif event.kind != SYNCED:
            raft.step(w, r, event)
        elif r.role == LEADER and event.term == r.term:
            r.match[r.id] = event.index
            raft.advance_commit(w, r)
        events.release(w, event)
    if timers_too:
        _check_timers(w, r)
    writes.serve(w, r, r.leader != leader)
    if r.role == LEADER:
        if not led or r.term != term:
            _note_election(w, r)
        if r.sent_up_to < r.last_index:
            raft.replicate(w, r)


def _check_timers(w: World, r: Replica) -> None:
    if r.role != LEADER or w.profile.check_quorum:
        if timers.deadline(w, r) <= w.now + timers.ROUNDING:
            raft.tick(w, r)
        else:
            timers.arm_timer(w, r, timers.deadline(w, r))
    if r.role == LEADER:
        if r.beat_at <= w.now + timers.ROUNDING:
            raft.send_heartbeats(w, r)
        else:
            timers.arm_heartbeat(w, r)


def _note_election(w: World, r: Replica) -> None:
    w.calm_since = NEVER
    clients.resume_searches(w)
    if w.now < w.fault_at:
        return
    w.trial.elections += 1
    if w.trial.election == NEVER and 0 < w.lost_term < r.term:
        w.trial.election = w.now - w.fault_at
        w.trial.terms = r.term - w.lost_term
        w.over = w.until == ELECTED
