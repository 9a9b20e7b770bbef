"""The roll call: which members of the cluster serve, and this one's place among them."""

import ipaddress
import socket
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Protocol
from urllib.parse import urlsplit

from raftlab_watchdog.observation import Observation, ProbeError, Reach, RollCall, State

# A wrong password, tried at every roll call, could lock the account on a healthy peer.
_REFUSED_PAUSE_S = 15.0


class Check(Protocol):
    """The part of a probe that only looks."""

    def observe(self) -> Observation: ...

    def close(self) -> None: ...


class Roll:
    """Used by one thread."""

    def __init__(self, checks: Mapping[str, Check]) -> None:
        """`checks` has one for each member's URL, this member's first."""
        self._checks = checks
        self._own, *self._peers = checks
        self._place: int | None = None
        self._refusals: dict[str, tuple[float, str]] = {}

    def call(self, *, serves: bool | None) -> RollCall:
        """`serves` is what is known of this member. If None, it is asked too."""
        if serves is None:
            serves = not self._ask(self._own)[1]
        absences = [absence for url in self._peers if (absence := self._absence_of_peer(url))]
        if self._place is None:
            with suppress(OSError):  # a guess could give two members the same turn
                self._place = place_by_address(self._own, self._peers)
        peers_serving = len(self._peers) - len(absences)
        return RollCall(serves, peers_serving, self._place, time.time() * 1000, "; ".join(absences))

    def close(self) -> None:
        for check in self._checks.values():
            check.close()

    def _absence_of_peer(self, url: str) -> str:
        until, absence = self._refusals.get(url, (0.0, ""))
        if time.monotonic() >= until:
            reach, absence = self._ask(url)
            if reach is Reach.REFUSED:
                self._refusals[url] = time.monotonic() + _REFUSED_PAUSE_S, absence
        return absence

    def _ask(self, url: str) -> tuple[Reach, str]:
        """How the member answered, and why it does not serve; "" if it does."""
        try:
            seen = self._checks[url].observe()
        except ProbeError as error:
            return error.reach, f"{url}: {error}"
        if seen.reach is not Reach.ANSWERED:
            return seen.reach, seen.detail
        for name, state in seen.states.items():
            if state not in (State.ACTIVE, State.FRAGMENT):
                return seen.reach, f"{url}: {name} is {state.value}"
        return seen.reach, ""


def place_by_address(url: str, peers: list[str]) -> int:
    """Watchdogs may spell a member's URL differently, but agree on its address and port."""
    (own, port, path), others = _endpoint(url), [_endpoint(peer) for peer in peers]
    remote = [address for address, *_ in others if not _is_this_host(address)]
    if remote and _is_this_host(own):
        own = _source_address(remote[0])
    return sum(other < (own, port, path) for other in others)


def _is_this_host(address: str) -> bool:
    parsed = ipaddress.ip_address(address)
    return parsed.is_loopback or parsed.is_unspecified


def _endpoint(url: str) -> tuple[str, int, str]:
    parts = urlsplit(url)
    port = parts.port or (443 if parts.scheme == "https" else 80)
    found = socket.getaddrinfo(parts.hostname, port, type=socket.SOCK_STREAM)
    _, address = min((family, str(place[0])) for family, *_, place in found)
    return address, port, parts.path


def _source_address(peer: str) -> str:
    """This host's address, as the peer sees it. Connecting a UDP socket sends nothing."""
    family = socket.AF_INET6 if ":" in peer else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM) as route:
        route.connect((peer, 9))
        return str(route.getsockname()[0])
