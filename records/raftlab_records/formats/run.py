"""A run directory: one manifest, append-only tables, and files derived from them."""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from raftlab_records.errors import InputError
from raftlab_records.files import read_bytes, replace_file
from raftlab_records.formats.manifest import FORMAT, Case, Manifest
from raftlab_records.formats.rows import TABLES
from raftlab_records.formats.tables import Row, TableWriter, read_rows
from raftlab_records.settings import S, validate

MANIFEST = "manifest.json"
_MAX_JSON_BYTES = 2**28


@dataclass(frozen=True)
class Run:
    path: Path
    manifest: Manifest

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Run":
        folder = Path(path)
        file = folder / MANIFEST
        if not file.is_file():
            cause = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
            raise InputError(f"{folder}: not a run directory: {cause}.")
        return cls(folder, load_stored_json(file, Manifest, FORMAT))

    @property
    def cases(self) -> list[Case]:
        """The cases that hold measurements, in the order of the experiment's grid."""
        started = (c for c in self.manifest.cases if c.status not in ("pending", "superseded"))
        return sorted(started, key=lambda case: case.point)

    def table_path(self, row_type: type[Row]) -> Path:
        return self.path / TABLES[row_type]

    def rows(self, row_type: type[Row]) -> Iterator[Row]:
        return read_rows(self.table_path(row_type), row_type)

    def writer(self, row_type: type[Row]) -> TableWriter[Row]:
        return TableWriter(self.table_path(row_type), row_type)

    def save_manifest(self) -> None:
        replace_file(self.path / MANIFEST, self.manifest.model_dump_json(indent=1) + "\n")


def load_stored_json(file: Path, model: type[S], supported: int) -> S:
    """A JSON file of ours, in a format version up to `supported`."""
    content = read_bytes(file, _MAX_JSON_BYTES)
    try:
        data = json.loads(content)
    except ValueError as error:
        raise InputError(f"{file}: not valid JSON: {error}.") from error
    refuse_newer(file, data.get("format") if isinstance(data, dict) else None, supported)
    return validate(data, model, str(file))


def refuse_newer(path: Path, found: object, supported: int) -> None:
    """Raise unless `found` is a format version that this release reads."""
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path}: it states no format version.")
    if found > supported:
        raise InputError(
            f"{path}: format {found} is newer than this raftlab reads (up to {supported}). "
            "Upgrade raftlab."
        )
