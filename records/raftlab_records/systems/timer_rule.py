"""Which timers a system can run. T is the lower end of the election timeout."""

import math
from dataclasses import dataclass
from typing import Literal

from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError
from raftlab_records.systems.timers import Timers

_IN_WORDS = {2: "two", 3: "three", 4: "four", 5: "five"}


@dataclass(frozen=True)
class TimerRule:
    """The [timers] table of a description. Its errors are sentences that lack their subject.

    `kind` says how T and the heartbeat are set. All but the first take whole milliseconds.

    - free: both ends of the timeout and the heartbeat are settings of their own.
    - ticks: T is counted in heartbeats, and the timeout ends at 2 T.
    - factor: the settings are the heartbeat, and the number of them in T.
    - single: T is the only setting, and the heartbeat is a fixed part of it.
    - pair: T and the heartbeat are settings, and the end of the timeout follows from T.
    """

    default: Timers  # what the system ships with
    kind: Literal["free", "ticks", "factor", "single", "pair"]
    least_heartbeats: int  # in T; with "free", T must be longer than these
    usual_heartbeats: int = 0  # that a plan puts into T, where it has the choice
    spread_ms: float = 0.0  # the timeout ends this long after T
    spread_share: float = 1.0  # or else this share of T after it
    spare_heartbeats: int = 0  # if above zero, so many and the spread together must fit into T
    shortest_ms: float = 0.0  # this and the next bound T, or with "factor" the heartbeat
    longest_ms: float = math.inf
    tick_ms: float = 0.0  # how often the timers are checked, unless the heartbeat is shorter

    def end_ms(self, low: float) -> float:
        """Where the timeout ends if T is `low`. With "free", that is only the usual end."""
        usual_ms = low if self.spread_share == 1 else round(self.spread_share * low)
        return low + (self.spread_ms or usual_ms)

    @property
    def shape(self) -> str:
        end = f"{1 + self.spread_share:.3g} T"
        if self.spread_ms:
            end = f"T + {format_duration(self.spread_ms)}"
        return f"between T and {end}"

    def nearest(self, low: float, heartbeat: float, high: float | None = None) -> Timers:
        """The timers nearest to these that the system can run."""
        least = self.least_heartbeats
        if self.kind == "free":
            return Timers(low, high or self.end_ms(low), heartbeat, min(self.tick_ms, heartbeat))
        if self.kind == "factor":
            # A short timeout is nearer with a shorter heartbeat than with the fewest long ones.
            heartbeat = self._in_range(min(round(heartbeat), int(low / least)))
            low = heartbeat * max(least, round(low / heartbeat))
            return Timers(low, self.end_ms(low), heartbeat)
        low = self._in_range(low)
        if self.kind == "single":
            return Timers(low, self.end_ms(low), low // least)
        longest = max(1, int(min(heartbeat, low / least)))
        if self.kind == "pair":
            return Timers(low, self.end_ms(low), longest)
        tick = next(ms for ms in range(longest, 0, -1) if low % ms == 0)
        return Timers(low, self.end_ms(low), tick, tick)

    def proposed(self, low: float, high: float | None = None) -> Timers:
        """The timers nearest to `low`, with the heartbeat that a plan gives them."""
        usual, heartbeat = self.usual_heartbeats, self.default.heartbeat_ms
        if self.kind in ("free", "pair"):
            heartbeat = float(f"{low / usual:.3g}")
        elif self.kind == "factor" and low < usual * heartbeat:
            heartbeat = self.shortest_ms
        elif self.kind == "ticks":
            low = min(low, self.longest_ms)
            counts = range(usual, self.least_heartbeats - 1, -1)
            count = next((count for count in counts if low % count == 0), usual)
            heartbeat = max(1, round(low / count))
            low = count * heartbeat
        return self.nearest(low, heartbeat, high)

    def checked(self, asked: Timers) -> Timers:
        """The timers in force for an experiment. Raises InputError, with the nearest, if none."""
        low, high, heartbeat = asked.election_min_ms, asked.election_max_ms, asked.heartbeat_ms
        found = self.nearest(low, heartbeat, high)
        same_range = math.isclose(low, found.election_min_ms)
        same_range &= math.isclose(high, found.election_max_ms)
        shortest, longest = format_duration(self.shortest_ms), format_duration(self.longest_ms)
        if self.kind == "free" and low <= self.least_heartbeats * heartbeat:
            raise InputError(
                f"needs cluster.election_timeout to start above {self._least} times "
                "cluster.heartbeat."
            )
        if self.spare_heartbeats and high - low + self.spare_heartbeats * heartbeat > low:
            raise InputError(
                f"needs the width of cluster.election_timeout and {self.spare_heartbeats} "
                "heartbeats together to be no longer than its lower end."
            )
        if self.shortest_ms == self.longest_ms and not same_range:
            raise InputError(
                f"has no setting for its election timeout, which is {found.election_min_ms:g}ms.."
                f"{found.election_max_ms:g}ms. Leave cluster.election_timeout out."
            )
        if self.kind == "factor" and not (
            same_range and math.isclose(heartbeat, found.heartbeat_ms)
        ):
            ends = (found.election_min_ms, found.election_max_ms)
            raise InputError(
                f"times out after {self._least} or more whole heartbeats of at least {shortest}, "
                f"plus up to {format_duration(self.spread_ms)}. The nearest that it can run is "
                f'cluster.election_timeout = "{"..".join(format_duration(ms, 9) for ms in ends)}" '
                f'with cluster.heartbeat = "{format_duration(found.heartbeat_ms, 9)}".'
            )
        if not same_range:
            raise InputError(
                f"draws its election timeout {self.shape}, where T is {shortest} to {longest}, in "
                "whole ms: write cluster.election_timeout = "
                f'"{found.election_min_ms:g}ms..{found.election_max_ms:g}ms".'
            )
        # A file that sets only the election timeout still has the default heartbeat.
        is_stated = heartbeat != self.default.heartbeat_ms
        if self.kind == "single" and is_stated and abs(heartbeat - found.heartbeat_ms) >= 1:
            raise InputError(
                f"sends {self._least} heartbeats in each election timer: "
                f'write cluster.heartbeat = "{found.heartbeat_ms:g}ms", or leave it out.'
            )
        return found

    def refusal(self, timeout_ms: float, heartbeat_ms: float) -> str | None:
        """Why a system that counts ticks would not start with these two settings."""
        if timeout_ms > self.longest_ms:
            return f"takes no election timeout above {self.longest_ms / 1000:g} s."
        if timeout_ms < self.least_heartbeats * heartbeat_ms:
            return (
                f"needs {self._least} heartbeats in an election timeout, so it cannot run "
                f"{timeout_ms:g} ms with a heartbeat of {heartbeat_ms:g} ms."
            )
        return None

    @property
    def _least(self) -> str:
        return _IN_WORDS.get(self.least_heartbeats, str(self.least_heartbeats))

    def _in_range(self, ms: float) -> float:
        return float(min(max(round(ms), self.shortest_ms), self.longest_ms))
