"""The interface between the testbed and a RAFT implementation. Durations are in milliseconds."""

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
    """The request surely had no effect. The verdict fails if such a write turns up later."""


class NoAnswerError(Exception):
    """The request may or may not have had its effect."""


class StopHangsError(Exception):
    """A bundle began to stop at `moment`, and does not finish. Only a new process will help."""

    def __init__(self, moment: Moment) -> None:
        super().__init__("the bundle's stop hangs.")
        self.moment = moment


@dataclass(frozen=True)
class Timers:
    """RAFT's timers, in milliseconds.

    A follower draws its election timeout between `election_min_ms` and `election_max_ms`. If the
    implementation checks its timers only once a tick, `tick_ms` is the length of that tick.
    """

    election_min_ms: float
    election_max_ms: float
    heartbeat_ms: float
    tick_ms: float = 0.0


@dataclass(frozen=True)
class Site:
    """One replica's place in the cluster, as its own host sees it.

    `name` is r1, r2 and so on. `folder` is the replica's own, and outlives its restarts. It must
    listen on the IP address `bind`, at `ports`, which has a number for each of the driver's port
    names. `peers` gives the HOST:PORT at which to dial each replica's peer port, its own included;
    these lead through the injected delay. `options` is the experiment's [driver] table.
    `services` gives the HOST:PORT of each replica's client port.
    """

    name: str
    folder: str
    bind: str
    ports: dict[str, int]
    peers: dict[str, str]
    timers: Timers
    options: dict[str, Any] = field(default_factory=dict)
    services: dict[str, str] = field(default_factory=dict)

    def address(self, port: str) -> str:
        """The HOST:PORT on which the replica listens for the port of this name."""
        return f"{self.bind}:{self.ports[port]}"

    @property
    def roles_file(self) -> Path:
        """The replica appends 'MONOTONIC_MS ROLE TERM' here when it starts, and at each change."""
        return Path(self.folder, "roles")

    def save(self) -> Path:
        """Write the site as JSON into its folder, for the replica to read. Returns the path."""
        path = Path(self.folder, "site.json")
        path.write_text(json.dumps(asdict(self)))
        return path

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Site":
        """The site whose saved JSON was parsed into `data`."""
        fields: dict[str, Any] = data | {"timers": Timers(**data["timers"])}
        return cls(**fields)


@dataclass(frozen=True)
class Launch:
    """How to start one replica, and how its watchdog observes it.

    `command` runs in the foreground, through no shell, with `environment` added to the host's.
    `probes` holds tables of a watchdog file, such as {"http": {"url": ...}}.
    """

    command: list[str]
    probes: dict[str, Any]
    environment: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Status:
    """What one replica says about itself.

    `role` is leader, follower or candidate. The indexes are positions in the RAFT log: the last
    that it knows to be committed, and the last that it has applied. A system that keeps a
    membership of its own beside RAFT's sets `sees_all_members`, and the next trial waits for it.
    """

    role: str
    term: int
    has_leader: bool
    commit_index: int
    applied_index: int
    sees_all_members: bool = True


class Connection(Protocol):
    """One thread's connection to one replica.

    Each call may take up to `seconds`, and raises NotAppliedError or NoAnswerError if it fails.
    """

    def write(self, number: int, value: str, seconds: float) -> int:
        """Commit write `number`, at most once however often it is sent. Returns the term."""

    def status(self, seconds: float) -> Status:
        """The replica's own view, without asking any other."""

    def history(self, seconds: float) -> Iterable[int]:
        """The numbers of the writes that this replica has applied, in that order."""

    def close(self) -> None:
        """Release the socket, if there is one."""


class Driver(Protocol):
    """Starts, breaks and talks to the replicas of one RAFT implementation.

    It is a class that takes no argument, named by an entry point in the group `raftlab.drivers`.
    The runner and every host make an instance of their own; each method says where it is called.
    A system that has no bundle leaves out `stop_bundle` and `start_bundle`. The manual lists the
    optional members.
    """

    ports: tuple[str, ...]
    """Names of the TCP ports that a replica listens on; 'peer' and 'client' are among them."""

    packages: tuple[str, ...]
    """Debian packages that a container image needs."""

    peer_signature: str | None
    """None if each replica may dial a peer at a different address. Otherwise the text by which
    a replica names itself when it dials, with '{address}' standing for its own address."""

    def timers(self, asked: Timers, options: dict[str, Any]) -> Timers:
        """On the runner: the timers nearest to `asked` that the implementation can run.

        Raises InputError if none is near, or if the [driver] `options` are wrong.
        """

    def version(self) -> str:
        """On a replica's host. Raises RaftlabError, with the remedy, if it is not installed."""

    def image_files(self) -> dict[str, Path]:
        """On the runner: files that a container needs in raftlab's cache, by their path there."""

    def launch(self, site: Site) -> Launch:
        """On the replica's host, before each boot: prepare its files, and say how to start it."""

    def stop_bundle(self, site: Site) -> Moment:
        """On the replica's host: stop the RAFT component and leave its process alive.

        Returns the moment at which the component stopped, or raises StopHangsError, within 30 s.
        """

    def start_bundle(self, site: Site) -> None:
        """On the replica's host: start the RAFT component again."""

    def connect(self, address: str) -> Connection:
        """On the client's host: a connection to the replica whose client port is at HOST:PORT.

        It dials only when first used, and again after an error.
        """


def token() -> str:
    """The run's secret for the agents' HTTP API."""
    return os.environ[TOKEN_VARIABLE]
