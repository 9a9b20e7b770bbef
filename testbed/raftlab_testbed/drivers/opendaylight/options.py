"""The [driver] table of an OpenDaylight experiment, and the timers that it can run."""

from typing import Any, Literal

from pydantic import Field

from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError
from raftlab_records.settings import Duration, PositiveDuration, Settings, validate
from raftlab_testbed.drivers.base import Timers

_MIN_HEARTBEAT_MS, _MAX_HEARTBEAT_MS = 100, 65_535
_MIN_FACTOR = 2
_RANDOM_MS = 100  # a shard adds up to this much to every election timeout


class FailureDetector(Settings):
    """A follower stands for election only once this holds the leader to be unreachable."""

    heartbeat_interval: PositiveDuration | None = None
    acceptable_heartbeat_pause: Duration | None = None
    min_std_deviation: PositiveDuration | None = None
    threshold: float | None = Field(default=None, gt=0)
    reaper_interval: PositiveDuration | None = None


class Resolver(Settings):
    """The split brain resolver, which ends the JVM of each member that it downs."""

    strategy: Literal["keep-majority", "keep-oldest", "down-all", "off"] = "keep-majority"
    stable_after: PositiveDuration | None = None


class Options(Settings):
    """What is None keeps the value that the distribution ships."""

    release: Literal["calcium", "vanadium"] = "calcium"
    distribution: str | None = Field(default=None, min_length=1)
    java_home: str | None = Field(default=None, min_length=1)
    # Several JVMs share the cores with what is being timed, so they get no optimising compiler.
    java_options: str = "-Xmx1g -XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
    candidate_divisor: int = Field(default=1, ge=1, le=1000)
    failure_detector: FailureDetector = Field(default_factory=FailureDetector)
    resolver: Resolver = Field(default_factory=Resolver)

    @classmethod
    def of(cls, table: dict[str, Any]) -> "Options":
        if "release" in table and "distribution" in table:
            raise InputError("takes driver.release or driver.distribution, not both.")
        return validate(table, cls, "has a mistake in [driver]")


def nearest_timers(asked: Timers) -> Timers:
    """The timeout is a whole number of heartbeats, plus up to 100 ms. Anything else is refused."""
    heartbeat_ms = min(max(round(asked.heartbeat_ms), _MIN_HEARTBEAT_MS), _MAX_HEARTBEAT_MS)
    # A short timeout is nearer to what was asked with a shorter heartbeat than with two long ones.
    heartbeat_ms = max(
        _MIN_HEARTBEAT_MS, min(heartbeat_ms, int(asked.election_min_ms / _MIN_FACTOR))
    )
    low_ms = heartbeat_ms * max(_MIN_FACTOR, round(asked.election_min_ms / heartbeat_ms))
    nearest = Timers(low_ms, low_ms + _RANDOM_MS, heartbeat_ms)
    wanted = asked.election_min_ms, asked.election_max_ms, asked.heartbeat_ms
    if tuple(round(ms, 6) for ms in wanted) != (low_ms, low_ms + _RANDOM_MS, heartbeat_ms):
        low, high, heartbeat = (
            format_duration(ms, digits=9) for ms in (low_ms, low_ms + _RANDOM_MS, heartbeat_ms)
        )
        raise InputError(
            "times out after two or more whole heartbeats of at least 100ms, plus up to 100ms. "
            f'The nearest that it can run is cluster.election_timeout = "{low}..{high}" with '
            f'cluster.heartbeat = "{heartbeat}".'
        )
    return nearest
