"""The cells of one column as numbers in one unit."""

import re
from collections import Counter
from pathlib import Path

from raftlab_fitting.inputs.hints import AmbiguousError, Hints
from raftlab_fitting.inputs.numbers import (
    TWO_PART_CLOCK,
    clean,
    header_unit,
    is_missing,
    only_looks_like_a_unit,
)
from raftlab_fitting.inputs.table import Table
from raftlab_records.durations import UNIT_MS
from raftlab_records.errors import InputError

_BARE_M = re.compile(r"[\d.,]+ ?m")


def why_unusable(number: float | None, text: str) -> str:
    if number is None:
        return "missing" if is_missing(text) else "non-numeric"
    return "zero" if number == 0 else "negative"


def column_unit(table: Table, column: int, hints: Hints) -> tuple[str | None, str]:
    """The unit of the column's bare numbers, or None, and where that unit comes from."""
    name, stated, given = table.label(column), table.unit(column), hints.known_unit()
    if stated and given and stated != given:
        if not only_looks_like_a_unit(table.names[column]):
            raise _other_unit(f"{table.sheet.path}: the header '{name}' says {stated}", given)
        note = f"The header '{name}' could mean {stated}. It is read in {given}, as --unit says."
        table.remarks.notes += [note] * (note not in table.remarks.notes)
        stated = None
    return stated or given, "the header" if stated else "--unit" if given else "the cells"


def output_unit(stated: str | None, what: str, path: Path, hints: Hints) -> tuple[str, str]:
    """The unit of a tool's output, and where it comes from. --unit may not contradict `stated`."""
    given = hints.known_unit()
    if stated and given and stated != given:
        raise _other_unit(f"{path}: {what} is in {stated}", given)
    if not (unit := stated or given):
        raise InputError(f"{path}: {what} has no unit. If it measures durations, pass --unit.")
    return unit, "the file" if stated else "--unit"


def _other_unit(fact: str, given: str) -> InputError:
    return InputError(
        f"{fact}, but --unit says {given}. --unit tells the unit of the numbers, and converts "
        "nothing."
    )


def read_quantities(
    table: Table, column: int, lines: list[int], cells: list[str], hints: Hints
) -> tuple[str, list[float | None]]:
    """The column's unit, and each cell in that unit; None where it is no number."""
    path, name = table.sheet.path, table.label(column)
    unit, source = column_unit(table, column, hints)
    reader = table.numbers(cells, hints)
    if unit and (plain := reader.read_plain(cells)):
        return unit, [*plain]
    if unit in ("ms", None) and all(text.endswith("ms") for text in cells):  # as in most logs
        plain = reader.read_plain([text[:-2] for text in cells])
        if plain:
            return "ms", [*plain]
    cells = _spelled_out(table, column, lines, cells, unit)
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
    # A zero needs no unit, and tools such as Go's print none.
    if unit is None and any(n and not own for n, own in zip(numbers, own_units, strict=True)):
        where = " in some of its cells." if len(units) > 1 else ", in its header or its cells."
        if header_unit(table.names[column]):
            where = ": in its name, 'min' seems to mean the minimum."
        raise AmbiguousError(
            f"{path}: '{name}' has no unit{where}",
            f"If it holds durations, pass --unit with one of {', '.join(UNIT_MS)}.",
            "Write the unit in the header or beside each number.",
        )
    unit = unit or next((own for own, _ in units.most_common(2) if own), "ms")
    if units.keys() - {None, unit}:
        factors = {own: UNIT_MS[own or unit] / UNIT_MS[unit] for own in units}
        numbers = [n and n * factors[own] for n, own in zip(numbers, own_units, strict=True)]
    if unreadable and source == "the header":
        _refuse_second_header(table, unit, lines, cells)
    return unit, numbers


def _refuse_second_header(table: Table, unit: str, lines: list[int], cells: list[str]) -> None:
    for line, text in zip(lines, cells, strict=True):
        if not any(map(str.isdigit, text)) and header_unit(text) not in (None, unit):
            raise InputError(
                f"{table.sheet.path}, line {line}: a second header, {clean(text)!r}, changes the "
                "unit. Split the file there."
            )


def _spelled_out(
    table: Table, column: int, lines: list[int], cells: list[str], unit: str | None
) -> list[str]:
    """Give a clear unit to `1:15` and `5m`, by the header and the column's other cells."""
    joined = "\n".join(cells) + "\n"
    if "m\n" in joined and (unit == "min" or re.search(r"\d ?(s|h|ms)\b", joined)):
        cells = [f"{text}in" if _BARE_M.fullmatch(text) else text for text in cells]
    if ":" not in joined:
        return cells
    short = {row: m for row, text in enumerate(cells) if (m := TWO_PART_CLOCK.fullmatch(text))}
    if not short:
        return cells
    first, name = min(short), table.names[column].casefold()
    by_name = "min" if "m:ss" in name and "h:mm" not in name.replace("h:mm:ss or", "") else None
    by_name = by_name or ("h" if "h:mm" in name else None)
    by_cells = "min" if re.search(r":\d\d[:.,]\d", joined) else None
    # People write both h:mm and m:ss under a header such as "Duration (min)".
    by_unit = {"h": "h", "s": "min", "min": None if table.unit(column) else "min"}.get(unit or "")
    larger = by_name or by_cells or by_unit
    if larger is None:
        raise AmbiguousError(
            f"{table.sheet.path}, line {lines[first]}: {cells[first]!r} can be hours and minutes, "
            "or minutes and seconds.",
            "Put (h:mm) or (m:ss) in the column's header"
            + ("." if table.unit(column) else ", or pass --unit h or --unit s."),
            "Write it as h:mm:ss.",
        )
    smaller = "s" if larger == "min" else "min"
    spelled = {row: f"{m[1]}{larger} {m[2]}{smaller}" for row, m in short.items()}
    table.remarks.notes.append(f"{cells[first]!r} and its like are read as {spelled[first]}.")
    return [spelled.get(row, text) for row, text in enumerate(cells)]
