"""What a driver or its connection may offer beyond the interface in base.py."""

from collections.abc import Iterable
from typing import Protocol, runtime_checkable

from raftlab_testbed.drivers.base import Site


@runtime_checkable
class CanDiscardState(Protocol):
    """A driver whose replicas can rejoin with an empty log."""

    def discard_state(self, site: Site) -> None:
        """On the host of a stopped replica that could not catch up: delete its log."""


@runtime_checkable
class CanReadValues(Protocol):
    """A connection through which the verdict can check values too."""

    def values(self, seconds: float) -> Iterable[tuple[int, str]]:
        """The number and value of each write in this replica's own store, in any order."""
