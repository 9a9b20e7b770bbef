"""A new fit of runs takes the place of the last one in a parameter file, and of nothing else."""

import math

from raftlab_fitting.parameter_file import ORIGIN
from raftlab_model.calibrated.in_service import measured_in_service
from raftlab_model.paper.parameters import PaperParameters
from raftlab_records.formats.parameter_editing import ParameterDocument, have_one_value
from raftlab_records.formats.parameters import Parameter, ParameterTables

_PAPER = PaperParameters()
_COSTS_OF_THE_PAPER = {
    "write_cost": _PAPER.commit_time + _PAPER.application_time,
    "bundle_restart": _PAPER.watchdog_bundle_repair,
    "process_restart": _PAPER.watchdog_process_repair,
}
_FIRST_RELEASE_SETTINGS = ("a setting", "it is part of commit_time", "the middle of the set range")


def with_fit(
    document: ParameterDocument, fitted: ParameterTables
) -> tuple[ParameterTables, list[str]]:
    """The file's tables with `fitted` in them, and the user's entries that overrule a result.

    What the user wrote, and what other files measured, goes before the fit. Only [calibration] is
    always the fit's, since it says which runs the other tables rest on.
    """
    before = document.tables
    has_checksums = "cases" not in before.get(ORIGIN, {}) or document.is_ours(ORIGIN, "cases")
    tables, overruling = {table: dict(entries) for table, entries in fitted.items()}, []
    for table, entries in before.items():
        if table not in (ORIGIN, "paper") and table.partition(".")[0] != "calibrated":
            tables[table] = entries
            continue
        for name, entry in entries.items():
            new = fitted.get(table, {}).get(name)
            unchanged = new is not None and have_one_value(entry, new)
            if table == "paper" and measured_in_service(before, name):
                tables[table][name] = entry
            elif (
                document.is_ours(table, name)
                or (table == ORIGIN and new)
                or (not has_checksums and _looks_fitted(table, name, entry))
            ):
                # Unless it is adopted, an entry that may hide an edit is kept as a comment.
                if unchanged or (table == ORIGIN and not has_checksums):
                    document.adopt(table, name)
            else:
                tables.setdefault(table, {})[name] = entry
                if new and new.source != "assumed" and not unchanged:
                    overruling.append(f"{table}.{name}")
    return tables, overruling


def _looks_fitted(table: str, name: str, entry: Parameter) -> bool:
    """Whether a fit may have written just this. Earlier releases left no checksums to say so."""
    if entry.source == "setting":
        return table in (ORIGIN, "paper") or table.endswith((".settings", ".profile"))
    if entry.source == "assumed":
        if entry.note == "the paper's":
            return _is_close(entry, getattr(_PAPER, name, None))
        if entry.note == "the paper's, of OpenDaylight":
            return _is_close(entry, _COSTS_OF_THE_PAPER.get(name))
        if not entry.note:
            return table.count(".") == 1 and _is_close(entry, 0)
        return entry.note in _FIRST_RELEASE_SETTINGS or entry.note.startswith("as ")
    if entry.n is None:
        return False
    if table == ORIGIN or isinstance(entry.value, tuple):
        return table == ORIGIN or entry.note.startswith("quantiles")
    if entry.interval and isinstance(entry.value, float):
        return entry.interval[0] <= entry.value <= entry.interval[1]
    return entry.n < 2 and not entry.note.startswith("quantiles")


def _is_close(entry: Parameter, value: float | None) -> bool:
    return (
        value is not None
        and isinstance(entry.value, int | float)
        and math.isclose(entry.value, value)
    )
