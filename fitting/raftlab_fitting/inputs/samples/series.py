"""Several series in one file: they are named, and --series chooses among them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import TypeVar

from raftlab_fitting.inputs.numbers import NumberReader, clean, is_missing, is_quantity, name_words
from raftlab_fitting.inputs.sheets import is_value
from raftlab_fitting.inputs.table import Table, folded
from raftlab_records.errors import InputError

T = TypeVar("T")

ALL = "all"
_SHOWN = 15
_MOST_POOLED = 50
_NARROW = 8  # in a table of at most this many columns, any repeated text may name a series
_WIDE = 6  # a row with at least this many values may be a series of its own
_METRIC = re.compile(r"(.* )?(metric( name)?|series|measurement|variable|field|msg|quantity)")
_LABEL = re.compile(
    r"(.* )?(label|name|op|operation|type|kind|method|phase|case|scenario|test|benchmark|endpoint"
    r"|host|node|server|instance|member|replica|target|group)"
)
_GENERIC = re.compile(r"((.* )?(value|val|reading|result))?")


def listed(sizes: Mapping[str, int]) -> str:
    names = [f"'{name:.150}' ({size:,})" for name, size in list(sizes.items())[:_SHOWN]]
    return ", ".join(names) + f" and {len(sizes) - _SHOWN:,} more" * (len(sizes) > _SHOWN)


def choose_series(sizes: Mapping[str, int], wanted: Sequence[str], path: Path) -> list[str]:
    """The series that match every --series in `wanted`. Several are refused, unless one is ALL.

    A whole name is preferred to a word in a name, and that to any other part of one.
    """
    found = list(sizes)
    for part in (part for part in wanted if part != ALL):
        word = re.compile(rf"(?<!\w){re.escape(_bare(part))}(?!\w)")
        found = (
            [name for name in found if _bare(name) == _bare(part)]
            or [name for name in found if word.search(_bare(name))]
            or [name for name in found if _bare(part) in _bare(name)]
        )
        if not found:
            raise InputError(f"{path}: it has no series '{part}'. It has {listed(sizes)}.")
    if len(found) > 1 and ALL not in wanted:
        raise InputError(
            f"{path}: it holds several series: {listed({name: sizes[name] for name in found})}. "
            "Choose one with --series; a part of its name will do."
        )
    return found


def numbered(named: Sequence[tuple[str, T]]) -> dict[str, T]:
    """By name. Those that share a name are told apart as `name #1`, `name #2` and so on."""
    repeats, seen, found = Counter(name for name, _ in named), Counter[str](), {}
    for name, each in named:
        if repeats[name] > 1:
            seen[name] += 1
            name += f" #{seen[name]}"
        found[name] = each
    return found


def _bare(name: str) -> str:
    return clean(name).casefold().replace('"', "")


def label_columns(table: Table, values: int, wanted: Sequence[str]) -> list[int]:
    """The columns whose cells may tell series apart."""
    named = [table.named([part.partition("=")[0]]) for part in wanted if "=" in part]
    words = [name_words(name) for name in table.names]
    anything = any(part != ALL for part in wanted) or _GENERIC.fullmatch(words[values])

    def is_label(column: int) -> bool:
        cells = [text for text in table.sample(column) if not is_missing(text)]
        telling = _METRIC.fullmatch(words[column]) or _LABEL.fullmatch(words[column])
        repeats = len(words) <= _NARROW and 2 * len(set(cells)) <= len(cells)
        return bool(telling or anything or repeats) and 2 * sum(map(is_value, cells)) < len(cells)

    return [i for i in range(len(words)) if i != values and (i in named or is_label(i))]


def series_rows(
    table: Table, column: int, cells: list[str], labels: dict[int, list[str]], wanted: Sequence[str]
) -> tuple[Sequence[int], str]:
    """The rows of the wanted series, and its name. Refuses to pool different quantities."""
    rows: Sequence[int] = range(len(cells))
    names = []
    for part in (part for part in wanted if part != ALL):
        rows, name = _matching(table, labels, rows, part)
        names.append(name)
    generic = _GENERIC.fullmatch(name_words(table.names[column]))
    noted = ALL in wanted
    for label, texts in labels.items():
        sizes = Counter(texts[row].strip() for row in rows if cells[row])
        words = name_words(table.names[label])
        metric = _METRIC.fullmatch(words) or (generic and words in ("name", "key"))
        if len(sizes) < 2 or (len(sizes) == sizes.total() and not _METRIC.fullmatch(words)):
            continue
        few = len(sizes) <= _MOST_POOLED
        if ALL not in wanted and (metric or (generic and few and _spread(rows, texts, cells) > 10)):
            raise InputError(
                f"{table.sheet.path}: '{table.label(column)}' holds several series, which "
                f"'{table.label(label)}' tells apart: {listed(sizes)}. Choose one with --series."
            )
        if few and not noted and (_LABEL.fullmatch(words) or _spread(rows, texts, cells) > 2):
            noted = True
            table.remarks.notes.append(
                f"Pooled over '{table.label(label)}': {listed(sizes)}. --series takes one of them."
            )
    return rows, ", ".join(names)


def _matching(
    table: Table, labels: dict[int, list[str]], rows: Sequence[int], part: str
) -> tuple[list[int], str]:
    """The rows that a --series of the form LABEL or COLUMN=LABEL keeps, and that label."""
    name, equals, value = part.partition("=")
    if equals and (column := table.named([name])) in labels:
        labels, part = {column: labels[column]}, value
    if not labels:
        raise InputError(f"{table.sheet.path}: no column names series, so --series does not apply.")
    sizes = {i: Counter(texts[row].strip() for row in rows) for i, texts in labels.items()}
    exact = [i for i, own in sizes.items() if _bare(part) in map(_bare, own)]
    partly = [i for i, own in sizes.items() if any(_bare(part) in _bare(text) for text in own)]
    column = (exact or partly or list(labels))[0]
    (found,) = choose_series(sizes[column], [part], table.sheet.path)
    return [row for row in rows if labels[column][row].strip() == found], found


def _spread(rows: Sequence[int], labels: list[str], cells: list[str]) -> float:
    """How much the labels' values differ: the largest median over the least, in a few rows."""
    groups: dict[str, list[float]] = {}
    reader = NumberReader(None, set())
    for row in {*rows[:2000], *rows[:: len(rows) // 2000 + 1]}:
        if quantity := reader.guess(cells[row]):
            groups.setdefault(labels[row], []).append(quantity[0])
    medians = [median(values) for values in groups.values() if len(values) > 1]
    return max(medians) / max(min(medians), 1e-100) if len(medians) > 1 else 1.0


def row_as_column(table: Table, wanted: Sequence[str]) -> Table | None:
    """If each row is a name and its values, the wanted row as a table of one column."""
    rows = [(line, cells) for line, cells in table.head if len(cells) > 1]
    width = max((len(cells) for _, cells in rows), default=0) - 1
    kinds = {re.sub(r"\d+", "", folded(name)) for name in table.names[1:]}
    if len(kinds) > 1 or not (wanted or (width >= _WIDE and width > len(rows))) or width < 3:
        return None
    series = {
        clean(cells[0]): [(line, [text]) for text in cells[1:] if text.strip()]
        for line, cells in rows
    }
    cells = [text for own in series.values() for _, (text,) in own[:50]]
    numeric = sum(map(is_quantity, cells)) > 0.8 * len(cells)
    if len(series) < len(rows) or any(map(is_value, series)) or not numeric:
        return None
    names = choose_series(
        {name: len(own) for name, own in series.items()}, wanted, table.sheet.path
    )
    chosen = [row for name in names for row in series[name]]
    sheet = replace(table.sheet, rows=lambda: iter(chosen), keyed=False)
    return Table(sheet, [", ".join(names)], chosen[:200], 0, table.remarks, "row")
