"""What the user can tell the reader, and what the reader has to tell the user."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from raftlab_records.durations import UNIT_MS, unit_named
from raftlab_records.errors import InputError, choices
from raftlab_records.formats.observed import Cause

DecimalMark = Literal["point", "comma"]
DateStyle = Literal["day-first", "month-first", "serial"]
BinMeaning = Literal["rounded", "upper", "lower"]

_LINES_SHOWN = 8


@dataclass(frozen=True)
class Hints:
    """The user's answers to what is ambiguous in a file. Each is a flag of `raftlab fit`."""

    unit: str | None = None
    decimal: DecimalMark | None = None
    dates: DateStyle | None = None
    separator: str | None = None
    sheet: str | None = None
    series: tuple[str, ...] = ()
    pattern: str | None = None
    count_column: str | None = None
    bins: BinMeaning | None = None
    start_column: str | None = None
    end_column: str | None = None
    kind_column: str | None = None
    replica_column: str | None = None
    kind: tuple[str, ...] = ()  # each is THEIRS=OURS, or one kind for all other rows
    ovsdb_version: str | None = None
    stalls: Cause | None = None  # the durations are stalls of this cause

    @property
    def of_incidents(self) -> bool:
        """Whether a flag was given that applies only to an incident log."""
        return bool(self.kind or self.kind_column or self.replica_column)

    def known_unit(self) -> str | None:
        if self.unit is None:
            return None
        unit = unit_named(self.unit)
        if unit is None:
            raise InputError(f"'{self.unit}' is not a unit of time. {choices(self.unit, UNIT_MS)}")
        return unit


class AmbiguousError(InputError):
    """The file can be read in two ways.

    `flag` tells the user which flag settles it. `edit` tells how to change the file instead, for
    commands that have no such flag.
    """

    def __init__(self, cause: str, flag: str, edit: str) -> None:
        super().__init__(f"{cause} {flag}")
        self.cause, self.flag, self.edit = cause, flag, edit

    def at(self, path: Path, line: int) -> "AmbiguousError":
        return AmbiguousError(f"{path}, line {line}: {self.cause}", self.flag, self.edit)


@dataclass(frozen=True)
class Origin:
    """What was read from a file: `rows` rows between `first_line` and `last_line`."""

    what: str
    unit_from: str  # such as "the header"
    rows: int
    first_line: int
    last_line: int

    @classmethod
    def of(
        cls, what: str, unit_from: str, lines: Sequence[int], rows: int | None = None
    ) -> "Origin":
        return cls(what, unit_from, len(lines) if rows is None else rows, min(lines), max(lines))

    def sentence(self) -> str:
        lines = f"lines {self.first_line:,} to {self.last_line:,}"
        if self.first_line == self.last_line:
            lines = f"line {self.first_line:,}"
        rows = f"{self.rows:,} {'value' if self.first_line == self.last_line else 'row'}"
        return (
            f"Read {self.what}: {rows}{'s' * (self.rows != 1)} in {lines}. "
            f"The unit is from {self.unit_from}."
        )


@dataclass
class Remarks:
    """Rows that were left out, by reason, and whatever else was decided while reading."""

    left_out: dict[str, list[int]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    origin: Origin | None = None
    _examples: dict[str, str] = field(default_factory=dict)

    def leave_out(self, reason: str, line: int, text: str = "") -> None:
        self.left_out.setdefault(reason, []).append(line)
        self._examples.setdefault(reason, text)

    def messages(self) -> list[str]:
        messages = []
        for reason, lines in self.left_out.items():
            example = f", such as {self._examples[reason]!r:.40}" if self._examples[reason] else ""
            rows = "1 row" if len(lines) == 1 else f"{len(lines):,} rows"
            messages.append(f"{rows} left out as {reason}{example}: {line_list(lines)}.")
        return messages + self.notes


def line_list(lines: Sequence[int]) -> str:
    shown = ", ".join(map(str, lines[:_LINES_SHOWN]))
    more = f" and {len(lines) - _LINES_SHOWN:,} more" if len(lines) > _LINES_SHOWN else ""
    return f"line{'s' * (len(lines) > 1)} {shown}{more}"
