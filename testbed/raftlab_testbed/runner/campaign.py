"""An experiment file as the cases that it asks for: its grid, repeated, in seeded random order."""

import itertools
import math
import os
import random
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from raftlab_records.errors import InputError
from raftlab_records.settings import read_toml, validate
from raftlab_records.zones import placement_name
from raftlab_testbed.backends.registry import backend_named
from raftlab_testbed.drivers.registry import is_system_file
from raftlab_testbed.experiment.point import Point
from raftlab_testbed.experiment.settings import MAX_CASES, Experiment
from raftlab_testbed.experiment.topology import MatrixReader

ExperimentSource = str | os.PathLike[str] | Mapping[str, Any]

_GRID_TABLES = ("cluster", "network", "disk", "workload", "watchdog")
_NO_AXIS = ("matrix",)


@dataclass(frozen=True)
class Campaign:
    name: str
    source: dict[str, Any]  # as written
    points: list[Point]  # in the order in which they run

    @property
    def settings(self) -> Experiment:
        """The settings of the first point. Use it for keys that cannot be lists."""
        return self.points[0].settings

    @property
    def matrix_notes(self) -> list[str]:
        """How the matrix was taken, for the user to check before the run."""
        return list(dict.fromkeys(note for point in self.points for note in point.topology.notes))


def load_campaign(
    source: ExperimentSource, read_matrix: MatrixReader | None = None, path: Path | None = None
) -> Campaign:
    """Read an experiment, from a file or a mapping of the same shape, and check every case.

    A mapping may have the `path` of the file that it was made from.
    """
    if isinstance(source, Mapping):
        path = path or Path("experiment")
        data = _with_system_files_located(dict(source), path)
    else:
        path = Path(source)
        data = read_experiment(path)
    origin = str(path)
    axes = grid_axes(data, origin)
    _refuse_too_many(math.prod(map(len, axes.values())), origin)
    points: list[Point] = []
    for values in itertools.product(*axes.values()):
        chosen = dict(zip(axes, values, strict=True))
        settings = validate(at_point(data, chosen), Experiment, origin)
        _refuse_too_many(math.prod(map(len, axes.values())) * settings.repetitions, origin)
        varying = {key: value for key, value in chosen.items() if len(axes[key]) > 1}
        for repetition in range(settings.repetitions):
            name = _case_name(settings, varying, repetition)
            try:
                point = Point.of(len(points), name, settings, path.resolve().parent, read_matrix)
                backend_named(settings.cluster.backend).check(point)
            except InputError as error:
                raise InputError(f"{origin}: {error}") from error
            points.append(point)
    _refuse_namesakes(points, origin)
    if settings.faults and all(point.settings.workload.sweep for point in points):
        raise InputError(
            f"{origin}: workload.sweep: a sweep has no faults. For a case of each kind, write "
            "sweep = [false, true]."
        )
    # Random order keeps a drift of the host from passing for an effect of a setting.
    random.Random(settings.seed).shuffle(points)
    return Campaign(settings.name or path.stem, data, points)


def read_experiment(path: Path) -> dict[str, Any]:
    if not (data := read_toml(path)):
        raise InputError(f"{path}: it holds no settings. `raftlab init` writes an example.")
    return _with_system_files_located(data, path)


def _with_system_files_located(data: dict[str, Any], path: Path) -> dict[str, Any]:
    """They are needed before the rest can be checked, since they hold defaults."""

    def located(raft: object) -> object:
        if isinstance(raft, list):
            return list(map(located, raft))
        if isinstance(raft, str) and is_system_file(raft):
            return os.path.normpath(path.resolve().parent / os.path.expanduser(raft))
        return raft

    if not (isinstance(cluster := data.get("cluster"), dict) and "raft" in cluster):
        return data
    return data | {"cluster": cluster | {"raft": located(cluster["raft"])}}


def experiment_schema() -> dict[str, Any]:
    """A JSON Schema of the experiment file, lists included."""
    schema = Experiment.model_json_schema()
    for definition in (schema, *schema["$defs"].values()):
        for described in definition["properties"].values():
            described.pop("default", None)  # a duration's default would show as a bare number
    for table in _GRID_TABLES:
        reference = schema["properties"][table]["$ref"].rpartition("/")[2]
        keys = schema["$defs"][reference]["properties"]
        for key in set(keys) - set(_NO_AXIS):
            axis = {"type": "array", "items": keys[key], "minItems": 1, "uniqueItems": True}
            keys[key] = {
                "description": keys[key].get("description", ""),
                "anyOf": [keys[key], axis],
            }
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def grid_axes(data: dict[str, Any], origin: str) -> dict[tuple[str, str], list[Any]]:
    """The values of each key that is a list, by its table and its name."""
    axes = {
        (table, key): values
        for table in _GRID_TABLES
        if isinstance(data.get(table), dict)
        for key, values in data[table].items()
        if isinstance(values, list) and key not in _NO_AXIS
    }
    for (table, key), values in axes.items():
        if not values:
            raise InputError(f"{origin}: {table}.{key}: the list is empty.")
        if len(set(map(_identity, values))) < len(values):
            raise InputError(
                f"{origin}: {table}.{key}: a value is listed twice. To repeat, set repetitions."
            )
    return axes


def _identity(value: Any) -> str:
    """A placement is the same with or without its empty zones."""
    return repr({k: v for k, v in value.items() if v} if isinstance(value, dict) else value)


def _refuse_namesakes(points: list[Point], origin: str) -> None:
    """Their cases would be pooled as those of one system."""
    files = {point.system.file: point.raft for point in points if point.system.file}
    if len(files) > min(len(set(files.values())), len({Path(file).stem for file in files})):
        raise InputError(f"{origin}: cluster.raft: two system files, or their names, are alike.")


def _refuse_too_many(cases: int, origin: str) -> None:
    if cases > MAX_CASES:
        raise InputError(f"{origin}: its lists make {cases:,} cases; the limit is {MAX_CASES:,}.")


def at_point(data: dict[str, Any], chosen: dict[tuple[str, str], Any]) -> dict[str, Any]:
    point = dict(data)
    for (table, key), value in chosen.items():
        point[table] = point[table] | {key: value}
    return point


def _case_name(settings: Experiment, varying: dict[tuple[str, str], Any], repetition: int) -> str:
    words = [f"{settings.cluster.replicas} replicas"]
    for (_, key), value in varying.items():
        if key == "placement":
            words[0] = placement_name(value)
        elif key == "enabled":
            words.append(f"watchdog={'on' if value else 'off'}")
        elif key == "raft" and is_system_file(value):
            words.append(f"raft={Path(value).stem}")
        elif key != "replicas":
            words.append(f"{key}={str(value).lower() if isinstance(value, bool) else value}")
    if settings.repetitions > 1:
        words.append(f"#{repetition + 1}")
    return " ".join(words)
