"""A matrix of delays between replicas or zones, with its unit and whether it holds round trips.

`square`, `pairs` and `nested` each read one layout into `cells`.
"""

import math
import os
import re
from itertools import islice
from pathlib import Path

from raftlab_fitting.inputs.hints import AmbiguousError, Hints
from raftlab_fitting.inputs.matrix.cells import MAX_ZONES, Cells, is_blank, place, plain
from raftlab_fitting.inputs.matrix.nested import read_nested
from raftlab_fitting.inputs.matrix.pairs import read_pairs
from raftlab_fitting.inputs.matrix.square import read_square
from raftlab_fitting.inputs.numbers import NumberReader, decimal_marks, header_unit
from raftlab_fitting.inputs.sheets import open_sheet
from raftlab_fitting.inputs.unpack import refuse_many, unpack
from raftlab_records.durations import UNIT_MS
from raftlab_records.errors import InputError
from raftlab_records.zones import DelayMatrix

_MAX_BYTES = 2**22
_MAX_ROWS = 100_000  # of a list of pairs
_MAX_ABSENT_CELLS = 5_000_000  # at the ends of rows that are shorter than the longest
_ROUND_TRIPS = re.compile(r"(?i:(\b|_)(rtts?|round.?trips?))(\b|_|[A-Z])|[a-z]Rtt")
_ONE_WAY = re.compile(r"(?i)(\b|_)one.?way(\b|_)")
# With no unit, a longest delay outside this range is more likely in seconds or microseconds.
_PLAUSIBLE_MS = (1.0, 1000.0)


def read_matrix(path: str | os.PathLike[str], unit: str | None = None) -> DelayMatrix:
    """A square, a list of pairs or nested JSON. Only a matrix that names its zones has gaps."""
    return _read(Path(path), unit)[1]


def read_delay_matrix(path: str | os.PathLike[str], unit: str | None = None) -> list[list[float]]:
    """One-way delays between replicas in milliseconds, as [source][target], in the rows' order.

    Labels of rows and columns are optional. The unit comes from the cells, the top-left cell, a
    title such as `Delay (ms)`, or `unit`. Each row is one replica, so the diagonal comes back zero.
    """
    cells, matrix = _read(Path(path), unit)
    if matrix.round_trips:
        raise InputError(f"{path}: these are round trips. Give one-way delays: half of each.")
    _refuse_gaps(cells, matrix.ms, Path(path))
    return [
        [0.0 if source == target else ms or 0.0 for target, ms in enumerate(row)]
        for source, row in enumerate(matrix.ms)
    ]


def _read(path: Path, unit: str | None) -> tuple[Cells, DelayMatrix]:
    hints = Hints(unit=unit)
    try:
        cells = _cells(path, hints)
        ms = _milliseconds(cells, _unit(cells, hints, path), path)
    except AmbiguousError as error:  # an experiment file has no flags to pass
        raise InputError(f"{error.cause} {error.edit}") from None
    _check_diagonal(cells, ms, path)
    if not cells.named:
        _refuse_gaps(cells, ms, path)
    both_ways = any(map(_ROUND_TRIPS.search, cells.headings))
    one_way = any(map(_ONE_WAY.search, cells.headings))
    if both_ways and one_way:  # as in "one way, half the RTT"
        raise InputError(f"{path}: its titles speak of both round trips and one way. Keep one.")
    round_trips = both_ways if both_ways or one_way else None
    names = tuple(cells.labels) if cells.named else None
    return cells, DelayMatrix(names, ms, round_trips, cells.notes)


def _cells(path: Path, hints: Hints) -> Cells:
    if len(content := unpack(path)) > _MAX_BYTES:
        raise InputError(f"{path}: larger than the limit of {_MAX_BYTES >> 20} MiB.")
    if isinstance(content, str) and (nested := read_nested(content, path)):
        return nested
    sheet = open_sheet(content, path, hints, several_columns=True)
    cleaned = ((n, [text and plain(text) for text in cells]) for n, cells in sheet.rows())
    rows = list(islice((row for row in cleaned if any(row[1])), _MAX_ROWS + 1))
    refuse_many(len(rows), "rows", path, _MAX_ROWS)
    widths = [len(cells) for _, cells in rows]
    if max(widths, default=0) * len(rows) - sum(widths) > _MAX_ABSENT_CELLS:
        line = rows[widths.index(max(widths))][0]
        raise InputError(
            f"{path}, line {line}: {max(widths):,} cells, far more than in the others."
        )
    if pairs := read_pairs(rows, path):
        pairs.typed = sheet.typed
        return pairs
    refuse_many(len(rows), "rows", path, MAX_ZONES)
    return read_square(rows, path)


def _unit(cells: Cells, hints: Hints, path: Path) -> str | None:
    stated = {unit for text in cells.headings if text and (unit := header_unit(text))}
    stated |= {given} if (given := hints.known_unit()) else set()
    if len(stated) > 1:
        raise InputError(f"{path}: its unit is given as {' and as '.join(sorted(stated))}.")
    return next(iter(stated), None)


def _milliseconds(cells: Cells, unit: str | None, path: Path) -> list[list[float | None]]:
    texts = (cell.text for cell in cells.by_pair.values())
    reader = NumberReader(None, decimal_marks(texts) | ({"point"} if cells.typed else set()))
    ms: list[list[float | None]] = [[None] * len(cells.labels) for _ in cells.labels]
    bare = []
    for (source, target), cell in cells.by_pair.items():
        if is_blank(cell.text):
            continue
        try:
            quantity = reader.read(cell.text)
        except AmbiguousError as error:
            raise error.at(path, cell.line) from None
        number, own_unit = quantity or (math.nan, None)
        delay_ms = number * UNIT_MS[own_unit or unit or "ms"] + 0.0
        if not 0 <= delay_ms < math.inf:
            delay = _delay(cells, source, target, path)
            raise InputError(f"{delay} is {cell.text!r:.40}, not a duration.")
        if number and not (own_unit or unit):
            bare.append((number, source, target))
        ms[source][target] = delay_ms
    if bare:
        if not (cells.usually_ms and _PLAUSIBLE_MS[0] <= max(bare)[0] <= _PLAUSIBLE_MS[1]):
            where = (
                'as "unit": "ms" beside the zones'
                if cells.usually_ms
                else "in the header or in a title row ('delay (ms)')"
            )
            raise InputError(
                f"{_delay(cells, *bare[0][1:], path)} has no unit. Write one beside each number "
                f"('5ms'), or once {where}."
            )
        cells.notes.append("It gives no unit, so its numbers were taken as milliseconds.")
    return ms


def _check_diagonal(cells: Cells, ms: list[list[float | None]], path: Path) -> None:
    """A long delay on the diagonal often means that the columns are in another order."""
    for zone, row in enumerate(ms):
        within_ms = row[zone]
        if not within_ms or (cells.named and cells.matched):
            continue
        others = [ms for target, ms in enumerate(row) if target != zone and ms is not None]
        if others and within_ms >= min(others):
            raise InputError(
                f"{_delay(cells, zone, zone, path)} is {cells.by_pair[zone, zone].text}. That is "
                "on the diagonal, and not the shortest of its row. If the order is right, give "
                "the rows and the columns the same names."
            )


def _refuse_gaps(cells: Cells, ms: list[list[float | None]], path: Path) -> None:
    for source, row in enumerate(ms):
        for target, delay_ms in enumerate(row):
            if delay_ms is None and source != target:
                raise InputError(f"{_delay(cells, source, target, path)} is missing.")


def _delay(cells: Cells, source: int, target: int, path: Path) -> str:
    where = place(path, cells.by_pair.get((source, target)))
    return f"{where}: the delay from {cells.labels[source]} to {cells.labels[target]}"
