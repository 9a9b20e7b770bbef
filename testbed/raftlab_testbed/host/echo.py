"""Round trips over TCP, the protocol that the replicas use."""

import contextlib
import socket
import threading
from collections.abc import Iterator

from raftlab_records.errors import RaftlabError
from raftlab_records.machine import now_ms
from raftlab_testbed.common.ports import split_address
from raftlab_testbed.network.endpoints import listen_at
from raftlab_testbed.network.firewall import Firewall

_PATIENCE_SECONDS = 15


def serve_echo(bind: str, port: int, firewall: Firewall | None = None) -> None:
    listener = listen_at(f"{bind}:{port}", firewall)

    def accept() -> None:
        while True:
            threading.Thread(target=_echo, args=(listener.accept()[0],), daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()


def _echo(connection: socket.socket) -> None:
    with connection, contextlib.suppress(OSError):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.settimeout(_PATIENCE_SECONDS)
        while byte := connection.recv(1):
            connection.send(byte)


class Mirror:
    """Tells each caller the address that its connection comes from, and nothing else.

    A host cannot know that by itself: it may have several, or be behind NAT.
    """

    def __init__(self, address: str) -> None:
        self._listener = listen_at(address)
        self._server = threading.Thread(target=self._serve, daemon=True)
        self._server.start()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)  # wakes accept()
        self._server.join()

    def _serve(self) -> None:
        with self._listener, contextlib.suppress(OSError):
            while True:
                connection, (caller, _) = self._listener.accept()
                with connection, contextlib.suppress(OSError):
                    connection.send(socket.inet_aton(caller))


def address_seen_by(mirror: str) -> str:
    with (
        _reaching(mirror),
        socket.create_connection(split_address(mirror), _PATIENCE_SECONDS) as connection,
    ):
        return socket.inet_ntoa(connection.recv(4))


def round_trips(address: str, count: int, seconds: float = _PATIENCE_SECONDS) -> list[float]:
    trips = []
    with (
        _reaching(address),
        socket.create_connection(split_address(address), seconds) as connection,
    ):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for _ in range(count + 1):
            sent = now_ms()
            connection.send(b".")
            if not connection.recv(1):
                raise ConnectionResetError("connection closed")
            trips.append(now_ms() - sent)
    return trips[1:]  # the first also pays for the connection


def handshakes(address: str, count: int) -> list[float]:
    """Round trips to a server that is not ours: the time to connect to it."""
    trips = []
    with _reaching(address):
        with socket.create_connection(split_address(address), _PATIENCE_SECONDS) as connection:
            resolved = connection.getpeername()[:2]
        for _ in range(count):
            sent = now_ms()
            with socket.create_connection(resolved, _PATIENCE_SECONDS):
                trips.append(now_ms() - sent)
    return trips


@contextlib.contextmanager
def _reaching(address: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        host, port = split_address(address)
        raise RaftlabError(f"cannot reach {host}:{port}: {error.strerror or error}.") from error
