"""The watchdog's trace: one row for each thing it saw or did, and the repair times in them."""

import csv
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from raftlab_records.errors import InputError
from raftlab_records.formats.tables import read_rows
from raftlab_records.formats.version import refuse_newer

FORMAT = 1
# For how long a watchdog in service leaves a bundle stopped, by default. Repair times include it.
BUNDLE_DEBOUNCE_MS = 60_000.0
EMULATED = " (emulated)"  # ends the name of a controller that ran under software emulation

Kind = Literal["bundle", "process", "hardware", ""]
EventName = Literal[
    "started",  # the watchdog itself; episodes are numbered anew
    "stopped",
    "launched",  # the first start of the controller, which is no repair
    "adopted",
    "ready",
    "detected",  # opens an episode
    "action",
    "skipped",  # the action that a dry run left out
    "active",  # with [serving]: it is up, and has yet to serve
    "inactive",  # it went down again before it served
    "repaired",  # this and the next three close an episode
    "cleared",  # it came back with no action of ours
    "abandoned",
    "gave_up",
    "retried",  # a slow attempt after giving up, in no episode
    "recovered",  # what was given up is back
    "lost_sight",  # the console has stopped answering
    "regained_sight",
    "blocked",  # needs a person: a refused login, a changed host key, an unknown bundle
    "paused",
    "resumed",
]

_SIGNATURE = {"format", "monotonic_ms", "event", "episode"}


@dataclass(frozen=True, slots=True)
class TraceEvent:
    """A row of the trace. docs/watchdog.md describes the columns and the events."""

    format: int
    name: str  # of the controller
    time: str  # ISO 8601, UTC
    monotonic_ms: float
    event: EventName
    kind: Kind
    subject: str  # the bundle, if it is about one
    episode: int | None  # shared by the rows of one failure
    elapsed_ms: float | None  # since that failure was detected
    detail: str


@dataclass(frozen=True, slots=True)
class RepairTime:
    """From detection until the part was seen working. Censored: it took at least this long.

    With [serving], working means serving, and `active_ms` is the time until it became Active and
    stayed so. It is None without [serving], or if the part never got that far.
    """

    name: str
    kind: Kind
    subject: str
    time: str  # of the detection
    duration_ms: float
    censored: bool
    active_ms: float | None = None


def is_trace(path: Path) -> bool:
    """Whether the file begins like a watchdog's trace, of any format version."""
    return _SIGNATURE.issubset(_first_rows(path)[0])


def read_trace(path: Path) -> list[TraceEvent]:
    check_trace(path)
    events = list(read_rows(path, TraceEvent))
    for version in {event.format for event in events}:
        refuse_newer(path, version, FORMAT)
    return events


def check_trace(path: Path) -> None:
    """Raise InputError if the file is not a trace, or is of a newer format."""
    header, first = _first_rows(path)
    if not _SIGNATURE.issubset(header):
        cause = "not a watchdog's trace" if path.exists() else "there is no such file"
        raise InputError(f"{path}: {cause}.")
    version = dict(zip(header, first, strict=False)).get("format", "")
    if version.isdecimal():
        refuse_newer(path, int(version), FORMAT)


def repair_times(path: Path) -> list[RepairTime]:
    return repairs_in(read_trace(path))


def repairs_in(events: Iterable[TraceEvent]) -> list[RepairTime]:
    """Each failure that the watchdog acted on, in the order of detection."""
    episodes: list[list[TraceEvent]] = []
    current: dict[tuple[str, int | None], list[TraceEvent]] = {}
    for event in events:
        key = (event.name, event.episode)
        if event.event == "detected":
            current[key] = [event]
            episodes.append(current[key])
        elif key in current:
            current[key].append(event)
    return [
        RepairTime(
            name=rows[0].name,
            kind=rows[0].kind,
            subject=rows[0].subject,
            time=rows[0].time,
            duration_ms=rows[-1].elapsed_ms or 0.0,
            censored=rows[-1].event != "repaired",
            active_ms=_active_ms(rows),
        )
        for rows in episodes
        if any(row.event == "action" for row in rows)
    ]


def _active_ms(rows: list[TraceEvent]) -> float | None:
    """The last `active` counts, unless the part went down again or needed a further attempt."""
    for row in reversed(rows):
        if row.event == "active":
            return row.elapsed_ms
        if row.event in ("inactive", "action"):
            break
    return None


def _first_rows(path: Path) -> tuple[list[str], list[str]]:
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            rows = csv.reader(file.readline(4096) for _ in range(2))
            return next(rows, []), next(rows, [])
    except (OSError, csv.Error):
        return [], []
