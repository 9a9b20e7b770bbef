"""The event loop. A replica that is paused or syncing handles nothing: its events wait for it."""

from raftlab_model.calibrated.simulator import (
    backlogs,
    clients,
    events,
    faults,
    kinds,
    network,
    raft,
    replication,
    settings,
    timers,
    trials,
    writes,
)
from raftlab_model.calibrated.simulator.state import DOWN, LEADER, NEVER, Event, Replica, World

_MERGE_EVERY = 512  # events in an inbox; so many that one request of each client is no cause


def simulate(w: World, count: int) -> None:
    """Run the first `count` of `Output.trials`, or fewer if they exceed the budget of events."""
    for number in range(count):
        w.trial = w.output.trials[number]
        if w.trial.starts_run:
            if w.output.events_done > w.method.event_budget:
                return
            w.progress.next_leader = w.trial.leader
            for client in range(w.workload.writers + 1):
                w.clients[client].connections = 0
        # Timeouts carry over only from a trial that settled: in any other, some replicas may not
        # have heard of the new term, and so have not drawn theirs yet.
        trials.begin(w, w.trial.starts_run or w.method.until != settings.SETTLED)
        _run_trial(w)
        trials.end(w)
        if w.output.full:
            return
        w.output.trials[number] = w.trial
        w.output.trials_done += 1


def _run_trial(w: World) -> None:
    end_at = w.progress.measures_from + w.method.horizon
    _run_until(w, end_at)
    if w.method.follows_repairs and w.trial.outage < NEVER:
        _run_until(w, end_at + trials.long_wait(w) + w.method.horizon)


def _run_until(w: World, end_at: float) -> None:
    while not (w.progress.over or w.output.full):
        if not w.queue.size or w.queue.at[0] > end_at:
            w.now = end_at
            return
        event = events.pop(w)
        w.output.events_done += 1
        if event.kind <= kinds.WAKE:
            _deliver(w, w.replicas[event.target], event)
            continue
        if event.kind <= kinds.FOUND:
            clients.handle(w, w.clients[event.target], event)
        elif event.kind == kinds.FAULT:
            faults.inject(w)
        elif event.kind == kinds.CHECK:
            trials.check_settled(w)
        elif event.kind == kinds.REPAIR and w.replicas[event.target].process.repair_at == w.now:
            faults.repair(w, w.replicas[event.target])
            w.progress.calm_since = NEVER
        events.release(w, event)


def _deliver(w: World, r: Replica, event: Event) -> None:
    """Give `event` to the replica, or keep it for later. Takes care of releasing it."""
    if event.kind <= kinds.FORWARD and network.is_lost(w, event):
        events.release(w, event)
        return
    if event.kind <= kinds.FORWARD and network.is_cut(w, event):
        network.keep_until_healed(w, event)
        return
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
        return
    busy = r.process.paused or r.process.busy_until > w.now
    is_timer = event.kind >= kinds.ELECTION_TIMER
    if not is_timer:
        backlogs.add(w, r.process.inbox, event, _MERGE_EVERY)
    else:
        if event.kind == kinds.WAKE and not busy:
            timers.drop_missed_ticks(w, r)
            r.process.busy_since = w.now
        events.release(w, event)
    if not busy:
        _work(w, r, is_timer)


def _work(w: World, r: Replica, timers_too: bool) -> None:
    """Handle all that waits, then the timers, and then act on the outcome as one batch."""
    leader, term, led = r.leader, r.term, r.role == LEADER
    while r.process.inbox.size:
        event = backlogs.take(w, r.process.inbox)
        if w.method.tracing and event.kind <= kinds.FORWARD:
            row = events.trace(w, event.kind, r)
            row.sender, row.term = event.source, event.term
            row.granted, row.matched = event.granted, event.matched
        if event.kind == kinds.REQUEST or event.kind == kinds.FORWARD:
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
    writes.serve(w, r, r.leader != leader)
    if r.role == LEADER:
        if not led or r.term != term:
            clients.resume_searches(w)
            trials.note_election(w, r)
        if r.followers.sent_up_to < r.log.last_index:
            replication.replicate(w, r)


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
