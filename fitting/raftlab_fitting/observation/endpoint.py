"""Fetches a member's metrics, or the answer to a query, with one GET, bounded in size and in time.

It uses http.client, which follows no redirect and reads no proxy or .netrc setting, so a request
and its credentials go only to the URL that the user gave.
"""

import base64
import ssl
import time
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection, IncompleteRead
from pathlib import Path
from urllib.parse import urlsplit

from raftlab_records.errors import InputError, RaftlabError

_TIMEOUT_S = 5.0
_MOST_BYTES = 2**24  # etcd's page is about a hundredth of this
_QUERY_REFUSED = (400, 422, 503)
_NO_METRICS = "etcd serves them at /metrics"
_NO_API = "give the URL of Prometheus itself, with its path prefix if it has one"


class NoAnswer(RaftlabError):
    """A request failed. The message says why, and never quotes a page that the server sent."""


class TooLarge(NoAnswer):
    """The answer is more than the server will give, or than raftlab will take."""


@dataclass(frozen=True)
class Access:
    """How to reach a server. `authorization` is the value of that HTTP header."""

    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    authorization: str | None = field(default=None, repr=False)

    def tls(self) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise InputError(
                f"--ca-file: cannot read PEM certificates from {self.ca_file}: {error}."
            ) from None
        # Python 3.13 sets this flag, and then refuses a CA without keyUsage, which etcd accepts.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        try:
            if self.cert_file:
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as error:
            raise InputError(
                "--cert-file and --key-file must be a certificate and its own key, in "
                f"unencrypted PEM: {error}."
            ) from None
        return context


def basic(user: str, password: str) -> str:
    pair = f"{user}:{password}".encode(errors="surrogateescape")
    return f"Basic {base64.b64encode(pair).decode()}"


def bearer(token: str) -> str:
    if not all("!" <= character <= "~" for character in token):
        raise InputError("The token should be one word of printable ASCII.")
    return f"Bearer {token}"


class Endpoint:
    """A URL without a path stands for its /metrics. `label` is the URL without its query."""

    def __init__(self, url: str, access: Access, name: str | None = None) -> None:
        if "@" in url.partition("?")[0]:
            raise InputError(
                "A URL has a user or password in it, which others on this machine can see. "
                "Give --user, with --password-env or --password-file."
            )
        try:
            parts = urlsplit(url)
            self.host, _ = parts.hostname or "", parts.port  # a bad port raises ValueError
            valid = self.host.encode("idna") and all("!" <= each <= "~" for each in url)
        except ValueError:
            valid = False
        if not valid or parts.scheme not in ("http", "https"):
            raise InputError(
                f"{url.partition('?')[0]!r} is not a URL such as https://10.0.0.1:2379/metrics."
            )
        path = parts.path if parts.path.strip("/") else "/metrics"
        self.label = f"{parts.scheme}://{parts.netloc}{path}"
        self.name = name or parts.netloc + ("" if path == "/metrics" else path)
        self.tls = access.tls() if parts.scheme == "https" else None
        self._address = parts.netloc
        self._target = f"{path}?{parts.query}" if parts.query else path
        self._headers = {"Accept": "text/plain", "User-Agent": "raftlab-observe"}
        if access.authorization:
            self._headers["Authorization"] = access.authorization

    def get(self, query: str = "", timeout_s: float | None = None) -> str:
        """The page, or Prometheus's answer to `query`, also if it refuses it. Raises NoAnswer."""
        timeout_s = timeout_s or _TIMEOUT_S
        deadline = time.monotonic() + timeout_s
        target = f"{self._target}?{query}" if query else self._target
        connect = partial(HTTPSConnection, context=self.tls) if self.tls else HTTPConnection
        try:
            with closing(connect(self._address, timeout=timeout_s)) as connection:
                connection.request("GET", target, headers=self._headers)
                with connection.getresponse() as response:
                    is_json = response.headers.get_content_type() == "application/json"
                    if not (query and is_json and response.status in _QUERY_REFUSED):
                        _check_status(response.status, _NO_API if query else _NO_METRICS)
                    return _body(response, deadline).decode(errors="replace")
        except (OSError, HTTPException) as error:
            raise NoAnswer(self._explain(error, timeout_s)) from None

    def _explain(self, error: Exception, timeout_s: float) -> str:
        if isinstance(error, ssl.SSLCertVerificationError):
            return f"its certificate is not trusted ({error.verify_message}); check --ca-file"
        if isinstance(error, ssl.SSLError) and "CERTIFICATE" in str(error.reason):
            return "it wants a client certificate that it trusts; check --cert-file and --key-file"
        if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError):
            return f"TLS failed ({error.reason}); if it has no TLS, use http://"
        if isinstance(error, TimeoutError):
            return f"it did not answer within {timeout_s:g} s"
        if isinstance(error, ssl.SSLEOFError | ConnectionResetError | BrokenPipeError):
            hint = "check --cert-file and --key-file" if self.tls else "if it has TLS, use https://"
            return f"it closed the connection; {hint}"
        if isinstance(error, OSError):
            return str(error.strerror or error).lower()
        return "its answer was cut off, or is not HTTP"


def _check_status(status: int, if_missing: str) -> None:
    if status in (401, 403):
        raise NoAnswer(f"it refused access (HTTP {status}); check --user or the token")
    if 300 <= status < 400:
        raise NoAnswer(f"it redirects (HTTP {status}), which is not followed; give the final URL")
    if status != 200:
        hint = {400: "; if it has TLS, use https://", 404: f"; {if_missing}"}
        raise NoAnswer(f"it answered HTTP {status}{hint.get(status, '')}")


def _body(response: HTTPResponse, deadline: float) -> bytes:
    body = bytearray()
    while chunk := response.read1(2**16):
        body += chunk
        if len(body) > _MOST_BYTES:
            raise TooLarge(f"its page is larger than {_MOST_BYTES // 2**20} MiB")
        if time.monotonic() > deadline:
            raise TimeoutError
    if response.length:
        raise IncompleteRead(b"")
    return bytes(body)
