"""The sockets of the relay and the echo. An address is HOST:PORT, or unix:PATH."""

import contextlib
import os
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from raftlab_testbed.common.ports import split_address

if TYPE_CHECKING:  # an agent imports this module, and its start is timed
    from raftlab_testbed.network.firewall import Firewall

_UNIX = "unix:"
_BACKLOG = 256
_MAX_PATH_BYTES = 100


def listen_at(address: str, firewall: "Firewall | None" = None) -> socket.socket:
    if not address.startswith(_UNIX):
        listener = socket.socket()
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(split_address(address))
        if firewall:
            firewall.guard(listener)
        listener.listen(_BACKLOG)
        return listener
    Path(address.removeprefix(_UNIX)).unlink(missing_ok=True)  # left from before a power cut
    with _short_path(address) as path:
        return socket.create_server(path, family=socket.AF_UNIX, backlog=_BACKLOG)


def start_dialling(address: str) -> socket.socket:
    """Does not block. A refusal shows as an error or the end of the stream, on the first read."""
    link = socket.socket(socket.AF_UNIX if address.startswith(_UNIX) else socket.AF_INET)
    link.setblocking(False)
    with contextlib.suppress(OSError):
        if link.family == socket.AF_UNIX:
            with _short_path(address) as path:
                link.connect(path)
        else:
            link.connect(split_address(address))
    return link


@contextlib.contextmanager
def _short_path(address: str) -> Iterator[str]:
    """A socket's path is limited to about 100 bytes, so a long one goes through its folder."""
    path = Path(address.removeprefix(_UNIX))
    if len(bytes(path)) <= _MAX_PATH_BYTES:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)
