"""Any file as numbered rows of text: delimited text, JSON, JSON Lines or xlsx."""

import csv
import io
import json
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from itertools import chain, islice, zip_longest
from pathlib import Path

from raftlab_fitting.inputs.dates import is_date
from raftlab_fitting.inputs.hints import AmbiguousError, Hints
from raftlab_fitting.inputs.numbers import is_quantity
from raftlab_fitting.inputs.unpack import JSON_START, Workbook, refuse_many, refusing_damage
from raftlab_records.durations import unit_named
from raftlab_records.errors import InputError, choices

Row = tuple[int, list[str]]
"""A line number and its cells."""

HEAD_ROWS = 200  # the layout is judged by this many rows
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
        return _json_sheet(_json_values(text, path), path)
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
    """The first separator that splits a good part of the first lines into cells with a value.

    csv.Sniffer knows no decimal comma: it splits `a;12,5` at the comma.
    """
    filled = ((n, line.strip(" \n")) for n, line in enumerate(_lines(text), start=1))
    head = list(islice(((n, line[:4096]) for n, line in filled if line.strip()), HEAD_ROWS))
    for mark in _SEPARATORS[:3]:  # a regular grid, even if none of its cells can be read
        widths = {len(_cells(line, mark)) for _, line in head}
        if len(head) > 1 and len(widths) == 1 and widths.pop() > 2:
            return mark
    whole = [(n, line) for n, line in head if is_value(line.strip('"')) and line[-1] != ","]
    split_by = {mark: [row for row in head if _splits(row[1], mark)] for mark in _SEPARATORS}
    most = max(len(whole), *map(len, split_by.values()))
    if not most:  # no values at all: split the header, so that the message can name its columns
        return next((mark for mark in _SEPARATORS[:-1] if mark in head[-1][1]), _ONE_COLUMN)
    for mark, split in split_by.items():
        first_value = min(split + whole, default=(0, ""))
        header = max((row for row in head if row < first_value), default=(0, ""))[1]
        named = len(_cells(header, mark)) > 1
        if not split or (2 * len(split) < most and not (named and mark not in ", ")):
            continue
        if mark not in ", " or len(set(split) - set(whole)) > len(whole) or several_columns:
            return mark
        # Each line is also one number, such as 12,5 or 1 234. A header shows which is meant.
        unit_after = re.search(r"\s[(\[]?(\w+)[)\]]?$", header)  # as in "Down time, min"
        all_split = len(split) >= len(whole)
        if named and (mark == "," or all_split) and not (unit_after and unit_named(unit_after[1])):
            return mark
        if all_split and (named or not header) and not hints.decimal:
            raise AmbiguousError(
                f"{path}, line {split[0][0]}: {split[0][1]!r} can be one number or two columns.",
                "For one number pass --decimal comma or --decimal point; for two columns, "
                f"--separator {'comma' if mark == ',' else 'space'}.",
                "Add a header.",
            )
        break
    return _ONE_COLUMN


def _cells(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))[:50]


def _splits(line: str, separator: str) -> bool:
    cells = _cells(line, separator)
    if separator == _SPACES:  # "5 ms" and "Run 5" are single cells
        return sum(map(is_value, cells)) > 1 and not is_date(line)
    if separator == "," and any(re.fullmatch(r"\d+ +\d+", cell) for cell in cells):
        return False  # 1,5 2,5
    return len(cells) > 1 and any(map(is_value, cells))


def _json_sheet(values: Iterator[tuple[int, object]], path: Path) -> Sheet:
    """From rows as lists, from records, or from one object that holds columns or wraps the rows."""
    if not (head := list(islice(values, 2))):
        raise InputError(f"{path}: it holds no values.")
    first, values = head[0][1], chain(head, values)
    if not isinstance(first, dict):
        rows = [(n, list(map(_text, row if isinstance(row, list) else [row]))) for n, row in values]
        return Sheet(path, lambda: iter(rows), typed=True)
    columns = {key: value for key, value in first.items() if isinstance(value, list)}
    if len(head) > 1 or not columns:
        keys, rows = _json_records(values, path)
    else:
        keys, longest = list(columns), max(columns.values(), key=len)
        if len(keys) == 1 and longest and isinstance(longest[0], dict | list):
            return _json_sheet(enumerate(longest, start=1), path)
        refuse_many(len(keys) * len(longest), "JSON values", path, MAX_JSON_CELLS)
        rows = [(n, [*map(_text, row)]) for n, row in enumerate(zip_longest(*columns.values()), 1)]
    return Sheet(path, lambda: chain([(0, keys)], rows), keyed=True, typed=True)


def _json_records(records: Iterable[tuple[int, object]], path: Path) -> tuple[list[str], list[Row]]:
    keys: dict[str, None] = {}
    rows: list[Row] = []
    for line, record in records:
        if not isinstance(record, dict):
            raise InputError(f"{path}, line {line}: not a JSON object, as the first record is.")
        if not record.keys() <= keys.keys() or list in map(type, record.values()):
            flat = _flatten(record, "", {})
            keys.update(dict.fromkeys(flat))
            cells = [LIST_MARK.join(flat.get(key, ())) for key in keys]
        else:  # known keys and no nesting, as in most large files
            cells = ["" if (value := record.get(key)) is None else str(value) for key in keys]
        refuse_many(len(keys) * len(rows), "JSON values", path, MAX_JSON_CELLS)
        rows.append((line, cells))
    return list(keys), rows


def _json_values(text: str, path: Path) -> Iterator[tuple[int, object]]:
    """The items of one array, or the values of JSON Lines, each with the line it starts on."""
    between = re.compile(r"(?>(?:[\s,]+|(?://|#).*)*)")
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


def _flatten(
    value: object, name: str, cells: dict[str, list[str]], depth: int = 6
) -> dict[str, list[str]]:
    """Adds each value to `cells` under its path, such as `data.ms`. A list's items share one."""
    if isinstance(value, dict) and depth:
        for key, inner in value.items():
            _flatten(inner, f"{name}.{key}" if name else key, cells, depth - 1)
    elif isinstance(value, list) and value and depth:
        for item in value:
            _flatten(item, name, cells, depth - 1)
    else:
        cells.setdefault(name, []).append("" if value is None else str(value))
    return cells


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        return f"{value.total_seconds()!r} s"
    return "" if value is None else str(value)


def _workbook_rows(content: Workbook, path: Path, wanted: str | None) -> list[Row]:
    import openpyxl

    sheets: dict[str, list[Row]] = {}
    cells = 0
    # openpyxl warns about styles and extensions, which do not matter here.
    with refusing_damage(path, "a damaged workbook"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        names = [sheet.title for sheet in book.worksheets]
        for sheet in book.worksheets:
            chosen = wanted and sheet.title.strip().casefold() == wanted.strip().casefold()
            if chosen or (wanted is None and sheet.sheet_state == "visible"):
                sheet.reset_dimensions()  # some writers state a wrong size
                rows = sheets[sheet.title] = []
                # openpyxl fills in all that lies above and to the left of a cell.
                for n, row in enumerate(sheet.iter_rows(values_only=True), start=1):
                    cells += max(len(row), _LEAST_ROW_CELLS)
                    what = "cells, with the empty ones. Delete stray cells far from the table"
                    refuse_many(cells, what, path, MAX_WORKBOOK_CELLS)
                    rows.append((n, ["" if v is None else _text(v) for v in row]))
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
