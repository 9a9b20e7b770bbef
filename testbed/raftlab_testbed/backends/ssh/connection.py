"""What raftlab needs from an SSH client, whether OpenSSH's or paramiko."""

from typing import IO, Protocol

from raftlab_records.errors import RaftlabError

CONNECT_SECONDS = 15
MAX_HOPS = 8


class RefusedError(RaftlabError):
    """Trying again will not help."""


class Command(Protocol):
    """A command that runs on the host. Its methods raise OSError once the connection has broken."""

    output: IO[bytes]
    errors: IO[bytes]

    def set_timeout(self, seconds: float) -> None:
        """From now on, a send or a read of `output` that takes longer raises TimeoutError."""

    def send(self, data: bytes) -> None: ...

    def end_input(self) -> None: ...

    def exit_status(self, seconds: float) -> int | None:
        """None if it still runs after that long."""

    def close(self) -> None: ...


class Login(Protocol):
    """A connection to one host, through the jump hosts on the way to it."""

    def run(self, command: str) -> Command: ...

    def close(self) -> None:
        """Also ends the streams of its commands."""
