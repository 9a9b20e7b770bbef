"""The tables of a run directory as pandas frames."""

import io
import typing
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from raftlab_records.errors import InputError
from raftlab_records.formats.reads import readers_of
from raftlab_records.formats.rows import Repair
from raftlab_records.formats.run import Run, repairs_csv
from raftlab_records.formats.tables import Row

_EXACT_TYPES: dict[object, str] = {int: "int64", bool: "bool", float: "float64"}


def load_table(run: Run, row_type: type[Row]) -> pd.DataFrame:
    """Read one table of an open `run` into a pandas frame, with the rows of `run.cases` only.

    `row_type` selects the table: a row class of `raftlab_records`, such as `Write` or `Repair`. Its
    fields become the columns, and those ending in `_ms` are in milliseconds. Text is categorical,
    and a missing number is NaN. A truncated last line is ignored, and a missing file gives an empty
    frame. Raises InputError if the table is damaged.
    """
    content = (
        repairs_csv(run.rows(Repair)) if row_type is Repair else _stored(run.table_path(row_type))
    )
    return _frame(run, row_type, content)


def load_read_repairs(run: Run) -> pd.DataFrame:
    """The repairs of the cases that have reads, with the outage and the longest wait of those."""
    return _frame(run, Repair, repairs_csv(readers_of(run).repairs))


def _frame(run: Run, row_type: type[Row], content: str | bytes) -> pd.DataFrame:
    path = run.table_path(row_type)
    hints = typing.get_type_hints(row_type)
    types = {name: _column_type(hint) for name, hint in hints.items()}
    content = content.encode() if isinstance(content, str) else content
    content = content[: content.rfind(b"\n") + 1]
    if not content.strip():
        content = ",".join(types).encode()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                io.BytesIO(content),
                dtype=types,
                index_col=False,
                keep_default_na=False,
                na_values={name: [""] for name, hint in hints.items() if _may_be_absent(hint)},
                encoding_errors="replace",
            )
        if missing := [name for name in types if name not in frame]:
            raise ValueError(f"no column {missing[0]}")
        for name in (name for name, hint in hints.items() if hint is float):
            if not np.isfinite(frame[name]).all():
                raise ValueError(f"{name} is not always a finite number")
    except (ValueError, OverflowError, pd.errors.ParserWarning) as error:
        for _ in run.rows(row_type):  # the slow reader names the line
            pass
        raise InputError(f"{path}: damaged table: {error}.") from error
    for name in (name for name, kind in types.items() if kind == "category"):
        frame[name] = frame[name].cat.rename_categories(lambda text: text.removeprefix("'"))
    wanted = frame["case"].isin([case.name for case in run.cases])
    return frame if wanted.all() else frame[wanted].reset_index(drop=True)


def load_by_case(run: Run, row_type: type[Row]) -> dict[str, pd.DataFrame]:
    """`load_table`, split by the name of the case. A case without rows gets an empty frame."""
    frame = load_table(run, row_type)
    rows = frame.groupby("case", observed=True).indices
    return {case.name: frame.iloc[rows.get(case.name, [])] for case in run.cases}


def _stored(path: Path) -> bytes:
    return path.read_bytes() if path.exists() else b""


def _may_be_absent(hint: object) -> bool:
    return type(None) in typing.get_args(hint)


def _column_type(hint: object) -> Any:
    return "float64" if _may_be_absent(hint) else _EXACT_TYPES.get(hint, "category")
