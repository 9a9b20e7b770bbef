"""Tells which replica dialled a connection on this machine, by the process that holds its socket.

psutil can say that too, but it reads every socket and process of the machine. That takes longer
than the handshake during which the relay has to know.
"""

import contextlib
import os
import socket
import struct
from collections.abc import Iterable

import psutil

Endpoint = tuple[str, int]

# From linux/netlink.h, linux/sock_diag.h and linux/inet_diag.h.
_NETLINK_SOCK_DIAG = 4
_SOCK_DIAG_BY_FAMILY = 20
_NLM_F_REQUEST = 1
_ANY = 0xFFFFFFFF  # as a set of states, and as a cookie
_HEADER = struct.Struct("=IHHII")
_INODE_AT = _HEADER.size + 68


class Owners:
    """For one thread."""

    def __init__(self, daemons: dict[str, int]) -> None:
        """`daemons` has the id of each host's daemon, from which that host's processes descend."""
        self._daemons = daemons
        self._names: dict[int, str] = {}  # by process

    def of(self, source: Endpoint, destination: Endpoint) -> str | None:
        """None if the connection is closed again, or was not made by one of the hosts."""
        wanted = f"socket:[{_inode(source, destination)}]"
        if name := self._holder(wanted, self._names):
            return name
        known, self._names = self._names, self._descendants()
        return self._holder(wanted, self._names.keys() - known.keys())

    def _holder(self, wanted: str, processes: Iterable[int]) -> str | None:
        for pid in processes:
            with contextlib.suppress(OSError):
                for descriptor in os.listdir(f"/proc/{pid}/fd"):
                    with contextlib.suppress(OSError):
                        if os.readlink(f"/proc/{pid}/fd/{descriptor}") == wanted:
                            return self._names[pid]
        return None

    def _descendants(self) -> dict[int, str]:
        names: dict[int, str] = {}
        for name, pid in self._daemons.items():
            with contextlib.suppress(psutil.Error):
                names |= {child.pid: name for child in psutil.Process(pid).children(recursive=True)}
        return names


def _inode(source: Endpoint, destination: Endpoint) -> int:
    """Of the TCP socket that is connected from `source` to `destination`, or else zero."""
    request = struct.pack("=BBxxI", socket.AF_INET, socket.IPPROTO_TCP, _ANY)
    request += struct.pack("!HH", source[1], destination[1])
    request += struct.pack("16s16s", *(socket.inet_aton(ip) for ip, _ in (source, destination)))
    request += struct.pack("=III", 0, _ANY, _ANY)
    header = _HEADER.pack(_HEADER.size + len(request), _SOCK_DIAG_BY_FAMILY, _NLM_F_REQUEST, 0, 0)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, _NETLINK_SOCK_DIAG) as kernel:
        kernel.send(header + request)
        reply = kernel.recv(4096)
    found = _HEADER.unpack_from(reply)[1] == _SOCK_DIAG_BY_FAMILY
    return int(struct.unpack_from("=I", reply, _INODE_AT)[0]) if found else 0
