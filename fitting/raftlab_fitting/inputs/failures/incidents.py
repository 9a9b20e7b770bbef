"""An incident log: when each failure began and ended, of what kind, and on which replica."""

import math
import re
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC
from itertools import islice

from raftlab_fitting.inputs.dates import date_style, is_date, is_time_of_day, parse_timestamp
from raftlab_fitting.inputs.failures.columns import IncidentColumns, Moment
from raftlab_fitting.inputs.hints import AmbiguousError, Hints, Origin, Remarks, line_list
from raftlab_fitting.inputs.numbers import clean, header_unit, is_missing
from raftlab_fitting.inputs.samples import Sample
from raftlab_fitting.inputs.samples.quantities import read_quantities
from raftlab_fitting.inputs.samples.series import label_columns, listed, series_rows
from raftlab_fitting.inputs.table import Table, folded
from raftlab_fitting.inputs.unpack import refuse_many
from raftlab_records.durations import DAY, SECOND, UNIT_MS
from raftlab_records.errors import InputError, choices
from raftlab_records.faults import CRASHES

MAX_INCIDENTS = 500_000
OTHER = "none"  # what --kind calls a row that is no failure of ours, such as maintenance
_KINDS = {"hw": "hardware", "host": "hardware", "jvm": "process", "osgi": "bundle"}
_STILL_OPEN = ("open", "ongoing", "unresolved")
_MIDNIGHT = re.compile(r"[ T]00:00(:00)?$")  # a spreadsheet adds it to a date


@dataclass(frozen=True)
class IncidentRow:
    """One failure as the log gives it, with its line number. Times are in ms from one origin."""

    line: int
    start_ms: float
    end_ms: float | None  # None: it had not ended when the log was written
    kind: str  # in lower case; bundle, process and hardware are those that the models know
    replica: str


@dataclass(frozen=True)
class IncidentLog:
    """`first_ms` and `last_ms` span all rows, also those that were left out.

    `hidden_kinds` may have more failures than were counted, since a row that is unreadable or of an
    unknown kind may be one of them.
    """

    incidents: list[IncidentRow]  # by start
    remarks: Remarks
    first_ms: float
    last_ms: float
    hidden_kinds: frozenset[str]

    def length_ms(self, row: IncidentRow) -> float:
        return (self.last_ms if row.end_ms is None else row.end_ms) - row.start_ms

    def lengths(self, rows: list[IncidentRow], name: str, unit: str) -> Sample:
        """How long `rows` lasted. One that had not ended is censored at the log's last moment."""
        sample = Sample(name, unit, [], [], self.remarks)
        for row in rows:
            if (length := self.length_ms(row)) > 0:
                sample.values.append(length / UNIT_MS[unit])
                sample.censored.append(row.end_ms is None)
        return sample


def read_incidents(table: Table, hints: Hints, columns: IncidentColumns) -> IncidentLog:
    lacking = []
    if columns.start is None:
        lacking.append("start (--start-column)")
    if columns.end is None and columns.length is None:
        lacking.append("end (--end-column, or --column for its length)")
    if columns.kind is None and all("=" in entry for entry in hints.kind):
        lacking.append("kind (--kind-column, or --kind process for all rows)")
    if lacking:
        raise InputError(
            f"{table.sheet.path}: as an incident log, it lacks {' and '.join(lacking)}. "
            f"Its columns: {', '.join(table.names):.300}."
        )
    log = _read_rows(table, hints, columns, keep_repeats=False)
    others = [row for row in log.incidents if row.kind not in CRASHES]
    for row in others:
        log.remarks.leave_out(f"not of the kinds {', '.join(CRASHES)}", row.line, row.kind)
    if unknown := Counter(row.kind for row in others if row.kind != OTHER):
        example = shlex.quote(f"{unknown.most_common(1)[0][0]:.60}=process")
        log.remarks.notes.append(
            f"Kinds that raftlab does not know: {listed(dict(unknown.most_common()))}. Say what "
            f"each is, as in --kind {example}, or ={OTHER} if it is none of the three."
        )
    if len(others) == len(log.incidents):
        raise InputError(
            f"{table.sheet.path}: no usable incident. {' '.join(log.remarks.messages())}"
        )
    return log


def read_intervals(table: Table, hints: Hints, columns: IncidentColumns) -> Sample:
    """The times from start to end, in a table that is no log of failures, such as of tickets."""
    assert columns.start and columns.end
    log = _read_rows(table, hints, replace(columns, kind=None, replica=None), keep_repeats=True)
    longest = max((row.end_ms or row.start_ms) - row.start_ms for row in log.incidents)
    unit = hints.known_unit() or (
        "min" if longest > 600 * SECOND else "s" if longest > 5000 else "ms"
    )
    name = f"{table.label(columns.end.column)} - {table.label(columns.start.column)}"
    sample = log.lengths(log.incidents, name, unit)
    for row in log.incidents:
        if log.length_ms(row) == 0:
            log.remarks.leave_out("zero", row.line)
    if not sample.values:
        raise InputError(f"{table.sheet.path}: '{name}' is zero in every row.")
    return sample


def _read_rows(
    table: Table, hints: Hints, columns: IncidentColumns, keep_repeats: bool
) -> IncidentLog:
    path, remarks, start, end = table.sheet.path, table.remarks, columns.start, columns.end
    rows_seen = sum(1 for _ in islice(table.sheet.rows(), MAX_INCIDENTS + 1))
    refuse_many(rows_seen, "rows with a start and an end", path, MAX_INCIDENTS)
    last = end.column if end else columns.length
    assert start is not None and last is not None
    labels = label_columns(table, start.column, hints.series) if hints.series else []
    used = [start.column, start.date, last, end.date if end else None]
    used += [columns.kind, columns.replica]
    wanted = [column for column in dict.fromkeys([*used, *labels]) if column is not None]
    lines, texts = table.read(wanted)
    cells: dict[int | None, list[str]] = dict(zip(wanted, texts, strict=True))
    kept: Sequence[int] = range(len(lines))
    if hints.series:
        own = {column: cells[column] for column in labels}
        kept, _ = series_rows(table, start.column, cells[start.column], own, hints.series)
    cells[None] = [""] * len(lines)
    starts, ends = _starts_and_ends(table, hints, columns, lines, cells)
    kinds = _our_kinds(hints, cells[columns.kind])

    incidents, seen, unreadable = [], set[tuple[object, ...]](), set()
    for row in kept:
        line, began, ended = lines[row], starts[row], ends[row]
        start_text, end_text = clean(cells[start.column][row]), clean(cells[last][row])
        kind = kinds[cells[columns.kind][row]]
        if began is None:
            problem = "missing" if is_missing(start_text) else "unreadable"
            remarks.leave_out(f"{problem} in its start", line, start_text)
        elif ended is None and not (is_missing(end_text) or folded(end_text) in _STILL_OPEN):
            remarks.leave_out("unreadable in its end", line, end_text)
        elif ended is not None and ended < began:
            remarks.leave_out("negative in length", line)
        else:
            incident = began, ended, kind, clean(cells[columns.replica][row]).casefold()
            if incident in seen and not keep_repeats:
                remarks.leave_out("a repeat of an earlier row", line)
            else:
                incidents.append(IncidentRow(line, *incident))
            seen.add(incident)
            continue
        unreadable.add(kind)
    if not incidents:
        raise InputError(f"{path}: it holds no usable incident. {' '.join(remarks.messages())}")
    if still_open := [incident.line for incident in incidents if incident.end_ms is None]:
        remarks.notes.append(f"No end, so taken as still down: {line_list(still_open)}.")
    roles = {"start": start.column, "its date": start.date, "end" if end else "length": last}
    roles |= {"kind": columns.kind, "replica": columns.replica}
    what = ", ".join(f"'{table.label(i)}' as {role}" for role, i in roles.items() if i is not None)
    source = "its times" if end else "the header" if table.unit(last) else "--unit or the cells"
    remarks.origin = Origin.of(what, source, [incident.line for incident in incidents])
    # An end before its start is a typing error, and would stretch the log.
    pairs = zip(starts, ends, strict=True)
    moments = [t for a, b in pairs for t in (a, b) if t is not None and (a is None or t >= a)]
    if not (all(map(math.isfinite, moments)) and math.isfinite(max(moments) - min(moments))):
        raise InputError(f"{path}: one of its times is too large to compute with.")
    incidents.sort(key=lambda incident: incident.start_ms)
    unknown = {*unreadable, *(incident.kind for incident in incidents)} - {*CRASHES, OTHER}
    lumped = any("=" not in entry and _plain_kind(entry) != OTHER for entry in hints.kind)
    hidden = frozenset(CRASHES if unknown or lumped else unreadable)
    return IncidentLog(incidents, remarks, min(moments), max(moments), hidden)


def _plain_kind(text: str) -> str:
    return clean(text).casefold().rstrip(".").removesuffix(" failure")


def _our_kinds(hints: Hints, cells: list[str]) -> dict[str, str]:
    """The kind of failure for each of a log's own words, by --kind and by common synonyms."""
    mapped: dict[str | None, str] = {}
    plain = {text: _plain_kind(text) for text in dict.fromkeys(cells)}
    present = dict.fromkeys(plain.values())
    for entry in hints.kind:
        theirs, equals, ours = entry.rpartition("=")
        kind = _KINDS.get(_plain_kind(ours), _plain_kind(ours))
        if kind not in (*CRASHES, OTHER):
            hint = choices(ours, (*CRASHES, OTHER))
            raise InputError(f"--kind: '{ours}' is no kind of failure. {hint}")
        key = _plain_kind(theirs) if equals else None
        if key is not None and key not in present:
            raise InputError(f"--kind: no row is of the kind '{theirs}'. {choices(key, present)}")
        if mapped.setdefault(key, kind) != kind:
            raise InputError(f"--kind: '{entry}' contradicts an earlier --kind.")
    for own in present:
        known = _KINDS.get(own, own)
        mapped.setdefault(own, known if known in CRASHES else mapped.get(None, own))
    return {text: mapped[own] for text, own in plain.items()}


def _starts_and_ends(
    table: Table,
    hints: Hints,
    columns: IncidentColumns,
    lines: list[int],
    cells: dict[int | None, list[str]],
) -> tuple[list[float | None], list[float | None]]:
    def texts(moment: Moment) -> list[str]:
        if moment.date is None:
            if any(map(is_time_of_day, cells[moment.column][:1])):
                raise InputError(
                    f"{table.sheet.path}: '{table.label(moment.column)}' has only times of day, "
                    "and no one column has their dates."
                )
            return cells[moment.column]
        pairs = zip(cells[moment.date], cells[moment.column], strict=True)
        return [
            f"{_MIDNIGHT.sub('', clean(day))} {clean(time)}" if is_time_of_day(time) else time
            for day, time in pairs
        ]

    start, end = columns.start, columns.end
    assert start is not None
    if end is None:
        assert columns.length is not None
        (starts,) = _timestamps_ms(table, [start.column], lines, [texts(start)], hints)
        unit, lengths = read_quantities(table, columns.length, lines, cells[columns.length], hints)
        return starts, [
            None if began is None or length is None else began + length * UNIT_MS[unit]
            for began, length in zip(starts, lengths, strict=True)
        ]
    both = [texts(start), texts(end)]
    starts, ends = _timestamps_ms(table, [start.column, end.column], lines, both, hints)
    if end.date is not None and end.date in (start.date, start.column):
        overnight = []
        for row, (began, ended) in enumerate(zip(starts, ends, strict=True)):
            if began is not None and ended is not None and ended < began:
                ends[row] = ended + DAY
                overnight.append(lines[row])
        if overnight:
            table.remarks.notes.append(f"Taken to end on the next day: {line_list(overnight)}.")
    return starts, ends


def _timestamps_ms(
    table: Table, columns: list[int], lines: list[int], cells: list[list[str]], hints: Hints
) -> list[list[float | None]]:
    """Each column in milliseconds, from a common origin."""
    path = table.sheet.path
    dated = any(is_date(text) for texts in cells for text in texts[:200])
    # --unit makes the times count from the start of observation, unless they are Unix times.
    unix = any(re.fullmatch(r"\d{10}(\d{3})*(\.\d*)?", text.strip()) for text in cells[0][:1])
    counted = header_unit(table.names[columns[0]]) or (hints.unit and len(columns) > 1 and not unix)
    if counted and not dated and hints.dates != "serial":
        read = [
            read_quantities(table, column, lines, texts, hints)
            for column, texts in zip(columns, cells, strict=True)
        ]
        return [[None if n is None else n * UNIT_MS[unit] for n in ns] for unit, ns in read]
    style = hints.dates or date_style(text for texts in cells for text in texts)
    zoned: dict[bool, int] = {}

    def milliseconds(line: int, text: str) -> float | None:
        try:
            moment = parse_timestamp(text, style)
        except AmbiguousError as error:
            raise error.at(path, line) from None
        if moment is None:
            return None
        zoned.setdefault(moment.tzinfo is not None, line)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * SECOND

    moments = [list(map(milliseconds, lines, texts)) for texts in cells]
    if len(zoned) > 1:
        raise InputError(
            f"{path}: a time in line {zoned[True]} has a time zone, and one in line {zoned[False]} "
            "has none. Give one to all or to none."
        )
    return moments
