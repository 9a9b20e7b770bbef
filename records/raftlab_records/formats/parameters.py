"""parameters.toml: tables of model parameters, each marked measured, assumed or a setting.

format = 1
[paper]
commit = { value = "1.2ms", source = "measured", n = 1000, interval = ["1.1ms", "1.3ms"] }
client_timeout = "50ms"   # the short form of an assumed value
"""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import starmap
from pathlib import Path
from typing import Any, Literal, TypeAlias

import tomli_w

from raftlab_records.durations import format_duration, parse_duration
from raftlab_records.errors import InputError, choices
from raftlab_records.files import replace_file
from raftlab_records.formats.version import refuse_newer

FORMAT = 1
PARAMETERS = "parameters.toml"
NEVER = "never"

Value: TypeAlias = "float | str | tuple[Value, ...]"
Unit: TypeAlias = Literal["ms", ""]

_KEYS = ("value", "source", "n", "interval", "note")
_SOURCES = ("measured", "assumed", "setting")
_DIGITS = 12
_MAX_DEPTH = 8


@dataclass(frozen=True)
class Parameter:
    """A model parameter, and where its value came from.

    Attributes:
        value: A number, string or boolean, or a (nested) tuple of them.
        unit: "ms" if the numbers in `value` and `interval` are durations in milliseconds, where
            infinity means "never"; otherwise "".
        source: "measured", "assumed", or "setting" for what an experiment was told to use.
        n: The number of samples behind the value, if known.
        interval: Its 95% confidence interval, if known.
        note: Free text.
    """

    value: Value
    unit: Unit = "ms"
    source: Literal["measured", "assumed", "setting"] = "assumed"
    n: int | None = None
    interval: tuple[float, float] | None = None
    note: str = ""

    def duration(self) -> float:
        """The value in milliseconds, or an InputError that says why it is no duration."""
        if self.unit == "ms" and isinstance(self.value, int | float):
            return float(self.value)
        if isinstance(self.value, tuple):
            raise InputError("should be one duration such as '5ms', not a list.")
        return _duration(self.value)


ParameterTables: TypeAlias = dict[str, dict[str, Parameter]]
"""By table, then by name. A nested table has a dotted name: 'calibrated.detect'."""


def measured(
    value: Value,
    n: int,
    interval: tuple[float, float] | None = None,
    *,
    unit: Unit = "ms",
    note: str = "",
) -> Parameter:
    return Parameter(value, unit, "measured", n, interval, note)


def assumed(value: Value, *, unit: Unit = "ms", note: str = "") -> Parameter:
    return Parameter(value, unit, note=note)


def setting(value: Value, *, unit: Unit = "ms", note: str = "") -> Parameter:
    return Parameter(value, unit, "setting", note=note)


def parameter_path(path: str | os.PathLike[str]) -> Path:
    """A run directory stands for its parameters.toml."""
    return Path(path) / PARAMETERS if Path(path).is_dir() else Path(path)


def read_parameters(path: str | os.PathLike[str]) -> ParameterTables:
    """Read a parameter file. `path` is the file, or a run directory that has a parameters.toml.

    Returns `tables[table][name]`, each a `Parameter` with its value, source and confidence
    interval. Durations are in milliseconds. A nested table has a dotted name, such as
    "calibrated.detect". Raises InputError if the file is missing, malformed or of a newer format.
    """
    # This loads pydantic, which a model solved without a file need not wait for.
    from raftlab_records.settings import read_toml

    file = parameter_path(path)
    content = read_toml(file)
    refuse_newer(file, content.get("format", FORMAT), FORMAT)
    try:
        return tables_of(content)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def tables_of(content: Mapping[str, Any]) -> ParameterTables:
    """The parameters in parsed TOML."""
    tables: ParameterTables = {}
    for name, table in content.items():
        if name == "format":
            continue
        if not _is_table(table):
            raise InputError(f"{name}: belongs under a table heading such as [paper].")
        _read_table(name, table, tables)
    return tables


def write_parameters(
    path: str | os.PathLike[str], tables: Mapping[str, Mapping[str, Parameter]]
) -> None:
    """Replace the file atomically. To change a file of the user's, see `parameter_editing`."""
    replace_file(Path(path), parameters_text(tables))


def parameters_text(tables: Mapping[str, Mapping[str, Parameter]]) -> str:
    """One parameter a line."""
    lines = [f"format = {FORMAT}"]
    for table, parameters in tables.items():
        lines += ["", heading(table), *starmap(entry_text, parameters.items())]
    return "\n".join(lines) + "\n"


def heading(table: str) -> str:
    return f"[{'.'.join(map(_key, table.split('.')))}]"


def entry_text(name: str, parameter: Parameter) -> str:
    fields = ", ".join(f"{key} = {text}" for key, text in _fields(parameter))
    return f"{_key(name)} = {{ {fields} }}"


def _duration(text: object) -> float:
    return math.inf if str(text).strip().lower() == NEVER else parse_duration(text)


def _is_table(entry: object) -> bool:
    return isinstance(entry, dict) and not entry.keys() & {"value", "source"}


def _read_table(table: str, entries: dict[str, Any], tables: ParameterTables) -> None:
    if table.count(".") > _MAX_DEPTH:
        raise InputError(f"{table}: nested too deeply.")
    parameters = tables.setdefault(table, {})
    for name, entry in entries.items():
        if _is_table(entry):
            _read_table(f"{table}.{name}", entry, tables)
            continue
        try:
            parameters[name] = _parameter(entry if isinstance(entry, dict) else {"value": entry})
        except InputError as error:
            raise InputError(f"{table}.{name}: {error}") from None


def _parameter(entry: dict[str, Any]) -> Parameter:
    for key in entry.keys() - _KEYS:
        raise InputError(f"unknown key '{key}'. {choices(key, _KEYS)}")
    if "value" not in entry:
        raise InputError("it has no value.")
    source, n = entry.get("source", "assumed"), entry.get("n")
    if source not in _SOURCES:
        raise InputError(f"source {source!r} is not known. {choices(str(source), _SOURCES)}")
    if n is not None and (type(n) is not int or n < 0):
        raise InputError(f"n should be a count of samples, not {n!r}.")
    value, unit = _value(entry["value"])
    interval = _interval(entry["interval"], unit) if "interval" in entry else None
    return Parameter(value, unit, source, n, interval, str(entry.get("note", "")))


def _value(raw: object, depth: int = 0) -> tuple[Value, Unit]:
    if isinstance(raw, list) and depth < _MAX_DEPTH:
        items = [_value(item, depth + 1) for item in raw]
        if all(unit == "ms" for _, unit in items):
            return tuple(value for value, _ in items), "ms"
        return _unconverted(raw), ""
    if isinstance(raw, str):
        try:
            return _duration(raw), "ms"
        except InputError:
            return raw, ""  # a word; Parameter.duration explains it if a duration was wanted
    if isinstance(raw, int) or (isinstance(raw, float) and not math.isnan(raw)):
        return raw, ""
    raise InputError(f"{raw!r:.60} is not a duration, number, word or list.")


def _unconverted(raw: Any) -> Value:
    return tuple(map(_unconverted, raw)) if isinstance(raw, list) else raw


def _interval(raw: object, unit: Unit) -> tuple[float, float]:
    match _value(raw.split("..") if isinstance(raw, str) else raw):
        case (float() | int() as low, float() | int() as high), own if own == unit and low <= high:
            return float(low), float(high)
    raise InputError(f"interval {raw!r:.60} should be [low, high], written like the value.")


def _fields(parameter: Parameter) -> Iterator[tuple[str, str]]:
    yield "value", _text(parameter.value, parameter.unit)
    yield "source", _quoted(parameter.source)
    if parameter.n is not None:
        yield "n", str(int(parameter.n))
    if parameter.interval is not None:
        yield "interval", _text(parameter.interval, parameter.unit)
    if parameter.note:
        yield "note", _quoted(parameter.note)


def _text(value: Value, unit: Unit) -> str:
    if isinstance(value, tuple | list):
        return f"[{', '.join(_text(item, unit) for item in value)}]"
    if isinstance(value, str):
        return _quoted(value)
    if isinstance(value, bool):
        return str(value).lower()
    if math.isnan(value) or (unit == "ms" and value < 0):
        raise ValueError(f"{value} cannot be stored as a parameter")
    if unit == "ms":
        return _quoted(NEVER if math.isinf(value) else format_duration(value, _DIGITS))
    return repr(float(value)) if isinstance(value, float) else str(value)


def _quoted(text: str) -> str:
    return tomli_w.dumps({"v": text}).removeprefix("v = ").removesuffix("\n")


def _key(name: str) -> str:
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")
