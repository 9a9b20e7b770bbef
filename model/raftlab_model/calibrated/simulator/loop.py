"""The event loop. A replica that is paused or syncing handles nothing: its events wait for it."""

from raftlab_model.calibrated.simulator import (
    backlogs,
    clients,
    events,
    faults,
    kinds,
    network,
    raft,
    reads,
    replication,
    timers,
    trials,
    writes,
)
from raftlab_model.calibrated.simulator.settings import READS
from raftlab_model.calibrated.simulator.state import DOWN, LEADER, NEVER, Event, Replica, World

_MERGE_EVERY = 512  # events in an inbox; above the number of clients, whose requests do not merge


def simulate(w: World, count: int) -> None:
    """Run the first `count` of `Output.trials`, or fewer if they exceed the budget of events."""
    # Both loops are here because each further level of calls makes numba compile everything again.
    for number in range(count):
        w.trial = w.output.trials[number]
        if w.trial.starts_run and w.output.events_done > w.method.event_budget:
            return
        trials.begin(w)
        while trials.advance_clock(w):
            event = events.pop(w)
            if event.kind <= kinds.WAKE:
                r, is_timer = w.replicas[event.target], event.kind >= kinds.ELECTION_TIMER
                if _deliver(w, r, event):
                    _work(w, r, is_timer)
                continue
            if event.kind <= kinds.FOUND:
                clients.handle(w, w.clients[event.target], event)
            elif event.kind == kinds.FAULT:
                faults.inject(w)
            elif event.kind == kinds.CHECK:
                trials.check_settled(w)
            elif event.kind == kinds.REPAIR:
                faults.repair(w, w.replicas[event.target])
            events.release(w, event)
        trials.end(w)
        if w.output.full:
            return
        w.output.trials[number] = w.trial
        w.output.trials_done += 1


def _deliver(w: World, r: Replica, event: Event) -> bool:
    """Put `event` where it waits, or release it. Returns whether r can act on it now."""
    if event.kind <= kinds.FORWARD and network.is_lost(w, event):
        events.release(w, event)
        return False
    if event.kind <= kinds.FORWARD and network.is_cut(w, event):
        network.keep_until_healed(w, event)
        return False
    if event.kind == kinds.ELECTION_TIMER and r.timers.pending_at == w.now:
        r.timers.pending_at = NEVER
    elif event.kind == kinds.HEARTBEAT_TIMER and r.timers.beat_pending_at == w.now:
        r.timers.beat_pending_at = NEVER
    if r.role == DOWN:
        silent = w.plan.effects[r.process.fault].ends_host and w.plan.silent_hardware
        if event.kind == kinds.REQUEST and not silent:
            c = w.clients[event.client]
            if c.attempt == event.attempt:
                clients.answer(w, r, c, False, w.now)
        events.release(w, event)
        return False
    busy = r.process.paused or r.process.busy_until > w.now
    if event.kind < kinds.ELECTION_TIMER:
        backlogs.add(w, r.process.inbox, event, _MERGE_EVERY)
    else:
        if event.kind == kinds.WAKE and not busy:
            timers.drop_missed_ticks(w, r)
            r.process.busy_since = w.now
        events.release(w, event)
    return not busy


def _work(w: World, r: Replica, timers_too: bool) -> None:
    """Handle all that waits, then the timers, and then act on the outcome as one batch."""
    leader, term, led = r.leader, r.term, r.role == LEADER
    while r.process.inbox.size:
        event = backlogs.take(w, r.process.inbox)
        if w.method.tracing and event.kind <= kinds.FORWARD:
            row = events.trace(w, event.kind, r)
            row.sender, row.term = event.source, event.term
            row.granted, row.matched = event.granted, event.matched
        is_read = event.kind == kinds.REQUEST and w.clients[event.client].stream == READS
        if is_read or event.kind == kinds.READ_INDEX or event.kind == kinds.READ_INDEX_REPLY:
            reads.receive(w, r, event)
        elif event.kind == kinds.REQUEST or event.kind == kinds.FORWARD:
            writes.receive(w, r, event)
        elif event.kind == kinds.ADVANCE_TICKS:
            r.timers.started_at -= w.group.election_min - 2 * w.group.tick
            timers_too = True
        elif event.kind == kinds.SYNCED:
            replication.handle_own_sync(w, r, event)
        else:
            raft.step(w, r, event)
        events.release(w, event)
    if timers_too:
        _check_timers(w, r)
    if r.reads.may_have_some and not w.workload.linearizable:  # before the log grows again
        reads.serve(w, r)
    writes.serve(w, r, r.leader != leader)
    if r.role == LEADER:
        if not led or r.term != term:
            clients.resume_searches(w)
            trials.note_election(w, r)
        if r.followers.sent_up_to < r.log.last_index:
            replication.replicate(w, r)
    if r.reads.may_have_some or r.reads.askers:
        reads.serve(w, r)


def _check_timers(w: World, r: Replica) -> None:
    if r.role != LEADER or w.profile.check_quorum:
        if timers.deadline(w, r) <= w.now + timers.ROUNDING:
            raft.tick(w, r)
        else:
            timers.arm_timer(w, r, timers.deadline(w, r))
    if r.role == LEADER:
        if r.timers.beat_at <= w.now + timers.ROUNDING:
            replication.send_heartbeats(w, r)
        else:
            timers.arm_heartbeat(w, r)
