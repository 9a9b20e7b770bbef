"""An incident log: when each failure began and ended, of what kind, and on which replica."""

from dataclasses import dataclass, replace
from datetime import UTC

from raftlab_records.durations import SECOND, UNIT_MS
from raftlab_records.errors import InputError
from raftlab_records.reader.dates import date_style, is_date, parse_timestamp
from raftlab_records.reader.hints import AmbiguousError, Hints, Remarks, line_list
from raftlab_records.reader.numbers import clean, header_unit, is_missing
from raftlab_records.reader.samples import read_quantities, why_unusable
from raftlab_records.reader.table import Table, folded

_START = ("start", "started", "start time", "start date", "started at", "begin", "down at")
_END = ("end", "ended", "end time", "end date", "ended at", "resolved", "resolved at", "up at")
_DURATION = ("duration", "down time", "repair time", "time to repair")
_KIND = ("kind", "type", "failure kind", "failure type", "category")
_REPLICA = ("replica", "node", "host", "server", "controller", "member")
INCIDENT_NAMES = (*_START, *_END, *_KIND, *_REPLICA)

_KINDS = {"hw": "hardware", "host": "hardware", "jvm": "process", "osgi": "bundle"}
_STILL_OPEN = ("open", "ongoing", "unresolved")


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
    incidents: list[IncidentRow]  # by start
    remarks: Remarks


def is_incident_log(table: Table) -> bool:
    start = table.named(_START)
    if start is None:
        return False
    dated = any(map(is_date, table.sample(start)))
    return table.named(_END) is not None or (dated and table.named(_KIND) is not None)


def read_incidents(table: Table, hints: Hints) -> IncidentLog:
    path, remarks = table.sheet.path, table.remarks
    end = table.named(_END)
    columns = {
        "start": table.named(_START),
        "end": table.named(_DURATION) if end is None else end,
        "kind": table.named(_KIND),
        "replica": table.named(_REPLICA),
    }
    found = [column for column in columns.values() if column is not None]
    if absent := [name for name, column in columns.items() if column is None and name != "replica"]:
        raise InputError(
            f"{path}: an incident log has the columns start, end, kind and replica, and this one "
            f"lacks {' and '.join(absent)}. To fit one column of durations, pass --column."
        )
    lines, (start_cells, end_cells, kinds, *replicas) = table.read(found)
    if end is None:
        (starts,) = _timestamps_ms(table, found[:1], lines, [start_cells], hints)
        unit, lengths = read_quantities(table, found[1], lines, end_cells, hints)
        ends = [
            None if start is None or length is None else start + length * UNIT_MS[unit]
            for start, length in zip(starts, lengths, strict=True)
        ]
    else:
        starts, ends = _timestamps_ms(table, found[:2], lines, [start_cells, end_cells], hints)

    incidents: dict[IncidentRow, int] = {}
    for row, (line, began, ended) in enumerate(zip(lines, starts, ends, strict=True)):
        end_text = clean(end_cells[row])
        if began is None:
            problem = "missing" if is_missing(start_cells[row]) else "unreadable"
            remarks.leave_out(f"{problem} in its start", line, clean(start_cells[row]))
        elif ended is None and not (is_missing(end_text) or folded(end_text) in _STILL_OPEN):
            remarks.leave_out("unreadable in its end", line, end_text)
        elif ended is not None and ended < began:
            remarks.leave_out(f"{why_unusable(ended - began, '')} in length", line)
        else:
            kind = clean(kinds[row]).casefold().rstrip(".").removesuffix(" failure")
            replica = clean(replicas[0][row]).casefold() if replicas else ""
            incident = IncidentRow(0, began, ended, _KINDS.get(kind, kind), replica)
            if incidents.setdefault(incident, line) != line:
                remarks.leave_out("a repeat of an earlier row", line)
    if not incidents:
        raise InputError(f"{path}: it holds no usable incident. {' '.join(remarks.messages())}")
    if still_open := [line for incident, line in incidents.items() if incident.end_ms is None]:
        remarks.notes.append(f"No end, so taken as still down: {line_list(still_open)}.")
    numbered = (replace(incident, line=line) for incident, line in incidents.items())
    return IncidentLog(sorted(numbered, key=lambda incident: incident.start_ms), remarks)


def _timestamps_ms(
    table: Table, columns: list[int], lines: list[int], cells: list[list[str]], hints: Hints
) -> list[list[float | None]]:
    """Each column in milliseconds, from a common origin."""
    path = table.sheet.path
    dated = any(is_date(text) for column in columns for text in table.sample(column))
    counted = header_unit(table.names[columns[0]]) or (hints.unit and len(columns) > 1)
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
