"""The interface of a network that can be delayed and cut."""

import random
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Protocol

from raftlab_testbed.common.clock import Moment

DirectedLink = tuple[str, str]  # source and target

UNKNOWN_SOURCE = "?"  # a replica that dialled a shared address, and is not identified yet


@dataclass(frozen=True)
class Shape:
    """The delay, jitter and loss that a network adds, as in traffic shaping."""

    delays_ms: dict[str, dict[str, float]] = field(default_factory=dict)  # by source, then target
    jitter_ms: float = 0.0
    loss: float = 0.0
    reorder: bool = False
    transit_ms: float = 0.0  # the injector's own latency, which is subtracted from each delay
    seed: str = ""


class Network(Protocol):
    def route(self, source: str | None, target: str, port: str) -> str:
        """The address at which `source` dials that port of `target`. None: any replica."""

    def shape(self, shape: Shape) -> None: ...

    def cut(self, links: Collection[DirectedLink]) -> Moment:
        """From now on exactly these links carry nothing."""


class Shaper:
    """Says when each frame is due. Jitter and loss leave the client's link alone."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self._random = random.Random(shape.seed)

    def lost(self, link: DirectedLink) -> bool:
        return "client" not in link and self._random.random() < self.shape.loss

    def hold_ms(self, link: DirectedLink) -> float:
        source, target = link
        delay_ms = self.shape.delays_ms.get(source, {}).get(target, 0.0)
        if self.shape.jitter_ms and "client" not in link:
            delay_ms += self._random.uniform(-self.shape.jitter_ms, self.shape.jitter_ms)
        return max(0.0, delay_ms - self.shape.transit_ms)
