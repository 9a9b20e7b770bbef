"""What the agent asks of a RAFT component, its "bundle"."""

from collections.abc import Callable
from typing import Any, Protocol

from raftlab_records.machine import now_ms
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.drivers.base import Site

Reply = tuple[int, dict[str, Any]]
Respond = Callable[[Reply], None]

STOPPED: Reply = (503, {"error": "the RAFT component is stopped"})
NOT_FOUND: Reply = (404, {"error": "no such route"})


class Component(Protocol):
    """Starts when it is made. A stopped one is not used again."""

    def running(self) -> bool: ...

    def stop(self) -> Moment:
        """Returns once its ports and files are free, with the moment at which it fell silent."""

    def answer(self, route: str, arguments: dict[str, Any], respond: Respond) -> Reply | None:
        """Returns the reply, or None if it will give one to `respond` later, from any thread."""


class RoleLog:
    def __init__(self, site: Site) -> None:
        self._path = site.roles_file
        self._last: tuple[str, int] | None = None

    def note(self, role: str, term: int) -> None:
        if (role, term) != self._last:
            line = f"{now_ms():.3f} {role} {term}\n"
            self._last = (role, term)
            with self._path.open("a") as file:
                file.write(line)
