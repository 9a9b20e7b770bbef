"""TOML settings files, checked by pydantic, with mistakes explained in the file's own terms."""

import re
import tomllib
import typing
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    WithJsonSchema,
)
from pydantic_core import ErrorDetails

from raftlab_records.durations import format_duration, parse_duration, parse_range
from raftlab_records.errors import InputError, choices
from raftlab_records.files import decode, read_bytes

MAX_SETTINGS_BYTES = 2**22
_MAX_PROBLEMS_SHOWN = 5
_DURATION_PATTERN = r"\s*[0-9.]+([eE][-+]?[0-9]+)?\s*[A-Za-zµμ]+\s*"


def _format_exactly(ms: float) -> str:
    return format_duration(ms, digits=15)


def _above_zero(ms: float) -> float:
    if ms <= 0:
        raise InputError("must be longer than zero.")
    return ms


Duration = Annotated[
    float,
    PlainValidator(parse_duration),
    PlainSerializer(_format_exactly, return_type=str),
    WithJsonSchema({"type": "string", "pattern": f"^{_DURATION_PATTERN}$"}),
]
"""Written with a unit, held in milliseconds."""

PositiveDuration = Annotated[Duration, AfterValidator(_above_zero)]

DurationRange = Annotated[
    tuple[float, float],
    PlainValidator(parse_range),
    PlainSerializer(lambda ends: "..".join(map(_format_exactly, ends)), return_type=str),
    WithJsonSchema({"type": "string", "pattern": rf"^{_DURATION_PATTERN}\.\.{_DURATION_PATTERN}$"}),
]


class Settings(BaseModel):
    """Base of every settings table: no unknown keys, no silent conversions."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        strict=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )


S = TypeVar("S", bound=BaseModel)


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, MAX_SETTINGS_BYTES), path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}.{_likely_cause(text, error)}") from error


def load_settings(path: Path, model: type[S]) -> S:
    return validate(read_toml(path), model, str(path))


def validate(data: Mapping[str, Any], model: type[S], origin: str) -> S:
    """`data` as a `model`, or an InputError that names `origin`, the key and what is allowed."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problems = dict.fromkeys(_explain(detail, model) for detail in error.errors())
        lines = [f"{origin}: {problem}" for problem in list(problems)[:_MAX_PROBLEMS_SHOWN]]
        raise InputError("\n".join(lines)) from None


def _likely_cause(text: str, error: ValueError) -> str:
    place = re.search(r"at line (\d+), column (\d+)", str(error))
    if place is None:
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    # Only the character is named, since the line may hold a password.
    if not (found := line[int(place[2]) - 1 :][:1]).isascii() and not found.isalpha():
        return f" Retype the {unicodedata.name(found, 'character').lower()} there."
    key, _, value = line.strip().partition("=")
    if re.match(r"\s*[\d.]+\s*[A-Za-zµμ]", value):
        return f' A duration needs quotes: {key}= "{value.split("#")[0].strip()}"'
    return ""


def _explain(detail: ErrorDetails, model: type[BaseModel]) -> str:
    location, given = detail["loc"], detail["input"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location)
    match detail["type"]:
        case "extra_forbidden":
            problem = f"unknown key. {choices(str(location[-1]), _keys_at(model, location[:-1]))}"
        case "literal_error":
            allowed = re.findall(r"'([^']*)'", detail["ctx"]["expected"])
            problem = f"{given!r} is not known. {choices(str(given), allowed)}"
        case "value_error":
            problem = str(detail["ctx"]["error"])
        case "missing":
            problem = "this key is required."
        case "model_type" | "dict_type":
            problem = f"should be a table, not {given!r:.60}."
        case _:
            problem = f"{detail['msg'].removeprefix('Input ')}, not {given!r:.60}."
    return f"{key.lstrip('.')}: {problem}" if key else problem


def _keys_at(model: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    for part in location:
        field = model.model_fields.get(str(part))
        if field is not None:
            model = next(_models_in(field.annotation), model)
    return [field.alias or name for name, field in model.model_fields.items()]


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)
