"""Durations that were found in the lines of a log, by series."""

import re
from dataclasses import dataclass, field

from raftlab_records.formats.observed import Cause

NUMBER = r"\d+(?:[.,]\d+){0,4}"
DURATION = (
    rf"(?:\d+h)?(?:\d+m(?=\d))?\d+(?:\.\d+)?(?:ns|[uµμ]s|ms|s)\b|"
    rf"(?:\d+(?:h| hours?) )?(?:\d+(?:m| ?min(?:ute)?s?) )?{NUMBER} ?"
    r"(?:[nuµμm]?s(?:ecs?)?|(?:nano|micro|milli)?seconds?|millis|min(?:ute)?s?|hours?)\b"
)
"""A number with a unit of time. `3d` and `5m` are not: in text they are often something else."""

# The process, as syslog, Docker Compose and kubectl put it before a line.
_SOURCE = re.compile(r"(\S+ [\w.-]+)\[\d+\]: |^(?:[\d:]+ +)?([a-z][\w.-]*) +\| |^\[(pod/[^\]]+)\]")


@dataclass(frozen=True)
class StallKind:
    """Marks a series as the stalls of a replica, and says what its log cannot show."""

    cause: Cause
    raft: str | None  # None if the log does not tell
    shortest_ms: float
    caveat: str = ""
    version: str | None = None  # of the system, if that is known


@dataclass(frozen=True)
class Message:
    """A kind of log line with a duration. `caveat` is shown to whoever fits it."""

    name: str
    caveat: str = ""
    stalls: StallKind | None = None
    key: str = ""  # the JSON key of its durations
    usual: bool = False  # taken without --series, even if the log has other series
    doubtful: bool = False  # taken only with --series, since it may be a setting


@dataclass
class Series:
    message: Message
    lines: list[int] = field(default_factory=list)
    cells: list[str] = field(default_factory=list)


class Found:
    """Collects durations by message, and by process if the log is of several."""

    def __init__(self) -> None:
        self._by_source: dict[tuple[str, str], Series] = {}

    def add(self, message: Message, line: int, cell: str, content: str = "", of: str = "") -> None:
        """`of` names the process, if the message itself does."""
        start = content[:120]
        prefixed = "]: " in start or " | " in start or start.startswith("[pod/")
        source = _SOURCE.search(start) if prefixed else None
        key = message.name, of or (source[source.lastindex or 0] if source else "")
        if (series := self._by_source.get(key)) is None:
            series = self._by_source[key] = Series(message)
        series.lines.append(line)
        series.cells.append(cell)

    def named(self) -> dict[str, Series]:
        several = len({source for _, source in self._by_source}) > 1
        return {
            f"{name} of {source}" if several and source else name: series
            for (name, source), series in self._by_source.items()
        }
