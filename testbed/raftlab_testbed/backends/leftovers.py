"""What a run may leave behind if it is killed, written down first so that it can be removed."""

import contextlib
import fcntl
import json
import os
import pkgutil
import secrets
import shutil
import tempfile
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from raftlab_records.errors import RaftlabError, StorageError
from raftlab_records.files import cache_folder
from raftlab_testbed.common.parallel import in_parallel
from raftlab_testbed.common.processes import RUN_MARK, kill_marked
from raftlab_testbed.host.host_service import folder_prefix

# The first key of a note selects its remover. These are imported on use, since the Docker SDK and
# paramiko are slow to load.
_REPAIRS = {
    "repair": "raftlab_testbed.backends.external.members:repair_leftover",
    "power_on": "raftlab_testbed.backends.ssh.power:power_on_leftover",
}
_REMOVERS = {
    "temporary": "raftlab_testbed.backends.leftovers:_remove_folders",
    "docker": "raftlab_testbed.backends.docker.engine:remove_leftovers",
    "ssh": "raftlab_testbed.backends.ssh.machine:remove_leftovers",
    "etcd": "raftlab_testbed.backends.external.cleanup:remove_leftovers",
}


def _claims_folder() -> Path:
    return cache_folder() / "claims"


class Claim:
    """A file in the cache that lists what a run creates. It is locked while the run lives."""

    def __init__(self, run_folder: Path | None = None) -> None:
        self.run_id = secrets.token_hex(6)
        self._path = _claims_folder() / self.run_id
        self._notes: list[dict[str, Any]] = []
        self._lock = threading.Lock()
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            draft = self._path.with_suffix(".new")
            self._file = draft.open("wb", buffering=0)
            fcntl.flock(self._file, fcntl.LOCK_EX)
            draft.rename(self._path)
        except OSError as error:
            raise StorageError(self._path, error) from error
        try:
            self.note(temporary=tempfile.gettempdir(), run=run_folder and str(run_folder.resolve()))
        except StorageError:
            self.release()
            raise

    def note(self, **facts: Any) -> None:
        """Say where something is about to be made."""
        with self._lock:
            if facts not in self._notes:
                self._write(facts)
                self._notes.append(facts)

    def withdraw(self, **facts: Any) -> None:
        """Say that the run has itself undone what it noted with these facts."""
        with self._lock, contextlib.suppress(StorageError):
            if facts in self._notes:
                self._notes.remove(facts)
                self._write({"withdrawn": facts})

    def _write(self, note: dict[str, Any]) -> None:
        line, start = json.dumps(note).encode() + b"\n", self._file.tell()
        try:
            while line:
                line = line[self._file.write(line) :]
        except OSError as error:
            self._file.truncate(self._file.seek(start))
            raise StorageError(self._path, error) from error

    def release(self) -> list[str]:
        """Remove all that was noted. Returns why anything was not; that stays for clean()."""
        with self._file:
            return _remove(self._path, self._notes)[1]


@contextlib.contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """A temporary folder that clean() removes if this process is killed."""
    claim = Claim()
    try:
        if parent:
            claim.note(temporary=str(parent))
        yield Path(tempfile.mkdtemp(prefix=folder_prefix(claim.run_id), dir=parent))
    finally:
        claim.release()


def clean(run_folder: Path | None = None) -> tuple[list[str], list[str]]:
    """Remove what dead runs left, or only those that ran into `run_folder`.

    Returns what was removed, and why anything was not.
    """
    removed, problems = [], []
    for path in sorted(_claims_folder().glob("[0-9a-f]" * 12)):
        # Not found: its run has just ended. Locked: its run lives.
        with contextlib.suppress(FileNotFoundError, BlockingIOError), path.open() as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            notes = _standing_notes(file)
            if run_folder and not any(n.get("run") == str(run_folder.resolve()) for n in notes):
                continue
            gone, stuck = _remove(path, notes)
            removed += gone
            problems += [f"{problem} To give up on it, delete {path}" for problem in stuck]
    return removed, problems


def _standing_notes(lines: Iterable[str]) -> list[dict[str, Any]]:
    notes: list[dict[str, Any]] = []
    for note in (json.loads(line) for line in lines if line.endswith("\n")):
        if "withdrawn" in note:
            notes = [standing for standing in notes if standing != note["withdrawn"]]
        else:
            notes.append(note)
    return notes


def _remove(claim: Path, notes: list[dict[str, Any]]) -> tuple[list[str], list[str]]:
    run_id, removed, problems = claim.name, [], []
    if count := kill_marked(RUN_MARK, run_id):
        removed.append(f"{count} processes of run {run_id}")
    removers = {kind: pkgutil.resolve_name((_REPAIRS | _REMOVERS)[kind]) for kind, *_ in notes}

    def remove(note: dict[str, Any]) -> None:
        try:
            removed.extend(removers[next(iter(note))](run_id, note))
        except (RaftlabError, OSError) as error:
            problems.append(f"Not cleaned up: {error}")

    for kinds in (_REPAIRS, _REMOVERS):  # nothing can be removed from a host that is still broken
        in_parallel(remove, [note for note in notes if next(iter(note)) in kinds])
    if not problems:
        claim.unlink(missing_ok=True)
    return removed, problems


def _remove_folders(run_id: str, note: dict[str, str]) -> list[str]:
    removed = []
    for folder in Path(note["temporary"]).glob(f"{folder_prefix(run_id)}*"):
        with contextlib.suppress(FileNotFoundError):
            if folder.lstat().st_uid == os.getuid():
                shutil.rmtree(folder)
                removed.append(f"folder {folder}")
    return removed
