"""Zones, the delays between them, and what those mean for replicas placed in them.

A zone is a place whose machines share their delays and can fail together, such as a data centre.
A placement says how many replicas each zone holds.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError, choices


@dataclass(frozen=True)
class DelayMatrix:
    """Delays as they were given, in milliseconds, by [source][target]. None is a gap."""

    names: tuple[str, ...] | None  # of the zones
    ms: list[list[float | None]]
    round_trips: bool | None = None  # None: it does not say
    notes: list[str] = field(default_factory=list)  # what had to be decided while reading


@dataclass(frozen=True)
class PlacedDelays:
    """The links of one placement, as the fields of the same names in a run's `Setup`."""

    zones: list[str]  # of r1, r2 and so on
    delay_ms: list[list[float]]  # one way, [source][target], with a diagonal of zeros
    client_delays_ms: list[float] | None  # one way, as the mean of both directions


@dataclass(frozen=True)
class ZoneDelays:
    """One-way delays as [source][target]. The diagonal is the delay within a zone."""

    names: tuple[str, ...]
    one_way_ms: tuple[tuple[float, ...], ...]

    def between(self, source: str, target: str) -> float:
        return self.one_way_ms[zone_index(source, self.names)][zone_index(target, self.names)]

    def place(self, placement: Mapping[str, int], client_zone: str | None = None) -> PlacedDelays:
        """Replicas are numbered in the order of `placement`."""
        zones = [zone for zone, count in placement.items() for _ in range(count)]
        delay_ms = [
            [0.0 if i == j else self.between(source, target) for j, target in enumerate(zones)]
            for i, source in enumerate(zones)
        ]
        if client_zone is None:
            return PlacedDelays(zones, delay_ms, None)
        client_ms = [
            (self.between(client_zone, zone) + self.between(zone, client_zone)) / 2
            for zone in zones
        ]
        return PlacedDelays(zones, delay_ms, client_ms)

    def as_table(self) -> dict[str, dict[str, str]]:
        """The delays as an experiment's `network.matrix`, for a file that needs no other."""
        return {
            source: {
                target: format_duration(ms, digits=15)
                for target, ms in zip(self.names, row, strict=True)
            }
            for source, row in zip(self.names, self.one_way_ms, strict=True)
        }


def zone_index(zone: str, names: tuple[str, ...]) -> int:
    if zone not in names:
        raise InputError(f"the matrix has no zone {zone!r}. {choices(zone, names)}")
    return names.index(zone)


def placement_name(placement: Mapping[str, int]) -> str:
    """Such as 'fra 2, lon 2, nyc 1'."""
    return ", ".join(f"{zone} {count}" for zone, count in placement.items() if count)
