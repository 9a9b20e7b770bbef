"""Changes a parameter file in place, and keeps whatever its user wrote there.

The file's last line is a comment with a checksum of each entry that raftlab wrote. Every other
entry is the user's, whether it was added or edited.
"""

import hashlib
import re
import tomllib
from collections import Counter
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager, suppress
from itertools import starmap
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from raftlab_records.errors import InputError
from raftlab_records.files import decode, locked, read_bytes, replace_file
from raftlab_records.formats.parameters import (
    FORMAT,
    Parameter,
    ParameterTables,
    entry_text,
    heading,
    parameters_text,
    read_parameters,
    tables_of,
)

_MAX_BYTES = 2**20  # tomlkit takes hundreds of bytes for each
_TABLES = {"paper", "calibrated", "calibration", "observed", "zones", "trace", "incidents"}
_CHECKSUMS = "# Checksums, by which raftlab tells its own entries from yours:"
_CHECKSUM_LINE = re.compile(rf"^{_CHECKSUMS}([ 0-9a-f]*)$", re.MULTILINE)
_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.|[^\\])*?"{3,5}|' r"'''.*?'{3,5}|" r'"(?:\\.|[^"\\])*"|' r"'[^']*'|(#[^\n]*)",
    re.DOTALL,
)

_Changes = dict[str, dict[str, Parameter | None]]


class ParameterDocument:
    """A parameter file, which need not exist yet. Any other kind of file raises InputError."""

    def __init__(self, path: Path) -> None:
        self.path, self._text = path, ""
        self.tables: ParameterTables = {}
        if path.exists():
            if not path.is_file():
                raise self._of_another_kind()
            self._text = decode(read_bytes(path, _MAX_BYTES), path)
            self.tables = read_parameters(path)
        self._checksums = set(" ".join(_CHECKSUM_LINE.findall(self._text)).split())
        self._text = _CHECKSUM_LINE.sub("", self._text)
        if "format" not in (content := tomllib.loads(self._text)):
            if content and not content.keys() & _TABLES:
                raise self._of_another_kind()
            self._text = f"format = {FORMAT}\n\n{self._text}"

    def is_ours(self, table: str, name: str) -> bool:
        """Whether the entry is as raftlab wrote it."""
        entry = self.tables.get(table, {}).get(name)
        return entry is not None and _checksum(table, name, entry) in self._checksums

    def adopt(self, table: str, name: str) -> None:
        """Take the entry for one that raftlab wrote."""
        self._checksums.add(_checksum(table, name, self.tables[table][name]))

    def text_with(self, tables: ParameterTables) -> str:
        """The file's text, changed to hold `tables`.

        An entry that is the same object as in `self.tables` stays as it is. One of the user's that
        has to give way becomes a comment at the end, where the comments of removed lines go too.
        """
        changes, displaced = self._changes(tables)
        wanted = {
            table: {name: changes[table].get(name) or self.tables[table][name] for name in entries}
            for table, entries in tables.items()
        }
        text = parameters_text(wanted)
        written = tables_of(tomllib.loads(text))
        # Dotted keys and inline tables can defeat tomlkit. Then the layout goes, and nothing else.
        with suppress(TOMLKitError, ValueError, KeyError):
            edited = self._edited(changes, removed=self.tables.keys() - written.keys())
            if _texts(tables_of(tomllib.loads(edited))) == _texts(written):
                text = edited
        lost = [*displaced, *(_comments(self._text) - _comments(text)).elements()]
        ours = [
            _checksum(table, name, entry)
            for table, entries in written.items()
            for name, entry in entries.items()
            if name in changes.get(table, ()) or self.is_ours(table, name)
        ]
        blocks = [text.rstrip(), "\n".join(lost), " ".join([_CHECKSUMS, *ours])]
        return "\n\n".join(filter(None, blocks)) + "\n"

    def save(self, tables: ParameterTables) -> None:
        replace_file(self.path.resolve(), self.text_with(tables))

    def _changes(self, tables: ParameterTables) -> tuple[_Changes, list[str]]:
        """Each table's new entries, with None for one that goes; and comments with the user's."""
        changes: _Changes = {}
        displaced = []
        for table in dict.fromkeys([*self.tables, *tables]):
            before, after = self.tables.get(table, {}), tables.get(table, {})
            changes[table] = {}
            for name in before | after:
                old, new = before.get(name), after.get(name)
                if old and not self.is_ours(table, name):
                    if new and have_one_value(old, new):
                        continue
                    displaced.append(f"# Was in {heading(table)}: {entry_text(name, old)}")
                if new is not old:
                    changes[table][name] = new
        return changes, displaced

    def _edited(self, changes: _Changes, removed: set[str]) -> str:
        document = tomlkit.parse(self._text.strip() + "\n")
        for table in (table for table in changes if table not in removed):
            entries = _table_in(document, table.split("."))
            for name, entry in changes[table].items():
                if entry is None:
                    del entries[name]
                else:
                    entries[name] = tomlkit.parse(entry_text("entry", entry)).item("entry")
        for table in sorted(removed, reverse=True):
            *parents, last = table.split(".")
            del _table_in(document, parents)[last]
        return tomlkit.dumps(document)

    def _of_another_kind(self) -> InputError:
        return InputError(f"{self.path}: it is not a parameter file, so it is left as it is.")


@contextmanager
def editing(path: Path) -> Iterator[ParameterDocument]:
    """The file as it is now. Whoever else wants to edit it waits until the block ends."""
    ParameterDocument(path)  # so that no lock is made beside a device
    with locked(path.resolve()):
        yield ParameterDocument(path)


def have_one_value(one: Parameter, other: Parameter) -> bool:
    """Whether their values are alike once written, and so rounded."""
    bare = (Parameter(each.value, each.unit) for each in (one, other))
    return len({entry_text("value", each) for each in bare}) == 1


def _table_in(table: MutableMapping[str, Any], path: list[str]) -> MutableMapping[str, Any]:
    for key in path:
        if key not in table:
            table[key] = tomlkit.table()
        table = table[key]
    return table


def _texts(tables: ParameterTables) -> dict[str, set[str]]:
    return {table: set(starmap(entry_text, entries.items())) for table, entries in tables.items()}


def _checksum(table: str, name: str, entry: Parameter) -> str:
    return hashlib.sha256(f"{table} {entry_text(name, entry)}".encode()).hexdigest()[:8]


def _comments(text: str) -> Counter[str]:
    return Counter(filter(None, map(str.rstrip, _STRING_OR_COMMENT.findall(text))))
