"""Any file as numbered rows of text: delimited text, JSON, JSON Lines or xlsx."""

import csv
import io
import json
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import time, timedelta
from itertools import chain, islice
from pathlib import Path

from raftlab_fitting.inputs.dates import is_date
from raftlab_fitting.inputs.hints import AmbiguousError, Hints
from raftlab_fitting.inputs.numbers import is_quantity
from raftlab_fitting.inputs.unpack import JSON_START, Workbook
from raftlab_records.durations import unit_named
from raftlab_records.errors import InputError, choices

Row = tuple[int, list[str]]
"""A line number and its cells."""

HEAD_ROWS = 200  # the layout is judged by this many rows
MAX_COLUMNS = 10_000
MAX_JSON_CELLS = 10_000_000  # with those that a record lacks
MAX_WORKBOOK_CELLS = 30_000_000
_LEAST_ROW_CELLS = 16  # an empty row takes as much memory as these

LIST_MARK = "\x1e"  # between the values of a cell that was a JSON list

_ONE_COLUMN = "\x1f"
_SPACES = " "
_SEPARATORS = ("\t", ";", "|", ",", _SPACES)  # those that also occur inside numbers come last
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": _SPACES, "comma": ",", "semicolon": ";"}
_DECORATION = re.compile(r"^(```.*|\|?( *:?-{3,}:? *\|)+( *:?-{3,}:? *)?|sep=.)$", re.MULTILINE)


@dataclass(frozen=True)
class Sheet:
    path: Path
    rows: Callable[[], Iterator[Row]]  # reads afresh each time, so that a large file is not held
    keyed: bool = False  # JSON objects: the first row holds their keys
    typed: bool = False  # its numbers were stored as numbers, so a point is a decimal point
    separator: str = ""


def is_value(text: str) -> bool:
    return is_quantity(text) or is_date(text)


def open_sheet(
    content: str | Workbook, path: Path, hints: Hints, *, several_columns: bool = False
) -> Sheet:
    if isinstance(content, Workbook):
        rows = _workbook_rows(content, path, hints.sheet)
        return Sheet(path, lambda: iter(rows), typed=True)
    declared = re.match(r'"?sep=([^"\n])', content)
    text = content.replace(content[:4096], _DECORATION.sub("", content[:4096]), 1)
    text = re.sub(r"```\s*$", "", text) if "```" in text[-20:] else text
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty.")
    if JSON_START.match(text):
        return _json_sheet(text, path)
    given = _SEPARATOR_NAMES.get(hints.separator or "", hints.separator)
    if given is not None and (len(given) != 1 or given in '"\r\n'):
        raise InputError(f"--separator takes one character, 'tab' or 'space', not {given!r}.")
    separator = (
        given or (declared and declared[1]) or _detect_separator(text, path, hints, several_columns)
    )
    return Sheet(path, lambda: _split(_lines(text), separator, path), separator=separator)


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):  # in pieces: StringIO takes four bytes a character
        end = text.find("\n", start + 2**20) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _split(lines: Iterable[str], separator: str, path: Path) -> Iterator[Row]:
    if separator == _SPACES:
        lines = (" ".join(line.removeprefix("# ").split()) for line in lines)
    elif separator == "|":
        lines = (line.strip().removeprefix("|") for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallowed_rows(cells, separator):
                raise csv.Error("a quotation mark opens here and swallows the rows below")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: not a table: {error}.") from error


def _swallowed_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds rows of the table, and not a note."""
    below = [line.split(separator) for cell in cells for line in cell.split("\n")[1:]]
    return any(len(row) >= len(cells) and any(map(is_value, row)) for row in below)


def _detect_separator(text: str, path: Path, hints: Hints, several_columns: bool) -> str:
    filled = ((n, line.strip(" \n")) for n, line in enumerate(_lines(text), start=1))
    head = list(islice(((n, line[:4096]) for n, line in filled if line.strip()), HEAD_ROWS))

    def cells(line: str, separator: str) -> list[str]:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))[:50]

    def splits(line: str, separator: str) -> bool:
        parts = cells(line, separator)
        if separator == _SPACES:  # "5 ms" and "Run 5" are single cells
            return sum(map(is_value, parts)) > 1 and not is_date(line)
        if separator == "," and any(re.fullmatch(r"\d+ +\d+", part) for part in parts):
            return False  # 1,5 2,5
        return len(parts) > 1 and any(map(is_value, parts))

    for mark in _SEPARATORS[:3]:  # a regular grid, even if none of its cells can be read
        widths = {len(cells(line, mark)) for _, line in head}
        if len(head) > 1 and len(widths) == 1 and widths.pop() > 2:
            return mark
    whole = [(n, line) for n, line in head if is_value(line.strip('"')) and line[-1] != ","]
    votes = {mark: [(n, line) for n, line in head if splits(line, mark)] for mark in _SEPARATORS}
    most = max(len(whole), *map(len, votes.values()))
    for mark, split in votes.items():
        first = min(split + whole, default=(0, ""))[0]
        heading = max(((n, line) for n, line in head if n < first), default=(0, ""))[1]
        named = len(cells(heading, mark)) > 1
        if not split or (2 * len(split) < most and not (named and mark not in ", ")):
            continue
        if mark not in ", " or len(set(split) - set(whole)) > len(whole) or several_columns:
            return mark
        # Each line is also one number, such as 12,5 or 1 234. A header shows which is meant.
        unit_after = re.search(r"\s[(\[]?(\w+)[)\]]?$", heading)  # as in "Down time, min"
        all_split = len(split) >= len(whole)
        if named and (mark == "," or all_split) and not (unit_after and unit_named(unit_after[1])):
            return mark
        if all_split and (named or not heading) and not hints.decimal:
            raise AmbiguousError(
                f"{path}, line {split[0][0]}: {split[0][1]!r} can be one number or two columns.",
                "For one number pass --decimal comma or --decimal point; for two columns, "
                f"--separator {'comma' if mark == ',' else 'space'}.",
                "Add a header.",
            )
        return _ONE_COLUMN
    if not most:  # no values at all: split the header, so that the message can name its columns
        return next((mark for mark in _SEPARATORS[:-1] if mark in head[-1][1]), _ONE_COLUMN)
    return _ONE_COLUMN


def _json_sheet(text: str, path: Path) -> Sheet:
    def records() -> Iterator[tuple[int, object]]:
        return _json_values(text, path)

    if not (head := list(islice(records(), 2))):
        raise InputError(f"{path}: it holds no values.")
    (_, first), *others = head
    if isinstance(first, dict) and not others:
        lists = {key: value for key, value in first.items() if isinstance(value, list)}
        if lists:  # an object of columns, or one that wraps the records
            return _json_columns(lists, path)
    if not isinstance(first, dict):
        rows = [
            (n, [_text(cell) for cell in (row if isinstance(row, list) else [row])])
            for n, row in records()
        ]
        return Sheet(path, lambda: iter(rows), typed=True)

    keys: dict[str, None] = {}
    rows = []
    for line, record in records():
        if not isinstance(record, dict):
            raise InputError(f"{path}, line {line}: not a JSON object, as the first record is.")
        if not record.keys() <= keys.keys() or list in map(type, record.values()):
            record = _flat(record)
            keys.update(dict.fromkeys(record))
        if len(keys) * len(rows) > MAX_JSON_CELLS:
            raise _too_many_values(path)
        rows.append((line, ["" if (v := record.get(key)) is None else str(v) for key in keys]))
    return Sheet(path, lambda: chain([(0, list(keys))], rows), keyed=True, typed=True)


def _too_many_values(path: Path) -> InputError:
    return InputError(f"{path}: more than the limit of {MAX_JSON_CELLS:,} JSON values.")


def _json_columns(lists: dict[str, list[object]], path: Path) -> Sheet:
    first = next(iter(lists.values()))
    if len(lists) == 1 and first and isinstance(first[0], dict | list):
        return _json_sheet("\n".join(map(json.dumps, first)), path)
    length = max(map(len, lists.values()))
    if length * len(lists) > MAX_JSON_CELLS:
        raise _too_many_values(path)
    rows = [(0, list(lists))] + [
        (n + 1, [_text(column[n]) if n < len(column) else "" for column in lists.values()])
        for n in range(length)
    ]
    return Sheet(path, lambda: iter(rows), keyed=True, typed=True)


def _json_values(text: str, path: Path) -> Iterator[tuple[int, object]]:
    """The items of one array, or the values of JSON Lines, each with the line it starts on."""
    between = re.compile(r"(?:[\s,]+|(?://|#).*)*+")
    decode = json.JSONDecoder().raw_decode

    def skip(position: int) -> int:
        gap = between.match(text, position)
        return gap.end() if gap else position

    position, line, counted, end = skip(0), 1, 0, len(text.rstrip())
    if text[position] == "[" and text[end - 1] == "]" and not re.search(r"\][^\S\n]*\n\s*\[", text):
        position, end = skip(position + 1), end - 1
    while position < end:
        line += text.count("\n", counted, position)
        counted = position
        try:
            value, position = decode(text, position)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "too long or too deeply nested")
            raise InputError(f"{path}, line {line}: not valid JSON: {cause}.") from error
        yield line, value
        position = position + 1 if text.startswith("\n{", position) else skip(position)


def _flat(record: dict[str, object], prefix: str = "") -> dict[str, object]:
    flat: dict[str, object] = {}
    for key, value in record.items():
        if isinstance(value, list) and value and prefix.count(".") < 5:
            lists: dict[str, list[str]] = {}
            for item in value:
                for name, cell in _flat({key: item}, f"{prefix}.").items():
                    lists.setdefault(prefix + name[len(prefix) + 1 :], []).append(_text(cell))
            flat |= {name: LIST_MARK.join(cells) for name, cells in lists.items()}
            continue
        nested = isinstance(value, dict) and prefix.count(".") < 5
        flat |= _flat(value, f"{prefix}{key}.") if nested else {prefix + key: value}  # type: ignore[arg-type]
    return flat


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        return f"{value.total_seconds()!r} s"
    if isinstance(value, time):  # a duration under a day, in a cell formatted as a time
        return value.isoformat()
    return "" if value is None else str(value)


def _workbook_rows(content: Workbook, path: Path, wanted: str | None) -> list[Row]:
    import openpyxl

    sheets: dict[str, list[Row]] = {}
    cells = 0
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            names = [sheet.title for sheet in book.worksheets]
            for sheet in book.worksheets:
                chosen = wanted and sheet.title.strip().casefold() == wanted.strip().casefold()
                if chosen or (wanted is None and sheet.sheet_state == "visible"):
                    sheet.reset_dimensions()  # some writers state a wrong size
                    rows = sheets[sheet.title] = []
                    # openpyxl fills in all that lies above and to the left of a cell.
                    for n, row in enumerate(sheet.iter_rows(values_only=True), start=1):
                        if (cells := cells + max(len(row), _LEAST_ROW_CELLS)) > MAX_WORKBOOK_CELLS:
                            raise InputError(
                                f"{path}: more than the limit of {MAX_WORKBOOK_CELLS:,} cells, "
                                "with the empty ones. Delete stray cells far from the table."
                            )
                        rows.append((n, ["" if v is None else _text(v) for v in row]))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets every error of zip and XML through
        raise InputError(f"{path}: a damaged workbook: {error}.") from error
    if wanted and not sheets:
        raise InputError(f"{path}: it has no sheet '{wanted}'. {choices(wanted, names)}")
    filled = [
        name
        for name, rows in sheets.items()
        if any(is_value(c) for _, row in rows[:HEAD_ROWS] for c in row)
    ]
    if len(filled) > 1:
        raise AmbiguousError(
            f"{path}: several sheets hold values: {', '.join(filled)}.",
            "Choose one with --sheet.",
            "Keep one of them.",
        )
    if not filled:
        raise InputError(f"{path}: no sheet holds a number or a date.")
    return sheets[filled[0]]
