"""Drivers by name: ours, and those of any package with a `raftlab.drivers` entry point."""

import pkgutil
from typing import Any

from raftlab_records.errors import InputError, RaftlabError, choices
from raftlab_testbed.drivers.base import Connection, Driver


def known_drivers() -> dict[str, str]:
    from importlib.metadata import entry_points  # slow, and hosts have no use for it

    return _built_in() | {each.name: each.value for each in entry_points(group="raftlab.drivers")}


def driver_reference(name: str) -> str:
    """The 'module:Class' of a driver."""
    if reference := _built_in().get(name):
        return reference
    known = known_drivers()
    if name not in known:
        raise InputError(f"{name!r} is not known. {choices(name, known)}")
    return known[name]


def load_driver(reference: str, options: dict[str, Any] | None = None) -> Driver:
    is_ours = reference.startswith("raftlab_testbed.")
    try:
        found = pkgutil.resolve_name(reference)
        driver: Driver = (found if is_ours else _with_defaults(found))()
    except (ImportError, AttributeError) as error:
        raise RaftlabError(f"cannot load the driver {reference}: {error}.") from error
    driver.configure(options or {})
    return driver


def _built_in() -> dict[str, str]:
    # Hosts are sent a reference, and read no description.
    from raftlab_records.systems.description import built_in_names, system_named

    return {name: driver for name in built_in_names() if (driver := system_named(name).driver)}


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
