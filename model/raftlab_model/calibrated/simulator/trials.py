"""How a trial begins and ends.

It begins with a cluster at rest, so that the quiet time between real trials costs nothing. Only the
leader and the timeouts that were drawn carry over from the trial before.
"""

from raftlab_model.calibrated.simulator import clients, disk, events, faults, timers
from raftlab_model.calibrated.simulator.chance import count_bits, exponential, pick, uniform
from raftlab_model.calibrated.simulator.state import (
    AT_LEADER,
    AT_NAMED,
    BURST,
    CHECK,
    DISK,
    DUE,
    FAULT,
    FOLLOWER,
    HARDWARE,
    LEADER,
    NEVER,
    NOBODY,
    POISSON,
    SETTLED,
    STEADY,
    Replica,
    World,
)

_LONG_AGO = -NEVER
_FIRST_INDEX = 2
_CHECKS_A_TIMEOUT = 10
_LONG_WAIT = 4  # timeouts of a replica and of a client


def begin(w: World, fresh_timers: bool) -> None:
    events.clear(w)
    w.now = w.server_free_at = w.idle_at = w.late_from = w.late_until = 0.0
    w.over = False
    w.absent = w.victims = w.lost_term = w.searching = 0
    w.calm_since = NEVER
    w.reigns_begun = w.reigns[0].term = w.highest_led_term = 1
    w.acknowledged_index = w.acknowledged_reign = w.acknowledged_term = 0
    trial = w.trial
    trial.leader = w.next_leader
    trial.election = trial.outage = NEVER
    trial.worst_write = trial.downtime = 0.0
    trial.elections = trial.terms = 0
    trial.given_up = False
    trial.shortest_timeout = NEVER
    trial.two_leaders = trial.lost_write = False
    leader = w.replicas[trial.leader]
    for number in range(w.size):
        _reset(w, w.replicas[number], leader)
    _start_timers(w, leader, fresh_timers)
    _start_clients(w, leader)
    _plan_faults(w, leader)


def _reset(w: World, r: Replica, leader: Replica) -> None:
    r.role = LEADER if r.id == leader.id else FOLLOWER
    r.term = 1
    r.voted_for = r.leader = leader.id
    r.last_index = r.commit = r.answered_up_to = r.sent_up_to = r.last_write = _FIRST_INDEX
    r.reign = r.probing = r.probed = r.cut = r.inbox.size = r.waiting = 0
    r.granted = (1 << w.size) - 1
    r.timer_at = r.beat_timer_at = r.repair_at = NEVER
    r.listening_at = r.sync_starts_at = r.answered_at = _LONG_AGO
    r.held_from = r.held_until = _LONG_AGO
    r.busy_until = r.synced_at = r.store_free_at = r.applied_at = r.slow_sync = r.heard_at = 0.0
    r.store_commit_at = uniform(w) * w.profile.store_commit_ms
    disk.store(r)
    r.fault = NOBODY
    r.paused = False
    r.serves = True
    for peer in range(w.size):
        r.match[peer] = _FIRST_INDEX
        r.next[peer] = _FIRST_INDEX + 1
        r.arrival_at[peer] = 0.0
        r.stuck[peer].size = 0
        r.suspects_at[peer] = NEVER


def _start_timers(w: World, leader: Replica, fresh: bool) -> None:
    """The leader's last heartbeat went out at a random time within the last period."""
    if not leader.pins:
        leader.tick_phase = -uniform(w) * w.heartbeat
    leader.beat_at = leader.tick_phase + w.heartbeat
    timers.arm_heartbeat(w, leader)
    for number in range(w.size):
        r = w.replicas[number]
        if r.id != leader.id and not r.pins:
            r.tick_phase = -uniform(w) * w.tick
        if fresh or not w.profile.keeps_timeout:
            timers.draw_timeout(w, r)
        if r.id != leader.id:
            w.trial.shortest_timeout = min(w.trial.shortest_timeout, r.timeout)
        r.timer_from = leader.tick_phase + leader.delay_to[number]
        if r.id == leader.id and not r.pins:
            # Its checks of the quorum have run for long. Its timer as a candidate has run out.
            age = uniform(w) * w.election_min if w.profile.check_quorum else w.election_max * 2
            r.timer_from = -age
        if w.profile.counts_ticks:
            r.timer_from = timers.last_tick(w, r, r.timer_from)
        if r.id != leader.id or w.profile.check_quorum:
            timers.arm_timer(w, r, timers.deadline(w, r))


def _start_clients(w: World, leader: Replica) -> None:
    gap = exponential(w, w.write_gap) if w.poisson_writes else uniform(w) * w.write_gap
    w.next_due = min(gap, w.longest_gap)
    for number in range(w.writers + 1 + w.size):
        c = w.clients[number]
        c.id = number
        c.state = clients.IDLE
        c.index = 0
        c.term = 1
        c.replica = leader.id
        c.timer_at = NEVER
        c.polled_at = _LONG_AGO
        if number <= w.writers:
            c.entries = clients.entries_for(w, leader.id, (1 << w.size) - 1)
            c.connections |= c.entries
        if number < w.writers and (w.write_gap or not number):
            clients.begin_write(w, c)
        elif number < w.writers:
            c.due_at = uniform(w) * w.usual_write[leader.id]
            events.post(w, DUE, number, c.due_at)


def _plan_faults(w: World, leader: Replica) -> None:
    """The first fault comes at a random phase of the workload, once that has found its rhythm."""
    cycle = w.usual_write[leader.id]
    if w.write_gap:
        w.fault_at = 4 * cycle + min(2 * w.heartbeat, 3 * w.write_gap) + uniform(w) * cycle
    else:
        w.fault_at = cycle * ((1 if w.writers == 1 else 4) + uniform(w))
    if w.pinned_fault_at:
        w.fault_at = w.pinned_fault_at
    at = w.fault_at
    w.faults_left = w.fault_count
    if w.schedule == STEADY:
        return
    if w.schedule == POISSON:
        at += exponential(w, w.mttf / w.size)
    elif w.schedule == BURST:
        at = w.fault_at = w.fault_at + w.heartbeat
        w.clients[w.writers].due_at = at
        events.post(w, DUE, w.writers, at)
        at += w.lag + exponential(w, w.window / w.fault_count)
    else:
        chosen = count_bits(w.named_victims) if w.target == AT_NAMED else w.target == AT_LEADER
        w.faults_left -= chosen
        if w.until == SETTLED:
            events.post(w, CHECK, NOBODY, at + w.election_min / _CHECKS_A_TIMEOUT)
    events.post(w, FAULT, NOBODY, at)


def shorten_logs(w: World) -> None:
    """Take the last entry from `short_logs` followers, so that they cannot win an election."""
    followers = (1 << w.size) - 1 & ~(1 << w.trial.leader)
    for _ in range(w.short_logs):
        r = w.replicas[pick(w, followers)]
        followers &= ~(1 << r.id)
        r.last_index -= 1


def current_leader(w: World) -> int:
    leader = NOBODY
    for number in range(w.size):
        r = w.replicas[number]
        if r.role == LEADER and (leader == NOBODY or r.term > w.replicas[leader].term):
            leader = number
    return leader


def check_settled(w: World) -> None:
    """End the trial as the testbed does: all are back, no backlog is left, and it stays quiet."""
    events.post(w, CHECK, NOBODY, w.now + w.election_min / _CHECKS_A_TIMEOUT)
    leader = current_leader(w)
    calm = leader != NOBODY and w.trial.outage < NEVER and w.replicas[leader].fault == NOBODY
    away = False
    for number in range(w.size):
        r = w.replicas[number]
        if r.fault != NOBODY:
            away = True
        elif calm:
            calm = r.leader == leader and r.term == w.replicas[leader].term and r.serves
    if not calm:
        w.calm_since = NEVER
        return
    w.calm_since = min(w.calm_since, w.now)
    drained = w.idle_at > w.calm_since
    for number in range(w.writers):
        drained = drained and w.clients[number].due_at > w.calm_since
    if drained and w.now - w.calm_since >= w.quiet:
        w.over = not away
        _skip_long_waits(w)


def long_wait(w: World) -> float:
    """A calm cluster waits no longer than this for a repair."""
    return _LONG_WAIT * (w.election_max + w.client_timeout)


def _skip_long_waits(w: World) -> None:
    """Nothing changes while a calm cluster waits for a repair, so hours need not be simulated."""
    timeouts = 0.0
    for number in range(w.size):
        r = w.replicas[number]
        if r.fault != DISK and long_wait(w) < r.repair_at - w.now < NEVER:
            if r.fault <= HARDWARE:
                timeouts = uniform(w)
            elif not timeouts:
                # Those that are cut off return together, after standing for election in vain.
                timeouts = 2 + uniform(w)
            faults.repair_at(w, r, w.now + timeouts * w.election_max)


def end(w: World) -> None:
    """Count the writes that are still waiting, and choose the next trial's leader."""
    for number in range(w.writers):
        c = w.clients[number]
        waited = w.now - c.due_at
        if w.schedule == POISSON and waited > w.late_write:
            clients.add_late_write(w, c.due_at)
        w.trial.worst_write = max(w.trial.worst_write, waited)
    if w.trial.outage == NEVER:
        w.trial.worst_write = NEVER
    leader = current_leader(w)
    w.next_leader = leader if leader != NOBODY else pick(w, (1 << w.size) - 1)
