"""The URLs of [serving]: whether the controller does its job, and which of its peers do."""

import base64
import ipaddress
import socket
import time
from urllib.parse import urlsplit

from raftlab_watchdog.observation import Observation, ProbeError, Reach, RollCall
from raftlab_watchdog.probes.http import HttpClient, bearer_header, status_reach
from raftlab_watchdog.settings import Folder, ServingSettings


class ServingCheck:
    """Used by one thread. It only observes: the other probes do the repairs."""

    def __init__(self, settings: ServingSettings, folder: Folder) -> None:
        self._url, self._peers = settings.url, settings.peers or []
        self._timeout = settings.timeout
        self._place: int | None = None
        headers = {"Accept": "*/*"} | _login_header(settings, folder)
        urls = [self._url, *self._peers]
        self._client = HttpClient("serving", urls, headers, settings.ca_file, folder)

    def observe(self) -> Observation:
        """ANSWERED if the controller's own URL gives 2xx; otherwise how it failed."""
        return self._ask(self._url)

    def roll_call(self, *, serves: bool | None) -> RollCall:
        """`serves` is what is known of the controller itself. If None, it is asked too."""
        peers_serving = sum(self._ask(url).reach is Reach.ANSWERED for url in self._peers)
        if serves is None:
            serves = self.observe().reach is Reach.ANSWERED
        return RollCall(serves, peers_serving, self._known_place(), time.time() * 1000)

    def close(self) -> None:
        self._client.close()

    def _ask(self, url: str) -> Observation:
        try:
            status = self._client.request("GET", url, self._timeout)
        except ProbeError as error:
            return Observation(error.reach, detail=f"{url}: {error}")
        if 200 <= status < 300:
            return Observation(Reach.ANSWERED)
        detail = f"{url} answers HTTP {status}"
        return Observation(status_reach(status), detail=detail, http_status=status)

    def _known_place(self) -> int:
        if self._place is None:
            try:
                self._place = place_by_address(self._url, self._peers)
            except OSError:  # a name does not resolve just now
                return sorted([self._url, *self._peers]).index(self._url)
        return self._place


def place_by_address(url: str, peers: list[str]) -> int:
    """Watchdogs may spell a member's URL differently, but agree on its address and port."""
    (own, port, path), others = _endpoint(url), [_endpoint(peer) for peer in peers]
    remote = [address for address, *_ in others if not ipaddress.ip_address(address).is_loopback]
    if remote and ipaddress.ip_address(own).is_loopback:
        own = _source_address(remote[0])
    return sum(other < (own, port, path) for other in others)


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


def _login_header(settings: ServingSettings, folder: Folder) -> dict[str, str]:
    password = folder.secret("serving.password", settings.password_env, settings.password_file)
    bearer = bearer_header("serving", settings.token_env, settings.token_file, folder)
    if (settings.user is None) != (password is None):
        raise folder.mistake("serving", "give user with password_env or password_file.")
    if password is None:
        return bearer
    if bearer:
        raise folder.mistake("serving", "give a user or a token, not both.")
    login = f"{settings.user}:{password}".encode(errors="surrogateescape")
    return {"Authorization": f"Basic {base64.b64encode(login).decode()}"}
