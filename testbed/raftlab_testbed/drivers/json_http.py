"""JSON over one kept HTTP connection, telling 'never sent' from 'sent, and no answer'.

Its cost is part of every measured latency, so it is a socket and llhttp: requests, and even
http.client, would add a tenth of a round trip. It never goes through a proxy.
"""

import json
import select
import socket
import ssl
from typing import Any

import httptools

from raftlab_testbed.common.http_message import Body
from raftlab_testbed.common.ports import split_address
from raftlab_testbed.drivers.base import NoAnswerError, NotAppliedError

_MAX_REPLY_BYTES = 2**29


class JsonHttp:
    def __init__(
        self, address: str, headers: dict[str, str] | None = None, tls: ssl.SSLContext | None = None
    ) -> None:
        self._address = split_address(address)
        self._tls = tls
        fields = {"Host": address, **(headers or {})}
        self._headers = _lines(fields)
        self._socket: socket.socket | None = None
        self._idle = select.poll()

    def request(
        self, path: str, body: object, seconds: float, headers: dict[str, str] | None = None
    ) -> tuple[int, Any]:
        """POST `body`, or GET if it is None. Returns the status code and the decoded reply."""
        code, reply = self.exchange(path, body, seconds, headers)
        try:
            return code, json.loads(reply.decode())
        except (ValueError, RecursionError):
            text = reply[:200].decode(errors="replace").strip()
            raise NoAnswerError(f"HTTP {code}: {text}") from None

    def exchange(
        self,
        path: str,
        body: object,
        seconds: float,
        headers: dict[str, str] | None = None,
        method: str = "POST",
    ) -> tuple[int, bytearray]:
        """As request(), for a reply that need not be JSON."""
        link = self._dial(seconds)
        method, content = ("GET", "") if body is None else (method, json.dumps(body))
        fields = self._headers + _lines(headers) if headers else self._headers
        head = f"{method} {path} HTTP/1.1\r\n{fields}Content-Length: {len(content)}\r\n\r\n"
        try:
            if link.gettimeout() != seconds:  # setting it is a system call
                link.settimeout(seconds)
            link.sendall((head + content).encode())
            response = Body()
            parser = httptools.HttpResponseParser(response)
            if not response.receive(link, parser, _MAX_REPLY_BYTES):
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
            raise NoAnswerError(_cause(error)) from error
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
            raise NotAppliedError(_cause(error)) from error
        self._idle = select.poll()
        self._idle.register(self._socket, select.POLLIN)
        return self._socket


def _lines(headers: dict[str, str]) -> str:
    return "".join(f"{name}: {value}\r\n" for name, value in headers.items())


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
