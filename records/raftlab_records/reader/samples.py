"""A column of durations, with its unit and which of them are censored."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import cast

from raftlab_records.durations import UNIT_MS
from raftlab_records.errors import InputError
from raftlab_records.reader.hints import AmbiguousError, Hints, Remarks
from raftlab_records.reader.numbers import (
    NumberReader,
    clean,
    header_unit,
    is_missing,
    is_quantity,
)
from raftlab_records.reader.table import Table, folded

CENSORED_NAMES = ("censored", "is censored", "right censored", "censor", "cens")
_YES = frozenset(["1", "1.0", "1,0", "true", "t", "yes", "y", "x", "censored", "wahr", "ja"])
_NO = frozenset(["0", "0.0", "0,0", "false", "f", "no", "n", "observed", "falsch", "nein"])
_OBSERVED_NAMES = ("event", "status", "observed", "failed", "failure", "completed")


@dataclass(frozen=True)
class Sample:
    name: str
    unit: str  # a key of UNIT_MS
    values: list[float]  # in `unit`, in the order of the file, all above zero
    censored: list[bool]  # true where the value is only a lower bound
    remarks: Remarks


def read_sample(
    table: Table, hints: Hints, column: str | None = None, censored_column: str | None = None
) -> Sample:
    path, remarks = table.sheet.path, table.remarks
    flag_column = table.column(censored_column) if censored_column else table.named(CENSORED_NAMES)
    chosen = table.column(column) if column else _find_duration_column(table, flag_column)
    if chosen == flag_column:
        raise InputError(f"{path}: '{table.label(chosen)}' cannot be both durations and censoring.")
    own = None if censored_column else _censoring_of_a_run(table, chosen)
    flag_column = own[0] if own else flag_column
    lines, cells = table.read([chosen] if flag_column is None else [chosen, flag_column])
    unit, numbers = read_quantities(table, chosen, lines, cells[0], hints)
    flags: list[bool | None] | None = None
    if own:
        flags = list(map(own[1], cells[1]))
        if any(flags):
            remarks.notes.append(f"The column '{table.label(own[0])}' shows which are censored.")
    elif flag_column is not None:
        flags = _censoring(table, flag_column, cells[1], asked=bool(censored_column))

    flags = flags or [False] * len(numbers)
    usable = [
        n is not None and n > 0 and f is not None for n, f in zip(numbers, flags, strict=True)
    ]
    for row in [row for row, good in enumerate(usable) if not good]:
        if (number := numbers[row]) is None or number <= 0:
            remarks.leave_out(why_unusable(number, cells[0][row]), lines[row], clean(cells[0][row]))
        else:
            remarks.leave_out("neither censored nor observed", lines[row], clean(cells[1][row]))
    values = cast(list[float], list(compress(numbers, usable)))
    censored = cast(list[bool], list(compress(flags, usable)))
    if not values:
        problems = " ".join(remarks.messages())
        raise InputError(f"{path}: '{table.label(chosen)}' holds no usable duration. {problems}")
    if len(values) > 4 and math.isclose(2 * values[-1], math.fsum(values), rel_tol=1e-6):
        remarks.notes.append(
            "The last value is the sum of the others. If it is a total, remove it."
        )
    return Sample(table.label(chosen), unit, values, censored, remarks)


def why_unusable(number: float | None, text: str) -> str:
    if number is None:
        return "missing" if is_missing(text) else "non-numeric"
    return "zero" if number == 0 else "negative"


def read_quantities(
    table: Table, column: int, lines: list[int], cells: list[str], hints: Hints
) -> tuple[str, list[float | None]]:
    """The column's unit, and each cell in that unit; None where it is no number."""
    path, name = table.sheet.path, table.label(column)
    stated, given = header_unit(table.names[column]), hints.known_unit()
    if stated and given and stated != given:
        raise InputError(f"{path}: the header '{name}' says {stated}, but --unit says {given}.")
    reader = table.numbers(cells, hints)
    if (unit := stated or given) and (plain := reader.read_plain(cells)):
        return unit, [*plain]
    numbers: list[float | None] = []
    own_units: list[str | None] = []
    try:
        for quantity in map(reader.read, cells):
            numbers.append(quantity and quantity[0])
            own_units.append(quantity[1] if quantity else "")
    except AmbiguousError as error:
        raise error.at(path, lines[len(numbers)]) from None
    units = Counter(own_units)
    unreadable = units.pop("", 0)
    if unit is None and None in units:
        raise AmbiguousError(
            f"{path}: '{name}' has no unit"
            + (" in some of its cells." if len(units) > 1 else ", in its header or its cells."),
            f"Pass --unit with one of {', '.join(UNIT_MS)}.",
            "Write the unit in the header or beside each number.",
        )
    unit = unit or next((own for own, _ in units.most_common(1) if own), "ms")
    if units.keys() - {None, unit}:
        factors = {own: UNIT_MS[own or unit] / UNIT_MS[unit] for own in units}
        numbers = [n and n * factors[own] for n, own in zip(numbers, own_units, strict=True)]
    for line, text in zip(lines, cells, strict=True) if unreadable and stated else ():
        if _is_unit_header(text) and header_unit(text) != unit:
            raise InputError(
                f"{path}, line {line}: a second header, {clean(text)!r}, changes the unit. "
                "Split the file there."
            )
    return unit, numbers


def _is_unit_header(text: str) -> bool:
    return not any(map(str.isdigit, text)) and header_unit(text) is not None


def _find_duration_column(table: Table, flag_column: int | None) -> int:
    columns = [i for i in range(len(table.names)) if i != flag_column]
    numeric = [i for i in columns if any(map(is_quantity, table.sample(i)))]
    reader = NumberReader("point", set())
    timed = [
        i
        for i in columns
        if header_unit(table.names[i])
        or any((reader.read(text) or (0, None))[1] for text in table.sample(i))
    ]
    for candidates in ([i for i in timed if i in numeric], numeric, timed, columns):
        if len(candidates) == 1:
            return candidates[0]
        if candidates:
            break
    names = ", ".join(table.names[i] or str(i + 1) for i in candidates)
    if not numeric:
        raise InputError(f"{table.sheet.path}: no column holds numbers. Its columns: {names:.200}.")
    raise InputError(
        f"{table.sheet.path}: several columns could be the durations: {names:.200}. "
        "Choose one with --column."
    )


def _censoring_of_a_run(table: Table, column: int) -> tuple[int, Callable[[str], bool]] | None:
    """For a run's own tables: the column that shows censoring, and a test for its cells.

    repairs.csv names its censored phases, and in writes.csv any outcome but ok is censored.
    """
    name = table.names[column]
    if "censored_phases" in table.names:
        phase = name.removesuffix("_ms")
        return table.names.index("censored_phases"), lambda text: phase in text.split("+")
    if name == "latency_ms" and {"due_ms", "outcome"} <= set(table.names):
        return table.names.index("outcome"), lambda text: text != "ok"
    return None


def _censoring(table: Table, column: int, cells: list[str], asked: bool) -> list[bool | None]:
    name = table.label(column)
    meanings: dict[str, bool | None] = {}
    for text in set(cells):
        word = clean(text).casefold()
        if number := NumberReader(None, {"point"}).read(word):
            word = f"{number[0]:g}"
        meanings[text] = True if word in _YES else False if word in _NO else None
    if False not in meanings.values():  # only the censored rows are marked
        meanings |= {text: False for text in meanings if not text.strip()}
    if not asked and True in meanings.values():
        table.remarks.notes.append(f"Rows marked in the column '{name}' are taken as censored.")
    if folded(name) in _OBSERVED_NAMES:
        table.remarks.notes.append(
            f"In '{name}', 1 or true is taken as censored. If it means observed, invert the column."
        )
    return [meanings[text] for text in cells]
