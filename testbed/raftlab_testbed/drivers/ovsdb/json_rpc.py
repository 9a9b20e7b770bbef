"""JSON-RPC 1.0 as Open vSwitch speaks it (RFC 7047): objects back to back on one stream.

The `ovs` package would have to be installed on every host, and does not tell a request that was
never sent from one that got no answer.
"""

import itertools
import json
import select
import socket
import time
from collections import deque
from typing import Any

Message = dict[str, Any]

_READ_BYTES = 2**18
_MAX_MESSAGE_BYTES = 2**29
_DECODER = json.JSONDecoder()


class RefusedError(Exception):
    """The server answered a request with an error, and did not carry it out."""


class JsonRpc:
    """Owns a connected socket. Its methods raise OSError once that is of no more use.

    A deadline is a value of `time.monotonic()`, or None to wait for as long as it takes.
    """

    def __init__(self, link: socket.socket) -> None:
        self.link = link
        self._ids = itertools.count()
        self._unparsed = bytearray()
        self._replies: dict[int, Message] = {}
        self.updates: deque[Any] = deque()  # from monitors, oldest first

    def send(self, method: str, params: list[Any], deadline: float | None) -> int:
        """Returns the id with which to ask for the result."""
        request = next(self._ids)
        self._send({"id": request, "method": method, "params": params}, deadline)
        return request

    def result(self, request: int, deadline: float | None) -> Any:
        while request not in self._replies:
            self.receive(deadline)
        reply = self._replies.pop(request)
        if (error := reply.get("error")) is not None:
            raise RefusedError(describe(error))
        return reply.get("result")

    def call(self, method: str, params: list[Any], deadline: float | None = None) -> Any:
        return self.result(self.send(method, params, deadline), deadline)

    def catch_up(self, deadline: float) -> None:
        """Handle whatever the server has sent since the last request, without waiting for more."""
        waiting = select.poll()
        waiting.register(self.link, select.POLLIN)
        while waiting.poll(0):
            self.receive(deadline)

    def receive(self, deadline: float | None) -> None:
        """Wait for more bytes, and handle the messages that they complete."""
        self.link.settimeout(_seconds_until(deadline))
        if not (data := self.link.recv(_READ_BYTES)):
            raise ConnectionResetError("connection closed")
        self._unparsed += data
        if len(self._unparsed) > _MAX_MESSAGE_BYTES:
            raise ConnectionError("the server's message does not end")
        try:
            for message in self._parse():
                self._handle(message, deadline)
        except RecursionError:
            raise ConnectionError("the server's message is nested too deeply") from None

    def close(self) -> None:
        self.link.close()

    def _handle(self, message: Message, deadline: float | None) -> None:
        match message.get("method"), message.get("id"), message.get("params"):
            case None, int(request), _:
                self._replies[request] = message
            case "echo", request, list(params):  # the server hangs up unless these are answered
                self._send({"id": request, "result": params, "error": None}, deadline)
            case "update", _, [_, update]:
                self.updates.append(update)
            case "echo" | "update" as method, _, _:
                raise ConnectionError(f"the server's {method} lacks its parameters")

    def _send(self, message: Message, deadline: float | None) -> None:
        self.link.settimeout(_seconds_until(deadline))
        self.link.sendall(json.dumps(message).encode())

    def _parse(self) -> list[Message]:
        if not self._unparsed.startswith(b"{"):
            raise ConnectionError("the server does not speak JSON-RPC")
        # Nothing gives a message's length, so we try whenever the bytes could be a whole one.
        if not self._unparsed.endswith(b"}"):
            return []
        text, messages, end = self._unparsed.decode(errors="replace"), [], 0
        while text.startswith("{", end):
            try:
                message, end = _DECODER.raw_decode(text, end)
            except json.JSONDecodeError:
                break
            except ValueError:
                raise ConnectionError("the server's message has too long a number") from None
            messages.append(message)
        self._unparsed = bytearray(text[end:].encode())
        return messages


def describe(error: Any) -> str:
    """An OVSDB error, which is a text or an object, in one line."""
    if isinstance(error, dict):
        return ": ".join(str(error[key]) for key in ("error", "details") if key in error)
    return str(error).strip()


def _seconds_until(deadline: float | None) -> float | None:
    if deadline is None:
        return None
    if (seconds := deadline - time.monotonic()) <= 0:
        raise TimeoutError("timed out")
    return seconds
