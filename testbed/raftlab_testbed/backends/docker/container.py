"""A container as a host. Faults and commands both go through the Docker SDK."""

import contextlib
import socket
from collections.abc import Iterator
from typing import Any

from docker.errors import APIError
from docker.utils.socket import STDOUT, SocketError, frames_iter

from raftlab_records.errors import RaftlabError
from raftlab_testbed.backends.docker.engine import explained
from raftlab_testbed.backends.host import Host
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.network.addresses import ip_of

_PAUSE_RETRIES = 10


class Attachment:
    """A running container's standard streams."""

    def __init__(self, container: Any) -> None:
        self._container = container
        with explained(f"attach to {container.name}"):
            self._attached = container.attach_socket(params={"stdin": 1, "stdout": 1, "stream": 1})
            self._socket: socket.socket = getattr(self._attached, "_sock", self._attached)
            self._socket.settimeout(None)
            container.reload()
        if container.status != "running":  # an attachment would wait for it to start again
            self.close()
            raise RaftlabError(f"the container {container.name} exited. {self.log_tail()}")

    def lines(self) -> Iterator[bytes]:
        rest = b""
        with (
            contextlib.closing(self._socket),  # the SDK would leave it to the garbage collector
            contextlib.closing(self._attached),
            contextlib.suppress(SocketError, ValueError),
        ):
            for stream, data in frames_iter(self._attached, tty=False):
                if stream == STDOUT:
                    *lines, rest = (rest + data).split(b"\n")
                    yield from (line + b"\n" for line in lines)

    def send(self, data: bytes) -> None:
        self._socket.sendall(data)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def log_tail(self) -> str:
        with contextlib.suppress(RaftlabError), explained("read a log"):
            errors = self._container.logs(stdout=False, stderr=True).decode(errors="replace")
            return "\n".join(errors.splitlines()[-5:])
        return ""


class ContainerHost(Host):
    def __init__(self, name: str, container: Any) -> None:
        super().__init__(name, ip_of(name), Attachment(container))
        self._container = container

    def power_off(self) -> Moment:
        with explained(f"kill {self.name}"):
            moment = self.silence(self._container.kill)
            self._container.wait(timeout=60)
        return moment

    def power_on(self) -> bool:
        with explained(f"start {self.name}"):
            self._container.start()
        self.reconnect(Attachment(self._container))
        return True

    def freeze(self) -> Moment:
        with explained(f"pause {self.name}"):
            return self.silence(self._pause)

    def thaw(self) -> Moment:
        with explained(f"unpause {self.name}"):
            return self.revive(self._container.unpause)

    def _pause(self) -> None:
        """On a busy host with cgroups v1, runc may thaw the container again and give up."""
        for _ in range(_PAUSE_RETRIES):
            try:
                self._container.pause()
                return
            except APIError as error:
                if "unable to freeze" not in str(error):
                    raise
        self._container.pause()
