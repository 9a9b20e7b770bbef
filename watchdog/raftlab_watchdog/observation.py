"""What a probe observes, what the policy may ask of it, and the interface of a probe."""

import enum
import socket
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

CONTROLLER = "controller"
"""The one subject of a probe that watches the process, the container or the host."""


class State(enum.Enum):
    """Karaf's bundle states, by their own names. Whatever is absent is UNINSTALLED."""

    ACTIVE = "Active"
    RESOLVED = "Resolved"
    INSTALLED = "Installed"
    UNINSTALLED = "Uninstalled"
    STARTING = "Starting"
    STOPPING = "Stopping"
    GRACE_PERIOD = "GracePeriod"
    WAITING = "Waiting"
    FAILURE = "Failure"
    UNKNOWN = "Unknown"
    FRAGMENT = "Fragment"


class Reach(enum.Enum):
    """Whether a poll got an answer, and if not, why."""

    ANSWERED = enum.auto()
    SILENT = enum.auto()  # no answer in time, or no way to the host
    CLOSED = enum.auto()  # nothing listens on the port, or it hangs up
    FAILING = enum.auto()  # the server answers with an error of its own, such as 500 or 404
    REFUSED = enum.auto()  # the server is up but rejects the request, so a restart would not help


class Remedy(enum.Enum):
    START = "start"
    RESTART = "restart"


@dataclass(frozen=True)
class Observation:
    """The result of one poll. `states` is by subject: a bundle's name, or CONTROLLER."""

    reach: Reach
    states: Mapping[str, State] = field(default_factory=dict)
    detail: str = ""
    identity: str = ""  # changes whenever the controller is restarted
    age_ms: float | None = None  # how long the controller has run, if known
    announces_exit: bool = False  # the probe will wake the watchdog, so polls can be rare


@dataclass(frozen=True)
class RollCall:
    """Which members of the cluster serve: by the URLs of [serving], or else by their consoles."""

    serves: bool  # this member
    peers_serving: int
    place: int | None  # of this member in the order of turns, from 0; None if it cannot be told
    wall_ms: float  # when the last one had answered, since 1970
    absence: str = ""  # why a peer does not count as serving


class ProbeError(Exception):
    """A poll or a repair failed; `reach` says how."""

    def __init__(self, reach: Reach, detail: str) -> None:
        super().__init__(detail)
        self.reach = reach

    @classmethod
    def unreachable(cls, error: BaseException) -> "ProbeError":
        """Classify a network error, however deeply a library has wrapped it."""
        for cause in causes(error):
            if isinstance(cause, socket.gaierror):  # no sign that the controller is down
                return cls(Reach.REFUSED, f"cannot resolve the host's name: {cause.strerror}")
            if isinstance(cause, ConnectionError | EOFError):
                return cls(Reach.CLOSED, str(cause) or "it closed the connection")
            if isinstance(cause, TimeoutError):
                return cls(Reach.SILENT, "no answer in time")
        return cls(Reach.SILENT, str(error) or type(error).__name__)


def causes(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__cause__ or error.__context__


class Probe(Protocol):
    """Observes one thing and repairs it. Used by one thread; every call ends by a deadline."""

    def observe(self) -> Observation:
        """The state of each subject now. Raises ProbeError if that cannot be had."""

    def repair(self, subject: str, remedy: Remedy) -> None:
        """Ask for the repair, or raise ProbeError. Only `observe` says whether it worked.

        Starting what already runs does no harm.
        """

    def close(self) -> None:
        """Release connections. The controller is left running."""
