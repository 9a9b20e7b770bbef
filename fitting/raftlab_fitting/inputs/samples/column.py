"""A column of durations, with its unit and which of them are censored."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress
from typing import cast

from raftlab_fitting.inputs.hints import Hints, Origin
from raftlab_fitting.inputs.numbers import NumberReader, clean, header_unit
from raftlab_fitting.inputs.samples import Sample, bins_with_a_floor
from raftlab_fitting.inputs.samples.counts import find_count_column, read_counts
from raftlab_fitting.inputs.samples.evidence import check_chosen, find_duration_column
from raftlab_fitting.inputs.samples.quantities import column_unit, read_quantities, why_unusable
from raftlab_fitting.inputs.samples.series import label_columns, row_as_column, series_rows
from raftlab_fitting.inputs.samples.summaries import refuse_series_of_percentiles, refuse_summary
from raftlab_fitting.inputs.sheets import LIST_MARK
from raftlab_fitting.inputs.table import Table, folded
from raftlab_records.durations import unit_named
from raftlab_records.errors import InputError

CENSORED_NAMES = ("censored", "is censored", "right censored", "censor", "cens")
_YES = frozenset(["1", "1.0", "1,0", "true", "t", "yes", "y", "x", "censored", "wahr", "ja"])
_NO = frozenset(["0", "0.0", "0,0", "false", "f", "no", "n", "observed", "falsch", "nein"])
_OBSERVED_NAMES = ("event", "status", "observed", "failed", "failure", "completed")
_SUCCESS = re.compile("(is)?(success(ful)?|succeeded|ok|passed|expectedresponse)")
_JMETER = {"timeStamp", "elapsed", "label", "responseCode"}


@dataclass(frozen=True)
class _Cells:
    """The rows of one series."""

    lines: list[int]
    values: list[str]
    flags: list[str]  # empty without a column for censoring
    series: str  # its name; empty if no --series chose it
    unit_column: bool  # the values got their units from a column of units


def read_sample(
    table: Table, hints: Hints, column: str | None = None, censored_column: str | None = None
) -> Sample:
    _refuse_heatmap(table)
    is_column = column and (column.isdecimal() or table.named([column]) is not None)
    if not is_column and (row := row_as_column(table, [column] if column else hints.series)):
        table, column, hints = row, "1", replace(hints, series=())
    if column is None and len(hints.series) == 1 and table.named(hints.series) is not None:
        column, hints = hints.series[0], replace(hints, series=())  # a column for each series
    counts = find_count_column(table, hints.count_column, column)
    if counts is not None:
        if censored_column or hints.series:
            raise InputError(
                f"{table.sheet.path}: it is a histogram, with the counts in "
                f"'{table.label(counts)}', so --series and --censored-column do not apply."
            )
        return read_counts(table, hints, counts, column)
    if hints.bins:
        raise InputError(f"{table.sheet.path}: --bins applies to a table with a --count-column.")
    if column is None and set(table.names) >= _JMETER:
        column = "elapsed"
    return _read_column(table, hints, column, censored_column)


def _read_column(
    table: Table, hints: Hints, column: str | None, censored_column: str | None
) -> Sample:
    path, remarks = table.sheet.path, table.remarks
    flag_column = table.column(censored_column) if censored_column else table.named(CENSORED_NAMES)
    chosen = table.column(column) if column else find_duration_column(table, {flag_column})
    if chosen == flag_column:
        raise InputError(f"{path}: '{table.label(chosen)}' cannot be both durations and censoring.")
    if column:
        check_chosen(table, chosen)
    refuse_summary(table, chosen)
    own = None if censored_column else _censoring_of_a_run(table, chosen)
    flag_column = own[0] if own else flag_column
    cells = _cells(table, hints, chosen, flag_column)
    for named in (table.label(chosen), cells.series):
        refuse_series_of_percentiles(named, path)
    source = "its column" if cells.unit_column else column_unit(table, chosen, hints)[1]
    if source == "the cells" and (implied := _implied_unit(table, cells.series)):
        hints, source = replace(hints, unit=implied[0]), implied[1]
    marks = {row: text[0] for row, text in enumerate(cells.values) if text.startswith(("<", ">"))}
    texts = [text.lstrip("<>= ") for text in cells.values] if marks else cells.values
    unit, numbers = read_quantities(table, chosen, cells.lines, texts, hints)
    flags: list[bool | None] = [False] * len(numbers)
    if own:
        flags = list(map(own[1], cells.flags))
        if any(flags):
            remarks.notes.append(f"The column '{table.label(own[0])}' shows which are censored.")
    elif flag_column is not None:
        flags = _censoring(table, flag_column, cells.flags, asked=bool(censored_column))
    else:
        _mention_failures(table)
    if above := [row for row, mark in marks.items() if mark == ">" and numbers[row]]:
        remarks.notes.append(f"Values such as {cells.values[above[0]]!r} are taken as censored.")
        for row in above:
            flags[row] = True

    usable = _usable(table, chosen, cells, numbers, flags)
    values = cast(list[float], list(compress(numbers, usable)))
    censored = cast(list[bool], list(compress(flags, usable)))
    if len(values) > 4 and math.isclose(2 * values[-1], sum(values), rel_tol=1e-6):
        remarks.notes.append(
            "The last value is the sum of the others. If it is a total, remove it."
        )
    name = table.label(chosen)
    what = f"the {table.part} '{name}'" if table.names[chosen] else f"{table.part} {chosen + 1}"
    what += f", series '{cells.series}'" * bool(cells.series)
    remarks.origin = Origin.of(what, source, list(compress(cells.lines, usable)))
    sample = Sample(cells.series or name, unit, values, censored, remarks)
    floors = [numbers[row] or 0.0 for row, mark in marks.items() if mark == "<" and usable[row]]
    if not floors:
        return sample
    if any(censored):
        raise InputError(f"{path}: '{name}' has upper bounds such as '<1' and censored values too.")
    plain = [n or 0.0 for row, n in enumerate(numbers) if usable[row] and row not in marks]
    remarks.notes.append(f"Values below {max(floors):g} {unit} are known only to lie below it.")
    bins = bins_with_a_floor(plain, floors)
    return replace(sample, values=[], censored=[], bins=bins)


def _cells(table: Table, hints: Hints, chosen: int, flag_column: int | None) -> _Cells:
    units = None if table.unit(chosen) else table.named(["unit", "units", "time unit"])
    if units is not None and not any(map(unit_named, table.sample(units))):
        units = None
    labels = [
        i for i in label_columns(table, chosen, hints.series) if i not in (units, flag_column)
    ]
    extra = [i for i in (units, flag_column) if i is not None]
    lines, (values, *others) = table.read([chosen, *labels, *extra])
    flags = others.pop() if flag_column is not None else []
    if units is not None:
        values = [
            f"{text} {unit}" if text else ""
            for text, unit in zip(values, others.pop(), strict=True)
        ]
    labelled = dict(zip(labels, others, strict=True))
    rows, series = series_rows(table, chosen, values, labelled, hints.series)
    if table.sheet.keyed and LIST_MARK in "".join(values):
        items = [(row, text) for row in rows for text in values[row].split(LIST_MARK)]
        rows, values = [row for row, _ in items], [text for _, text in items]
    elif series:
        values = [values[row] for row in rows]
    else:
        return _Cells(lines, values, flags, "", units is not None)
    flags = [flags[row] for row in rows] if flags else []
    return _Cells([lines[row] for row in rows], values, flags, series, units is not None)


def _implied_unit(table: Table, series: str) -> tuple[str, str] | None:
    """A unit that is in neither the header nor the cells, and where it comes from."""
    if set(table.names) >= _JMETER:
        return "ms", "JMeter's format"
    if re.match("http_req_(?!failed)|(iteration|group|grpc_req)_duration$", series) and (
        {"metric_value", "data.value"} & set(table.names)
    ):
        return "ms", "k6's format"
    unit = header_unit(series)
    return (unit, "the name of the series") if unit in ("ns", "ms", "s") else None


def _usable(
    table: Table, chosen: int, cells: _Cells, numbers: list[float | None], flags: list[bool | None]
) -> list[bool]:
    """Which rows can be fitted. The rest get a warning, or a refusal if too many are garbled."""
    remarks, garbled = table.remarks, []
    usable = [
        n is not None and n > 0 and f is not None for n, f in zip(numbers, flags, strict=True)
    ]
    for row in [row for row, good in enumerate(usable) if not good]:
        line, text = cells.lines[row], clean(cells.values[row])
        if (number := numbers[row]) is None or number <= 0:
            remarks.leave_out(why_unusable(number, text), line, text)
            garbled += [(line, text)] * (number is None and text[:1].isdigit())
        else:
            remarks.leave_out("neither censored nor observed", line, clean(cells.flags[row]))
    where = f"{table.sheet.path}: '{table.label(chosen)}'"
    if not any(usable):
        raise InputError(f"{where} holds no usable duration. {' '.join(remarks.messages())}")
    # Tools write long durations in another notation than short ones. Leaving out a notation that
    # raftlab cannot read would cut off one end of the distribution.
    if len(garbled) > max(2, sum(usable) / 4):
        raise InputError(
            f"{where} has {len(garbled):,} cells that start like a number and are no duration, "
            f"such as {garbled[0][1]!r:.40} in line {garbled[0][0]}. "
            "A fit of the rest would mislead."
        )
    return usable


def _refuse_heatmap(table: Table) -> None:
    first = [*table.names, *(table.head[0][1] if table.head else [])]
    if len(table.names) > 4 and "+Inf" in map(clean, first):
        raise InputError(
            f"{table.sheet.path}: its columns are the buckets of a histogram over time, as in a "
            "heatmap. Give the histogram itself: the _bucket lines of a scrape."
        )


def _mention_failures(table: Table) -> None:
    for column, name in enumerate(table.names):
        cells = (clean(text).casefold() for text in table.sample(column))
        if _SUCCESS.fullmatch(folded(name)) and not _NO.isdisjoint(cells):
            table.remarks.notes.append(
                f"Rows that failed are fitted like the others. If they timed out, pass "
                f"--censored-column {name!r}."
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
    """Whether each row is censored; None where its cell says neither yes nor no."""
    name = table.label(column)
    meanings: dict[str, bool | None] = {}
    for text in set(cells):
        word = clean(text).casefold()
        if number := NumberReader(None, {"point"}).read(word):
            word = f"{number[0]:g}"
        meanings[text] = True if word in _YES else False if word in _NO else None
    if _SUCCESS.fullmatch(folded(name)):
        table.remarks.notes.append(f"'{name}' marks successes, so the other rows are censored.")
        return [None if meanings[text] is None else not meanings[text] for text in cells]
    if False not in meanings.values():  # only the censored rows are marked
        meanings |= {text: False for text in meanings if not text.strip()}
    if not asked and True in meanings.values():
        table.remarks.notes.append(f"Rows marked in the column '{name}' are taken as censored.")
    if folded(name) in _OBSERVED_NAMES:
        table.remarks.notes.append(
            f"In '{name}', 1 or true is taken as censored. If it means observed, invert the column."
        )
    return [meanings[text] for text in cells]
