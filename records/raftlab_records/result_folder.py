"""Puts a set of results into a folder, all of them or none, and never over a file of the user's.

A hidden file in the folder has the checksum of each file that raftlab wrote there.
"""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from raftlab_records.errors import InputError, StorageError
from raftlab_records.files import locked, replace_file

CHECKSUMS = ".raftlab-files.json"

_Records = dict[str, tuple[str, str]]
"""By a file's path in the folder: its checksum, and the name of its set."""


@contextmanager
def replacing(
    folder: Path, set_name: str = "", recognised: Callable[[Path], bool] = lambda file: False
) -> Iterator[Path]:
    """An empty folder to write in. If the block succeeds, its files move into `folder`.

    The files of the last set with this `set_name` go, unless they were edited. A file that has no
    checksum is replaced only if it is `recognised` as raftlab's.
    """
    refuse_to_replace(folder, ())
    is_new = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".raftlab-", suffix=".tmp", dir=folder) as work:
            (draft := Path(work, "new")).mkdir()
            yield draft
            with locked(folder / CHECKSUMS):
                _publish(draft, folder, set_name, recognised)
    except (OSError, StorageError) as error:
        cause = error if isinstance(error, OSError) else error.__cause__
        if not isinstance(cause, OSError):
            raise
        raise StorageError(folder, cause) from error
    finally:
        if is_new:
            with suppress(OSError):
                folder.rmdir()  # only if nothing came of it


def refuse_to_replace(
    folder: Path, names: Iterable[str], recognised: Callable[[Path], bool] = lambda file: False
) -> None:
    """Raise InputError unless each of these files is absent, empty or as raftlab wrote it."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: exists, and is not a folder.")
    records = _read_records(folder)
    for name in names:
        file = folder / name
        if not os.path.lexists(file) or _checksum(file) == hashlib.sha256().hexdigest():
            continue
        if name in records and records[name][0] != _checksum(file):
            problem = "it has changed since raftlab wrote it"
        elif name not in records and not (_checksum(file) and recognised(file)):
            problem = "raftlab has no record of writing it"
        else:
            continue
        raise InputError(
            f"{file}: {problem}, so nothing was written. Move or delete it, or write elsewhere."
        )


def _publish(draft: Path, folder: Path, set_name: str, recognised: Callable[[Path], bool]) -> None:
    paths = {str(path.relative_to(draft)): path for path in sorted(draft.rglob("*"))}
    new = {name: (_checksum(path), set_name) for name, path in paths.items() if path.is_file()}
    changed = [name for name in new if new[name][0] != _checksum(folder / name)]
    refuse_to_replace(folder, changed, recognised)
    records = _read_records(folder)
    stale = [
        name
        for name, record in records.items()
        if set_name and name not in new and record == (_checksum(folder / name), set_name)
    ]
    kept = {name: record for name, record in records.items() if name not in stale}
    replace_file(draft / CHECKSUMS, json.dumps(kept | new, indent=1, sort_keys=True) + "\n")
    for name in paths.keys() - new.keys():
        (folder / name).mkdir(parents=True, exist_ok=True)
    # All the old files leave before a new one arrives, so that not even a crash mixes them.
    leaving = [name for name in (*stale, *changed, CHECKSUMS) if (folder / name).exists()]
    _move_all(
        [(folder / name, draft.with_name(f"old-{number}")) for number, name in enumerate(leaving)]
        + [(draft / name, folder / name) for name in (CHECKSUMS, *changed)]
    )


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            shutil.move(source, target)
    except BaseException:
        for source, target in reversed(begun):
            if not source.exists() and target.exists():
                shutil.move(target, source)
        raise


def _checksum(file: Path) -> str:
    """Empty for anything but a plain file."""
    if file.is_symlink() or not file.is_file():
        return ""
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()


def _read_records(folder: Path) -> _Records:
    try:
        stored = json.loads((folder / CHECKSUMS).read_bytes())
        return {
            name: (checksum, set_name)
            for name, (checksum, set_name) in stored.items()
            # The folder may have come from someone else, and must not name files outside itself.
            if checksum and (folder / name).resolve().is_relative_to(folder.resolve())
        }
    except (OSError, ValueError, TypeError, AttributeError):
        return {}  # then every file counts as the user's
