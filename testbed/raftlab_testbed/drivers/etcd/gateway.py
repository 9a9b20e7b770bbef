"""Requests to one etcd member, with TLS, and with a user's token where etcd asks for one."""

import functools
import os
import ssl
import threading
import time
from concurrent.futures import Future
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from raftlab_records.errors import InputError
from raftlab_testbed.drivers.base import NoAnswerError, RequestError
from raftlab_testbed.drivers.json_http import JsonHttp

NO_USER = "user name is empty"
WRONG_LOGIN = "authentication failed"
DENIED = "permission denied"
_NEEDS_A_TOKEN = (NO_USER, "invalid auth token", "revision of auth store is old")
_LOGIN_SECONDS = 5
_LOGIN_PAUSE_SECONDS = 0.5


@dataclass(frozen=True)
class Address:
    """A member and how to reach it. Claims store this, so it says only where the password is."""

    endpoint: str
    prefix: str = "raftlab/"
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    user: str | None = None
    password_env: str | None = None
    password_file: str | None = None
    quota_bytes: str | None = None

    @classmethod
    def parse(cls, text: str) -> "Address":
        """HOST:PORT, or a URL whose query holds the other fields."""
        endpoint, _, query = text.partition("?")
        return cls(endpoint, **dict(parse_qsl(query)))

    def __str__(self) -> str:
        fields = {name: value for name, value in asdict(self).items() if value}
        return f"{fields.pop('endpoint')}?{urlencode(fields)}"

    @property
    def external(self) -> bool:
        """Whether it is the user's own cluster, which has other clients."""
        return "://" in self.endpoint

    def password(self) -> str:
        if self.password_file is None:
            if password := os.environ.get(self.password_env or ""):
                return password
            raise InputError(
                f"external.password_env: set {self.password_env} to the password of {self.user}."
            )
        try:
            password = Path(self.password_file).read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", "it is not UTF-8 text")
            raise InputError(f"external.password_file: {self.password_file}: {cause}.") from None
        if not password:
            raise InputError(f"external.password_file: {self.password_file} is empty.")
        return password


class Gateway:
    """For one thread. The gateway leaves out fields that are zero, and sends numbers as text."""

    def __init__(self, address: Address) -> None:
        self._http = _http_to(address)
        self._login = _login_to(replace(address, prefix="")) if address.user else None

    def ask(self, path: str, body: object, seconds: float) -> Any:
        if self._login is None:
            return _ask(self._http, path, body, seconds)
        token = self._login.token
        try:
            return _ask(self._http, path, body, seconds, token)
        except NoAnswerError as error:
            # A token expires, and a member that restarts forgets it.
            if not any(words in str(error) for words in _NEEDS_A_TOKEN):
                raise
        return _ask(self._http, path, body, seconds, self._login.renew(token, seconds))

    def metrics(self, seconds: float) -> str:
        code, text = self._http.exchange("/metrics", None, seconds)
        return text.decode(errors="replace") if code == 200 else ""

    def close(self) -> None:
        self._http.close()


class _Login:
    """One member's token, shared by all threads, since each login costs etcd a bcrypt hash.

    Members get a token each, because one that is behind waits until it knows a newer token.
    """

    def __init__(self, address: Address) -> None:
        self.token: str | None = None
        self._address = address
        self._lock = threading.Lock()
        self._attempt: Future[str] | None = None

    def renew(self, refused: str | None, seconds: float) -> str:
        """The login has a thread of its own, so that it outlasts a caller's short timeout."""
        with self._lock:
            if self.token and self.token != refused:
                return self.token
            if (attempt := self._attempt) is None:
                attempt = self._attempt = Future()
                credentials = {"name": self._address.user, "password": self._address.password()}
                threading.Thread(
                    target=self._log_in, args=(credentials, attempt), daemon=True
                ).start()
        try:
            return attempt.result(seconds)
        except TimeoutError:
            raise NoAnswerError("the login timed out") from None

    def _log_in(self, credentials: dict[str, Any], attempt: Future[str]) -> None:
        try:
            with closing(_http_to(self._address)) as http:
                token = _ask(http, "auth/authenticate", credentials, _LOGIN_SECONDS)["token"]
        except RequestError as error:
            attempt.set_exception(error)
            time.sleep(_LOGIN_PAUSE_SECONDS)  # until then, callers get this error
            self._attempt = None
        else:
            with self._lock:
                self.token, self._attempt = token, None
            attempt.set_result(token)


_login_to = functools.cache(_Login)


def _ask(http: JsonHttp, path: str, body: object, seconds: float, token: str | None = None) -> Any:
    """etcd never promises that a failed proposal was dropped, so no code means 'not applied'."""
    try:
        reply = http.ask(f"/v3/{path}", body, seconds, {"Authorization": token} if token else None)
    except NoAnswerError as error:
        if DENIED in str(error):  # etcd does not say what, and the remedy depends on that
            raise NoAnswerError(f"{error} for {path}") from None
        raise
    if not isinstance(reply, dict) or "header" not in reply:
        raise NoAnswerError("HTTP 200, but no reply of etcd's")
    return reply


def _http_to(address: Address) -> JsonHttp:
    if not address.external:
        return JsonHttp(address.endpoint)
    url = urlsplit(address.endpoint)
    # Without this header, etcd takes the name in its own certificate for the client's.
    headers = {"Accept": "*/*"}
    return JsonHttp(url.netloc, headers, _tls(address) if url.scheme == "https" else None)


def _tls(address: Address) -> ssl.SSLContext:
    try:
        tls = ssl.create_default_context(cafile=address.ca_file)
    except OSError as error:
        raise InputError(
            f"external.ca_file: cannot read PEM certificates from {address.ca_file}: {error}."
        ) from error
    # Python 3.13 sets this flag, and then refuses a CA without keyUsage, which etcd accepts.
    tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
    try:
        if address.cert_file:
            tls.load_cert_chain(address.cert_file, address.key_file, password="")
    except OSError as error:
        raise InputError(
            "external.cert_file and key_file must be a certificate and its own key, "
            f"in unencrypted PEM: {error}."
        ) from error
    return tls
