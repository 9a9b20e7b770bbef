"""JSON in which each source holds its targets, as latency services give it."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from raftlab_fitting.inputs.matrix.cells import Cell, Cells, cells_of_pairs, plain, typical_delay
from raftlab_fitting.inputs.matrix.pairs import TARGET
from raftlab_records.errors import InputError

_MAX_WRAPPERS = 4
_DESCRIBING_KEYS = re.compile(r"(?i)unit|metric|title|description|type|kind|measure")

Nested = dict[str, dict[str, Any]]


def read_nested(text: str, path: Path) -> Cells | None:
    """None if the text is not JSON of this shape."""
    text = re.sub(r"(?m)^[ \t]*(```|//|#).*", "", text)  # a Markdown fence, and comments
    try:
        data = json.loads(text, object_pairs_hook=lambda items: _unique(items, path))
    except InputError:
        raise
    except (ValueError, RecursionError):
        return None  # it is read as a table, which also names the line of broken JSON
    found = list(_matrices(data, [], _MAX_WRAPPERS))
    if len(found) > 1:
        keys = ", ".join(keys[-1] for keys, _ in found[:10])
        raise InputError(f"{path}: it holds several matrices: {keys}. Keep one of them.")
    if not found:
        return None
    headings, nested = found[0]
    leaves = [leaf for row in nested.values() for leaf in row.values() if isinstance(leaf, dict)]
    figures = list(dict.fromkeys(key for leaf in leaves for key in leaf))
    figure = typical_delay(figures, path) if figures else ""
    pairs = [
        (plain(source), plain(target), Cell(0, _text(leaf, figure)))
        for source, row in nested.items()
        for target, leaf in row.items()
    ]
    cells = cells_of_pairs(pairs, [*_descriptions(data), *headings, figure], path)
    cells.typed = cells.usually_ms = True
    if len(figures) > 1:
        cells.notes.append(f"The delays are those under '{figure}'.")
    return cells


def _unique(items: list[tuple[str, Any]], path: Path) -> dict[str, Any]:
    """json would silently keep the last value of a repeated key."""
    record: dict[str, Any] = {}
    for key, value in items:
        if key in record and record[key] != value:
            raise InputError(f"{path}: {key!r:.40} is given twice, with different values.")
        record[key] = value
    return record


def _matrices(data: Any, keys: list[str], depth: int) -> Iterator[tuple[list[str], Nested]]:
    """Each matrix in the data, with the keys that lead to it.

    What tells a matrix from other nested objects is that some source is also a target.
    """
    nested = _from_records(data) if isinstance(data, list) else _from_object(data)
    if nested and nested.keys() & {target for row in nested.values() for target in row}:
        yield keys, nested
    elif isinstance(data, dict) and depth:
        for key, value in data.items():
            yield from _matrices(value, [*keys, key], depth - 1)


def _from_object(data: Any) -> Nested | None:
    """From {"unit": "ms", "a": {"b": 5}, "b": {"a": 6}}."""
    if not isinstance(data, dict):
        return None
    rows = {key: value for key, value in data.items() if isinstance(value, dict)}
    others = data.keys() - rows.keys()
    # Other keys, such as "unit", are passed over. If a row has one of them as a target, it is a
    # zone without a row, and passing over it would hide that the file is malformed.
    return None if any(others & row.keys() for row in rows.values()) else rows


def _from_records(records: list[Any]) -> Nested | None:
    """From [{"region": "a", "averages": [{"regionTo": "b", "average": 5}, ...]}, ...]."""
    nested: Nested = {}
    for record in records:
        if not isinstance(record, dict):
            return None
        names = [value for value in record.values() if isinstance(value, str)]
        lists = [value for value in record.values() if isinstance(value, list)]
        if len(names) != 1 or len(lists) != 1 or names[0] in nested:
            return None
        row = nested[names[0]] = {}
        for entry in lists[0]:
            keys = [key for key in entry if TARGET.search(key)] if isinstance(entry, dict) else []
            if len(keys) != 1 or str(entry[keys[0]]) in row:
                return None
            row[str(entry[keys[0]])] = {key: entry[key] for key in entry if key != keys[0]}
    return nested


def _descriptions(data: Any) -> list[str]:
    """Texts such as "unit": "ms", at the top or in an object of metadata."""
    if not isinstance(data, dict):
        return []
    return [
        value
        for table in (data, *(value for value in data.values() if isinstance(value, dict)))
        for key, value in table.items()
        if isinstance(value, str) and _DESCRIBING_KEYS.search(key)
    ]


def _text(leaf: Any, figure: str) -> str:
    value = leaf.get(figure) if isinstance(leaf, dict) else leaf
    return "" if value is None else plain(str(value))
