"""Drivers by name: ours, and those of any package with a `raftlab.drivers` entry point."""

import pkgutil
from typing import Any

from raftlab_records.errors import InputError, RaftlabError, choices
from raftlab_testbed.drivers.base import Connection, Driver

_BUILT_IN = {
    "pysyncobj": "raftlab_testbed.drivers.pysyncobj:PySyncObjDriver",
    "etcd": "raftlab_testbed.drivers.etcd:EtcdDriver",
    "karaf": "raftlab_testbed.drivers.karaf:KarafDriver",
    "ovsdb": "raftlab_testbed.drivers.ovsdb.driver:OvsdbDriver",
    "opendaylight": "raftlab_testbed.drivers.opendaylight.driver:OpenDaylightDriver",
}


def known_drivers() -> dict[str, str]:
    from importlib.metadata import entry_points  # slow, and hosts have no use for it

    return _BUILT_IN | {entry.name: entry.value for entry in entry_points(group="raftlab.drivers")}


def driver_reference(name: str) -> str:
    """The 'module:Class' of a driver."""
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    known = known_drivers()
    if name not in known:
        raise InputError(f"{name!r} is not known. {choices(name, known)}")
    return known[name]


def load_driver(reference: str, options: dict[str, Any] | None = None) -> Driver:
    try:
        found = pkgutil.resolve_name(reference)
        driver: Driver = (found if reference in _BUILT_IN.values() else _with_defaults(found))()
    except (ImportError, AttributeError) as error:
        raise RaftlabError(f"cannot load the driver {reference}: {error}.") from error
    driver.configure(options or {})
    return driver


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
