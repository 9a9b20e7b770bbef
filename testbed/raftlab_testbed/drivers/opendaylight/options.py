"""The [driver] table of an OpenDaylight experiment."""

from typing import Any, Literal

from pydantic import Field

from raftlab_records.errors import InputError
from raftlab_records.settings import Duration, PositiveDuration, Settings, validate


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
