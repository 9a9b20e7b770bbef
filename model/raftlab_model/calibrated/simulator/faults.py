"""The fault injector and the watchdog: whom a fault hits, what it does, and how it is repaired."""

from raftlab_model.calibrated.simulator import backlogs, clients, disk, raft, timers
from raftlab_model.calibrated.simulator.chance import count_bits, draw, exponential, pick, uniform
from raftlab_model.calibrated.simulator.events import post, queued_event, release, trace
from raftlab_model.calibrated.simulator.network import (
    are_linked,
    cancel_unsent,
    connected_at,
    send,
    set_cut,
)
from raftlab_model.calibrated.simulator.state import (
    ADVANCE_TICKS,
    AT_FOLLOWER,
    AT_LEADER,
    AT_NAMED,
    BUNDLE,
    BURST,
    CANCELLED,
    DISK,
    DOWN,
    FAULT,
    FOLLOWER,
    HARDWARE,
    LEADER,
    NEVER,
    NOBODY,
    PARTITION,
    PAUSE,
    POISSON,
    REPAIR,
    SCRIPTED,
    SLOW_SYNC,
    SYNCED,
    TIMEOUT_NOW,
    WAKE,
    Replica,
    World,
)

_PEER_CHECK = 50.0  # how often a starting etcd looks whether it has peers, to advance its ticks


def inject(w: World) -> None:
    """A FAULT event: hit the schedule's next victims."""
    everyone, leader = (1 << w.size) - 1, 1 << w.trial.leader
    kinds, victims = w.fault_kinds, 0
    if w.schedule == POISSON:
        post(w, FAULT, NOBODY, w.now + exponential(w, w.mttf / w.size))
        r = w.replicas[pick(w, everyone)]
        victims = 1 << r.id if r.fault == NOBODY and r.serves else 0
    elif w.schedule == BURST:
        victims = 1 << pick(w, everyone & ~w.victims)
        w.faults_left -= 1
        if w.faults_left:
            post(w, FAULT, NOBODY, w.now + exponential(w, w.window / w.fault_count))
    elif w.schedule == SCRIPTED:
        kinds, victims = 1 << w.trial.kind, 1 << w.trial.victim
        w.down_for = w.trial.length
    else:
        victims = w.named_victims if w.target == AT_NAMED else leader * (w.target == AT_LEADER)
        spares_leader = w.target == AT_FOLLOWER or w.target == AT_NAMED
        spared = leader * (spares_leader and w.fault_count < w.size)
        for _ in range(w.faults_left):
            victims |= 1 << pick(w, everyone & ~victims & ~spared)
        if kinds == 1 << PARTITION and not (w.cuts_inside or w.cuts_one_way):
            victims = _smaller_side(victims, everyone & ~victims, leader)
    w.victims |= victims
    for number in range(w.size):
        if victims >> number & 1:
            _strike(w, w.replicas[number], pick(w, kinds))
    if kinds >> PARTITION & 1:
        _update_cuts(w)
    _update_suspicions(w)
    for number in range(w.size):
        r = w.replicas[number]
        if r.role == LEADER and not _reaches_majority(w, r):
            w.lost_term = max(w.lost_term, r.term)


def _smaller_side(one: int, other: int, leader: int) -> int:
    """Whichever side of a partition was named, it is the one that cannot go on that is cut off."""
    if count_bits(one) == count_bits(other):
        return one if one & leader else other
    return one if count_bits(one) < count_bits(other) else other


def _reaches_majority(w: World, leader: Replica) -> bool:
    reached = 0
    for number in range(w.size):
        r = w.replicas[number]
        works = r.fault == NOBODY or r.fault == PARTITION
        reached += works and (number == leader.id or are_linked(leader, r))
    return reached >= w.majority


def _strike(w: World, r: Replica, kind: int) -> None:
    if w.tracing:
        trace(w, FAULT, r.id, kind, r.term)
    r.fault = kind
    if r.role == LEADER and kind != PARTITION:
        w.lost_term = r.term
    wait = w.hardware_down_for if kind == HARDWARE else w.down_for
    if kind == SLOW_SYNC:
        r.slow_sync = wait
        return
    if kind == DISK:
        r.held_from = w.now
        r.held_until = w.now + wait
    elif kind == PAUSE:
        r.paused = True
        if r.busy_until <= w.now:
            r.busy_since = w.now
    elif kind != PARTITION:
        _crash(w, r, kind)
        if w.watchdog and kind != HARDWARE:
            # The end of a process is noticed without polling.
            wait = draw(w, w.detect[kind]) + (kind == BUNDLE) * uniform(w) * w.poll
        wait += draw(w, w.restart[kind])
    repair_at(w, r, w.now + wait)


def _update_suspicions(w: World) -> None:
    """A failure detector comes to suspect each peer that does not answer it, and no other."""
    if not w.profile.detector_ms:
        return
    for number in range(w.size):
        r = w.replicas[number]
        for other in range(w.size):
            peer = w.replicas[other]
            if other == number or (peer.role != DOWN and not peer.paused and are_linked(r, peer)):
                r.suspects_at[other] = NEVER
            elif r.suspects_at[other] == NEVER:
                r.suspects_at[other] = _suspected_at(w, peer.fault)


def _suspected_at(w: World, kind: int) -> float:
    if kind == BUNDLE:  # it leaves the cluster in good order
        return w.now
    last_sign = w.now - uniform(w) * w.profile.detector_period_ms
    return last_sign + w.profile.detector_ms + uniform(w) * w.profile.detector_check_ms


def _crash(w: World, r: Replica, kind: int) -> None:
    if kind == BUNDLE and r.role == LEADER and w.profile.hands_over:
        best = NOBODY
        for peer in range(w.size):
            up = peer != r.id and w.replicas[peer].role != DOWN
            if up and (best == NOBODY or _is_better_heir(r, peer, best)):
                best = peer
        if best != NOBODY:
            send(w, r, TIMEOUT_NOW, best, w.now)
    raft.set_role(w, r, DOWN)
    r.leader = NOBODY
    r.listening_at = NEVER
    r.busy_until = w.now
    r.waiting = 0
    if kind == HARDWARE and w.power_cuts:  # otherwise the kernel lives, and finishes the syncs
        disk.lose_unsynced(w, r)
    cancel_unsent(w, r)
    while r.inbox.size:
        release(w, backlogs.take(w, r.inbox))
    for place in range(w.queued):
        event = queued_event(w, place)
        if event.target == r.id and (event.kind == SYNCED or event.kind == ADVANCE_TICKS):
            event.kind = CANCELLED
    w.absent += 1
    clients.lose_connections(w, r, kind)


def _is_better_heir(leader: Replica, one: int, other: int) -> bool:
    """Of two with the same log, the nearer is the first to tell the leader so."""
    if leader.match[one] == leader.match[other]:
        return leader.delay_to[one] < leader.delay_to[other]
    return leader.match[one] > leader.match[other]


def repair_at(w: World, r: Replica, at: float) -> None:
    r.repair_at = at
    post(w, REPAIR, r.id, at)


def repair(w: World, r: Replica) -> None:
    """A REPAIR event: the fault ends, or the replica's component is running again."""
    kind = r.fault
    r.fault = NOBODY
    r.repair_at = NEVER
    if w.tracing:
        trace(w, REPAIR, r.id, kind, r.term)
    if kind == PAUSE:
        r.paused = False
        post(w, WAKE, r.id, max(w.now, r.busy_until))
        clients.resume_searches(w)
    elif kind == PARTITION:
        _update_cuts(w)
    elif kind <= HARDWARE:
        _start(w, r)
    _update_suspicions(w)


def _start(w: World, r: Replica) -> None:
    w.absent -= 1
    r.tick_phase = w.now
    r.listening_at = w.now + draw(w, w.rejoin_cost)
    r.timer_at = r.beat_timer_at = NEVER
    r.store_commit_at = w.now + w.profile.store_commit_ms
    r.serves = not w.profile.announces_itself
    raft.set_role(w, r, FOLLOWER)
    timers.restart_timer(w, r, True)
    if w.profile.waits_for_a_peer:
        for peer in range(w.size):
            if peer != r.id:
                timers.arm_timer(w, w.replicas[peer], connected_at(w, w.replicas[peer], r.id))
    if w.profile.announces_itself:
        clients.announce(w, r)
    if w.profile.advances_ticks_on_start:
        first = second = NEVER
        for peer in range(w.size):
            if peer != r.id:
                at = connected_at(w, r, peer) + w.replicas[peer].delay_to[r.id]  # its greeting
                first, second = min(first, at), min(second, max(first, at))
        if second < NEVER:
            checks = 1 + int((second - w.now) / _PEER_CHECK)
            post(w, ADVANCE_TICKS, r.id, w.now + checks * _PEER_CHECK)


def _update_cuts(w: World) -> None:
    everyone, apart = (1 << w.size) - 1, 0
    for number in range(w.size):
        apart |= (w.replicas[number].fault == PARTITION) << number
    for number in range(w.size):
        if apart >> number & 1:
            set_cut(w, w.replicas[number], everyone if w.cuts_inside else everyone & ~apart)
        else:
            set_cut(w, w.replicas[number], 0 if w.cuts_one_way else apart)
