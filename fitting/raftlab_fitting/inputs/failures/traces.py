"""A watchdog's trace, also after it was compressed or went through a spreadsheet."""

import re
import typing
from dataclasses import dataclass

from raftlab_fitting.inputs.hints import Hints, Origin, Remarks
from raftlab_fitting.inputs.numbers import clean, is_missing
from raftlab_fitting.inputs.samples import Sample
from raftlab_fitting.inputs.samples.quantities import read_quantities
from raftlab_fitting.inputs.table import Table, folded
from raftlab_records.errors import InputError
from raftlab_records.formats.trace import (
    EMULATED,
    FORMAT,
    EventName,
    Kind,
    TraceEvent,
    repairs_in,
)
from raftlab_records.formats.version import refuse_newer

TRACE_NAMES = ("format", "event", "episode", "name", "kind", "elapsed_ms")
_EVENTS = {folded(name): name for name in typing.get_args(EventName)}
_KINDS = {name: name for name in typing.get_args(Kind)}


@dataclass(frozen=True)
class Trace:
    repairs: dict[str, Sample]  # by kind of failure; "bundle_active" and so on end at Active
    remarks: Remarks
    emulated: bool


def is_trace(table: Table) -> bool:
    return all(table.named([name]) is not None for name in TRACE_NAMES[:3])


def without_torn_row(text: str, table: Table) -> str:
    """Drop a partly written last row, as a running or killed watchdog may leave."""
    whole, _, last = text.rpartition("\n")
    torn = table.sheet.separator and last.count(table.sheet.separator) < len(table.names) - 1
    return whole if last.strip() and torn else text


def read_repairs(table: Table, hints: Hints) -> Trace:
    path, remarks = table.sheet.path, table.remarks
    # Check the version first: a newer format may have other columns.
    _refuse_newer(table, table.sample(table.column("format")))
    columns = [table.column(name) for name in TRACE_NAMES]
    lines, (versions, events, episodes, names, kinds, elapsed_cells) = table.read(columns)
    _refuse_newer(table, versions)
    _, elapsed = read_quantities(table, columns[-1], lines, elapsed_cells, hints)
    rows = []
    for row, line in enumerate(lines):
        event, kind = _EVENTS.get(folded(events[row])), _KINDS.get(folded(kinds[row]))
        episode = _whole_number(episodes[row])
        if event is None or kind is None:
            remarks.leave_out(
                "an unknown event or kind", line, clean(f"{events[row]} {kinds[row]}")
            )
        elif event == "action" and is_missing(episodes[row]) and is_missing(elapsed_cells[row]):
            continue  # a bundle started during a boot, which is part of the controller's repair
        elif episode is None and (event in ("detected", "action", "repaired") and kind):
            remarks.leave_out("missing its episode", line, clean(episodes[row]))
        elif elapsed[row] is None and (
            event in ("active", "repaired") or not is_missing(elapsed_cells[row])
        ):
            remarks.leave_out("non-numeric", line, clean(elapsed_cells[row]))
        else:
            name = clean(names[row])
            # No fit needs the time, so that field carries the line number for warnings.
            rows.append(
                TraceEvent(FORMAT, name, str(line), 0, event, kind, "", episode, elapsed[row], "")
            )
    repairs = repairs_in(rows)
    samples: dict[str, Sample] = {}

    def add(key: str, name: str, ms: float, censored: bool) -> None:
        sample = samples.setdefault(key, Sample(name, "ms", [], [], remarks))
        sample.values.append(ms)
        sample.censored.append(censored)

    for repair in repairs:
        if repair.duration_ms > 0:
            add(repair.kind, f"{repair.kind} repair", repair.duration_ms, repair.censored)
        else:
            remarks.leave_out("a repair of no length", int(repair.time))
    if not samples:
        raise InputError(f"{path}: this trace holds no repair yet. {' '.join(remarks.messages())}")
    # With the watchdog's [serving] check, a repair goes on past Active. Without, it ends there.
    past_active = {repair.kind for repair in repairs if repair.active_ms}
    for repair in repairs:
        if repair.kind in past_active and (ms := repair.active_ms or repair.duration_ms) > 0:
            censored = repair.censored and not repair.active_ms
            add(f"{repair.kind}_active", f"{repair.kind} until Active", ms, censored)
    what = "a watchdog's trace, by 'elapsed_ms'"
    remarks.origin = Origin.of(what, "the header", lines, len(rows))
    return Trace(samples, remarks, any(repair.name.endswith(EMULATED) for repair in repairs))


def _whole_number(text: str) -> int | None:
    number = re.fullmatch(r"(\d{1,15})([.,]0*)?", clean(text))
    return int(number[1]) if number else None


def _refuse_newer(table: Table, versions: list[str]) -> None:
    newest = max((_whole_number(text) or 0 for text in set(versions)), default=FORMAT)
    refuse_newer(table.sheet.path, newest, FORMAT)
