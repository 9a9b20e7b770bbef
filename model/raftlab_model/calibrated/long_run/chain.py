"""The CTMC over the replicas that are down in each zone, and the zones that are down.

Replicas and zones fail and are repaired independently, so the steady state has a product form
(Kelly, "Reversibility and Stochastic Networks", 1979), and only the mean of a repair counts. That
makes it exact and quick for any number of zones. Failovers are rewards on its transitions.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from raftlab_model.san.arrays import Floats


@dataclass(frozen=True)
class Kind:
    """Means, in milliseconds, for one kind of failure of a replica."""

    mttf: float  # of one running replica
    repair: float
    failover: float  # what the client waits in all when it hits the leader
    switch: float  # the same for a follower, which may have the client or disrupt on its return
    needless_elections: float = 0.0  # for each failure, beyond the one that a lost leader needs
    errors: tuple[float, float, float] = (0.0, 0.0, 0.0)  # 95%, of those three simulated means
    endless: float = 0.0  # the share of failovers that had not ended when their simulation did


@dataclass(frozen=True)
class Zone:
    """Replicas that fail together when their zone does. Means are in milliseconds."""

    replicas: int
    mttf: float = math.inf
    repair: float = 0.0
    failover: float = 0.0  # what the client waits if a majority is left
    error: float = 0.0  # 95%, of that simulated mean

    @property
    def down(self) -> float:
        return self.repair / (self.repair + self.mttf)


@dataclass(frozen=True)
class Downtime:
    """Shares of all time, by cause."""

    without_majority: float
    failovers: float

    @property
    def total(self) -> float:
        return self.without_majority + self.failovers


def down_share(kinds: Mapping[str, Kind]) -> float:
    """The share of time in which one replica is down by failures of its own."""
    load = sum(kind.repair / kind.mttf for kind in kinds.values())
    return load / (1 + load)


def downtime(
    zones: Sequence[Zone],
    kinds: Mapping[str, Kind],
    downs_minority_after_ms: float = math.inf,
    restart_ms: float = 0.0,
) -> Downtime:
    """Members without a majority end after `downs_minority_after_ms`, and need `restart_ms`."""
    size = sum(zone.replicas for zone in zones)
    majority, up = size // 2 + 1, np.arange(size + 1)
    in_zones = [_replicas_up(zone, down_share(kinds)) for zone in zones]
    chance = _together(in_zones)
    lacking = float(chance[:majority].sum())

    # With a bare majority, any failure loses it, and an election follows the repair.
    spare = up > majority
    losses = waits = 0.0
    for kind in kinds.values():
        lost = chance[majority] * majority / kind.mttf
        losses += lost
        waits += lost * kind.failover
        waits += chance[spare] @ (kind.failover + (up[spare] - 1) * kind.switch) / kind.mttf
    for number, zone in enumerate(zones):
        others = _together([*in_zones[:number], *in_zones[number + 1 :]])
        survives = float(others[majority:].sum()) * (1 - zone.down)
        lost = max(0.0, 1 - lacking - zone.down * others[majority:].sum() - survives)
        losses += lost / zone.mttf
        waits += (survives + lost) * zone.failover / zone.mttf
    if losses and lacking and math.isfinite(downs_minority_after_ms):
        mean_ms = lacking / losses  # a loss of the majority is taken to last an exponential time
        beyond_ms = restart_ms + mean_ms * math.expm1(-restart_ms / mean_ms)
        lacking += losses * math.exp(-downs_minority_after_ms / mean_ms) * beyond_ms
    lacking = min(lacking, 1.0)
    # A failure during a failover starts no second one.
    return Downtime(lacking, float(waits / (1 + waits / (1 - lacking))) if lacking < 1 else 0.0)


def _replicas_up(zone: Zone, down: float) -> Floats:
    """The chance of each number of replicas up in `zone`, if each is down with chance `down`."""
    chance = (1 - zone.down) * _together([np.array([down, 1 - down])] * zone.replicas)
    chance[0] += zone.down
    return chance


def _together(counts: Sequence[Floats]) -> Floats:
    return np.asarray(reduce(np.convolve, counts, np.ones(1)))
