"""The fault injector and the watchdog: whom a fault hits, what it does, and how it is repaired."""

from raftlab_model.calibrated.simulator import (
    backlogs,
    clients,
    detector,
    disk,
    events,
    kinds,
    network,
    raft,
    reads,
    settings,
    timers,
)
from raftlab_model.calibrated.simulator.chance import count_bits, draw, exponential, pick, uniform
from raftlab_model.calibrated.simulator.network import connected_at, send
from raftlab_model.calibrated.simulator.state import (
    DOWN,
    FOLLOWER,
    LEADER,
    LONG_AGO,
    NEVER,
    NONE,
    Replica,
    World,
)

_PEER_CHECK = 50.0  # how often a starting etcd looks whether it has peers, to advance its ticks


def reset(r: Replica) -> None:
    r.process.inbox.size = 0
    r.process.busy_until = 0.0
    r.process.paused = False
    r.process.fault = NONE
    r.process.repair_at = NEVER


def inject(w: World) -> None:
    """A FAULT event: hit the schedule's next victims."""
    possible, down_for = w.plan.kinds, w.plan.down_for
    if w.plan.schedule == settings.SCRIPTED:
        possible, down_for = 1 << w.trial.kind, w.trial.length
    victims = _next_victims(w)
    w.damage.victims |= victims
    for number in range(w.group.size):
        if victims >> number & 1:
            _strike(w, w.replicas[number], pick(w, possible), down_for)
    if possible & w.plan.cutting_kinds:
        _update_cuts(w)
    detector.update(w)
    for number in range(w.group.size):
        r = w.replicas[number]
        if r.role == LEADER and not _reaches_majority(w, r):
            w.damage.lost_term = max(w.damage.lost_term, r.term)
    _shorten_logs(w)


def _next_victims(w: World) -> int:
    """As bits. Also posts the schedule's next fault, if it has one."""
    plan, everyone, leader = w.plan, (1 << w.group.size) - 1, 1 << w.trial.leader
    if plan.schedule == settings.SCRIPTED:
        return 1 << w.trial.victim
    if plan.schedule == settings.POISSON:
        events.post(w, kinds.FAULT, NONE, w.now + exponential(w, plan.mttf / w.group.size))
        r = w.replicas[pick(w, everyone)]
        return 1 << r.id if r.process.fault == NONE and r.writes.serves else 0
    if plan.schedule == settings.ROLLING:
        return 1 << pick(w, everyone & ~w.damage.victims)
    if plan.schedule == settings.BURST:
        victim = pick(w, everyone & ~w.damage.victims)
        if count_bits(w.damage.victims) + 1 < plan.count:
            events.post(w, kinds.FAULT, NONE, w.now + exponential(w, plan.window / plan.count))
        return 1 << victim
    victims = leader if plan.target == settings.AT_LEADER else plan.named_victims
    spares_leader = plan.target == settings.AT_FOLLOWER or plan.target == settings.AT_NAMED
    spared = leader if spares_leader and plan.count < w.group.size else 0
    for _ in range(plan.count - count_bits(victims)):
        victims |= 1 << pick(w, everyone & ~victims & ~spared)
    if not (plan.kinds & ~plan.cutting_kinds or plan.cuts_inside or plan.cuts_one_way):
        return _smaller_side(victims, everyone & ~victims, leader)
    return victims


def _shorten_logs(w: World) -> None:
    """Take the last entry from `short_logs` followers, so that they cannot win an election."""
    followers = (1 << w.group.size) - 1 & ~(1 << w.trial.leader)
    for _ in range(w.method.short_logs):
        r = w.replicas[pick(w, followers)]
        followers &= ~(1 << r.id)
        r.log.last_index -= 1


def _smaller_side(one: int, other: int, leader: int) -> int:
    """The victims of a split are its minority, whichever side was named; in a tie, the leader's."""
    if count_bits(one) == count_bits(other):
        return one if one & leader else other
    return one if count_bits(one) < count_bits(other) else other


def _reaches_majority(w: World, leader: Replica) -> bool:
    reached = 0
    for number in range(w.group.size):
        r = w.replicas[number]
        works = r.process.fault == NONE or _is_cut_off(w, r)
        reached += works and (number == leader.id or network.are_linked(leader, r))
    return reached >= w.group.majority


def _is_cut_off(w: World, r: Replica) -> bool:
    return r.process.fault != NONE and w.plan.effects[r.process.fault].cuts_links


def _strike(w: World, r: Replica, kind: int, down_for: float) -> None:
    r.process.fault, effects = kind, w.plan.effects[kind]
    if w.method.tracing:
        events.trace(w, kinds.FAULT, r)
    if r.role == LEADER and not effects.cuts_links:
        w.damage.lost_term = r.term
    wait = w.plan.hardware_down_for if effects.ends_host else down_for
    if kind == settings.SLOW_SYNC:
        r.disk.next_stall = wait
        return
    if effects.holds_syncs:
        r.disk.held_from = w.now
        r.disk.held_until = w.now + wait
    elif effects.freezes:
        r.process.paused = True
        if r.process.busy_until <= w.now:
            r.process.busy_since = w.now
    elif effects.one_link:
        w.damage.link_peer = _peer_of(w, r)
    elif effects.restarts:
        hands_over = effects.stops_cleanly and r.role == LEADER and w.profile.hands_over_on_stop
        _crash(w, r, effects)
        if hands_over:
            _hand_over(w, r)
        if w.plan.watchdog and effects.watched:
            # The watchdog polls a bundle, but is told at once of the end of a process.
            polling = effects.keeps_process
            wait = draw(w, w.costs.detect[kind]) + polling * uniform(w) * w.plan.poll
        wait += draw(w, w.costs.restart[kind])
    repair_at(w, r, w.now + wait)


def _peer_of(w: World, r: Replica) -> int:
    """The other end of r's broken link: the one that was named, or else a follower."""
    if w.plan.named_peer != NONE and w.plan.named_peer != r.id:
        return w.plan.named_peer
    others = followers = (1 << w.group.size) - 1 & ~(1 << r.id)
    for number in range(w.group.size):
        followers &= ~((w.replicas[number].role == LEADER) << number)
    return pick(w, followers if followers else others)


def _hand_over(w: World, leader: Replica) -> None:
    """A leader that is asked to end tells a follower to stand, once that has the whole log."""
    followers, oldest = 0, NEVER
    for number in range(w.group.size):
        oldest = min(oldest, w.replicas[number].links.listening_at)
    for number in range(w.group.size):
        r = w.replicas[number]
        is_old_enough = not w.profile.hands_over_to_oldest or r.links.listening_at == oldest
        followers |= (r.role != DOWN and is_old_enough) << number
    if not followers:
        return
    heir = w.replicas[pick(w, followers)]
    at = w.now + w.costs.hand_over
    if leader.followers.match[heir.id] < leader.log.last_index:
        at += uniform(w) * (leader.delays.to_peer[heir.id] + heir.delays.to_peer[leader.id])
    leader.links.listening_at = LONG_AGO  # it lives for as long as this takes
    send(w, leader, kinds.TIMEOUT_NOW, heir.id, at)
    leader.links.listening_at = NEVER


def _crash(w: World, r: Replica, effects: settings.Effects) -> None:
    if effects.graceful and r.role == LEADER and w.profile.hands_over:
        best = NONE
        for peer in range(w.group.size):
            up = peer != r.id and w.replicas[peer].role != DOWN
            if up and (best == NONE or _is_better_heir(r, peer, best)):
                best = peer
        if best != NONE:
            send(w, r, kinds.TIMEOUT_NOW, best, w.now)
    raft.set_role(w, r, DOWN)
    r.leader = NONE
    r.links.listening_at = NEVER
    r.process.busy_until = w.now
    r.writes.may_have_some = False
    reads.reset(r)
    # After any other crash the kernel lives, and finishes the syncs.
    if effects.ends_host and w.plan.power_cuts:
        disk.lose_unsynced(w, r)
    network.cancel_unsent(w, r)
    while r.process.inbox.size:
        events.release(w, backlogs.take(w, r.process.inbox))
    for place in range(w.queue.size):
        event = events.queued_event(w, place)
        is_own = event.kind == kinds.SYNCED or event.kind == kinds.ADVANCE_TICKS
        if is_own and event.target == r.id:
            event.kind = kinds.CANCELLED
    w.damage.replicas_down += 1
    clients.lose_connections(w, r, effects)


def _is_better_heir(leader: Replica, one: int, other: int) -> bool:
    """Of two with the same log, the nearer is the first to tell the leader so."""
    if leader.followers.match[one] == leader.followers.match[other]:
        return leader.delays.to_peer[one] < leader.delays.to_peer[other]
    return leader.followers.match[one] > leader.followers.match[other]


def repair_at(w: World, r: Replica, at: float) -> None:
    r.process.repair_at = at
    events.post(w, kinds.REPAIR, r.id, at)


def repair(w: World, r: Replica) -> None:
    """A REPAIR event: the fault ends, or the replica's component is running again."""
    if r.process.repair_at != w.now:  # the repair was brought forward
        return
    w.progress.calm_since = NEVER
    if w.method.tracing:
        events.trace(w, kinds.REPAIR, r)
    effects = w.plan.effects[r.process.fault]
    r.process.fault = NONE
    r.process.repair_at = NEVER
    if effects.freezes:
        r.process.paused = False
        events.post(w, kinds.WAKE, r.id, max(w.now, r.process.busy_until))
        clients.resume_searches(w)
    elif effects.cuts_links:
        _update_cuts(w)
    elif effects.restarts:
        _start(w, r)
    detector.update(w)


def _start(w: World, r: Replica) -> None:
    w.damage.replicas_down -= 1
    r.timers.tick_phase = w.now
    r.links.listening_at = w.now + draw(w, w.costs.rejoin)
    r.timers.pending_at = r.timers.beat_pending_at = NEVER
    r.disk.store_commit_at = w.now + w.profile.store_commit_ms
    r.writes.serves = not w.profile.announces_itself
    raft.set_role(w, r, FOLLOWER)
    timers.restart_timer(w, r, True)
    if w.profile.waits_for_a_peer:
        for peer in range(w.group.size):
            if peer != r.id:
                timers.arm_timer(w, w.replicas[peer], connected_at(w, w.replicas[peer], r.id))
    if w.profile.announces_itself:
        clients.announce(w, r)
    if w.profile.advances_ticks_on_start:
        _plan_advance_of_ticks(w, r)


def _plan_advance_of_ticks(w: World, r: Replica) -> None:
    """etcd skips ticks at its first check after two peers have greeted it."""
    first = second = NEVER
    for peer in range(w.group.size):
        if peer != r.id:
            greeted_at = connected_at(w, r, peer) + w.replicas[peer].delays.to_peer[r.id]
            first, second = min(first, greeted_at), min(second, max(first, greeted_at))
    if second < NEVER:
        checks = 1 + int((second - w.now) / _PEER_CHECK)
        events.post(w, kinds.ADVANCE_TICKS, r.id, w.now + checks * _PEER_CHECK)


def _update_cuts(w: World) -> None:
    everyone, apart = (1 << w.group.size) - 1, 0
    for number in range(w.group.size):
        apart |= _is_cut_off(w, w.replicas[number]) << number
    one_link = (
        apart > 0 and w.plan.effects[w.replicas[pick(w, apart & -apart)].process.fault].one_link
    )
    others = 1 << w.damage.link_peer if one_link else everyone & ~apart
    for number in range(w.group.size):
        if apart >> number & 1:
            peers = everyone if w.plan.cuts_inside and not one_link else others
        else:
            peers = apart if others >> number & 1 and not w.plan.cuts_one_way else 0
        w.replicas[number].links.slowed = peers if w.plan.link_delay else 0
        network.set_cut(w, w.replicas[number], 0 if w.plan.link_delay else peers)
