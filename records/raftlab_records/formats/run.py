"""A run directory: one manifest, append-only tables, and files derived from them."""

import functools
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import cast

from raftlab_records.errors import InputError
from raftlab_records.files import read_bytes, replace_file
from raftlab_records.formats.aftermath import with_aftermath
from raftlab_records.formats.manifest import FORMAT, CaseRecord, Manifest
from raftlab_records.formats.rows import TABLES, Fault, Repair, Role, Write
from raftlab_records.formats.tables import Row, TableWriter, columns, csv_text, read_rows
from raftlab_records.formats.version import refuse_newer
from raftlab_records.settings import S, validate

MANIFEST = "manifest.json"
_MAX_JSON_BYTES = 2**28


@dataclass(frozen=True)
class Run:
    """A run directory. Get one from `Run.open(path)`, and read its measurements with `rows`.

    Attributes:
        path: The directory.
        manifest: Its manifest.json: the experiment, and each case's settings, status and verdict.
    """

    path: Path
    manifest: Manifest

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Run":
        """Read the manifest of the run directory at `path`, and return its `Run`.

        Raises InputError if it is no run directory, or its manifest is damaged or of a newer
        format.
        """
        folder = Path(path)
        file = folder / MANIFEST
        if not file.is_file():
            cause = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
            raise InputError(f"{folder}: not a run directory: {cause}.")
        return cls(folder, load_stored_json(file, Manifest, FORMAT))

    @property
    def cases(self) -> list[CaseRecord]:
        """The cases that hold measurements, in the order of the experiment's grid."""
        started = (c for c in self.manifest.cases if c.status not in ("pending", "superseded"))
        return sorted(started, key=lambda case: case.point)

    def table_path(self, row_type: type[Row]) -> Path:
        """The path of the CSV file for `row_type`, such as `Write`. The file may not exist yet."""
        return self.path / TABLES[row_type]

    def rows(self, row_type: type[Row]) -> Iterator[Row]:
        """Iterate over one table, in the order in which its rows were written.

        `row_type` is `Write`, `Read`, `Link`, `Fault`, `Role` or `Repair`, from `raftlab_records`;
        their times are in milliseconds. The rows of superseded cases are included: to skip them,
        keep those whose `case` is the name of one of `cases`. A missing table yields nothing, and a
        damaged row raises InputError.
        """
        if row_type is Repair:
            return cast(Iterator[Row], iter(self._repairs()))
        return read_rows(self.table_path(row_type), row_type)

    def writer(self, row_type: type[Row]) -> TableWriter[Row]:
        """Open the table of `row_type` for appending, and return its writer.

        The file is created if needed. Call the writer's `append(row)`, and `close()` when done.
        """
        return TableWriter(self.table_path(row_type), row_type)

    def save_manifest(self) -> None:
        """Write `manifest` to the directory's manifest.json, replacing it atomically."""
        replace_file(self.path / MANIFEST, self.manifest.model_dump_json(indent=1) + "\n")

    def _repairs(self) -> Sequence[Repair]:
        """A run that is under way, was killed or is older has no aftermath in its file yet."""
        stored = list(read_rows(self.table_path(Repair), Repair))
        if all(repair.elections is not None for repair in stored):
            return stored
        versions = tuple(file_version(self.table_path(table)) for table in (Fault, Role, Write))
        return _completed(tuple(stored), self.path, versions)


@functools.lru_cache(maxsize=8)
def _completed(repairs: tuple[Repair, ...], folder: Path, versions: object) -> Sequence[Repair]:
    """It reads every write, and a report asks often, so it is cached for these `versions`."""
    return with_aftermath(
        repairs,
        read_rows(folder / TABLES[Fault], Fault),
        read_rows(folder / TABLES[Role], Role),
        read_rows(folder / TABLES[Write], Write),
    )


def file_version(file: Path) -> tuple[int, ...]:
    """It changes when the file is appended to, edited or replaced."""
    if not file.exists():
        return ()
    status = file.stat()
    return status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns


def repairs_csv(repairs: Iterable[Repair]) -> str:
    """The text of repairs.csv with every column filled in."""
    return csv_text([columns(Repair), *map(astuple, repairs)])


def store_aftermath(run: Run) -> None:
    """Fill in the last two columns of repairs.csv. No writer may have the file open."""
    replace_file(run.table_path(Repair), repairs_csv(run.rows(Repair)))


def load_stored_json(file: Path, model: type[S], supported: int) -> S:
    """A JSON file of ours, in a format version up to `supported`."""
    content = read_bytes(file, _MAX_JSON_BYTES)
    try:
        data = json.loads(content)
    except ValueError as error:
        raise InputError(f"{file}: not valid JSON: {error}.") from error
    refuse_newer(file, data.get("format") if isinstance(data, dict) else None, supported)
    return validate(data, model, str(file))
