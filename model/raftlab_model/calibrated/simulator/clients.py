"""The testbed's clients: they find a replica, ask it, and try again when that fails.

`World.clients` has the workload's writers and readers, then a burst's request, and then for each
replica the client with which a restarted etcd member announces itself.
"""

from raftlab_model.calibrated.simulator import events, kinds, settings
from raftlab_model.calibrated.simulator.chance import (
    ARRIVALS,
    CORES,
    draw,
    exponential,
    exponential_for,
    pick,
    uniform,
    uniform_for,
)
from raftlab_model.calibrated.simulator.settings import READS, WRITES
from raftlab_model.calibrated.simulator.state import (
    DOWN,
    LEADER,
    LONG_AGO,
    NEVER,
    NONE,
    Client,
    Event,
    Replica,
    World,
)

IDLE, SEARCHING, POLLING, SENT, HELD, FORWARDED, PROPOSED, ANSWERED, HANGING = range(9)
WORKER, BURST_REQUEST, ANNOUNCER = range(3)

_REQUEST_TIMEOUT = 5000.0  # etcd waits this long for its announcement, plus two election timeouts


def reset(w: World, leader: int) -> None:
    load, workload = w.load, w.workload
    load.server_free_at = load.caught_up_at = load.late_from = load.late_until = 0.0
    load.awaits_leader = False
    load.under_way = 0
    for stream in range(1 + (workload.clients > workload.writers)):
        gap = workload.gap[stream]
        gap = exponential(w, gap) if workload.poisson else uniform(w) * gap
        load.next_due[stream] = min(gap, workload.longest_gap)
    for number in range(workload.clients + 1 + w.group.size):
        c = w.clients[number]
        c.id = number
        c.stream = READS if workload.writers <= number < workload.clients else WRITES
        c.makes_do = False
        c.purpose = ANNOUNCER
        c.state = IDLE
        c.reign = NONE
        c.term = 1
        c.replica = leader
        c.timer_at = NEVER
        c.polled_at = LONG_AGO
        c.pauses_made = 0
        if number > workload.clients:
            continue
        c.purpose = WORKER if number < workload.clients else BURST_REQUEST
        c.entries = _entries_for(w, leader, (1 << w.group.size) - 1)
        c.connections = c.entries if w.trial.starts_run else c.connections | c.entries
        c.due_at = LONG_AGO
        if c.purpose == WORKER and (workload.is_paced or not number):
            _begin_operation(w, c)
        elif c.purpose == WORKER:  # clients that go back to back start out of step
            make_due(w, c, uniform(w) * workload.usual_write[leader])


def handle(w: World, c: Client, event: Event) -> None:
    if event.kind == kinds.DUE:
        # A burst times one request, so only a paced workload runs beside it.
        if w.plan.schedule != settings.BURST or w.workload.is_paced or c.purpose == BURST_REQUEST:
            _attempt(w, c)
    elif event.kind == kinds.ATTEMPT_TIMER:
        c.timer_at = NEVER
        if c.state >= SENT and c.deadline > w.now:
            _arm_timer(w, c)
        elif c.state >= SENT:
            c.connections &= ~(1 << c.replica)
            _retry(w, c)
    elif event.attempt != c.attempt:
        return
    elif event.kind == kinds.POLL:
        _poll(w, c)
    elif event.kind == kinds.FOUND:
        _attempt(w, c)
    elif event.committed:
        _finish(w, c, event.term)
    else:
        _retry(w, c)


def _begin_operation(w: World, c: Client) -> None:
    """Take the stream's next one. Its paced clients share one series of due times."""
    c.state = IDLE
    c.reign = NONE
    c.pauses_made = 0
    gap = w.workload.gap[c.stream]
    due_at = max(w.now, c.due_at + gap)
    if w.workload.is_paced:
        due_at = w.load.next_due[c.stream]
        gap = exponential_for(w, ARRIVALS, gap) if w.workload.poisson else gap
        w.load.next_due[c.stream] += min(gap, w.workload.longest_gap)
    if due_at >= w.now and c.stream == w.workload.timed:
        w.load.caught_up_at = w.now
    make_due(w, c, due_at)


def make_due(w: World, c: Client, at: float) -> None:
    c.due_at = at
    events.post(w, kinds.DUE, c.id, max(w.now, at))


def announcer(w: World, r: Replica) -> Client:
    return w.clients[w.workload.clients + 1 + r.id]


def announce(w: World, r: Replica) -> None:
    c = announcer(w, r)
    c.entries = 1 << r.id
    c.reign = NONE
    _attempt(w, c)


def answer(w: World, r: Replica, c: Client, committed: bool, at: float) -> None:
    c.state = ANSWERED
    c.answer_leaves_at = at + c.answer_cost
    reply = events.post(w, kinds.ANSWER, c.id, c.answer_leaves_at + _delay(w, c, r))
    reply.attempt = c.attempt
    reply.committed = committed
    reply.term = r.term


def lose_connections(w: World, r: Replica, effects: settings.Effects) -> None:
    """The replica has crashed. Its clients get a reset, or have to time out."""
    silently = effects.ends_host and w.plan.silent_hardware
    for number in range(w.workload.clients + 1):
        c = w.clients[number]
        if not (effects.keeps_process and w.profile.connections_outlive_bundle):
            c.connections &= ~(1 << r.id)
        gone = c.state == ANSWERED and c.answer_leaves_at <= w.now
        if c.state >= SENT and c.replica == r.id and not gone:
            c.attempt += 1
            c.state = HANGING
            if not silently:
                c.answer_cost = 0.0
                answer(w, r, c, False, w.now)
    own = announcer(w, r)
    own.attempt += 1
    own.state = IDLE


def resume_searches(w: World) -> None:
    """There may be a leader now. Each client that waits for one sees it at its next poll."""
    if not w.load.awaits_leader:
        return
    w.load.awaits_leader = False
    period = _poll_period(w)
    for number in range(w.workload.clients + 1):
        c = w.clients[number]
        if c.state == SEARCHING:
            _poll_at(w, c, w.now + uniform(w) * period)


def _entries_for(w: World, leader: int, members: int) -> int:
    if w.workload.entry == settings.AT_LEADER:
        return 1 << leader
    if w.workload.entry == settings.AT_NAMED:
        return members & 1 << w.workload.named_entry
    followers = members & ~(1 << leader)
    if w.workload.entry == settings.AT_FOLLOWER and followers:
        return 1 << pick(w, followers)
    return members if w.workload.entry == settings.AT_RANDOM else 0


def _attempt(w: World, c: Client) -> None:
    if not c.entries:
        _search(w, c)
        return
    if w.now >= c.due_at + w.workload.give_up:
        _give_up(w, c)
    r = w.replicas[pick(w, c.entries)]
    c.state = SENT
    c.replica = r.id
    c.attempt += 1
    c.attempt_at = w.now
    c.deadline = w.now + w.workload.timeout
    if c.purpose == ANNOUNCER:
        c.deadline = w.now + _REQUEST_TIMEOUT + 2 * w.group.election_min
    _arm_timer(w, c)
    # Half of a write's cost comes before the log, and half after the commit.
    share = max(0.0, 1 - w.damage.replicas_down * w.costs.absent_follower_share)
    # A replica that is down does no work: its host refuses the connection.
    cost = draw(w, w.costs.read) if c.stream == READS else draw(w, w.costs.write) * share
    c.answer_cost = cost / 2 * (r.role != DOWN)
    queues = c.stream == WRITES and c.purpose != ANNOUNCER
    sent_at = w.now + (_wait_for_others(w) if queues else 0.0) + _dial(w, c, r)
    request = events.post(w, kinds.REQUEST, r.id, sent_at + _delay(w, c, r) + c.answer_cost)
    request.client = c.id
    request.attempt = c.attempt


def _wait_for_others(w: World) -> float:
    """A write waits until the cores are free, and then for the work on the rest of its batch.

    The cores are not taken evenly, but in stretches: a time slice, a collection of garbage.
    """
    load, costs = w.load, w.costs
    served_at, work = max(w.now, load.server_free_at), costs.service
    if costs.core_wait > work:
        stretch = exponential_for(w, CORES, costs.core_wait)
        work = stretch * (uniform_for(w, CORES) * costs.core_wait < work)
    load.server_free_at = served_at + work
    load.under_way += 1
    # One that would be served after the client's timeout must not fill the queue of events.
    return min(served_at - w.now + costs.batch * (load.under_way - 1), w.workload.timeout)


def _end_attempt(w: World, c: Client) -> None:
    w.load.under_way -= c.stream == WRITES and c.purpose != ANNOUNCER


def _dial(w: World, c: Client, r: Replica) -> float:
    """The wait for TCP's handshake, if one is needed. A replica that is down only refuses."""
    if c.connections & 1 << r.id or r.role == DOWN:
        return 0.0
    c.connections |= 1 << r.id
    return 2 * _delay(w, c, r)


def _arm_timer(w: World, c: Client) -> None:
    if c.timer_at == NEVER:
        c.timer_at = c.deadline
        events.post(w, kinds.ATTEMPT_TIMER, c.id, c.deadline)


def _delay(w: World, c: Client, r: Replica) -> float:
    return r.delays.to_client if c.purpose != ANNOUNCER else 0.0


def _give_up(w: World, c: Client) -> None:
    """Note that the write is dropped. The attempts go on, and stand for the client's next write."""
    is_timed = c.purpose == WORKER and c.stream == w.workload.timed
    if c.purpose == BURST_REQUEST or (is_timed and w.plan.schedule != settings.BURST):
        w.trial.given_up = True


def _retry(w: World, c: Client) -> None:
    _end_attempt(w, c)
    if not w.workload.retries:
        _give_up(w, c)
    if c.purpose == ANNOUNCER:
        _attempt(w, c)
    else:
        c.entries = 0
        _search(w, c)


def _search(w: World, c: Client) -> None:
    c.attempt += 1
    arrives_at = w.now + w.replicas[c.replica].delays.to_client
    _poll_at(w, c, max(arrives_at, c.polled_at + w.workload.retry_pause))


def _poll_at(w: World, c: Client, at: float) -> None:
    c.state = POLLING
    events.post(w, kinds.POLL, c.id, at).attempt = c.attempt


def _answers_status(r: Replica) -> bool:
    return r.role != DOWN and r.writes.serves and not r.process.paused


def _is_silent(w: World, r: Replica) -> bool:
    return not _answers_status(r) and (r.role != DOWN or w.plan.silent_hardware)


def _poll_period(w: World) -> float:
    """A poll waits for every replica, but no longer than a retry pause and a round trip."""
    period = w.workload.retry_pause
    for number in range(w.group.size):
        r = w.replicas[number]
        period = max(period, 2 * r.delays.to_client + _is_silent(w, r) * w.workload.retry_pause)
    return period


def _poll(w: World, c: Client) -> None:
    """The client's question reaches the replicas. It believes the leader with the highest term."""
    c.polled_at = w.now
    leader, members = NONE, 0
    for number in range(w.group.size):
        r = w.replicas[number]
        if r.role == LEADER and _answers_status(r) and (leader == NONE or r.term > c.term):
            leader = number
            c.term = r.term
    c.makes_do = leader == NONE and _reads_locally(w, c)
    if c.makes_do:
        _make_do(w, c)
        return
    if leader == NONE and w.workload.backs_off:
        _poll_at(w, c, w.now + w.workload.pauses[c.pauses_made])
        c.pauses_made = min(c.pauses_made + 1, settings.MAX_RETRY_PAUSES - 1)
        return
    if leader == NONE:
        c.state = SEARCHING
        w.load.awaits_leader = True
        return
    for number in range(w.group.size):
        r = w.replicas[number]
        if _answers_status(r) and r.term == c.term and r.leader != NONE:
            members |= 1 << number
    c.entries = _entries_for(w, leader, members)
    if not c.entries and _reads_locally(w, c):
        _make_do(w, c)
        return
    if not c.entries:
        _poll_at(w, c, w.now + _poll_period(w))
        return
    way_there = w.replicas[leader].delays.to_client
    found_at = w.now - way_there + _length_of_poll(w, leader) + draw(w, w.costs.search)
    events.post(w, kinds.FOUND, c.id, max(w.now, found_at)).attempt = c.attempt


def _reads_locally(w: World, c: Client) -> bool:
    return c.stream == READS and not w.workload.linearizable


def _make_do(w: World, c: Client) -> None:
    """With any replica that answers. The poll waits for them all, since it finds no leader."""
    c.makes_do, c.entries, slowest = True, 0, 0.0
    for number in range(w.group.size):
        r = w.replicas[number]
        is_wanted = w.workload.entry != settings.AT_NAMED or number == w.workload.named_entry
        c.entries |= (is_wanted and _answers_status(r)) << number
        slowest = max(slowest, 2 * r.delays.to_client + _is_silent(w, r) * w.workload.retry_pause)
    if not c.entries:
        _poll_at(w, c, w.now + _poll_period(w))
        return
    found_at = w.now - w.replicas[c.replica].delays.to_client + slowest + draw(w, w.costs.search)
    events.post(w, kinds.FOUND, c.id, max(w.now, found_at)).attempt = c.attempt


def _length_of_poll(w: World, leader: int) -> float:
    """A client of the leader stops once it has heard from that one and a majority."""
    length = _poll_period(w)
    if w.workload.entry != settings.AT_LEADER:
        return length if w.damage.replicas_down or length > w.workload.retry_pause else 0.0
    to_leader = w.replicas[leader].delays.to_client
    for number in range(w.group.size):
        farthest, within = max(w.replicas[number].delays.to_client, to_leader), 0
        for other in range(w.group.size):
            r = w.replicas[other]
            within += _answers_status(r) and r.delays.to_client <= farthest
        if within >= w.group.majority:
            length = min(length, 2 * farthest)
    return length


def _finish(w: World, c: Client, term: int) -> None:
    _end_attempt(w, c)
    c.state = IDLE
    if c.purpose == ANNOUNCER:
        own = w.replicas[c.replica].writes
        own.serves = own.look_again = True  # a write may have come while it did not serve
        resume_searches(w)
        return
    if c.stream == w.workload.timed:
        _record(w, c)
    # The client looks for the replicas again after an election, or if it has long missed one.
    lacks_one = w.workload.entry == settings.AT_RANDOM and c.entries != (1 << w.group.size) - 1
    patience = w.workload.retry_pause if c.makes_do else w.workload.timeout
    if term != c.term or ((lacks_one or c.makes_do) and w.now - c.polled_at > patience):
        c.entries = 0
    if c.purpose == WORKER:
        _begin_operation(w, c)


def _record(w: World, c: Client) -> None:
    """Apply the rules by which a real run's outages and worst writes are worked out."""
    latency, trial = w.now - c.due_at, w.trial
    if w.method.tracing:
        events.trace(w, kinds.WRITE, w.replicas[c.replica]).due_at = c.due_at
    if w.now < w.progress.measures_from:
        return
    if w.plan.schedule == settings.STEADY:
        w.output.latencies[w.output.latencies_done] = latency
        w.output.latencies_done += 1
        w.progress.over = w.output.latencies_done >= w.method.latencies_wanted
    elif w.plan.schedule == settings.POISSON:
        if latency > w.method.late_write:
            add_late_write(w, c.due_at)
    elif w.plan.schedule == settings.BURST:
        if c.purpose == BURST_REQUEST:
            trial.outage = latency
            w.progress.over = True
    else:
        trial.worst_write = max(trial.worst_write, latency)
        if trial.outage == NEVER and c.attempt_at >= w.progress.measures_from:
            trial.outage = w.now - w.progress.measures_from
            w.progress.over = w.method.until == settings.SERVED
        elif latency > w.method.late_write and c.due_at >= w.progress.measures_from + trial.outage:
            add_late_write(w, c.due_at)


def add_late_write(w: World, due_at: float) -> None:
    """Add the wait from `due_at` until now to the downtime, unless it is counted already."""
    due_at = max(due_at, w.progress.measures_from)
    if due_at > w.load.late_until:
        w.load.late_from = w.load.late_until = due_at
    w.trial.downtime += w.now - w.load.late_until + max(0.0, w.load.late_from - due_at)
    w.load.late_from = min(w.load.late_from, due_at)
    w.load.late_until = w.now
