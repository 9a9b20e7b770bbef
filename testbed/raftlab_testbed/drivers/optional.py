"""What a driver or its connection may offer beyond the interface in base.py.

The testbed looks for each member by name, so a driver has only those that it needs.
"""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Literal, Protocol, runtime_checkable

from raftlab_records.errors import InputError
from raftlab_records.progress import Progress
from raftlab_testbed.drivers.base import Driver, Site

PeerAddressing = Literal["per-link", "signature", "source-address", "unix-socket"]


def peer_addressing(driver: Driver) -> PeerAddressing:
    """How a relay can get between this system's peers, and tell their links apart.

    per-link: each replica may dial a peer at an address of its own.
    signature: all dial one address, and name themselves with `peer_signature`.
    source-address: all dial one address, from their own `site.bind`.
    unix-socket: a replica listens on the very address that its peers dial. Behind relays,
        `site.peers` then holds 'unix:NAME.raft', which each resolves in its own `site.folder`.
    """
    usual: PeerAddressing = "per-link" if driver.peer_signature is None else "signature"
    return getattr(driver, "peer_addressing", usual)


def has_bundle(driver: Driver) -> bool:
    """A system with no component that stops inside a living process leaves out stop_bundle."""
    return hasattr(driver, "stop_bundle")


def syncs(driver: Driver) -> bool:
    """`syncs`: False for a system that never syncs its log. It may be set in configure()."""
    return bool(getattr(driver, "syncs", True))


def experiment_defaults(driver: Driver) -> dict[str, dict[str, Any]]:
    """`defaults`: values for keys that an experiment leaves out, by table, 'faults' included."""
    return getattr(driver, "defaults", {})


def status_period_ms(driver: Driver, usual_ms: float) -> float:
    """`status_period_ms`: the shortest time between two polls, if a status is costly."""
    return max(usual_ms, getattr(driver, "status_period_ms", 0.0))


def raft_profile(driver: Driver) -> dict[str, bool | float | str] | None:
    """`raft_profile()`: how the system elects, for the model, which knows the keys.

    It is called on the runner, after configure(), and what it returns is stored in the run.
    """
    if not hasattr(driver, "raft_profile"):
        return None
    profile = driver.raft_profile()
    if not isinstance(profile, dict) or not all(
        isinstance(key, str) and isinstance(value, int | float | str)
        for key, value in profile.items()
    ):
        raise InputError(
            "has a raft_profile() that should return a dict of booleans, numbers and texts, "
            f"not {profile!r:.80}."
        )
    return dict(profile)


def with_absolute_paths(driver: Driver, options: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The options named in `path_options` are relative to the experiment's folder.

    A bare name that is not in that folder stays as it is, since it may be a command on the PATH.
    """
    resolved = dict(options)
    for key in getattr(driver, "path_options", ()):
        if isinstance(given := options.get(key), str) and given:
            path = folder / Path(given).expanduser()
            resolved[key] = str(path) if "/" in given or path.exists() else given
    return resolved


@runtime_checkable
class TakesOptions(Protocol):
    """A driver that needs its options in methods that are given no site, such as version()."""

    def configure(self, options: dict[str, Any]) -> None:
        """Called first, on the runner and on every replica's host. timers() validates them."""


@runtime_checkable
class NeedsPreparing(Protocol):
    """A driver that has something slow to fetch or build."""

    def prepare(self, progress: Progress) -> None:
        """On the runner, before any case starts."""


@runtime_checkable
class ShipsFiles(Protocol):
    """A driver whose replicas need files from the runner on SSH hosts too."""

    def host_files(self) -> dict[str, Path]:
        """On the runner: as image_files(). A host finds them under its own `cache_folder()`."""


@runtime_checkable
class HasChecks(Protocol):
    """A driver that has more to tell `raftlab doctor` than its version."""

    def checks(self) -> dict[str, Callable[[], str]]:
        """By name: a function that says what it found, or raises RaftlabError with the remedy."""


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


class WriteGuard(Protocol):
    """Both methods raise RaftlabError, with the cause, once more writes could do harm."""

    def admit(self) -> None:
        """Called before each write."""

    def check(self) -> None:
        """Called between writes too, since all clients may be stuck on one."""


@runtime_checkable
class GuardsWrites(Protocol):
    """A driver whose system has only so much room."""

    def write_guard(self, addresses: Iterable[str], value_bytes: int) -> WriteGuard:
        """On the client's host, once every replica answers."""
