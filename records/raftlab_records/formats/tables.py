"""Append-only CSV tables whose rows survive a killed writer and a full disk."""

import csv
import dataclasses
import functools
import io
import math
import operator
import os
import threading
import types
import typing
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from raftlab_records.errors import InputError, StorageError

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Row = TypeVar("Row", bound="DataclassInstance")


def _is_formula(text: str) -> bool:
    return text.lstrip().startswith(("=", "+", "-", "@"))


def cell(value: object) -> str:
    """A value as CSV text. Text that a spreadsheet would run gets a leading apostrophe."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, str):
        # Keep each row on one line, so that a missing newline reveals a partly written row.
        text = " ".join(value.splitlines())
        return f"'{text}" if text.startswith(("\t", "'")) or _is_formula(text) else text
    return str(value)


@functools.lru_cache(maxsize=256)
def _text_cell(text: str) -> str:
    return cell(text)


def _stored(value: object) -> object:
    """As cell(), with a shortcut for the types that fill a table. csv formats numbers itself."""
    if type(value) is str:
        return _text_cell(value)
    if isinstance(value, float):
        return str(round(value, 4))
    return value if type(value) is int else cell(value)


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return text.getvalue()


def columns(row_type: type[Row]) -> list[str]:
    return [field.name for field in dataclasses.fields(row_type)]


class TableWriter(Generic[Row]):
    """Appends dataclass rows, with no buffer between. Floats keep four decimals. Thread-safe."""

    def __init__(self, path: Path, row_type: type[Row]) -> None:
        self._path = path
        self._cells = operator.attrgetter(*columns(row_type))
        self._lock = threading.Lock()
        try:
            self._file = path.open("a+b", buffering=0)
            self._size = whole_lines_size(self._file)
            self._file.truncate(self._size)
        except OSError as error:
            raise StorageError(path, error) from error
        if self._size == 0:
            self._write(csv_text([columns(row_type)]))

    def append(self, row: Row) -> None:
        self.extend([row])

    def extend(self, rows: Iterable[Row]) -> None:
        """Append them in one write. If the disk fills, those that fitted whole are kept."""
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            map(_stored, self._cells(row)) for row in rows
        )
        self._write(text.getvalue())

    def close(self) -> None:
        with self._lock:
            self._file.close()

    def _write(self, text: str) -> None:
        lines = text.encode(errors="replace")
        with self._lock:
            try:
                written = 0
                while written < len(lines):
                    written += self._file.write(lines[written:])
            except OSError as error:
                self._size += lines.rfind(b"\n", 0, written) + 1
                self._file.truncate(self._size)
                raise StorageError(self._path, error) from error
            self._size += written


def read_rows(path: Path, row_type: type[Row]) -> Iterator[Row]:
    """The rows of a table, one at a time. A last line that was cut short is not a row."""
    hints = typing.get_type_hints(row_type)
    if not path.exists():
        return
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        reader = csv.reader(line for line in file if line.endswith("\n"))
        try:
            header = next(reader, [])
            parsers = [_parser(hints[name]) if name in hints else None for name in header]
            for cells in filter(None, reader):
                if len(cells) != len(header):
                    raise ValueError(f"{len(cells)} cells under {len(header)} columns")
                named = zip(header, parsers, cells, strict=True)
                yield row_type(**{name: parse(text) for name, parse, text in named if parse})
        except (ValueError, TypeError, csv.Error) as error:
            raise InputError(f"{path}, line {reader.line_num}: damaged row: {error}.") from error


def _parser(hint: Any) -> Callable[[str], object]:
    if typing.get_origin(hint) in (types.UnionType, typing.Union):
        parse = _parser(typing.get_args(hint)[0])
        return lambda text: parse(text) if text else None
    if hint is bool:
        return lambda text: bool(int(text))
    if hint in (int, float):
        return int if hint is int else _finite
    return lambda text: text.removeprefix("'")


def _finite(text: str) -> float:
    """A NaN would compare as within every limit."""
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return number


def whole_lines_size(file: io.FileIO) -> int:
    end = file.seek(0, os.SEEK_END)
    while end > 0:
        start = file.seek(max(0, end - 4096))
        newline = file.read(end - start).rfind(b"\n")
        if newline >= 0:
            return start + newline + 1
        end = start
    return 0
