"""Drivers by name: ours, and those of any package with a `raftlab.drivers` entry point."""

import json
import pkgutil
from functools import cache
from pathlib import Path
from typing import Any

from raftlab_records.errors import InputError, RaftlabError, choices
from raftlab_testbed.drivers.base import Connection, Driver


def known_drivers() -> dict[str, str]:
    from importlib.metadata import entry_points  # slow, and hosts have no use for it

    return _built_in() | {each.name: each.value for each in entry_points(group="raftlab.drivers")}


def is_system_file(raft: str) -> bool:
    return raft.lower().endswith(".toml")


def driver_reference(name: str) -> str:
    """The 'module:Class' of a driver, and after a space any description that it is made from."""
    if is_system_file(name):
        from raftlab_testbed.drivers.system_file.reader import read_system_file

        return _reference_of(read_system_file(Path(name)))
    if reference := _built_in().get(name):
        return reference
    known = known_drivers()
    if name not in known:
        raise InputError(f"{name!r} is not known. {choices(name, [*known, 'FILE.toml'])}")
    return known[name]


def load_driver(reference: str, options: dict[str, Any] | None = None) -> Driver:
    is_ours = reference.startswith("raftlab_testbed.")
    reference, _, description = reference.partition(" ") if is_ours else (reference, "", "")
    arguments = [json.loads(description)] if description else []
    try:
        found = pkgutil.resolve_name(reference)
        driver: Driver = (found if is_ours else _with_defaults(found))(*arguments)
    except (ImportError, AttributeError) as error:
        raise RaftlabError(f"cannot load the driver {reference}: {error}.") from error
    driver.configure(options or {})
    return driver


def description_in(reference: str) -> dict[str, Any] | None:
    """The user's system file that a reference was made from, if any."""
    table = json.loads(reference[reference.index("{") :]) if "{" in reference else {}
    return table if "file" in table else None


def _reference_of(table: dict[str, Any]) -> str:
    return f"{table['driver']} {json.dumps(table)}" if "command" in table else str(table["driver"])


@cache
def _built_in() -> dict[str, str]:
    # Hosts are sent a reference, and read no description.
    from raftlab_records.systems.description import built_in_names, built_in_table

    return {name: _reference_of(built_in_table(name)) for name in built_in_names()}


def _with_defaults(theirs: Any) -> type[Driver]:
    """A driver and its connections need only have the members, without inheriting from ours."""

    class Completed(theirs, Driver):  # type: ignore[misc]
        def connect(self, address: str) -> Connection:
            given, connection = super().connect(address), Connection()
            for name in vars(Connection):
                if not name.startswith("_") and hasattr(given, name):
                    setattr(connection, name, getattr(given, name))
            return connection

    return Completed
