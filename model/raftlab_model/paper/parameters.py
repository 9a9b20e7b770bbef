"""The paper's Table II. Every duration is in milliseconds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from raftlab_records.durations import HOUR, MINUTE, SECOND, WEEK, YEAR, parse_duration
from raftlab_records.errors import InputError, choices
from raftlab_records.formats.parameters import Parameter

_COUNTS = {"missing_terms": (0, 1_000_000), "stages": (1, 200)}
_MAY_BE_ZERO = (
    "application_time",
    "commit_time",
    "client_delay",
    "client_timeout",
    "replica_delay",
)
_SHORTEST, _LONGEST = 1e-6, 1e6 * YEAR


@dataclass(frozen=True, kw_only=True)
class PaperParameters:
    """The parameters of the paper's model. The defaults are its Table II.

    `missing_terms` and `stages` are counts. All else is a mean duration in milliseconds, and a
    `*_mttf` may be infinite. T_A, T_C, T_CR, T_CL, T_R and R_M may be zero, which skips that step.
    Raises InputError, with the parameter's name, for a value out of range.
    """

    application_time: float = 1.0  # T_A: the application handles the event
    commit_time: float = 1.0  # T_C: the data store commits it
    client_delay: float = 1.0  # T_CR: from a replica to the client
    client_timeout: float = 50.0  # T_CL: the client waits this long before it tries again
    replica_delay: float = 10.0  # T_R: from the farthest replica to the leader, one way
    majority_delay: float = 5.0  # T_Mbest: from the leader to a majority, with every follower up
    missing_terms: int = 10  # R_M: the round trips that a lagging follower needs
    stages: int = 20  # E_S: the Erlang stages of each fixed delay
    follower_timeout: float = 225.0  # 1/λ_f
    candidate_timeout: float = 225.0  # 1/λ_ca
    injection_window: float = 30.0  # N_F failures are injected at the rate N_F / this
    hardware_mttf: float = YEAR / 2  # 1/λ_FH
    process_mttf: float = WEEK  # 1/λ_FS
    bundle_mttf: float = WEEK  # 1/λ_FS
    data_plane_mttf: float = math.inf  # 1/λ_d: such a failure is treated as one of hardware
    hardware_repair: float = 12 * HOUR  # 1/λ_RH
    process_repair: float = 3 * MINUTE  # 1/λ_RS: without the watchdog
    bundle_repair: float = 3 * MINUTE  # 1/λ_RS: without the watchdog
    watchdog_process_repair: float = 26.9 * SECOND  # 1/λ_RSpw
    watchdog_bundle_repair: float = 182.9  # 1/λ_RSbw
    link_delays: tuple[tuple[float, ...], ...] | None = None  # one way, from row to column

    def __post_init__(self) -> None:
        for field in fields(self):
            try:
                object.__setattr__(self, field.name, _checked(field.name, vars(self)[field.name]))
            except InputError as error:
                raise InputError(f"{field.name}: {error}") from None

    @classmethod
    def from_table(cls, table: Mapping[str, Parameter]) -> "PaperParameters":
        """Return the parameters in a parameter file's [paper] table, with defaults for the rest.

        Raises InputError for an unknown name or a bad value.
        """
        names, values = [field.name for field in fields(cls)], {}
        for name, parameter in table.items():
            try:
                if name not in names:
                    raise InputError(f"unknown parameter. {choices(name, names)}")
                values[name] = _value(name, parameter)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        return replace(cls(), **values)


def _value(name: str, parameter: Parameter) -> Any:
    if name in _COUNTS:
        if parameter.unit:
            raise InputError("is a count, and takes no unit.")
        return parameter.value
    if name != "link_delays":
        return parameter.duration()
    if parameter.unit == "ms":
        return parameter.value
    return [[parse_duration(cell) if cell else 0.0 for cell in r] for r in _rows(parameter.value)]


def _rows(matrix: Any) -> list[list[Any]]:
    try:
        rows = [[] if isinstance(row, str) else list(row) for row in matrix]
    except TypeError:
        rows = []
    if not rows or any(len(row) != len(rows) for row in rows):
        raise InputError("should be a square list of lists, with a row for each replica.")
    return rows


def _checked(name: str, value: Any) -> Any:
    if name == "link_delays":
        return None if value is None else _links(value)
    if name in _COUNTS:
        low, high = _COUNTS[name]
        if not (_is_number(value) and low <= value <= high and value == int(value)):
            raise InputError(f"should be a whole number from {low} to {high:,}, not {value!r}.")
        return int(value)
    special = (value == 0 and name in _MAY_BE_ZERO) or (value == math.inf and "mttf" in name)
    return float(value) if special else _duration(value)


def _links(matrix: Any) -> tuple[tuple[float, ...], ...]:
    rows = _rows(matrix)
    for i, row in enumerate(rows):
        for j, delay in enumerate(row):
            try:
                row[j] = 0.0 if i == j else _duration(delay)
            except InputError as error:
                raise InputError(f"row {i + 1}, column {j + 1}: {error}") from None
    return tuple(map(tuple, rows))


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _duration(value: Any) -> float:
    if not _is_number(value):
        raise InputError(f"should be a number of milliseconds, not {value!r:.60}.")
    if not _SHORTEST <= value <= _LONGEST:
        given = "never" if value == math.inf else f"{value:g}ms"
        raise InputError(f"should be from 1ns to a million years, not {given}.")
    return float(value)
