"""The sizes and placements that a plan tries, and what can be said of them without simulating."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.san.arrays import Floats
from raftlab_records.zones import ZoneDelays, zone_index

MAX_PLACEMENTS = 20_000


@dataclass(frozen=True)
class Layout:
    """A size, and the zone of each replica if there are zones."""

    replicas: int
    zones: tuple[str, ...] = ()
    travel_ms: float = 0.0  # a write's time on links, with each replica leading equally often

    @property
    def placement(self) -> dict[str, int] | None:
        return dict(Counter(self.zones)) or None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of replicas in each zone, largest first."""
        return tuple(sorted(Counter(self.zones).values(), reverse=True)) or (self.replicas,)

    @property
    def survives_a_zone(self) -> bool:
        return self.replicas - self.shape[0] > self.replicas // 2


@dataclass(frozen=True)
class Geography:
    """The zones that replicas may be in, and where the client is."""

    delays: ZoneDelays
    allowed: tuple[str, ...]
    client_zone: str | None = None

    def place(self, cluster: Cluster, layout: Layout) -> Cluster:
        placed = self.delays.place(layout.placement or {}, self.client_zone)
        return replace(
            cluster,
            replicas=layout.replicas,
            delay_ms=tuple(map(tuple, placed.delay_ms)),
            zones=tuple(placed.zones),
            client_delays_ms=tuple(placed.client_delays_ms or ()),
        )

    def narrowed(self, sizes: Sequence[int]) -> "Geography":
        """With as many of the zones nearest to the client as can be searched.

        Without a client's zone, the zone that is nearest to all others takes its place.
        """
        trips, allowed = self._round_trips(), self._indices(self.allowed)
        centre = min(allowed, key=lambda zone: trips[zone, allowed].sum())
        if self.client_zone is not None:
            centre = zone_index(self.client_zone, self.delays.names)
        kept = sorted(allowed, key=lambda zone: trips[centre, zone])
        while sum(math.comb(len(kept) + size - 1, size) for size in sizes) > MAX_PLACEMENTS:
            kept.pop()
        return replace(self, allowed=tuple(self.delays.names[zone] for zone in sorted(kept)))

    def every_layout(self, size: int) -> Iterator[Layout]:
        rows = combinations_with_replacement(self._indices(self.allowed), size)
        return self._layouts(np.array(list(rows)))

    def layout_of(self, placement: Mapping[str, int]) -> Layout:
        zones = [zone for zone, count in placement.items() for _ in range(count)]
        return next(self._layouts(np.array([self._indices(zones)])))

    def _indices(self, zones: Sequence[str]) -> list[int]:
        return sorted(zone_index(zone, self.delays.names) for zone in zones)

    def _round_trips(self) -> Floats:
        one_way = np.array(self.delays.one_way_ms)
        return np.asarray(one_way + one_way.T)

    def _layouts(self, rows: np.ndarray) -> Iterator[Layout]:
        """Each row has the index of each replica's zone."""
        between, size = self._round_trips(), rows.shape[1]
        trips = between[rows[:, :, None], rows[:, None, :]] * (1 - np.eye(size))
        travel = np.sort(trips, axis=2)[:, :, size // 2]
        if self.client_zone is not None:
            travel = travel + between[zone_index(self.client_zone, self.delays.names), rows]
        for row, ms in zip(rows.tolist(), travel.mean(axis=1).tolist(), strict=True):
            yield Layout(size, tuple(self.delays.names[zone] for zone in row), round(ms, 6))


def resized(cluster: Cluster, replicas: int) -> Cluster:
    """Another size gets the mean delay on every link."""
    if replicas == cluster.replicas:
        return cluster
    return replace(
        cluster,
        replicas=replicas,
        delay_ms=float(cluster.links.mean()),
        client_delay_ms=float(cluster.client_delays.mean()),
        client_delays_ms=(),
        zones=(),
    )
