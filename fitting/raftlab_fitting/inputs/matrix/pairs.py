"""A list of pairs: each row has a source, a target and their delay."""

import re
from pathlib import Path

from raftlab_fitting.inputs.matrix.cells import (
    Cell,
    Cells,
    cells_of_pairs,
    is_blank,
    is_label,
    typical_delay,
)
from raftlab_fitting.inputs.sheets import Row
from raftlab_records.errors import InputError

SOURCE = re.compile(r"(?i)(?<![a-z])(from|source|src|origin)|from$")
TARGET = re.compile(r"(?i:(?<![a-z])(to(?![a-z])|target|dst|dest))|(?<=[a-z])To$|^to(?=[A-Z])")
_WORDS = re.compile(r"(\S+) (?:(?:<?-+>|[→↔]|to) )?(\S+?):? (\S.*)")


def read_pairs(rows: list[Row], path: Path) -> Cells | None:
    """None if the rows are not a list of pairs."""
    if all(len(cells) == 1 for _, cells in rows):  # separated by spaces
        rows = [(line, _words(cells[0])) for line, cells in rows]
    start = next((n for n, (_, cells) in enumerate(rows) if any(map(_is_number, cells))), None)
    if start is None:
        return None
    width = max(len(cells) for _, cells in rows[start:])
    rows = [(line, (cells + [""] * width)[:width]) for line, cells in rows]
    while start > 1 and _lacks_its_delay(rows[start - 1][1], rows[start][1]):
        start -= 1
    start = next((n + 1 for n in range(start) if _named_ends(rows[n][1])), start)
    above, body = rows[:start], rows[start:]
    header = above[-1][1] if above else [""] * width
    ends = _ends(header, body)
    if ends is None:
        return None
    figures = [
        column
        for column in range(width)
        if column not in ends and any(_is_number(cells[column]) for _, cells in body)
    ]
    if not figures:
        return None
    names = [header[column] or f"column {column + 1}" for column in figures]
    name = typical_delay(names, path)
    column = figures[names.index(name)]
    for line, cells in body:
        if not all(cells[end] for end in ends):
            raise InputError(f"{path}, line {line}: a pair needs a source and a target.")
    titles = [text for _, cells in above[:-1] for text in cells]
    titles += [header[column]] if sum(map(bool, header)) > 1 else header
    pairs = [(cells[ends[0]], cells[ends[1]], Cell(line, cells[column])) for line, cells in body]
    found = cells_of_pairs(pairs, [text for text in titles if len(text) > 1], path)
    if len(figures) > 1:
        found.notes.append(f"The delays are those of the column '{name}'.")
    return found


def _words(text: str) -> list[str]:
    words = _WORDS.fullmatch(text)
    return list(words.groups()) if words else [text]


def _is_number(text: str) -> bool:
    return bool(text) and not (is_label(text) or is_blank(text))


def _lacks_its_delay(cells: list[str], below: list[str]) -> bool:
    """Whether a row above the first number is a pair too, and not the header."""
    return all(
        is_blank(text) if _is_number(under) else is_label(text) == is_label(under)
        for text, under in zip(cells, below, strict=True)
    )


def _named_ends(header: list[str]) -> tuple[int, int] | None:
    sources = [n for n, text in enumerate(header) if SOURCE.search(text)]
    targets = [n for n, text in enumerate(header) if TARGET.search(text)]
    # "From/To" in the corner of a square names both in one cell.
    named = len(sources) == len(targets) == 1 and sources != targets
    return (sources[0], targets[0]) if named else None


def _ends(header: list[str], body: list[Row]) -> tuple[int, int] | None:
    """The columns of the sources and of the targets: by name, or the first two to share a zone."""
    ends = _named_ends(header)
    if ends and any(
        {header[end] for end in ends} <= {cells[n] for _, cells in body}
        for n in {0, len(header) - 1} - {*ends}
    ):
        return None  # a square, two of whose zones have names such as "source" and "to-1"
    if ends and {cells[ends[0]] for _, cells in body} & {cells[ends[1]] for _, cells in body}:
        return ends
    labels = [n for n in range(len(header)) if all(is_label(cells[n]) for _, cells in body)]
    first_with: dict[str, int] = {}
    sharing = {(first_with.setdefault(cells[n], n), n) for n in labels for _, cells in body}
    return min(((a, b) for a, b in sharing if a < b), default=None)
