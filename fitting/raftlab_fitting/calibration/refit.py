"""A new fit of runs takes the place of the last one in a parameter file, and of nothing else."""

import math

from raftlab_fitting.calibration.costs import FROM_THE_PAPER, OF_THE_PAPER
from raftlab_fitting.parameter_file.provenance import ORIGIN
from raftlab_model.calibrated.in_service import measured_in_service
from raftlab_model.paper.parameters import PaperParameters
from raftlab_records.formats.parameter_editing import ParameterDocument, have_one_value
from raftlab_records.formats.parameters import Parameter, ParameterTables

# Files without checksums mark the settings of their runs as assumed, with these notes.
_NOTES_OF_SETTINGS = ("a setting", "it is part of commit_time", "the middle of the set range")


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
                # The user may have edited it unnoticed, so if its value changes it is not adopted,
                # and the old entry stays in the file as a comment.
                if unchanged or (table == ORIGIN and not has_checksums):
                    document.adopt(table, name)
            else:
                tables.setdefault(table, {})[name] = entry
                if new and new.source != "assumed" and not unchanged:
                    overruling.append(f"{table}.{name}")
    return tables, overruling


def _looks_fitted(table: str, name: str, entry: Parameter) -> bool:
    """Whether the entry looks as a fit writes it, for a file that has no checksums to tell."""
    if entry.source == "setting":
        return table in (ORIGIN, "paper") or table.endswith((".settings", ".profile"))
    if entry.source == "assumed":
        if entry.note == "the paper's":
            return _is_close(entry, getattr(PaperParameters(), name, None))
        if entry.note == FROM_THE_PAPER:
            return _is_close(entry, OF_THE_PAPER.get(name))
        if not entry.note:
            return table.count(".") == 1 and _is_close(entry, 0)
        return entry.note in _NOTES_OF_SETTINGS or entry.note.startswith("as ")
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
