"""The check of a stored file's format version, which every format shares."""

from pathlib import Path

from raftlab_records.errors import InputError


def refuse_newer(path: Path, found: object, supported: int) -> None:
    """Raise unless `found` is a format version that this release reads."""
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path}: it states no format version.")
    if found > supported:
        raise InputError(
            f"{path}: format {found} is newer than this raftlab reads (up to {supported}). "
            "Upgrade raftlab."
        )
