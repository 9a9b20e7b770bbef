"""A matrix of one-way delays: a row for each source, a column for each target."""

import os
import re
from itertools import islice
from pathlib import Path

from raftlab_records.durations import UNIT_MS
from raftlab_records.errors import InputError
from raftlab_records.reader.hints import AmbiguousError, Hints
from raftlab_records.reader.numbers import (
    NumberReader,
    clean,
    decimal_marks,
    header_unit,
    is_missing,
    is_quantity,
)
from raftlab_records.reader.sheets import Row, open_sheet
from raftlab_records.reader.table import folded
from raftlab_records.reader.unpack import unpack

MAX_MATRIX_ROWS = 1000


def read_delay_matrix(path: str | os.PathLike[str], unit: str | None = None) -> list[list[float]]:
    """Delays in milliseconds, as [source][target], in the order of the rows.

    Labels of rows and columns are optional. The unit comes from the cells, the top-left cell, a
    title such as `Delay (ms)`, or `unit`. The diagonal is zero or empty.
    """
    try:
        return _read(Path(path), Hints(unit=unit))
    except AmbiguousError as error:  # an experiment file has no flags to pass
        raise InputError(f"{error.cause} {error.edit}") from None


def _read(path: Path, hints: Hints) -> list[list[float]]:
    sheet = open_sheet(unpack(path), path, hints, several_columns=True)
    filled = ((n, [clean(c) for c in cells]) for n, cells in sheet.rows() if "".join(cells).strip())
    rows = list(islice(filled, MAX_MATRIX_ROWS + 1))
    if len(rows) > MAX_MATRIX_ROWS:
        raise InputError(f"{path}: more than the limit of {MAX_MATRIX_ROWS:,} rows.")
    above, body, labels = _layout(rows, path)
    if any(re.search(r"(?i)(\b|_)(rtts?|round.?trips?)(\b|_)", text) for text in above):
        raise InputError(f"{path}: these are round trips. Give one-way delays: half of each.")
    stated = {unit for text in above if (unit := header_unit(text))}
    stated |= {given} if (given := hints.known_unit()) else set()
    if len(stated) > 1:
        raise InputError(f"{path}: its unit is given as {' and as '.join(sorted(stated))}.")
    proved = decimal_marks(text for _, cells in body for text in cells)
    reader = NumberReader(None, proved)
    default_unit = next(iter(stated), None)

    def delay(line: int, text: str, source: int, target: int) -> float:
        place = f"{path}, line {line}: the delay from {labels[source]} to {labels[target]}"
        if source == target and (is_missing(text) or text.casefold() == "x"):
            return 0.0
        try:
            quantity = reader.read(text)
        except AmbiguousError as error:
            raise error.at(path, line) from None
        if quantity is None or quantity[0] < 0:
            problem = "missing" if is_missing(text) else f"{text!r:.40}, not a duration"
            raise InputError(f"{place} is {problem}.")
        number, unit = quantity[0], quantity[1] or default_unit
        if number == 0:
            return 0.0
        if source == target:
            raise InputError(f"{place} is {text}. The diagonal must be zero or empty.")
        if unit is None:
            raise InputError(
                f"{place} has no unit. Write one beside each number ('5ms'), or once in the "
                "top-left cell or in a title row ('delay (ms)')."
            )
        return number * UNIT_MS[unit]

    return [
        [delay(line, text, source, target) for target, text in enumerate(cells)]
        for source, (line, cells) in enumerate(body)
    ]


def _layout(rows: list[Row], path: Path) -> tuple[list[str], list[Row], list[str]]:
    """The texts above the numbers, the square of numbers, and a label for each replica."""
    while rows and not any(cells[0] for _, cells in rows if cells):
        rows = [(line, cells[1:]) for line, cells in rows]
    if not any(is_quantity(text) for _, cells in rows for text in cells):
        raise InputError(f"{path}: it holds no delays.")
    # The last row may end in an empty diagonal, so the one before it counts too.
    width = max(i + 1 for _, cells in rows[-2:] for i, text in enumerate(cells) if text)
    for line, cells in rows[-width:]:
        if any(cells[width:]):
            raise InputError(f"{path}, line {line}: more cells than the last rows have.")
    rows = [(line, (cells + [""] * width)[:width]) for line, cells in rows]
    if all(_is_label(cells[-1]) for _, cells in rows[1 - width :]):  # labels on the right
        rows = [(line, [cells[-1], *cells[:-1]]) for line, cells in rows]
    has_row_labels = _has_row_labels(rows, width)
    size = width - has_row_labels
    above, body = rows[:-size], rows[-size:]
    numeric = sum(any(map(is_quantity, cells[has_row_labels:])) for _, cells in rows)
    header = above[-1][1] if above else []
    labels = [cells[0] for _, cells in body] if has_row_labels else []
    if header and header[0] and not header[-1] and labels and header[:-1] == labels:
        header = ["", *labels]  # no cell above the labels of the rows
    targets = header[has_row_labels:] if all(header[has_row_labels:]) else []
    counts = [[str(i + first) for i in range(size)] for first in (0, 1)]
    numbered = targets == labels if labels else targets in counts
    header_is_data = any(map(is_quantity, header[has_row_labels:])) and not (targets and numbered)
    if size < 2 or header_is_data or numeric < size:
        raise InputError(
            f"{path}: a delay matrix is square, and this one has {size} columns of delays and "
            f"{numeric} rows."
        )
    square = [(line, cells[has_row_labels:]) for line, cells in body]
    if labels and targets:
        order = _column_order(labels, targets)
        square = [(line, [cells[i] for i in order]) for line, cells in square]
    titles = [text for _, cells in above for text in cells if text and text not in labels]
    names = labels or targets or [f"replica {i + 1}" for i in range(size)]
    return [text for text in titles if len(text) > 1], square, names


def _is_label(text: str) -> bool:
    return not (is_quantity(text) or is_missing(text) or text.casefold() == "x")


def _has_row_labels(rows: list[Row], width: int) -> bool:
    firsts = [cells[0] for _, cells in rows[-(width - 1) :]]
    if all(map(_is_label, firsts)):
        return True
    # Replicas may be numbered. Then the zeros of the diagonal stand one column further right.
    shifted = [cells[i + 1] for i, (_, cells) in enumerate(rows[-(width - 1) :]) if i + 1 < width]
    counted = firsts in ([str(i + first) for i in range(width - 1)] for first in (0, 1))
    header = rows[-width][1] if len(rows) >= width else None
    return (
        counted
        and all(is_missing(text) or not text.strip("0.,") for text in shifted)
        and (header is None or (not is_quantity(header[0]) and header[1:] == firsts))
    )


def _column_order(sources: list[str], targets: list[str]) -> list[int]:
    """The column indices in the order of the rows, if both carry the same labels."""
    rows, columns = [folded(name) for name in sources], [folded(name) for name in targets]
    if len(set(rows)) == len(rows) and sorted(rows) == sorted(columns):
        return [columns.index(name) for name in rows]
    return list(range(len(rows)))
