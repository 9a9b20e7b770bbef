"""Fetches a member's metrics with one GET, bounded in size and in time.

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


class NoAnswer(RaftlabError):
    """A scrape failed. The message says why, and never quotes what the server sent."""


@dataclass(frozen=True)
class Access:
    """How to reach the members. `authorization` is the value of that HTTP header."""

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

    def get(self) -> str:
        """The page. Raises NoAnswer."""
        deadline = time.monotonic() + _TIMEOUT_S
        connect = partial(HTTPSConnection, context=self.tls) if self.tls else HTTPConnection
        try:
            with closing(connect(self._address, timeout=_TIMEOUT_S)) as connection:
                connection.request("GET", self._target, headers=self._headers)
                with connection.getresponse() as response:
                    _check_status(response.status)
                    return _body(response, deadline).decode(errors="replace")
        except (OSError, HTTPException) as error:
            raise NoAnswer(self._explain(error)) from None

    def _explain(self, error: Exception) -> str:
        if isinstance(error, ssl.SSLCertVerificationError):
            return f"its certificate is not trusted ({error.verify_message}); check --ca-file"
        if isinstance(error, ssl.SSLError) and "CERTIFICATE" in str(error.reason):
            return "it wants a client certificate that it trusts; check --cert-file and --key-file"
        if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError):
            return f"TLS failed ({error.reason}); if it has no TLS, use http://"
        if isinstance(error, TimeoutError):
            return f"it did not answer within {_TIMEOUT_S:g} s"
        if isinstance(error, ssl.SSLEOFError | ConnectionResetError | BrokenPipeError):
            hint = "check --cert-file and --key-file" if self.tls else "if it has TLS, use https://"
            return f"it closed the connection; {hint}"
        if isinstance(error, OSError):
            return str(error.strerror or error).lower()
        return "its answer was cut off, or is not HTTP"


def _check_status(status: int) -> None:
    if status in (401, 403):
        raise NoAnswer(f"it refused access (HTTP {status}); check --user or the token")
    if 300 <= status < 400:
        raise NoAnswer(f"it redirects (HTTP {status}), which is not followed; give the final URL")
    if status != 200:
        hint = {400: "; if it has TLS, use https://", 404: "; etcd serves them at /metrics"}
        raise NoAnswer(f"it answered HTTP {status}{hint.get(status, '')}")


def _body(response: HTTPResponse, deadline: float) -> bytes:
    body = bytearray()
    while chunk := response.read1(2**16):
        body += chunk
        if len(body) > _MOST_BYTES:
            raise NoAnswer(f"its page is larger than {_MOST_BYTES // 2**20} MiB")
        if time.monotonic() > deadline:
            raise TimeoutError
    if response.length:
        raise IncompleteRead(b"")
    return bytes(body)
