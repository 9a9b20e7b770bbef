"""Which columns of a table give an incident's start, end, kind and replica."""

import re
from dataclasses import dataclass
from itertools import islice

from raftlab_fitting.inputs.dates import is_date, is_time_of_day, is_unix_time
from raftlab_fitting.inputs.hints import Hints
from raftlab_fitting.inputs.numbers import is_missing, name_words
from raftlab_fitting.inputs.table import Table
from raftlab_records.errors import InputError

_START = ("start", "started", "start time", "start date", "started at", "begin", "down at")
_END = ("end", "ended", "end time", "end date", "ended at", "resolved", "resolved at", "up at")
_DURATION = ("duration", "down time", "repair time", "time to repair")
_KIND = ("kind", "type", "failure kind", "failure type", "category")
_REPLICA = ("replica", "node", "host", "server", "controller", "member")
_OTHER_REPLICA = ("machine", "hostname", "node name", "node id", "nodenum", "instance")
INCIDENT_NAMES = (*_START, *_END, *_KIND, *_REPLICA)

# A column with another name is taken if it has one of these words, and dates or times in its cells.
# The surer words are tried first.
_START_WORDS = (r"start(ed)?|beg[ia]n|onset", r"opened|open|created|detected|failed|down|from")
_ONLY_MOMENT_WORDS = (r"date|time|timestamp|datetime|when",)
_END_WORDS = (r"end(ed)?|fixed|resolved|restored|recovered|repaired", r"closed?|finished|up|to")


@dataclass(frozen=True)
class Moment:
    """The column of a start or an end. If it has only the time of day, `date` has the day."""

    column: int
    date: int | None = None


@dataclass(frozen=True)
class IncidentColumns:
    start: Moment | None
    end: Moment | None
    length: int | None  # stands in for the end
    kind: int | None
    replica: int | None
    usual_names: bool  # the start is called what an incident log usually calls it


def find_columns(table: Table, hints: Hints, length: str | None = None) -> IncidentColumns:
    def column(given: str | None, names: tuple[str, ...]) -> int | None:
        return table.column(given) if given else table.named(names)

    start, end = column(hints.start_column, _START), column(hints.end_column, _END)
    usual = start is not None
    start = _by_words(table, _START_WORDS) if start is None else start
    end = _by_words(table, _END_WORDS) if end is None else end
    lasted = column(length, _DURATION)
    if start is None and end is None and lasted is not None:
        start = _by_words(table, _ONLY_MOMENT_WORDS)
    if start is not None and start == end:
        raise InputError(f"{table.sheet.path}: '{table.label(start)}' cannot be start and end.")
    return IncidentColumns(
        start=None if start is None else _moment(table, start),
        end=None if end is None or length else _moment(table, end),
        length=lasted,
        kind=column(hints.kind_column, _KIND),
        replica=column(hints.replica_column, _REPLICA + _OTHER_REPLICA),
        usual_names=usual,
    )


def _filled(table: Table, column: int) -> list[str]:
    return [text.strip() for text in table.sample(column)[:30] if not is_missing(text)]


def has_dates(table: Table, column: int) -> bool:
    return any(map(is_date, _filled(table, column)))


def _has_times_of_day(table: Table, column: int) -> bool:
    cells = _filled(table, column)
    return 2 * sum(map(is_time_of_day, cells)) > len(cells)


def _has_moments(table: Table, column: int) -> bool:
    unix = (text.isdecimal() and is_unix_time(float(text)) for text in _filled(table, column))
    return has_dates(table, column) or _has_times_of_day(table, column) or any(unix)


def _by_words(table: Table, choices: tuple[str, ...]) -> int | None:
    """The column of dates or times with such a word in its name; None if there are several."""
    for words in choices:
        named = [
            i for i, n in enumerate(table.names) if re.search(rf"\b({words})\b", name_words(n))
        ]
        # A date and a time take two columns, so a third already shows that there are several.
        found = islice((i for i in named if _has_moments(table, i)), 3)
        moments = {_moment(table, i) for i in found}
        if moments:
            return moments.pop().column if len(moments) == 1 else None
    return None


def _stem(name: str) -> str:
    return re.sub(r"\b(date|day|time|datum|zeit)\b", "", name_words(name)).strip()


def _moment(table: Table, column: int) -> Moment:
    """Pair `Start Time` with `Start Date`, or a time of day with the table's one date."""
    stem = _stem(table.names[column])
    others = [i for i in range(len(table.names)) if i != column]
    own = [i for i in others if _stem(table.names[i]) == stem]
    if _has_times_of_day(table, column):
        dates = [i for i in own if has_dates(table, i)] or [
            i for i in others if has_dates(table, i)
        ]
        return Moment(column, dates[0] if len(dates) == 1 else None)
    times = [i for i in own if _has_times_of_day(table, i)]
    return Moment(times[0], column) if times and has_dates(table, column) else Moment(column)
