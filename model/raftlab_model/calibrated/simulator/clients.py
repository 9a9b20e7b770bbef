"""The testbed's clients: they find a replica, write to it, and try again when that fails.

After the workload's writers comes a burst's request, and then one client for each replica, with
which a restarted etcd member announces itself.
"""

from raftlab_model.calibrated.simulator.chance import draw, exponential, pick, uniform
from raftlab_model.calibrated.simulator.events import post, trace
from raftlab_model.calibrated.simulator.state import (
    ANSWER,
    AT_FOLLOWER,
    AT_LEADER,
    AT_NAMED,
    AT_RANDOM,
    ATTEMPT_TIMER,
    BUNDLE,
    BURST,
    DOWN,
    DUE,
    FOUND,
    HARDWARE,
    LEADER,
    NEVER,
    NOBODY,
    POISSON,
    POLL,
    REQUEST,
    SERVED,
    STEADY,
    WRITE,
    Client,
    Event,
    Replica,
    World,
)

IDLE, SEARCHING, POLLING, SENT, HELD, FORWARDED, PROPOSED, ANSWERED, HANGING = range(9)

_ANNOUNCEMENT_PATIENCE = 5000.0  # and two election timeouts: etcd's request timeout


def handle(w: World, c: Client, event: Event) -> None:
    if event.kind == DUE:
        if w.schedule != BURST or w.write_gap or c.id == w.writers:
            _attempt(w, c)
    elif event.kind == ATTEMPT_TIMER:
        c.timer_at = NEVER
        if c.state >= SENT and c.deadline > w.now:
            _arm_timer(w, c)
        elif c.state >= SENT:
            c.connections &= ~(1 << c.replica)
            _retry(w, c)
    elif event.attempt != c.attempt:
        return
    elif event.kind == POLL:
        _poll(w, c)
    elif event.kind == FOUND:
        _attempt(w, c)
    elif event.granted:
        _finish(w, c, event.term)
    else:
        _retry(w, c)


def begin_write(w: World, c: Client) -> None:
    """Take the workload's next write. Paced clients share one series of due times."""
    c.state = IDLE
    c.index = 0
    c.due_at = w.now
    if w.write_gap:
        c.due_at = w.next_due
        gap = exponential(w, w.write_gap) if w.poisson_writes else w.write_gap
        w.next_due += min(gap, w.longest_gap)
    if c.due_at >= w.now:
        w.idle_at = w.now
    post(w, DUE, c.id, max(w.now, c.due_at))


def announce(w: World, r: Replica) -> None:
    c = w.clients[w.writers + 1 + r.id]
    c.entries = 1 << r.id
    c.index = 0
    _attempt(w, c)


def answer(w: World, r: Replica, c: Client, committed: bool, at: float) -> None:
    c.state = ANSWERED
    c.answer_leaves_at = at + c.answer_cost
    reply = post(w, ANSWER, c.id, c.answer_leaves_at + _delay(w, c, r))
    reply.attempt = c.attempt
    reply.granted = committed
    reply.term = r.term


def lose_connections(w: World, r: Replica, kind: int) -> None:
    """The replica has crashed. Its clients get a reset, or have to time out."""
    silently = kind == HARDWARE and w.silent_hardware
    for number in range(w.writers + 1):
        c = w.clients[number]
        if kind != BUNDLE or not w.profile.connections_outlive_bundle:
            c.connections &= ~(1 << r.id)
        gone = c.state == ANSWERED and c.answer_leaves_at <= w.now
        if c.state >= SENT and c.replica == r.id and not gone:
            c.attempt += 1
            c.state = HANGING
            if not silently:
                c.answer_cost = 0.0
                answer(w, r, c, False, w.now)
    own = w.clients[w.writers + 1 + r.id]
    own.attempt += 1
    own.state = IDLE


def resume_searches(w: World) -> None:
    """There may be a leader now. Each client that waits for one sees it at its next poll."""
    if not w.searching:
        return
    w.searching = 0
    period = _poll_period(w)
    for number in range(w.writers + 1):
        c = w.clients[number]
        if c.state == SEARCHING:
            _poll_at(w, c, w.now + uniform(w) * period)


def entries_for(w: World, leader: int, members: int) -> int:
    if w.entry == AT_LEADER:
        return 1 << leader
    if w.entry == AT_NAMED:
        return members & 1 << w.named_entry
    followers = members & ~(1 << leader)
    if w.entry == AT_FOLLOWER and followers:
        return 1 << pick(w, followers)
    return members if w.entry == AT_RANDOM else 0


def _attempt(w: World, c: Client) -> None:
    if not c.entries:
        _search(w, c)
        return
    if w.now >= c.due_at + w.give_up:
        _give_up(w, c)
    r = w.replicas[pick(w, c.entries)]
    c.state = SENT
    c.replica = r.id
    c.attempt += 1
    c.attempt_at = w.now
    c.deadline = w.now + w.client_timeout
    if c.id > w.writers:
        c.deadline = w.now + _ANNOUNCEMENT_PATIENCE + 2 * w.election_min
    _arm_timer(w, c)
    # Half of a write's cost comes before the log, and half after the commit.
    c.answer_cost = draw(w, w.write_cost) * max(0.0, 1 - w.absent * w.absent_follower_share) / 2
    served_at = max(w.now, w.server_free_at)
    w.server_free_at = served_at + w.service_time
    sent_at = served_at + _dial(w, c, r)
    request = post(w, REQUEST, r.id, sent_at + _delay(w, c, r) + c.answer_cost)
    request.client = c.id
    request.attempt = c.attempt


def _dial(w: World, c: Client, r: Replica) -> float:
    """The wait for TCP's handshake, if one is needed. A replica that is down only refuses."""
    if c.connections & 1 << r.id or r.role == DOWN:
        return 0.0
    c.connections |= 1 << r.id
    return 2 * _delay(w, c, r)


def _arm_timer(w: World, c: Client) -> None:
    if c.timer_at == NEVER:
        c.timer_at = c.deadline
        post(w, ATTEMPT_TIMER, c.id, c.deadline)


def _delay(w: World, c: Client, r: Replica) -> float:
    return r.client_delay if c.id <= w.writers else 0.0


def _give_up(w: World, c: Client) -> None:
    """The client's next write takes this one's place, so only the loss has to be noted."""
    if c.id == w.writers or (c.id < w.writers and w.schedule != BURST):
        w.trial.given_up = True


def _retry(w: World, c: Client) -> None:
    if not w.retries:
        _give_up(w, c)
    if c.id > w.writers:
        _attempt(w, c)
    else:
        c.entries = 0
        _search(w, c)


def _search(w: World, c: Client) -> None:
    c.attempt += 1
    _poll_at(w, c, max(w.now + w.replicas[c.replica].client_delay, c.polled_at + w.retry_pause))


def _poll_at(w: World, c: Client, at: float) -> None:
    c.state = POLLING
    post(w, POLL, c.id, at).attempt = c.attempt


def _answers_status(r: Replica) -> bool:
    return r.role != DOWN and r.serves and not r.paused


def _poll_period(w: World) -> float:
    """A poll waits for every replica, but no longer than a retry pause and a round trip."""
    period = w.retry_pause
    for number in range(w.size):
        r = w.replicas[number]
        silent = not _answers_status(r) and (r.role != DOWN or w.silent_hardware)
        period = max(period, 2 * r.client_delay + silent * w.retry_pause)
    return period


def _poll(w: World, c: Client) -> None:
    """The client's question reaches the replicas. It believes the leader with the highest term."""
    c.polled_at = w.now
    leader, members = NOBODY, 0
    for number in range(w.size):
        r = w.replicas[number]
        if r.role == LEADER and _answers_status(r) and (leader == NOBODY or r.term > c.term):
            leader = number
            c.term = r.term
    if leader == NOBODY:
        c.state = SEARCHING
        w.searching += 1
        return
    for number in range(w.size):
        r = w.replicas[number]
        if _answers_status(r) and r.term == c.term and r.leader != NOBODY:
            members |= 1 << number
    c.entries = entries_for(w, leader, members)
    if not c.entries:
        _poll_at(w, c, w.now + _poll_period(w))
        return
    way_there = w.replicas[leader].client_delay
    found_at = w.now - way_there + _length_of_poll(w, leader) + draw(w, w.search_cost)
    post(w, FOUND, c.id, max(w.now, found_at)).attempt = c.attempt


def _length_of_poll(w: World, leader: int) -> float:
    """A client of the leader stops once it has heard from that one and a majority."""
    length = _poll_period(w)
    if w.entry != AT_LEADER:
        return length if w.absent or length > w.retry_pause else 0.0
    for number in range(w.size):
        farthest, within = max(w.replicas[number].client_delay, w.replicas[leader].client_delay), 0
        for other in range(w.size):
            r = w.replicas[other]
            within += _answers_status(r) and r.client_delay <= farthest
        if within >= w.majority:
            length = min(length, 2 * farthest)
    return length


def _finish(w: World, c: Client, term: int) -> None:
    c.state = IDLE
    if c.id > w.writers:
        w.replicas[c.replica].serves = True
        resume_searches(w)
        return
    _record(w, c)
    lacks_one = w.entry == AT_RANDOM and c.entries != (1 << w.size) - 1
    if term != c.term or (lacks_one and w.now - c.polled_at > w.client_timeout):
        c.entries = 0
    if c.id < w.writers:
        begin_write(w, c)


def _record(w: World, c: Client) -> None:
    """Apply the rules by which a real run's outages and worst writes are worked out."""
    latency, trial = w.now - c.due_at, w.trial
    if w.tracing:
        trace(w, WRITE, c.id, c.replica, c.term).left_at = c.due_at
    if w.now < w.fault_at:
        return
    if w.schedule == STEADY:
        w.latencies[w.latencies_done] = latency
        w.latencies_done += 1
        w.over = w.latencies_done >= w.latencies_wanted
    elif w.schedule == POISSON:
        if latency > w.late_write:
            add_late_write(w, c.due_at)
    elif w.schedule == BURST:
        if c.id == w.writers:
            trial.outage = latency
            w.over = True
    else:
        trial.worst_write = max(trial.worst_write, latency)
        if trial.outage == NEVER and c.attempt_at >= w.fault_at:
            trial.outage = w.now - w.fault_at
            w.over = w.until == SERVED
        elif latency > w.late_write and c.due_at >= w.fault_at + trial.outage:
            add_late_write(w, c.due_at)


def add_late_write(w: World, due_at: float) -> None:
    """Add the wait from `due_at` until now to the downtime, unless it is counted already."""
    due_at = max(due_at, w.fault_at)
    if due_at > w.late_until:
        w.late_from = w.late_until = due_at
    w.trial.downtime += w.now - w.late_until + max(0.0, w.late_from - due_at)
    w.late_from = min(w.late_from, due_at)
    w.late_until = w.now
