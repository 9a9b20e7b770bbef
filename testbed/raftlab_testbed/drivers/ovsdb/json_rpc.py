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
        for message in self._parse():
            match message.get("method"):
                case None:
                    self._replies[message.get("id", -1)] = message
                case "echo":  # the server hangs up on a client that does not answer these
                    answer = {"id": message["id"], "result": message["params"], "error": None}
                    self._send(answer, deadline)
                case "update":
                    self.updates.append(message["params"][1])

    def close(self) -> None:
        self.link.close()

    def _send(self, message: Message, deadline: float | None) -> None:
        self.link.settimeout(_seconds_until(deadline))
        self.link.sendall(json.dumps(message).encode())

    def _parse(self) -> list[Message]:
        if not self._unparsed.startswith(b"{"):
            raise ConnectionError("the server does not speak JSON-RPC")
        # Nothing gives a message's length, so we try whenever the bytes could be a whole one.
        if not self._unparsed.endswith(b"}"):
            return []
        text, messages = self._unparsed.decode(errors="replace"), []
        while text.startswith("{"):
            try:
                message, end = _DECODER.raw_decode(text)
            except json.JSONDecodeError:
                break
            messages.append(message)
            text = text[end:]
        self._unparsed = bytearray(text.encode())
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
