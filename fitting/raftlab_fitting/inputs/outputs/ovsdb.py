"""Which durations in the log of an ovsdb-server are pauses of its RAFT, by its version.

Before 3.3, RAFT waits for each turn of the main loop, so a long poll interval is a pause. From 3.3,
long work stops now and then to run RAFT, and logs an overrun if it did so too late.
"""

import re
from dataclasses import replace
from pathlib import Path

from raftlab_fitting.inputs.outputs.found import Message, Series, StallKind
from raftlab_records.durations import SECOND
from raftlab_records.errors import InputError
from raftlab_records.systems.description import is_version, version_numbers

_POLLS = StallKind(
    "pause",
    None,  # the other programs of Open vSwitch log them too
    SECOND,
    "ovsdb logs only poll intervals of 1 s or more. Shorter stalls are not seen, though they "
    "matter with an election timer near 1 s.",
)
_OVERRUNS = StallKind(
    "pause", "ovsdb", 0.0, "ovsdb logs only overruns above about 0.4 of its election timer."
)
POLL = Message("long poll interval", stalls=_POLLS)
OVERRUN = Message("overrun", stalls=_OVERRUNS, usual=True)
OVERRUN_LINE = r"\|WARN\|\S+ yield for raft_run\(\w+\): elapsed\((\d+)\) >= threshold\((\d{1,9})\)"
_HARMLESS_POLL = Message(POLL.name, "From 3.3, ovsdb keeps RAFT running during these.")
# ovsdb logs an overrun from this multiple of its threshold (lib/cooperative-multitasking.c).
_LOGGED_FROM = 9 / 8
_START_LINE = re.compile(r"\|ovsdb-server \(Open vSwitch\) (\d{1,9}\.\d{1,9}\.\d{1,9})")


def by_version(
    found: dict[str, Series], text: str, path: Path, stated: str | None, for_stalls: bool
) -> dict[str, Series]:
    """`found`, with the series that are pauses marked as stalls. `stated` is --ovsdb-version."""
    messages = {series.message for series in found.values()}
    if not messages & {POLL, OVERRUN}:
        if stated:
            raise InputError(f"{path}: --ovsdb-version is for a log with ovsdb's pauses.")
        return found
    version = _version(text, path, stated)
    if OVERRUN in messages:
        if version and not _multitasks(version):
            raise InputError(f"{path}: it has overruns, which ovsdb {version} does not log.")
        threshold_ms = min(int(match[2]) for match in re.finditer(OVERRUN_LINE, text))
        kind = replace(_OVERRUNS, shortest_ms=_LOGGED_FROM * threshold_ms, version=version)
        meant = {OVERRUN: replace(OVERRUN, stalls=kind), POLL: _HARMLESS_POLL}
    elif _multitasks(version):
        if for_stalls:
            raise InputError(
                f"{path}: it shows no pause to save. It has no overrun, and ovsdb {version} keeps "
                "RAFT running during a long poll interval."
            )
        meant = {POLL: _HARMLESS_POLL}
    elif version:
        meant = {POLL: replace(POLL, stalls=replace(_POLLS, raft="ovsdb", version=version))}
    else:
        caveat = "These are pauses only before ovsdb 3.3. If yours is newer, give --ovsdb-version."
        meant = {POLL: replace(POLL, caveat=caveat)}
    return {
        name: replace(series, message=meant.get(series.message, series.message))
        for name, series in found.items()
    }


def _multitasks(version: str | None) -> bool:
    """Whether that ovsdb keeps RAFT running during long work. An unknown one is taken not to."""
    return version_numbers(version) >= (3, 3)


def _version(text: str, path: Path, stated: str | None) -> str | None:
    if stated is not None and not is_version(stated):
        raise InputError(f"--ovsdb-version should be like 3.3.8, not {stated!r:.40}.")
    logged: list[str] = _START_LINE.findall(text)
    if len(set(map(_multitasks, logged))) > 1:
        raise InputError(
            f"{path}: it covers ovsdb both before and from 3.3, which log their pauses "
            "differently. Give only the part since the last change of version."
        )
    return stated or (logged[-1] if logged else None)
