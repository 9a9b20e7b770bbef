"""What a file of measurements holds, judged by its content."""

from pathlib import Path

from raftlab_fitting.inputs.failures.columns import (
    INCIDENT_NAMES,
    IncidentColumns,
    find_columns,
    has_dates,
)
from raftlab_fitting.inputs.failures.incidents import IncidentLog, read_incidents, read_intervals
from raftlab_fitting.inputs.failures.traces import (
    TRACE_NAMES,
    Trace,
    is_trace,
    read_repairs,
    without_torn_row,
)
from raftlab_fitting.inputs.hints import AmbiguousError, Hints
from raftlab_fitting.inputs.outputs import logs
from raftlab_fitting.inputs.outputs.bar_charts import is_bar_chart, read_bar_chart
from raftlab_fitting.inputs.outputs.fio import DiskTest, is_fio, read_fio
from raftlab_fitting.inputs.outputs.jvm import is_gc_log
from raftlab_fitting.inputs.outputs.logs import LoggedStalls
from raftlab_fitting.inputs.outputs.percentiles import is_percentiles, read_percentiles
from raftlab_fitting.inputs.outputs.ping import Pings, is_ping, read_ping
from raftlab_fitting.inputs.outputs.prometheus import is_prometheus, read_prometheus
from raftlab_fitting.inputs.samples import Sample, refuse_impossible
from raftlab_fitting.inputs.samples.column import CENSORED_NAMES, read_sample
from raftlab_fitting.inputs.samples.counts import find_count_column
from raftlab_fitting.inputs.samples.evidence import NoDurationsError, has_durations
from raftlab_fitting.inputs.samples.summaries import refuse_printed_percentiles
from raftlab_fitting.inputs.sheets import open_sheet
from raftlab_fitting.inputs.table import Table, folded
from raftlab_fitting.inputs.unpack import Workbook, unpack
from raftlab_records.errors import InputError
from raftlab_records.faults import CRASHES

Measurements = Sample | Pings | DiskTest | LoggedStalls | IncidentLog | Trace


def read_measurements(
    path: Path,
    hints: Hints,
    column: str | None = None,
    censored_column: str | None = None,
    *,
    for_rates: bool = False,
) -> Measurements:
    """Read durations, a tool's output, a log, an incident log or a trace: whichever the file holds.

    With `column`, any table is read as that one column of durations. `for_rates` says that the
    user wants to know how often something happens, and so means a log's stalls or incidents.
    """
    hints.known_unit()  # refuses a wrong --unit before the file is read
    content = unpack(path)
    found = _read(content, path, hints, column, censored_column, for_rates and not hints.stalls)
    if hints.stalls:
        if not isinstance(found, Sample | LoggedStalls):
            raise InputError(
                f"{path}: --stalls does not apply to fio, ping, a trace or an incident log. To "
                "take a column of a table as stalls, name it with --column."
            )
        found = logs.as_stalls(found, hints.stalls, content if isinstance(content, str) else "")
    match found:
        case (Sample() as sample) | Pings(sample) | DiskTest(sample) | LoggedStalls(sample):
            refuse_impossible(sample, path)
        case Trace(repairs):
            for sample in repairs.values():
                refuse_impossible(sample, path)
    return found


def _read(
    content: str | Workbook,
    path: Path,
    hints: Hints,
    column: str | None,
    censored_column: str | None,
    for_rates: bool,
) -> Measurements:
    if isinstance(content, Workbook):
        if hints.pattern is not None:
            raise InputError(f"{path}: --pattern applies to text, and this is a workbook.")
        return _read_table(content, path, hints, column, censored_column, for_rates)
    if output := _read_output(content, path, hints, column, for_rates):
        of_a_table = {
            "censored-column": censored_column,
            "count-column": hints.count_column,
            "bins": hints.bins,
            "start-column": hints.start_column,
            "end-column": hints.end_column,
            "kind": hints.of_incidents,
        }
        for flag in (flag for flag, value in of_a_table.items() if value):
            raise InputError(f"{path}: it is not read as a table, so --{flag} does not apply.")
        return output
    try:
        return _read_table(content, path, hints, column, censored_column, for_rates)
    except InputError as error:
        # A log without timestamps is recognised only once it has failed as a table.
        tabular = column or isinstance(error, AmbiguousError) or not logs.is_prose(content)
        if tabular or logs.has_a_header(content, INCIDENT_NAMES):
            raise
        if sample := logs.read_any_log(content, path, hints, least=3):
            return sample
        raise NoDurationsError(
            f"{path}: it holds no durations: it is text, with no column of them and no kind of "
            "line that repeats with one."
        ) from None


def _read_output(
    text: str, path: Path, hints: Hints, column: str | None, for_rates: bool
) -> Measurements | None:
    """What a tool printed or logged; None if the text should be a table."""
    if hints.pattern is not None:
        if column or hints.series:
            raise InputError("--pattern chooses the durations, so --column and --series do not.")
        return logs.read_by_pattern(text, path, hints)
    text = text.replace("\xa0", " ")  # as in lines that were copied from a web page
    if column is None and is_fio(text):
        return read_fio(text, path, hints)
    if is_percentiles(text):
        return read_percentiles(text, path, hints, column)
    if is_prometheus(text):
        return read_prometheus(text, path, hints, column)
    if column is None and is_bar_chart(text):
        return read_bar_chart(text, path, hints)
    if column is None and is_ping(text):
        return read_ping(text, path, hints)
    if logs.has_a_header(text, INCIDENT_NAMES):
        return None
    if known := logs.read_known_log(text, path, hints, column, for_rates):
        return known
    if column is None and is_gc_log(text):
        raise NoDurationsError(
            f"{path}: it is a GC log, and shows no pause. The JVM logs all of them with -Xlog:gc*."
        )
    if not logs.is_text_log(text):
        refuse_printed_percentiles(text, path)
        return None
    if column is not None:
        if hints.separator:
            return None
        raise InputError(
            f"{path}: it is a text log, which has no columns. Leave out --column, or take the "
            "durations with --pattern."
        )
    if sample := logs.read_any_log(text, path, hints):
        return sample
    raise NoDurationsError(
        f"{path}: it is a text log, and raftlab finds no duration with its unit in it. If they "
        "stand there otherwise, take them with --pattern, such as 'took=(\\S+)', and --unit."
    )


def _read_table(
    content: str | Workbook,
    path: Path,
    hints: Hints,
    column: str | None,
    censored_column: str | None,
    for_rates: bool,
) -> Measurements:
    named = (column, censored_column, hints.count_column, hints.start_column, hints.end_column)
    asked = [name for name in named if name and not name.isdecimal()]
    sheet = open_sheet(content, path, hints, several_columns=any(named[1:]))
    table = Table.find(sheet, asked or (*INCIDENT_NAMES, *TRACE_NAMES, *CENSORED_NAMES))
    if not table.head:
        raise InputError(f"{path}: it has a header and no rows of data.")
    if column is None and is_trace(table):
        if isinstance(content, str) and (whole := without_torn_row(content, table)) != content:
            table = Table.find(open_sheet(whole, path, hints), TRACE_NAMES)
            table.remarks.leave_out("cut short", content.count("\n") + 1)
        return read_repairs(table, hints)
    if hints.of_incidents or (column and hints.start_column):
        return read_incidents(table, hints, find_columns(table, hints, column))
    if column is None and len(table.names) > 1:
        columns = find_columns(table, hints)
        if _is_incident_log(table, columns, for_rates):
            return read_incidents(table, hints, columns)
        if hints.start_column or hints.end_column:
            if not (columns.start and columns.end):
                raise InputError(f"{path}: give both --start-column and --end-column.")
            return read_intervals(table, hints, columns)
        if not censored_column and _has_only_intervals(table, hints, columns):
            return read_intervals(table, hints, columns)
    return read_sample(table, hints, column, censored_column)


def _is_incident_log(table: Table, columns: IncidentColumns, for_rates: bool) -> bool:
    if columns.start is None:
        dated = any(has_dates(table, i) for i in range(len(table.names))[:50])
        return for_rates and dated and not has_durations(table, set())
    if for_rates or columns.kind is None:
        return for_rates
    dated = has_dates(table, columns.start.column) or columns.start.date is not None
    ours = any(folded(text) in CRASHES for text in table.sample(columns.kind))
    return (columns.usual_names or ours) and (columns.end is not None or dated)


def _has_only_intervals(table: Table, hints: Hints, columns: IncidentColumns) -> bool:
    """Whether it has a start and an end, and no column that gives the durations itself."""
    if not (columns.start and columns.end):
        return False
    if has_durations(table, {columns.start.column, columns.end.column}):
        return False
    return has_dates(table, columns.start.column) or (
        find_count_column(table, hints.count_column, None) is None
    )
