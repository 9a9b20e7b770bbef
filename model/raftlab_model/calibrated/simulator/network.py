"""Links between replicas. Like TCP, a link keeps the order of its messages."""

from raftlab_model.calibrated.simulator import backlogs, events, kinds
from raftlab_model.calibrated.simulator.chance import uniform
from raftlab_model.calibrated.simulator.state import LONG_AGO, MAX_EVENTS, Event, Replica, World

CONNECT_HOPS = 3
"""A restarted replica dials a peer and is greeted before that peer's first message reaches it."""
_MERGE_EVERY = 32  # messages on a cut link; so few that all links together fill half of the queue


def reset(w: World, r: Replica) -> None:
    r.links.listening_at = LONG_AGO
    r.links.cut = r.links.slowed = 0
    for peer in range(w.group.size):
        r.links.arrival_at[peer] = 0.0
        r.links.stuck[peer].size = 0


def connected_at(w: World, r: Replica, peer: int) -> float:
    """From when r can send to `peer`. Infinite while either is down."""
    listening_at = max(r.links.listening_at, w.replicas[peer].links.listening_at)
    return listening_at + (CONNECT_HOPS - 1) * r.delays.to_peer[peer]


def send(w: World, r: Replica, kind: int, peer: int, leaves_at: float) -> Event:
    """Send a message with r's term and last entry, and no flag set. The caller adds the rest."""
    if leaves_at < connected_at(w, r, peer):
        return w.queue.events[MAX_EVENTS - 1]  # the spare, which no one receives
    message = events.new_event(w, kind, peer)
    message.source = r.id
    message.left_at = leaves_at
    message.term = r.term
    message.index = r.log.last_index
    message.reign = r.log.reign
    message.forced = message.granted = message.matched = False
    delay = r.delays.to_peer[peer] + (r.links.slowed >> peer & 1) * w.plan.link_delay
    if w.group.jitter:
        delay = max(0.0, delay + w.group.jitter * (2 * uniform(w) - 1))
    r.links.arrival_at[peer] = at = max(r.links.arrival_at[peer], leaves_at + delay)
    events.schedule(w, message, at)
    return message


def cancel_unsent(w: World, r: Replica) -> None:
    """r has crashed. Messages that waited for a sync or for its work will never leave."""
    for place in range(w.queue.size):
        message = events.queued_event(w, place)
        if message.kind <= kinds.FORWARD and message.source == r.id and message.left_at > w.now:
            message.kind = kinds.CANCELLED
    for peer in range(w.group.size):
        latest = w.now + r.delays.to_peer[peer] + w.group.jitter
        r.links.arrival_at[peer] = min(r.links.arrival_at[peer], latest)


def is_lost(w: World, message: Event) -> bool:
    """Whether its receiver crashed before it arrived."""
    return message.left_at < w.replicas[message.target].links.listening_at


def is_cut(w: World, message: Event) -> bool:
    return bool(w.replicas[message.source].links.cut >> message.target & 1)


def are_linked(one: Replica, other: Replica) -> bool:
    """Whether a question and its answer can pass between them."""
    return not (one.links.cut >> other.id | other.links.cut >> one.id) & 1


def keep_until_healed(w: World, message: Event) -> None:
    """A cut link keeps what it could not deliver."""
    stuck = w.replicas[message.source].links.stuck[message.target]
    backlogs.add(w, stuck, message, _MERGE_EVERY)


def set_cut(w: World, r: Replica, peers: int) -> None:
    """From now on, r's messages reach all but `peers`."""
    r.links.cut = peers
    for peer in range(w.group.size):
        while r.links.stuck[peer].size and not peers >> peer & 1:
            events.schedule(w, backlogs.take(w, r.links.stuck[peer]), w.now)
