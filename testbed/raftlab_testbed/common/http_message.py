"""One HTTP request or response, as llhttp parses it."""

import socket

import httptools

_READ_BYTES = 2**16


class Body:
    """Only the body, which spares a client a call for each header."""

    def __init__(self) -> None:
        self.body = bytearray()
        self._begun = 0
        self._complete = False

    def receive(
        self,
        link: socket.socket,
        parser: httptools.HttpRequestParser | httptools.HttpResponseParser,
        limit: float = float("inf"),
    ) -> bool:
        """Read it through a parser that was given this message. False if the link ends first."""
        while not self._complete:
            data = link.recv(_READ_BYTES)
            limit -= len(data)
            if limit < 0:
                raise ValueError("it is too long")
            if not data:
                return False
            parser.feed_data(data)
        if self._begun > 1:  # the parser has run them together
            raise ValueError("several messages came at once")
        return True

    def on_message_begin(self) -> None:
        self._begun += 1

    def on_body(self, body: bytes) -> None:
        self.body += body

    def on_message_complete(self) -> None:
        self._complete = True


class Message(Body):
    def __init__(self) -> None:
        super().__init__()
        self.url = b""
        self.headers: dict[bytes, bytes] = {}

    def on_url(self, url: bytes) -> None:
        self.url += url

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers[name.lower()] = value


class Response(Message):
    """From a server that may close the connection after it, or even to end it."""

    ends_with_link = False

    def on_headers_complete(self) -> None:
        self.ends_with_link = not self.headers.keys() & {b"content-length", b"transfer-encoding"}

    def keeps_alive(self, version: str) -> bool:
        usual = b"close" if version == "1.0" else b"keep-alive"
        return self._complete and b"close" not in self.headers.get(b"connection", usual).lower()
