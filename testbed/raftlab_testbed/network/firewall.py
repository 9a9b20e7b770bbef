"""Has the kernel close a listening socket to all but some addresses. It needs no privilege.

etcd, ovsdb and OpenDaylight's cluster port answer whoever reaches them. A proxy or TLS before them
would be in every latency that is measured, netfilter needs root, and newer kernels ask the same for
a filter on a TCP socket. What any user may set is a TCP-MD5 key (RFC 2385) for a range of peers,
whose unsigned segments Linux then drops. So every range between the admitted addresses gets a key
that no one knows. The admitted have no key, and their connections are plain TCP.

The price: Linux switches segmentation offload off for a socket that has keys, and for those that it
accepts. So a message of many packets takes longer to send.
"""

import errno
import os
import socket
import struct
import subprocess
import sys
from collections.abc import Iterable
from contextlib import closing
from ipaddress import IPv4Address, IPv4Network, collapse_addresses, ip_address

from raftlab_records.errors import RaftlabError
from raftlab_testbed.common.interceptor import Interceptor
from raftlab_testbed.common.seccomp import UnavailableError

_LOOPBACK = "127.0.0.0/8"

# From linux/tcp.h.
_TCP_MD5SIG_EXT = 32
_FLAG_PREFIX = 1
_MD5SIG = struct.Struct("128sBBH4x80s")  # address, flags, its prefix's length, the key's, the key
_KEY_BYTES = 32


class Firewall:
    def __init__(self, admitted: Iterable[str]) -> None:
        """`admitted` are IPv4 addresses. This host's loopback is admitted too."""
        closed = [(each.network_address, each.prefixlen) for each in _all_but(admitted)]
        self._keys = {
            socket.AF_INET: [_key(socket.AF_INET, start.packed, bits) for start, bits in closed],
            # Java listens for IPv4 on sockets of this family.
            socket.AF_INET6: [
                _key(socket.AF_INET6, bytes(20), 0),
                *(_key(socket.AF_INET6, _mapped(start), bits) for start, bits in closed),
            ],
        }

    def guard(self, listener: socket.socket) -> None:
        """Call it before listen(). Raises OSError if the socket would stay open to others."""
        if listener.family in self._keys and not ip_address(listener.getsockname()[0]).is_loopback:
            for key in self._keys[listener.family]:
                listener.setsockopt(socket.IPPROTO_TCP, _TCP_MD5SIG_EXT, key)

    def check(self, bind: str) -> None:
        """Guard a port of another process. Raises RaftlabError with the cause if that fails."""
        program = f"import _socket; s = _socket.socket(); s.bind(({bind!r}, 0)); s.listen()"
        command = [sys.executable, "-I", "-S", "-c", program]
        try:
            with closing(Interceptor(self.guard)) as interceptor:
                interceptor.run(lambda: subprocess.run(command, capture_output=True, timeout=20))
                if interceptor.refusal:
                    raise interceptor.refusal
        except (OSError, UnavailableError) as error:
            cause = str(getattr(error, "strerror", error))
            if getattr(error, "errno", None) == errno.ENOMEM:
                cause = "the hosts' addresses are too far apart for its sysctl net.core.optmem_max"
            raise RaftlabError(
                f"cannot close its ports to machines outside the run: {cause}. If none of those "
                "can reach it anyway, set ssh.firewall = false."
            ) from error


def _all_but(admitted: Iterable[str]) -> list[IPv4Network]:
    rest = [IPv4Network("0.0.0.0/0")]
    for gap in collapse_addresses(map(IPv4Network, [_LOOPBACK, *admitted])):
        (around,) = (each for each in rest if gap.subnet_of(each))
        rest.remove(around)
        rest += around.address_exclude(gap)
    return rest


def _mapped(address: IPv4Address) -> bytes:
    """As in a sockaddr_in6, after its port: no flow label, and ::ffff:ADDRESS."""
    return bytes(14) + b"\xff\xff" + address.packed


def _key(family: int, after_port: bytes, prefix_bits: int) -> bytes:
    address = struct.pack("HH", family, 0) + after_port
    return _MD5SIG.pack(address, _FLAG_PREFIX, prefix_bits, _KEY_BYTES, os.urandom(_KEY_BYTES))
