"""The interface between the testbed and a RAFT implementation. Durations are in milliseconds."""

import json
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Protocol, Self

from raftlab_records.progress import Progress
from raftlab_records.systems.timers import Timers as Timers
from raftlab_testbed.common.clock import Moment

TOKEN_VARIABLE = "RAFTLAB_TOKEN"
PASSWORD_VARIABLE = "RAFTLAB_PEER_PASSWORD"
CLIENT = "client"  # the name of the client's host

PeerAddressing = Literal["per-link", "signature", "source-address", "owner", "unix-socket"]


class RequestError(Exception):
    """A request to a replica failed. Raise one of the two kinds below."""

    @classmethod
    def caused_by(cls, error: Exception) -> Self:
        """One that says what `error` says, without an error number."""
        return cls(getattr(error, "strerror", None) or str(error) or type(error).__name__)


class NotAppliedError(RequestError):
    """The request surely had no effect. The verdict fails if such a write turns up later."""


class NoAnswerError(RequestError):
    """The request may or may not have had its effect."""


class ReadDeclinedError(RequestError):
    """The replica answers, but serves no reads in its present role."""


class StopHangsError(Exception):
    """A bundle began to stop at `moment`, and does not finish. Only a new process will help."""

    def __init__(self, moment: Moment) -> None:
        super().__init__("the bundle's stop hangs.")
        self.moment = moment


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


class Connection:
    """One thread's connection to one replica.

    Each call may take up to `seconds`, and raises NotAppliedError or NoAnswerError if it fails.
    """

    history_is_ordered = True
    """False if `history` is in no particular order."""

    def write(self, number: int, value: str, seconds: float) -> int:
        """Commit write `number`, at most once however often it is sent. Returns the term."""
        raise NotImplementedError

    def status(self, seconds: float) -> Status:
        """The replica's own view, without asking any other."""
        raise NotImplementedError

    def history(self, seconds: float) -> Iterable[int]:
        """The numbers of the writes that this replica has applied, in that order."""
        raise NotImplementedError

    def values(self, seconds: float) -> Iterable[tuple[int, str]] | None:
        """The number and value of each write in this replica's own store, in any order.

        None if they cannot be read. The verdict then checks no values.
        """
        return None

    def read(self, number: int, seconds: float) -> str | None:
        """The value of one write, or None. Only for a driver without `lists_writes`."""
        raise NotImplementedError

    def write_key(self, number: int, key: int, value: str, seconds: float) -> int:
        """As `write`, but `value` replaces that of a shared key. Only for a driver with `reads`."""
        raise NotImplementedError

    def read_key(self, key: int, linearizable: bool, seconds: float) -> tuple[str | None, int]:
        """The value of a shared key or None, and the term. Only for a driver with `reads`."""
        raise NotImplementedError

    def last_exchange(self) -> str:
        """The last request and its reply in a few words, for an error message."""
        return ""

    def close(self) -> None:
        """Release the socket, if there is one."""


class WriteGuard(Protocol):
    """Both methods raise RaftlabError, with the cause, once more writes could do harm."""

    def admit(self) -> None:
        """Called before each write."""

    def check(self) -> None:
        """Called between writes too, since all clients may be stuck on one."""


class Driver:
    """Starts, breaks and talks to the replicas of one RAFT implementation.

    A subclass takes no argument, and is named by an entry point in the group `raftlab.drivers`.
    It needs `version`, `launch` and `connect`; every other member has a default. The runner and
    every host make an instance of their own; each method says where it is called.
    """

    ports: tuple[str, ...] = ("peer", "client")
    """Names of the TCP ports that a replica listens on; 'peer' and 'client' are among them."""

    packages: tuple[str, ...] = ()
    """Debian packages that a container image needs."""

    peer_signature: str | None = None
    """None if each replica may dial a peer at a different address. Otherwise the text by which
    a replica names itself when it dials, with '{address}' standing for its own address."""

    defaults: Mapping[str, dict[str, Any]] = {}
    """Values for keys that an experiment leaves out, by table, 'faults' included."""

    path_options: tuple[str, ...] = ()
    """The [driver] options that are paths. They are made absolute."""

    syncs = True
    """False for a system that never syncs its log. It may be set in configure()."""

    reads: tuple[str, ...] = ()
    """The kinds of read that `Connection.read_key` has: 'linearizable', 'local' or both."""

    status_period_ms: float = 0
    """The shortest time between two polls, if a status is costly."""

    typical_start_ms: float = 400
    """The start-up time that `--dry-run` assumes."""

    # For a server that was not written for raftlab, as in a system file:
    logs_roles = True  # if not, its host polls its status
    lists_writes = True  # if not, it has `Connection.read` in place of `history` and `values`
    retries_apply_once = True  # if not, each attempt of a write may take effect
    reports_terms = True  # if not, a status has the number of leaders seen so far
    reports_indexes = True  # if not, a replica has caught up once it can read the latest write
    has_gateway = False  # whether launch() also starts one on the client's host, for all operations
    start_within_ms: float | None = None  # so that a mistake shows before cluster.ready_timeout

    @cached_property
    def peer_addressing(self) -> PeerAddressing:
        """How a relay can get between this system's peers, and tell their links apart.

        per-link: each replica may dial a peer at an address of its own.
        signature: all dial one address, and name themselves with `peer_signature`.
        source-address: all dial one address, from their own `site.bind`.
        owner: all dial one address, from any source. The socket's owner tells them apart, or
            between machines the host's address does.
        unix-socket: a replica listens on the very address that its peers dial. Behind relays,
            `site.peers` then holds 'unix:NAME.raft', which each resolves in its own `site.folder`.
        """
        return "per-link" if self.peer_signature is None else "signature"

    @cached_property
    def has_bundle(self) -> bool:
        """Whether its RAFT component can stop inside a living process."""
        return type(self).stop_bundle is not Driver.stop_bundle

    @cached_property
    def can_discard_state(self) -> bool:
        """Whether a replica can rejoin with an empty log."""
        return type(self).discard_state is not Driver.discard_state

    @cached_property
    def can_replace(self) -> bool:
        """Whether a member can be removed, and a new one added."""
        return type(self).replace_member is not Driver.replace_member

    def configure(self, options: dict[str, Any]) -> None:
        """Called first, on the runner and on every replica's host. timers() validates them."""

    def timers(self, asked: Timers, options: dict[str, Any]) -> Timers:
        """On the runner: the timers nearest to `asked` that the implementation can run.

        Raises InputError if none is near, or if the [driver] `options` are wrong.
        """
        return asked

    def raft_profile(self) -> dict[str, bool | float | str] | None:
        """On the runner: how the system elects, as fields of RaftProfile. The run stores it."""
        return None

    def prepare(self, progress: Progress) -> None:
        """On the runner, before any case starts: fetch or build what is slow."""

    def checks(self) -> dict[str, Callable[[], str]]:
        """What `raftlab doctor` shows in place of the version.

        By name: a function that says what it found, or raises RaftlabError with the remedy.
        """
        return {}

    def version(self) -> str:
        """On a replica's host. Raises RaftlabError, with the remedy, if it is not installed."""
        raise NotImplementedError

    def image_files(self) -> dict[str, Path]:
        """On the runner: files that a container needs in raftlab's cache, by their path there."""
        return {}

    def host_files(self) -> dict[str, Path]:
        """On the runner: as image_files(), for SSH hosts."""
        return {}

    def launch(self, site: Site) -> Launch:
        """On the replica's host, before each boot: prepare its files, and say how to start it."""
        raise NotImplementedError

    def stop_bundle(self, site: Site) -> Moment:
        """On the replica's host: stop the RAFT component and leave its process alive.

        Returns the moment at which the component stopped, or raises StopHangsError, within 30 s.
        A system that has no bundle overrides neither this nor start_bundle().
        """
        raise NotImplementedError

    def start_bundle(self, site: Site) -> None:
        """On the replica's host: start the RAFT component again."""
        raise NotImplementedError

    def discard_state(self, site: Site) -> None:
        """On the host of a stopped replica that could not catch up: delete its log.

        Only a system whose replicas can rejoin with an empty log overrides this.
        """
        raise NotImplementedError

    def stop_cleanly(self, site: Site) -> Moment | None:
        """On the replica's host: ask the server to end, if SIGTERM is not how operators do that."""
        return None

    def replace_member(self, site: Site, name: str) -> None:
        """On the leader's host: remove the dead member `name`, and admit a new one.

        It is tried again, on whichever replica leads by then, while it raises RaftlabError.
        """
        raise NotImplementedError

    def prepare_to_join(self, site: Site) -> None:
        """On the host of that dead member: delete its data, so that it starts as the new one."""
        raise NotImplementedError

    def promote_member(self, site: Site, name: str) -> bool:
        """On the same host as replace_member(): make the new member a voter, if it was not one.

        It is tried again while it raises RaftlabError. Returns whether it had to be promoted.
        """
        return False

    def connect(self, address: str) -> Connection:
        """On the client's host: a connection to the replica whose client port is at HOST:PORT.

        It dials only when first used, and again after an error.
        """
        raise NotImplementedError

    def write_guard(self, addresses: Iterable[str], value_bytes: int) -> WriteGuard | None:
        """On the client's host, once every replica answers, if the system has only so much room."""
        return None


def token() -> str:
    """The run's secret for the agents' HTTP API."""
    return os.environ[TOKEN_VARIABLE]
