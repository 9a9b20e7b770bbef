"""A square of delays: a row for each source and a column for each target, with optional labels."""

from pathlib import Path

from raftlab_fitting.inputs.matrix.cells import Cell, Cells, is_label
from raftlab_fitting.inputs.numbers import is_missing, is_quantity
from raftlab_fitting.inputs.sheets import Row
from raftlab_fitting.inputs.table import folded
from raftlab_records.errors import InputError


def read_square(rows: list[Row], path: Path) -> Cells:
    margin = min((i for _, cells in rows for i, text in enumerate(cells) if text), default=0)
    rows = [(line, cells[margin:]) for line, cells in rows]
    if not any(is_quantity(text) for _, cells in rows for text in cells):
        raise InputError(f"{path}: it holds no delays.")
    # Titles may be wider than the square, so its width is that of the last rows. Two are taken,
    # because the very last cell is on the diagonal and may be empty.
    width = max(i + 1 for _, cells in rows[-2:] for i, text in enumerate(cells) if text)
    for line, cells in rows[-width:]:
        if any(cells[width:]):
            raise InputError(f"{path}, line {line}: more cells than the last rows have.")
    rows = [(line, (cells + [""] * width)[:width]) for line, cells in rows]
    if all(is_label(cells[-1]) for _, cells in rows[1 - width :]):  # labels on the right
        rows = [(line, [cells[-1], *cells[:-1]]) for line, cells in rows]
    has_row_labels = _has_row_labels(rows, width)
    size = width - has_row_labels
    above, body = rows[:-size], rows[-size:]
    numeric = sum(any(map(is_quantity, cells[has_row_labels:])) for _, cells in rows)
    header = above[-1][1] if above else []
    labels = [cells[0] for _, cells in body] if has_row_labels else []
    if header and header[0] and not header[-1] and labels and header[:-1] == labels:
        header = ["", *labels]  # the header has no corner cell, so it is one short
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
        order = _column_order(labels, targets, path)
        square = [(line, [cells[i] for i in order]) for line, cells in square]
    titles = [text for _, cells in above for text in cells if text and text not in labels]
    names = labels or targets
    named = len(set(names)) == size
    return Cells(
        names or [f"replica {i + 1}" for i in range(size)],
        named,
        {
            (source, target): Cell(line, text)
            for source, (line, cells) in enumerate(square)
            for target, text in enumerate(cells)
        },
        [text for text in titles if len(text) > 1],
        matched=bool(labels) and sorted(map(folded, labels)) == sorted(map(folded, targets)),
    )


def _has_row_labels(rows: list[Row], width: int) -> bool:
    firsts = [cells[0] for _, cells in rows[-(width - 1) :]]
    if all(map(is_label, firsts)):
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


def _column_order(sources: list[str], targets: list[str], path: Path) -> list[int]:
    """The column indices in the order of the rows, if both carry the same labels."""
    rows, columns = [folded(name) for name in sources], [folded(name) for name in targets]
    if len(set(rows)) == len(rows) and sorted(rows) == sorted(columns):
        return [columns.index(name) for name in rows]
    for name, row, column in zip(sources, rows, columns, strict=True):
        if row != column and row in columns and len(set(rows)) == len(rows):
            odd = next(t for t in targets if folded(t) not in rows or columns.count(folded(t)) > 1)
            raise InputError(
                f"{path}: the column of {name} is not where its row is, and the column {odd!r} "
                "cannot be matched with a row. Give the columns the same names as the rows."
            )
    return list(range(len(rows)))
