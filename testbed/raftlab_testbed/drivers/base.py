"""The Driver seam. Drivers are loaded on every host, so they import nothing heavy."""

import json
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Protocol

from raftlab_testbed.common.clock import Moment

TOKEN_VARIABLE = "RAFTLAB_TOKEN"
PASSWORD_VARIABLE = "RAFTLAB_PEER_PASSWORD"


class NotAppliedError(Exception):
    """The request surely had no effect."""


class NoAnswerError(Exception):
    """The request may or may not have had its effect."""


@dataclass(frozen=True)
class Timers:
    election_min_ms: float
    election_max_ms: float
    heartbeat_ms: float
    tick_ms: float = 0.0  # the grid on which the implementation's timers fire


@dataclass(frozen=True)
class Site:
    """One replica's place in the cluster, as its own host sees it."""

    name: str
    folder: str  # its own; it outlives restarts
    bind: str
    ports: dict[str, int]
    peers: dict[str, str]  # where to dial each replica's peer port; itself included
    timers: Timers
    options: dict[str, Any] = field(default_factory=dict)  # the experiment's [driver] table

    def address(self, port: str) -> str:
        return f"{self.bind}:{self.ports[port]}"

    @property
    def roles_file(self) -> Path:
        """Gets a line 'MONOTONIC_MS ROLE TERM' at each start and at each change."""
        return Path(self.folder, "roles")

    def save(self) -> Path:
        path = Path(self.folder, "site.json")
        path.write_text(json.dumps(asdict(self)))
        return path

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Site":
        fields: dict[str, Any] = data | {"timers": Timers(**data["timers"])}
        return cls(**fields)


@dataclass(frozen=True)
class Launch:
    command: list[str]
    probes: dict[str, Any]  # the tables of a watchdog file that say how to observe the replica
    environment: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Status:
    role: str  # leader, follower or candidate
    term: int
    has_leader: bool
    commit_index: int
    applied_index: int


class Connection(Protocol):
    """One thread's link to one replica. Methods raise NotAppliedError or NoAnswerError."""

    def write(self, number: int, value: str, seconds: float) -> int:
        """Commit write `number`, at most once however often it is sent. Returns the term."""

    def status(self, seconds: float) -> Status: ...

    def history(self, seconds: float) -> Iterable[int]:
        """The numbers of the writes that this replica has applied, in that order."""

    def close(self) -> None: ...


class Driver(Protocol):
    ports: tuple[str, ...]
    """Names of the TCP ports that a replica listens on; 'peer' and 'client' are among them."""

    packages: tuple[str, ...]
    """Debian packages that a container image needs."""

    peer_signature: str | None
    """None if each replica may dial a peer at a different address. Otherwise the text by which
    a replica names itself when it dials, with '{address}' standing for its own address."""

    def timers(self, asked: Timers, options: dict[str, Any]) -> Timers:
        """The nearest timers that it can run. Raises InputError for these or for the options."""

    def version(self) -> str:
        """On a replica's host. Raises RaftlabError, with the remedy, if it is not installed."""

    def image_files(self) -> dict[str, Path]:
        """Files that a container image needs in raftlab's cache folder, by their path there."""

    def launch(self, site: Site) -> Launch:
        """On the replica's host, before each boot."""

    def stop_bundle(self, site: Site) -> Moment:
        """On the replica's host: stop the RAFT component and leave its process alive."""

    def start_bundle(self, site: Site) -> None: ...

    def connect(self, address: str) -> Connection:
        """On the client's host. Dials only when first used, and again after an error."""


def token() -> str:
    """The run's secret for the agents' HTTP API."""
    return os.environ[TOKEN_VARIABLE]
