"""The agent's HTTP API. Every request needs the run's token."""

import contextlib
import hmac
import json
import socket
import socketserver
import threading
from collections.abc import Callable
from http import HTTPStatus
from typing import Any
from urllib.parse import parse_qsl

import httptools

from raftlab_testbed.agent.component import STOPPED, Component, Reply, Respond
from raftlab_testbed.common.http_message import Message

_MAX_REQUEST_BYTES = 2**21
_HEAD = "HTTP/1.1 {} {}\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n"


class Agent(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 256

    def __init__(
        self, address: tuple[str, int], token: str, start: Callable[[], Component]
    ) -> None:
        self.authorization = f"Bearer {token}".encode()
        self._start = start
        self._switching = threading.Lock()
        self.component = start()
        super().__init__(address, _Connection)

    def answer(self, route: str, arguments: dict[str, Any], respond: Respond) -> Reply | None:
        if route == "POST /bundle/start":
            with self._switching:
                if not self.component.running():
                    self.component.stop()  # one that died by itself may still hold its files
                    self.component = self._start()
            return 200, {}
        if not self.component.running():
            return STOPPED
        if route == "POST /bundle/stop":
            with self._switching:
                return 200, self.component.stop()._asdict()
        if route == "GET /health":
            return 200, {}
        return self.component.answer(route, arguments, respond)


class _Connection(socketserver.BaseRequestHandler):
    server: Agent

    def handle(self) -> None:
        with contextlib.suppress(OSError):  # clients do give up
            self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while self._serve_one():
                pass

    def _serve_one(self) -> bool:
        request = Message()
        parser = httptools.HttpRequestParser(request)
        try:
            if not request.receive(self.request, parser, _MAX_REQUEST_BYTES):
                return False
            given = request.headers.get(b"authorization", b"")
            if not hmac.compare_digest(given, self.server.authorization):
                self._respond((401, {"error": "the token is missing or wrong"}))
                return False
            path, _, query = request.url.decode().partition("?")
            arguments = json.loads(request.body) if request.body else dict(parse_qsl(query))
            route = f"{parser.get_method().decode()} {path}"
            if reply := self.server.answer(route, arguments, self._respond):
                self._respond(reply)
        except (ValueError, TypeError, KeyError, httptools.HttpParserError) as error:
            self._respond((400, {"error": f"bad request: {error}"}))
            return False
        except httptools.HttpParserUpgrade:  # llhttp has then left the body unread
            self._respond((400, {"error": "bad request: use HTTP/1.1, with no Upgrade header"}))
            return False
        return True

    def _respond(self, reply: Reply) -> None:
        code, body = reply[0], json.dumps(reply[1])
        response = _HEAD.format(code, HTTPStatus(code).phrase, len(body)) + body
        with contextlib.suppress(OSError):
            self.request.sendall(response.encode())
