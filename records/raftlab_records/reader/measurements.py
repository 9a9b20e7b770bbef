"""What a file of measurements holds, judged by its content."""

from pathlib import Path

from raftlab_records.errors import InputError
from raftlab_records.reader.hints import Hints
from raftlab_records.reader.incidents import (
    INCIDENT_NAMES,
    IncidentLog,
    is_incident_log,
    read_incidents,
)
from raftlab_records.reader.ping import Pings, is_ping, read_ping
from raftlab_records.reader.samples import CENSORED_NAMES, Sample, read_sample
from raftlab_records.reader.sheets import open_sheet
from raftlab_records.reader.table import Table
from raftlab_records.reader.traces import (
    TRACE_NAMES,
    Trace,
    is_trace,
    read_repairs,
    without_torn_row,
)
from raftlab_records.reader.unpack import unpack


def read_measurements(
    path: Path, hints: Hints, column: str | None = None, censored_column: str | None = None
) -> Sample | Pings | IncidentLog | Trace:
    """Read durations, ping output, an incident log or a trace, whichever the file holds.

    With `column`, any table is read as that one column of durations.
    """
    unit = hints.known_unit()
    content = unpack(path)
    if isinstance(content, str) and column is None and is_ping(content):
        if unit not in (None, "ms"):
            raise InputError(f"{path}: ping prints ms, but --unit says {unit}.")
        return read_ping(content, path)
    asked = [name for name in (column, censored_column) if name and not name.isdecimal()]
    sheet = open_sheet(content, path, hints, several_columns=censored_column is not None)
    table = Table.find(sheet, asked or (*INCIDENT_NAMES, *TRACE_NAMES, *CENSORED_NAMES))
    if column is None and is_trace(table):
        if isinstance(content, str) and (whole := without_torn_row(content, table)) != content:
            table = Table.find(open_sheet(whole, path, hints), TRACE_NAMES)
            table.remarks.leave_out("cut short", content.count("\n") + 1)
        return read_repairs(table, hints)
    if column is None and is_incident_log(table):
        return read_incidents(table, hints)
    return read_sample(table, hints, column, censored_column)
