"""The drivers' HTTP client: one kept connection that tells 'not applied' from 'unknown'.

Its cost is part of every measured latency, so it is a socket and llhttp: requests, and even
http.client, would add a tenth of a round trip. It never goes through a proxy.
"""

import json
import select
import socket
import ssl
from typing import Any

import httptools

from raftlab_testbed.common.http_message import Body, Response
from raftlab_testbed.common.ports import split_address
from raftlab_testbed.drivers.base import NoAnswerError, NotAppliedError, RequestError

_MAX_REPLY_BYTES = 2**29


class JsonHttp:
    def __init__(
        self,
        address: str,
        headers: dict[str, str] | None = None,
        tls: ssl.SSLContext | None = None,
        not_applied: tuple[int, ...] = (),
    ) -> None:
        """With a status code in `not_applied`, the server promises that it did nothing."""
        self._not_applied = not_applied
        self._address = split_address(address)
        self._tls = tls
        self._headers = _lines({"Host": address, **(headers or {})})
        self._socket: socket.socket | None = None
        self._idle = select.poll()

    def ask(
        self, path: str, body: object, seconds: float, headers: dict[str, str] | None = None
    ) -> Any:
        """POST `body` as JSON, or GET if it is None. Returns the decoded reply to a success."""
        code, reply = self.exchange(path, body, seconds, headers)
        try:
            decoded = json.loads(reply.decode())
        except (ValueError, RecursionError):
            text = reply[:200].decode(errors="replace").strip()
            raise NoAnswerError(f"HTTP {code}: {text}") from None
        if code == 200:
            return decoded
        fields = decoded if isinstance(decoded, dict) else {}
        raise self.failure(code, fields.get("message") or fields.get("error") or f"HTTP {code}")

    def failure(self, code: int, cause: str) -> RequestError:
        return (NotAppliedError if code in self._not_applied else NoAnswerError)(cause)

    def exchange(
        self,
        path: str,
        body: object,
        seconds: float,
        headers: dict[str, str] | None = None,
        method: str = "POST",
    ) -> tuple[int, bytearray]:
        """As ask(), but returns the status code and the bytes of any reply."""
        method, content = ("GET", "") if body is None else (method, json.dumps(body))
        return self.send(method, path, content.encode(), seconds, headers)

    def send(
        self,
        method: str,
        path: str,
        content: bytes,
        seconds: float,
        headers: dict[str, str] | None = None,
        any_server: bool = False,
    ) -> tuple[int, bytearray]:
        """With `any_server`, the headers are read too, since it may not keep the connection."""
        link = self._dial(seconds)
        fields = self._headers + _lines(headers) if headers else self._headers
        head = f"{method} {path} HTTP/1.1\r\n{fields}Content-Length: {len(content)}\r\n\r\n"
        try:
            if link.gettimeout() != seconds:  # setting it is a system call
                link.settimeout(seconds)
            link.sendall(head.encode() + content)
            response = Response() if any_server else Body()
            parser = httptools.HttpResponseParser(response)
            is_whole = response.receive(link, parser, _MAX_REPLY_BYTES)
            if isinstance(response, Response):
                is_whole |= response.ends_with_link
                if not response.keeps_alive(parser.get_http_version()):
                    self.close()
            if not is_whole:
                raise ConnectionResetError("connection closed")
            # The real answer would follow, and pass for that of the next request.
            if (code := parser.get_status_code()) < 200:
                raise ConnectionError(f"HTTP {code} is no final answer")
        except (
            OSError,
            ValueError,
            httptools.HttpParserError,
            httptools.HttpParserUpgrade,
        ) as error:
            self.close()
            raise NoAnswerError.caused_by(error) from error
        return code, response.body

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None

    def _dial(self, seconds: float) -> socket.socket:
        if self._socket:
            if not self._idle.poll(0):
                return self._socket
            self.close()  # the server hung up since the last request
        try:
            self._socket = socket.create_connection(self._address, seconds)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._tls:
                self._socket = self._tls.wrap_socket(self._socket, server_hostname=self._address[0])
        except OSError as error:
            self.close()
            raise NotAppliedError.caused_by(error) from error
        self._idle = select.poll()
        self._idle.register(self._socket, select.POLLIN)
        return self._socket


def _lines(headers: dict[str, str]) -> str:
    return "".join(f"{name}: {value}\r\n" for name, value in headers.items())
