"""Ports that stay ours while the process that listens on them is down."""

import contextlib
import random
import resource
import socket
from collections.abc import Iterable
from urllib.parse import urlsplit

from raftlab_records.errors import RaftlabError

# Below every system's range for outgoing connections, so none takes a killed replica's port.
_RANGE = (12000, 32000)
_TRIES = 500
_CLAIM_OFFSET = 20_000  # a server may want the UDP port of the same number for its gossip


def allow_many_sockets() -> None:
    """Links grow with the square of the replicas, and connections with clients times replicas."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (2**15, 10_240):  # macOS allows only the second
        with contextlib.suppress(ValueError, OSError):
            limit = wanted if hard == resource.RLIM_INFINITY else min(hard, wanted)
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, limit), hard))
            return


def split_address(address: str) -> tuple[str, int]:
    url = urlsplit(address if "//" in address else f"//{address}")
    return url.hostname or "", url.port or 0


class PortReservations:
    """Reserves a TCP port by binding a UDP port that follows from it, which other runs check."""

    def __init__(self) -> None:
        self._claims: list[socket.socket] = []

    def reserve(self, address: str, names: Iterable[str]) -> dict[str, int]:
        return {name: self._reserve_one(address) for name in names}

    def release(self) -> None:
        while self._claims:
            self._claims.pop().close()

    def _reserve_one(self, address: str) -> int:
        cause = None
        for _ in range(_TRIES):
            port = random.SystemRandom().randrange(*_RANGE)
            claim = socket.socket(type=socket.SOCK_DGRAM)
            try:
                claim.bind((address, port + _CLAIM_OFFSET))
                with socket.socket() as probe:
                    probe.bind((address, port))
            except OSError as error:
                claim.close()
                cause = error.strerror
            else:
                self._claims.append(claim)
                return port
        raise RaftlabError(f"no free port on {address}: {cause}.")
