"""The [observed] tables of a parameter file: evidence from a cluster in service.

[observed]
raft = "etcd"
watched = "10min"
leader_changes = 4

[observed.member_1]
name = "etcd-0"
syncs = [["1ms", "2ms", 5200], ["2ms", "4ms", 790]]

[observed.member_1.disk]      # or .pause
count = 3
watched = "10min"
shortest = "128ms"
lengths = [["1.2s", "1.2s", 1], ["512ms", "1.024s", 2]]

The tables hold counts and bins as they were seen, not fits, so that a model can carry their
uncertainty into its predictions.
"""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeAlias, TypeVar

from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError, choices
from raftlab_records.formats.parameters import Parameter, ParameterTables, Unit, Value

OBSERVED = "observed"
EVERY_MEMBER = "*"
SHORTEST_STALL_MS = 128.0
"""A longer sync is a stall. It is the first edge of etcd's buckets above its default heartbeat."""

Cause: TypeAlias = Literal["disk", "pause"]
CAUSES: tuple[Cause, ...] = ("disk", "pause")
Bins: TypeAlias = tuple[tuple[float, float, int], ...]
"""Each is (low_ms, high_ms, count). Exact durations have low == high, and high may be infinite."""
RoundTrips: TypeAlias = tuple[tuple[float | None, ...], ...]

_UNKNOWN, _ENDLESS = "unknown", "inf"
_DIGITS = 12
_MEMBER_TABLE = re.compile(rf"{OBSERVED}\.member_([1-9][0-9]{{0,5}})(?:\.(.+))?")
T = TypeVar("T")


@dataclass(frozen=True)
class Stalls:
    """The stalls of one cause that one member had.

    Attributes:
        cause: "disk" if a sync was held; "pause" if the whole process stood still, as in a GC.
        count: How many there were. Zero is evidence too.
        watched_ms: The time in which they were counted.
        bins: Their lengths. The counts add up to `count`, and bins may overlap.
        shortest_ms: Stalls shorter than this were not looked for.
        total_ms: Bounds on the sum of their lengths, where a histogram's sum gives them.
    """

    cause: Cause
    count: int
    watched_ms: float
    bins: Bins = ()
    shortest_ms: float = 0.0
    total_ms: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.cause not in CAUSES:
            raise InputError(f"cause: {self.cause!r} is not known. {choices(self.cause, CAUSES)}")
        if not 0 < self.watched_ms < math.inf:
            raise InputError("watched: should be finite and above zero.")
        _check_bins("lengths", self.bins)
        if (binned := sum(count for _, _, count in self.bins)) != self.count:
            raise InputError(f"count: is {self.count}, but the lengths hold {binned} stalls.")
        if self.total_ms and not 0 <= self.total_ms[0] <= self.total_ms[1]:
            raise InputError("total: should be [low, high].")


@dataclass(frozen=True)
class ObservedMember:
    """What was seen of one member.

    Attributes:
        name: Its name, or "*" for evidence that stands for every member.
        sync_bins: Its ordinary syncs, those below the stall threshold. May be empty.
        stalls: At most one entry for each cause. A cause without an entry was not looked for.
        sync_mean_ms: The mean of the ordinary syncs, where a histogram's sum gives it.
        leading_share: The share of the watched time in which it led, if known.
        restarts: How often it was seen to start again.
    """

    name: str
    sync_bins: Bins = ()
    stalls: tuple[Stalls, ...] = ()
    sync_mean_ms: float | None = None
    leading_share: float | None = None
    restarts: int = 0

    def __post_init__(self) -> None:
        _check_bins("syncs", self.sync_bins)
        if len({each.cause for each in self.stalls}) < len(self.stalls):
            raise InputError("stalls: should have one entry for each cause.")
        if self.leading_share is not None and not 0 <= self.leading_share <= 1:
            raise InputError("leading_share: should be between 0 and 1.")


@dataclass(frozen=True)
class Observed:
    """What was seen of a cluster in service. None always means that it is not known.

    Attributes:
        raft: The implementation, such as "etcd".
        members: Also those that only their peers reported, which have no syncs and no stalls.
        round_trips_ms: A matrix in the order of `members`, with "*" if that is one of them.
        writes_per_s: How many entries the cluster committed per second.
        leader_changes: How many there were in `watched_ms`, whatever their cause.
        watched_ms: The time in which the leader changes were counted.
        pre_vote: Whether the members ask for pre-votes, as the user gave it.
        election_timeout_ms: The cluster's own setting, as the user gave it. For etcd that is the
            shortest timeout.
        heartbeat_ms: Likewise.
        version: The implementation's version.
        notes: Sentences on what the evidence cannot show, to pass on with a prediction.
    """

    raft: str | None = None
    members: tuple[ObservedMember, ...] = ()
    round_trips_ms: RoundTrips | None = None
    writes_per_s: float | None = None
    leader_changes: int | None = None
    watched_ms: float | None = None
    pre_vote: bool | None = None
    election_timeout_ms: float | None = None
    heartbeat_ms: float | None = None
    version: str | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        names = [member.name for member in self.members]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"members: two of them are named {name!r}.")
        matrix, size = self.round_trips_ms, len(names)
        if matrix is not None and any(len(row) != size for row in (matrix, *matrix)):
            raise InputError(f"round_trips: should have {size} rows of {size}, one a member.")
        if self.leader_changes is not None and not self.watched_ms:
            raise InputError("leader_changes: needs `watched`, the time in which they were seen.")


def read_observed(tables: ParameterTables) -> Observed | None:
    """The evidence in a parameter file's `tables`, or None if it has no [observed] table.

    Raises InputError, naming the table and key; the caller should put the file's name before it.
    """
    if not any(map(_is_observed, tables)):
        return None
    stalls: dict[int, list[Stalls]] = {}
    for table in filter(_is_observed, tables):
        if match := _MEMBER_TABLE.fullmatch(table):
            own = stalls.setdefault(int(match[1]), [])
            if match[2] and match[2] not in CAUSES:
                raise InputError(f"[{table}]: unknown cause. {choices(match[2], CAUSES)}")
            if match[2]:
                own.append(_read(Stalls, tables, table, _STALLS, cause=match[2]))
        elif table != OBSERVED:
            raise InputError(f"[{table}]: members' tables are named like [{OBSERVED}.member_1].")
    members = tuple(
        _read(ObservedMember, tables, f"{OBSERVED}.member_{number}", _MEMBER, stalls=tuple(own))
        for number, own in sorted(stalls.items())
    )
    return _read(Observed, tables, OBSERVED, _CLUSTER, members=members)


def observed_tables(observed: Observed) -> ParameterTables:
    """The tables that `read_observed` reads back as `observed`, to twelve digits."""
    tables = {OBSERVED: _entries(observed, _CLUSTER)}
    for number, member in enumerate(observed.members, 1):
        table = f"{OBSERVED}.member_{number}"
        tables[table] = _entries(member, _MEMBER)
        for stalls in member.stalls:
            tables[f"{table}.{stalls.cause}"] = _entries(stalls, _STALLS)
    return tables


def with_observed(tables: ParameterTables, observed: Observed) -> ParameterTables:
    """A copy of `tables` in which `observed` takes the place of any earlier evidence."""
    return without_observed(tables) | observed_tables(observed)


def without_observed(tables: ParameterTables) -> ParameterTables:
    return {name: table for name, table in tables.items() if not _is_observed(name)}


def with_stalls(
    tables: ParameterTables,
    stalls: Stalls,
    member: str = EVERY_MEMBER,
    *,
    raft: str | None = None,
    version: str | None = None,
) -> ParameterTables:
    """A copy of `tables` with `stalls` added to `member`, which is added if it is new.

    They replace that member's earlier stalls of the same cause, so fitting a log twice does not
    count it twice. Raises InputError if the tables are about another implementation than `raft`.
    """
    observed = read_observed(tables) or Observed()
    if raft and observed.raft not in (None, raft):
        raise InputError(f"it holds an observation of {observed.raft}, and these are of {raft}.")
    observed = replace(observed, raft=raft or observed.raft, version=version or observed.version)
    return with_observed(tables, add_stalls(observed, stalls, member))


def add_stalls(observed: Observed, stalls: Stalls, member: str) -> Observed:
    """A copy of `observed` in which `stalls` replace those of `member` with the same cause."""
    members, matrix = {each.name: each for each in observed.members}, observed.round_trips_ms
    if member not in members and matrix is not None:
        matrix = (*((*row, None) for row in matrix), (None,) * (len(members) + 1))
    before = members.get(member, ObservedMember(member))
    others = (each for each in before.stalls if each.cause != stalls.cause)
    members[member] = replace(before, stalls=(*others, stalls))
    return replace(observed, members=tuple(members.values()), round_trips_ms=matrix)


def _is_observed(table: str) -> bool:
    return table.partition(".")[0] == OBSERVED


def _check_bins(key: str, bins: Bins) -> None:
    for low, high, count in bins:
        if not (0 <= low <= high and low < math.inf and count >= 0):
            raise InputError(f"{key}: a bin should be [low, high, count], with low at most high.")


@dataclass(frozen=True)
class _Key:
    """How one attribute is stored. `write` gives the value of its parameter."""

    attribute: str
    read: Callable[[Parameter], Any]
    write: Callable[[Any], Value] = lambda value: value
    source: Literal["measured", "setting"] = "measured"
    required: bool = False
    unit: Unit = ""


def _read(
    kind: Callable[..., T],
    tables: ParameterTables,
    table: str,
    keys: Mapping[str, _Key],
    **values: Any,
) -> T:
    entries = tables.get(table, {})
    for name in (*entries, *(name for name, key in keys.items() if key.required)):
        try:
            if name not in keys:
                raise InputError(f"unknown key. {choices(name, keys)}")
            if name not in entries:
                raise InputError("is missing.")
            values[keys[name].attribute] = keys[name].read(entries[name])
        except InputError as error:
            raise InputError(f"{table}.{name}: {error}") from None
    try:
        return kind(**values)
    except InputError as error:
        raise InputError(f"{table}.{error}") from None


def _entries(record: object, keys: Mapping[str, _Key]) -> dict[str, Parameter]:
    return {
        name: Parameter(key.write(value), key.unit, key.source)
        for name, key in keys.items()
        if (value := getattr(record, key.attribute)) not in (None, ())
    }


def _read_duration(entry: Parameter) -> float:
    if math.isinf(ms := entry.duration()):
        raise InputError("should be finite.")
    return ms


def _read_count(entry: Parameter) -> int:
    if type(entry.value) is not int or entry.value < 0:
        raise InputError("should be a count, such as 3.")
    return entry.value


def _read_number(entry: Parameter) -> float:
    value = entry.value
    if entry.unit or isinstance(value, bool | str | tuple) or not 0 <= value < math.inf:
        raise InputError("should be a number without a unit, and not negative.")
    return float(value)


def _read_flag(entry: Parameter) -> bool:
    if not isinstance(entry.value, bool):
        raise InputError("should be true or false.")
    return entry.value


def _read_word(entry: Parameter) -> str:
    if not isinstance(entry.value, str) or not entry.value:
        raise InputError("should be a text. One that reads as a duration is written \"'5d'\".")
    quoted = re.fullmatch("'(.+)'", entry.value, re.DOTALL)
    return quoted[1] if quoted else entry.value


def _write_word(text: str) -> Value:
    """A parameter file reads '5d' as a duration, and an id in hexadecimal can look like that."""
    try:
        Parameter(text, "").duration()
    except InputError:
        return f"'{text}'" if text.startswith("'") else text
    return f"'{text}'"


def _items(value: Value, what: str, size: int | None = None) -> tuple[Value, ...]:
    if not isinstance(value, tuple) or size not in (None, len(value)):
        raise InputError(f"should be {what}.")
    return value


def _read_notes(entry: Parameter) -> tuple[str, ...]:
    return tuple(_read_word(Parameter(note)) for note in _items(entry.value, "a list of texts"))


def _read_end(value: Value, unit: Unit) -> float:
    return math.inf if value in (_ENDLESS, math.inf) else Parameter(value, unit).duration()


def _write_end(ms: float) -> str:
    return _ENDLESS if math.isinf(ms) else format_duration(ms, _DIGITS)


def _read_bins(entry: Parameter) -> Bins:
    what = 'a list of [low, high, count], such as [["1s", "2s", 3]]'
    rows = [_items(row, what, 3) for row in _items(entry.value, what)]
    return tuple(
        (_read_end(low, entry.unit), _read_end(high, entry.unit), _read_count(Parameter(count)))
        for low, high, count in rows
    )


def _write_bins(bins: Bins) -> Value:
    return tuple((_write_end(low), _write_end(high), int(n)) for low, high, n in bins)


def _read_total(entry: Parameter) -> tuple[float, float]:
    low, high = _items(entry.value, '[low, high], such as ["3s", "3.5s"]', 2)
    return _read_duration(Parameter(low, entry.unit)), _read_end(high, entry.unit)


def _read_matrix(entry: Parameter) -> RoundTrips:
    what = f'a list of rows, each a list of durations or "{_UNKNOWN}"'
    return tuple(
        tuple(
            None if cell == _UNKNOWN else _read_duration(Parameter(cell, entry.unit))
            for cell in _items(row, what)
        )
        for row in _items(entry.value, what)
    )


def _write_matrix(matrix: RoundTrips) -> Value:
    return tuple(tuple(_UNKNOWN if ms is None else _write_end(ms) for ms in row) for row in matrix)


_duration_key = partial(_Key, read=_read_duration, write=float, unit="ms")
_CLUSTER = {
    "raft": _Key("raft", _read_word, _write_word, "setting"),
    "version": _Key("version", _read_word, _write_word, "setting"),
    "pre_vote": _Key("pre_vote", _read_flag, source="setting"),
    "election_timeout": _duration_key("election_timeout_ms", source="setting"),
    "heartbeat": _duration_key("heartbeat_ms", source="setting"),
    "watched": _duration_key("watched_ms"),
    "leader_changes": _Key("leader_changes", _read_count),
    "writes_per_s": _Key("writes_per_s", _read_number),
    "round_trips": _Key("round_trips_ms", _read_matrix, _write_matrix),
    "notes": _Key("notes", _read_notes, tuple),
}
_MEMBER = {
    "name": _Key("name", _read_word, _write_word, "setting", required=True),
    "syncs": _Key("sync_bins", _read_bins, _write_bins),
    "sync_mean": _duration_key("sync_mean_ms"),
    "leading_share": _Key("leading_share", _read_number),
    "restarts": _Key("restarts", _read_count),
}
_STALLS = {
    "count": _Key("count", _read_count, required=True),
    "watched": _duration_key("watched_ms", required=True),
    "shortest": _duration_key("shortest_ms", source="setting"),
    "lengths": _Key("bins", _read_bins, _write_bins),
    "total": _Key("total_ms", _read_total, lambda ends: tuple(map(_write_end, ends))),
}
