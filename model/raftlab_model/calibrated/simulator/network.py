"""Links between replicas. Like TCP, a link keeps the order of its messages."""

from raftlab_model.calibrated.simulator import backlogs
from raftlab_model.calibrated.simulator.chance import uniform
from raftlab_model.calibrated.simulator.events import new_event, queued_event, schedule
from raftlab_model.calibrated.simulator.state import (
    CANCELLED,
    FORWARD,
    MAX_EVENTS,
    Event,
    Replica,
    World,
)

CONNECT_HOPS = 3
"""A restarted replica dials a peer and is greeted before that peer's first message reaches it."""
_MERGE_EVERY = 32  # messages on a cut link; with as many on every link, half the events are free


def connected_at(w: World, r: Replica, peer: int) -> float:
    """From when r can send to `peer`. Infinite while either is down."""
    listening_at = max(r.listening_at, w.replicas[peer].listening_at)
    return listening_at + (CONNECT_HOPS - 1) * r.delay_to[peer]


def send(w: World, r: Replica, kind: int, peer: int, leaves_at: float) -> Event:
    """Send a message with r's term and last entry. The caller fills in the rest."""
    if leaves_at < connected_at(w, r, peer):
        return w.events[MAX_EVENTS - 1]  # the spare, which no one receives
    message = new_event(w, kind, peer)
    message.source = r.id
    message.left_at = leaves_at
    message.term = r.term
    message.index = r.last_index
    message.reign = r.reign
    delay = r.delay_to[peer]
    if w.jitter:
        delay = max(0.0, delay + w.jitter * (2 * uniform(w) - 1))
    r.arrival_at[peer] = max(r.arrival_at[peer], leaves_at + delay)
    schedule(w, message, r.arrival_at[peer])
    return message


def cancel_unsent(w: World, r: Replica) -> None:
    """r has crashed. Messages that waited for a sync or for its work will never leave."""
    for place in range(w.queued):
        message = queued_event(w, place)
        if message.kind <= FORWARD and message.source == r.id and message.left_at > w.now:
            message.kind = CANCELLED
    for peer in range(w.size):
        r.arrival_at[peer] = min(r.arrival_at[peer], w.now + r.delay_to[peer] + w.jitter)


def is_lost(w: World, message: Event) -> bool:
    """Whether its receiver crashed before it arrived."""
    return message.left_at < w.replicas[message.target].listening_at


def is_cut(w: World, message: Event) -> bool:
    return bool(w.replicas[message.source].cut >> message.target & 1)


def are_linked(one: Replica, other: Replica) -> bool:
    """Whether a question and its answer can pass between them."""
    return not (one.cut >> other.id | other.cut >> one.id) & 1


def keep_until_healed(w: World, message: Event) -> None:
    """A cut link keeps what it could not deliver."""
    backlogs.add(w, w.replicas[message.source].stuck[message.target], message, _MERGE_EVERY)


def set_cut(w: World, r: Replica, peers: int) -> None:
    """From now on, r's messages reach all but `peers`."""
    r.cut = peers
    for peer in range(w.size):
        while r.stuck[peer].size and not peers >> peer & 1:
            schedule(w, backlogs.take(w, r.stuck[peer]), w.now)
