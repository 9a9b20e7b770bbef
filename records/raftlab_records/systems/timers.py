"""RAFT's timers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Timers:
    """RAFT's timers, in milliseconds.

    A follower draws its election timeout between `election_min_ms` and `election_max_ms`. If the
    implementation checks its timers only once a tick, `tick_ms` is the length of that tick.
    """

    election_min_ms: float
    election_max_ms: float
    heartbeat_ms: float
    tick_ms: float = 0.0
