"""Links between replicas. Like TCP, a link keeps the order of its messages."""

from raftlab_model.calibrated.simulator.chance import uniform
from raftlab_model.calibrated.simulator.events import new_event, release, schedule
from raftlab_model.calibrated.simulator.state import MAX_EVENTS, Event, Replica, World

CONNECT_HOPS = 3
"""A restarted replica dials a peer and is greeted before that peer's first message reaches it."""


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


def is_lost(w: World, message: Event) -> bool:
    """Whether its sender crashed before it left, or its receiver before it arrived."""
    sender = w.replicas[message.source]
    if sender.crashed_at < message.left_at < sender.started_at:
        return True
    return message.left_at < w.replicas[message.target].listening_at


def is_cut(w: World, message: Event) -> bool:
    return bool(w.replicas[message.source].cut >> message.target & 1)


def keep_until_healed(w: World, message: Event) -> None:
    """A cut link keeps what it could not deliver. The oldest message goes if room runs short."""
    sender, peer = w.replicas[message.source], message.target
    if sender.stuck_count[peer] == MAX_EVENTS // (2 * w.size * w.size):
        release(w, _take_stuck(w, sender, peer))
    if sender.stuck_count[peer]:
        w.events[sender.stuck_last[peer]].next = message.slot
    else:
        sender.stuck_first[peer] = message.slot
    sender.stuck_last[peer] = message.slot
    sender.stuck_count[peer] += 1


def set_cut(w: World, r: Replica, peers: int) -> None:
    """From now on, r's messages reach all but `peers`."""
    r.cut = peers
    for peer in range(w.size):
        while r.stuck_count[peer] and not peers >> peer & 1:
            schedule(w, _take_stuck(w, r, peer), w.now)


def _take_stuck(w: World, r: Replica, peer: int) -> Event:
    oldest = w.events[r.stuck_first[peer]]
    r.stuck_first[peer] = oldest.next
    r.stuck_count[peer] -= 1
    return oldest
