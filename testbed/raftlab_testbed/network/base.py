"""The interface of a network that can be delayed and cut."""

import math
import random
from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from typing import Protocol

from raftlab_testbed.common.clock import Moment

DirectedLink = tuple[str, str]  # source and target

UNKNOWN_SOURCE = "?"  # a replica that dialled a shared address, and is not identified yet
_BUSY_MS = 1000  # for how long a link counts as busy after it carried two frames at once


@dataclass(frozen=True)
class Shape:
    """The delay, jitter and loss that a network adds, as in traffic shaping."""

    delays_ms: dict[str, dict[str, float]] = field(default_factory=dict)  # by source, then target
    jitter_ms: float = 0.0
    loss: float = 0.0
    reorder: bool = False
    transit_ms: float = 0.0  # the injector's own latency, which is subtracted from each delay
    seed: str = ""
    client_transit_share: float = 1.0  # less if the client's link passes fewer relays than a peer's


class Network(Protocol):
    def route(self, source: str | None, target: str, port: str) -> str:
        """The address at which `source` dials that port of `target`. None: any replica."""

    def shape(self, shape: Shape) -> None: ...

    def cut(self, links: Collection[DirectedLink]) -> Moment:
        """From now on exactly these links carry nothing."""

    def tap(self, link: DirectedLink | None) -> list[list[float]]:
        """Listen on `link`. Returns when data came on the link before, for each TCP connection."""


class Tap:
    """Notes when data comes on one link."""

    def __init__(self) -> None:
        self.link: DirectedLink | None = None
        self._arrivals_ms: dict[Hashable, list[float]] = {}

    def move(self, link: list[str] | None) -> list[list[float]]:
        noted, self._arrivals_ms = self._arrivals_ms, {}
        self.link = (link[0], link[1]) if link else None
        return list(noted.values())

    def note(self, connection: Hashable, at_ms: float) -> None:
        self._arrivals_ms.setdefault(connection, []).append(at_ms)


class Shaper:
    """Says when each frame is due. Jitter and loss leave the client's link alone."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self._random = random.Random(shape.seed)
        self._last: dict[DirectedLink, tuple[float, float, float]] = {}

    def lost(self, link: DirectedLink) -> bool:
        return "client" not in link and self._random.random() < self.shape.loss

    def mean_hold_ms(self, link: DirectedLink) -> float:
        source, target = link
        share = self.shape.client_transit_share if "client" in link else 1.0
        delay_ms = self.shape.delays_ms.get(source, {}).get(target, 0.0)
        return max(0.0, delay_ms - share * self.shape.transit_ms)

    def hold_ms(self, link: DirectedLink, arrived_ms: float) -> float:
        if link[0] == link[1]:  # a relay that only passes bytes on to the relay of another host
            return 0.0
        delay_ms = self.mean_hold_ms(link)
        if self.shape.jitter_ms and "client" not in link:
            delay_ms += self._jitter_ms(link, arrived_ms, delay_ms)
        return max(0.0, delay_ms)

    def _jitter_ms(self, link: DirectedLink, arrived_ms: float, delay_ms: float) -> float:
        """Uniform, and on a busy link also such that no frame overtakes the one before it.

        Independent draws would make frames queue behind the slowest, which raises the mean. So on
        a busy link the jitter steps down by at most the gap between two frames, and wraps around
        from its lowest value to its highest. Such a step leaves a uniform distribution uniform.
        """
        width_ms = 2 * self.shape.jitter_ms
        last_ms, last_jitter_ms, busy_until_ms = self._last.get(link, (-math.inf, 0.0, -math.inf))
        gap_ms = max(0.0, arrived_ms - last_ms)
        if gap_ms < delay_ms + last_jitter_ms and not self.shape.reorder:
            busy_until_ms = arrived_ms + _BUSY_MS  # the last frame is still on its way
        step_ms = min(gap_ms, width_ms) if arrived_ms < busy_until_ms else width_ms
        above_lowest_ms = last_jitter_ms + width_ms / 2 - self._random.uniform(0, step_ms)
        jitter_ms = above_lowest_ms % width_ms - width_ms / 2
        self._last[link] = (max(arrived_ms, last_ms), jitter_ms, busy_until_ms)
        return jitter_ms
