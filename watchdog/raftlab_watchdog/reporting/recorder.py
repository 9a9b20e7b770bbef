"""Writes the policy's notes to the trace and the log."""

import fcntl
import logging
from datetime import UTC, datetime
from pathlib import Path

from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError, RaftlabError
from raftlab_records.formats.tables import TableWriter, columns
from raftlab_records.formats.trace import FORMAT, TraceEvent, check_trace
from raftlab_watchdog.policy.episodes import Note

log = logging.getLogger(__name__)

_LEVELS = dict.fromkeys(("detected", "lost_sight", "retried"), logging.WARNING) | dict.fromkeys(
    ("blocked", "gave_up"), logging.ERROR
)


class Recorder:
    def __init__(self, path: Path, name: str) -> None:
        self._name = name
        try:
            self._lock = path.open("ab")
        except OSError as error:
            raise InputError(f"{path}: cannot write the trace: {error.strerror}.") from error
        try:
            # Two watchdogs on one controller would each restart it.
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if path.stat().st_size:
                check_appendable(path)
            self._table = TableWriter(path, TraceEvent)
        except BlockingIOError:
            self._lock.close()
            raise RaftlabError(f"{path}: another watchdog is writing this trace.") from None
        except BaseException:
            self._lock.close()
            raise

    def record(self, now: float, note: Note) -> None:
        row = TraceEvent(
            FORMAT,
            self._name,
            datetime.now(UTC).isoformat(timespec="microseconds"),
            now,
            note.event,
            note.kind,
            note.subject,
            note.episode,
            note.elapsed_ms,
            note.detail,
        )
        try:
            self._table.append(row)
        except RaftlabError as error:
            log.error("%s", error)  # a full disk must not stop the repairs
        words = [note.event.replace("_", " "), note.kind, note.subject]
        if note.event in ("active", "repaired") and note.elapsed_ms is not None:
            words.append(f"in {format_duration(note.elapsed_ms)}")
        text = " ".join(filter(None, words)) + (f": {note.detail}" if note.detail else "")
        log.log(_LEVELS.get(note.event, logging.INFO), "%s: %s", self._name, printable(text))

    def close(self) -> None:
        self._table.close()
        self._lock.close()


def check_appendable(path: Path) -> None:
    check_trace(path)
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        if file.readline().strip() != ",".join(columns(TraceEvent)):
            raise InputError(f"{path}: its columns were changed. Move it away to start a new one.")


def printable(text: str) -> str:
    """Replace control characters, so that a server's text stays on one line of the log."""
    return "".join(character if character.isprintable() else " " for character in text)
