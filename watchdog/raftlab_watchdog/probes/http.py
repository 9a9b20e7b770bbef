"""The HTTP client of every probe: one connection, with a deadline on each exchange."""

import base64
import http.client
import socket
import ssl
from contextlib import suppress
from urllib.parse import urlsplit

from raftlab_watchdog.observation import ProbeError, Reach, causes
from raftlab_watchdog.probes.acknowledgements import acknowledge_at_once
from raftlab_watchdog.probes.deadline import SocketDeadline
from raftlab_watchdog.settings import Folder, JolokiaSettings, ServingSettings

_BLOCK_BYTES = 2**16
_MAX_ANSWER_BYTES = 2**24


def _tls_context(folder: Folder, key: str, ca_file: str | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca_file and folder.existing(key, ca_file))
    except OSError as error:
        raise folder.mistake(key, f"cannot read certificates from it: {error}.") from error
    # Python 3.13 turns this on, and then refuses a CA made by plain `openssl req -x509`.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def _network_failure(error: BaseException) -> ProbeError:
    """Classify an HTTP error. A TLS or protocol error shows that the server is up: REFUSED."""
    for cause in causes(error):
        if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLEOFError):
            return ProbeError(Reach.REFUSED, f"TLS failed: {cause}")
        if type(cause) is http.client.BadStatusLine:
            return ProbeError(Reach.REFUSED, "what listens there does not speak HTTP")
    return ProbeError.unreachable(error)


def status_reach(status: int) -> Reach:
    """Classify an HTTP status that is not 2xx: the server's own failure, or a refusal of ours."""
    return Reach.FAILING if status == 404 or status >= 500 else Reach.REFUSED


def bearer_header(
    table: str, variable: str | None, file: str | None, folder: Folder
) -> dict[str, str]:
    token = folder.secret(f"{table}.token", variable, file)
    if token and not (token.isascii() and token.isprintable()):
        raise folder.mistake(table, "the token must be one line of ASCII.")
    return {"Authorization": f"Bearer {token}"} if token else {}


def basic_header(
    table: str, settings: JolokiaSettings | ServingSettings, folder: Folder
) -> dict[str, str]:
    password = folder.secret(f"{table}.password", settings.password_env, settings.password_file)
    if (settings.user is None) != (password is None):
        raise folder.mistake(table, "give user with password_env or password_file.")
    if password is None:
        return {}
    login = f"{settings.user}:{password}".encode(errors="surrogateescape")
    return {"Authorization": f"Basic {base64.b64encode(login).decode()}"}


class HttpClient:
    """Built on http.client, which loads fast and knows no proxies and no redirects."""

    def __init__(
        self,
        table: str,
        urls: list[str],
        headers: dict[str, str],
        ca_file: str | None,
        folder: Folder,
    ) -> None:
        self._headers = headers
        secure = any(urlsplit(url).scheme == "https" for url in urls)
        self._tls = _tls_context(folder, f"{table}.ca_file", ca_file) if secure else None
        self._deadline = SocketDeadline()
        self._connection: http.client.HTTPConnection | None = None
        self._origin = ("", "")

    def close(self) -> None:
        self._drop()
        self._deadline.close()

    def request(self, method: str, url: str, limit_ms: float) -> int:
        """The status of the answer. Raises ProbeError if there is none."""
        return self.exchange(method, url, limit_ms)[0]

    def exchange(
        self, method: str, url: str, limit_ms: float, body: bytes | None = None, resend: bool = True
    ) -> tuple[int, bytes]:
        """The status and the body of the answer. Without `body`, only its first block is read.

        A server may close an idle connection at any time. With `resend`, a request that fails on a
        connection that was already open is sent once more, on a new one.
        """
        try:
            with self._deadline.within(limit_ms):
                try:
                    if self._connection and resend:
                        with suppress(ConnectionError, ssl.SSLEOFError):
                            return self._send(method, url, limit_ms, body)
                        self._drop()
                    return self._send(method, url, limit_ms, body)
                except (OSError, http.client.HTTPException) as error:
                    raise _network_failure(error) from error
        except ProbeError:
            self._drop()
            raise

    def _send(
        self, method: str, url: str, limit_ms: float, body: bytes | None
    ) -> tuple[int, bytes]:
        parts = urlsplit(url)
        if self._connection is None or self._origin != parts[:2]:
            self._drop()
            host, secure = parts.hostname or "", parts.scheme == "https"
            port = parts.port or (443 if secure else 80)
            self._connection, self._origin = http.client.HTTPConnection(host, port), parts[:2]
            self._connection.sock = socket.create_connection((host, port), limit_ms / 1000)
            self._connection.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._deadline.guard(self._connection.sock)
            if secure and self._tls:
                self._connection.sock = self._tls.wrap_socket(
                    self._connection.sock, server_hostname=host
                )
        self._connection.sock.settimeout(limit_ms / 1000)
        target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        self._connection.request(method, target, body, self._headers)
        acknowledge_at_once(self._connection.sock)
        with self._connection.getresponse() as response:
            if response.status < 200:
                raise ProbeError(Reach.REFUSED, f"{url} answers HTTP {response.status}, not 2xx")
            answer, block = bytearray(), bytearray(_BLOCK_BYTES)
            most = _MAX_ANSWER_BYTES if body else _BLOCK_BYTES
            # Unlike read(), readinto() keeps to its limit when a chunk claims a negative length.
            while len(answer) < most and (size := response.readinto(block)):
                answer += block[:size]
            if response.will_close or not response.isclosed():
                self._drop()
            return response.status, bytes(answer)

    def _drop(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None
        self._deadline.disconnect()
