"""How a trial begins and ends.

Between two real trials the testbed lets the cluster settle. Simulating that would be most of the
work, so each trial starts from a cluster at rest, with its timers at random phases. Only the
leader, the drawn timeouts and the clients' connections carry over from the trial before.
"""

from raftlab_model.calibrated.simulator import (
    clients,
    detector,
    disk,
    events,
    faults,
    kinds,
    log,
    network,
    raft,
    reads,
    replication,
    safety,
    settings,
    timers,
    writes,
)
from raftlab_model.calibrated.simulator.chance import exponential, pick, uniform
from raftlab_model.calibrated.simulator.state import LEADER, NEVER, NONE, Replica, World

_CHECKS_A_TIMEOUT = 10  # how often a trial looks whether the cluster has settled
_LONG_WAIT = 4  # times the sum of a replica's timeout and a client's


def begin(w: World) -> None:
    w.now = 0.0
    w.progress.over = False
    w.progress.calm_since = NEVER
    w.damage.replicas_down = w.damage.victims = w.damage.lost_term = 0
    w.reigns_begun = w.reigns[0].term = 1
    trial = w.trial
    if not trial.starts_run:
        trial.leader = w.progress.next_leader
    trial.election = trial.outage = trial.shortest_timeout = NEVER
    trial.worst_write = trial.downtime = 0.0
    trial.elections = trial.terms = 0
    trial.given_up = False
    events.reset(w)
    safety.reset(w)
    for number in range(w.group.size):
        r = w.replicas[number]
        raft.reset(r, trial.leader)
        log.reset(r)
        replication.reset(w, r)
        writes.reset(r)
        reads.reset(r)
        disk.reset(w, r)
        network.reset(w, r)
        detector.reset(w, r)
        faults.reset(r)
    # Timeouts carry over only from a trial that settled. In any other, some replicas may not have
    # heard of the new term, and so have not drawn theirs yet.
    fresh_timeouts = trial.starts_run or w.method.until != settings.SETTLED
    timers.reset(w, w.replicas[trial.leader], fresh_timeouts)
    clients.reset(w, trial.leader)
    _plan_faults(w)


def _plan_faults(w: World) -> None:
    """The first fault comes at a random phase of the workload.

    It waits for a few writes first, so that the clients are no longer in step from the start.
    """
    plan, cycle = w.plan, w.workload.usual_write[w.trial.leader]
    gap = w.workload.gap[settings.WRITES]
    if w.workload.is_paced:
        at = 4 * cycle + min(2 * w.group.heartbeat, 3 * gap) + uniform(w) * cycle
    else:
        cycle = max(cycle, gap if plan.schedule != settings.STEADY else 0.0)
        at = cycle * ((1 if w.workload.writers == 1 else 4) + uniform(w))
    if w.method.pinned_fault_at:
        at = w.method.pinned_fault_at
    if plan.schedule == settings.BURST:
        at += w.group.heartbeat
    w.progress.measures_from, w.progress.ends_at = at, at + w.method.horizon
    w.progress.may_go_on = w.method.follows_repairs
    if plan.schedule == settings.STEADY:
        return
    if plan.schedule == settings.POISSON:
        at += exponential(w, plan.mttf / w.group.size)
    elif plan.schedule == settings.BURST:
        clients.make_due(w, w.clients[w.workload.clients], at)
        at += plan.lag + exponential(w, plan.window / plan.count)
    elif w.method.until == settings.SETTLED:
        events.post(w, kinds.CHECK, NONE, at + w.group.election_min / _CHECKS_A_TIMEOUT)
    events.post(w, kinds.FAULT, NONE, at)


def advance_clock(w: World) -> bool:
    """To the next event. Returns False instead if the trial is over."""
    progress = w.progress
    if progress.over or w.output.full:
        return False
    at = w.queue.at[0] if w.queue.size else NEVER
    if at > progress.ends_at and progress.may_go_on and w.trial.outage < NEVER:
        progress.ends_at = progress.ends_at + _long_wait(w) + w.method.horizon
        progress.may_go_on = False
    w.now = min(at, progress.ends_at)
    return at <= progress.ends_at and w.queue.size > 0


def note_election(w: World, r: Replica) -> None:
    """r has won. The first winner after a leader was lost gives the trial its election time."""
    progress, trial = w.progress, w.trial
    progress.calm_since = NEVER
    if w.now < progress.measures_from:
        return
    trial.elections += 1
    if trial.election == NEVER and 0 < w.damage.lost_term < r.term:
        trial.election = w.now - progress.measures_from
        trial.terms = r.term - w.damage.lost_term
        progress.over = w.method.until == settings.ELECTED


def _current_leader(w: World) -> int:
    leader = NONE
    for number in range(w.group.size):
        r = w.replicas[number]
        if r.role == LEADER and (leader == NONE or r.term > w.replicas[leader].term):
            leader = number
    return leader


def check_settled(w: World) -> None:
    """End the trial as the testbed does: all are back, no backlog is left, and it stays calm.

    The cluster is calm if the client has been served, and every healthy replica follows one leader.
    """
    events.post(w, kinds.CHECK, NONE, w.now + w.group.election_min / _CHECKS_A_TIMEOUT)
    progress, leader = w.progress, _current_leader(w)
    calm = leader != NONE and w.trial.outage < NEVER and w.replicas[leader].process.fault == NONE
    all_back = True
    for number in range(w.group.size):
        r = w.replicas[number]
        if r.process.fault != NONE:
            all_back = False
        elif calm:
            calm = r.leader == leader and r.term == w.replicas[leader].term and r.writes.serves
    if not calm:
        progress.calm_since = NEVER
        return
    progress.calm_since = min(progress.calm_since, w.now)
    drained = w.load.caught_up_at > progress.calm_since
    for number in range(w.workload.clients):
        drained = drained and w.clients[number].due_at > progress.calm_since
    if drained and w.now - progress.calm_since >= w.method.quiet:
        is_last = w.plan.schedule != settings.ROLLING or w.damage.victims + 1 >> w.group.size > 0
        progress.over = all_back and is_last
        _skip_long_waits(w)
        if all_back and not is_last:
            _roll_on(w)


def _roll_on(w: World) -> None:
    """The next replica's turn. Its outage is timed afresh, and the longest wait is kept."""
    w.trial.worst_write = max(w.trial.worst_write, w.trial.outage)
    w.trial.outage = NEVER
    w.progress.measures_from = at = w.now + uniform(w) * w.group.heartbeat
    w.progress.ends_at = at + w.method.horizon
    events.post(w, kinds.FAULT, NONE, at)


def _long_wait(w: World) -> float:
    """A calm cluster waits no longer than this for a repair."""
    return _LONG_WAIT * (w.group.election_max + w.workload.timeout)


def _skip_long_waits(w: World) -> None:
    """Bring distant repairs forward: nothing changes while a calm cluster waits hours for one.

    A crashed replica returns at a random time within one timeout. Those that are paused or cut off
    return together after two or three, so that they have had time to stand for election in vain.
    """
    timeouts = 0.0
    for number in range(w.group.size):
        r = w.replicas[number]
        if not _long_wait(w) < r.process.repair_at - w.now < NEVER:
            continue
        effects = w.plan.effects[r.process.fault]
        if not (effects.holds_syncs or effects.one_link):
            if effects.restarts:
                timeouts = uniform(w)
            elif not timeouts:
                timeouts = 2 + uniform(w)
            faults.repair_at(w, r, w.now + timeouts * w.group.election_max)


def end(w: World) -> None:
    """Count the writes that are still waiting, and choose the next trial's leader."""
    for number in range(w.workload.clients):
        c = w.clients[number]
        waited = (w.now - c.due_at) * (c.stream == w.workload.timed)
        if w.plan.schedule == settings.POISSON and waited > w.method.late_write:
            clients.add_late_write(w, c.due_at)
        w.trial.worst_write = max(w.trial.worst_write, waited)
    if w.trial.outage == NEVER:
        w.trial.worst_write = NEVER
    if w.plan.schedule == settings.ROLLING:
        w.trial.outage = max(w.trial.outage, w.trial.worst_write)
    leader = _current_leader(w)
    w.progress.next_leader = leader if leader != NONE else pick(w, (1 << w.group.size) - 1)
