"""The target for HTTP messages, and for other replies of servers: JSON-RPC and Karaf's shell."""

import contextlib
import json
import socket
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, repeat
from pathlib import Path
from typing import Any
from unittest import mock

import httptools

from benchmarks.fuzzing.target import JSON_WORDS, Target, nested, require
from raftlab_testbed.common.http_message import Message
from raftlab_testbed.drivers.base import NoAnswerError
from raftlab_testbed.drivers.json_http import JsonHttp
from raftlab_testbed.drivers.ovsdb.json_rpc import JsonRpc, RefusedError
from raftlab_watchdog.observation import ProbeError
from raftlab_watchdog.probes import karaf
from raftlab_watchdog.probes.bundles import BundleProbe
from raftlab_watchdog.probes.http import HttpClient
from raftlab_watchdog.settings import Folder, KarafSettings

_ADDRESS = "127.0.0.1:9"  # never dialled
_FOLDER = Folder(Path("watchdog.toml"))
_KARAF = KarafSettings.model_validate({"user": "a", "bundles": ["a.*", "b/1.0"]})
_PROMPT = b"\nraftlab-watchdog>"


class Link(socket.socket):
    """A socket that is connected to nothing, and receives the given pieces."""

    def __init__(self, pieces: Iterable[bytes]) -> None:
        super().__init__(socket.AF_UNIX)
        self._pieces, self._rest = iter(pieces), b""

    def recv(self, size: int, flags: int = 0) -> bytes:
        data = self._rest or next(self._pieces, b"")
        self._rest = data[size:]
        return data[:size]

    def recv_into(self, buffer: Any, *_: Any, **__: Any) -> int:
        data = self.recv(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _ignore(self, *_: Any) -> None:
        pass

    sendall = setsockopt = get_pty = invoke_shell = _ignore

    @property
    def sock(self) -> "Link":
        return self

    def get_transport(self) -> "Link":
        return self


class _Login:
    """Stands in for the SSH connection, and refuses as it does when the shell ends."""

    def __init__(self, shell: Link) -> None:
        self.open_channel = lambda: shell

    @contextlib.contextmanager
    def within(self, limit_ms: float) -> Iterator[None]:
        try:
            yield
        except EOFError as error:
            raise ProbeError.unreachable(error) from error


def _response(link: Link) -> object:
    with (
        mock.patch("socket.create_connection", lambda *_: link),
        contextlib.suppress(NoAnswerError),
    ):
        code, reply = JsonHttp(_ADDRESS).exchange("/", None, 1)
        require(not 100 <= code < 200, "an interim response passed for the answer")
        with mock.patch.object(JsonHttp, "exchange", return_value=(code, reply)):
            return json.dumps(JsonHttp(_ADDRESS).ask("/", None, 1))
    return None


def _request(link: Link) -> object:
    parser = httptools.HttpRequestParser(request := Message())
    # These are what the agent answers with 400.
    with contextlib.suppress(ValueError, httptools.HttpParserError, httptools.HttpParserUpgrade):
        if request.receive(link, parser, 2**22):
            return request.url, request.headers, request.body
    return None


def health_status(link: Link) -> object:
    url = f"http://{_ADDRESS}/"
    with (
        mock.patch("socket.create_connection", lambda *_: link),
        contextlib.closing(HttpClient("http", [url], {}, None, _FOLDER)) as client,
        contextlib.suppress(ProbeError),
    ):
        status = client.request("GET", url, 60_000)
        require(status >= 200, "an interim response passed for healthy")
        return status
    return None


def _rpc(link: Link) -> object:
    with contextlib.suppress(OSError, RefusedError):
        return [JsonRpc(link).call("transact", [])]
    return None


def bundle_states(link: Link) -> object:
    with mock.patch.object(karaf, "Connection", lambda *_: _Login(link)):
        console = karaf.KarafConsole(_KARAF, _FOLDER)
    with contextlib.suppress(ProbeError):
        return BundleProbe(console, _KARAF.bundles).observe().states
    return None


_READERS: tuple[Callable[[Link], object], ...] = (
    _response,
    _request,
    health_status,
    _rpc,
    bundle_states,
)
_ROUND_TRIP, _ENDLESS = len(_READERS), 250  # values of the first byte


def _read(reader: Callable[[Link], object], pieces: Iterable[bytes]) -> object:
    """What the reader makes of them, or None if it refuses."""
    with Link(filter(None, pieces)) as link:
        return reader(link)


def _in_pieces(data: bytes) -> list[bytes]:
    size = 1 + len(data) // 200
    return [data[start : start + size] for start in range(0, len(data), size)]


def _round_trip(content: bytes) -> None:
    text = content.decode(errors="replace")
    body = json.dumps([text], ensure_ascii=False).encode()
    sized = b"Content-Length: %d\r\n\r\n%s" % (len(body), body)
    chunks = b"".join(b"%x\r\n%s\r\n" % (len(each), each) for each in (*_in_pieces(body), b""))
    chunked, ok = b"Transfer-Encoding: chunked\r\n\r\n" + chunks, (200, json.dumps([text]))
    length = {b"content-length": b"%d" % len(body)}
    for reader, message, expected in (
        (_response, b"HTTP/1.1 200 OK\r\n" + sized, ok),
        (_response, b"HTTP/1.1 200 OK\r\n" + chunked, ok),
        (_request, b"POST /a?b HTTP/1.1\r\n" + sized, (b"/a?b", length, body)),
        (_rpc, b'{"method":"update","params":[0,%s]}{"id":0,"result":%s}' % (body, body), [[text]]),
    ):
        cut = sum(content) % len(message)
        for pieces in ([message[:cut], message[cut:]], _in_pieces(message)):
            require(_read(reader, pieces) == expected, f"a message changed in {reader.__name__}")


def _parse(data: bytes) -> None:
    mode, content = data[0], data[1:]
    if mode >= _ENDLESS and len(content) > 2**16:  # its last 64 KiB repeat for ever
        _read(
            _READERS[(mode - _ENDLESS) % len(_READERS)], chain([content], repeat(content[-65536:]))
        )
    elif (mode := mode % (_ROUND_TRIP + 1)) == _ROUND_TRIP:
        _round_trip(content)
    elif (reader := _READERS[mode]) is bundle_states:  # a shell speaks only when it is asked
        _read(reader, [_PROMPT, content, _PROMPT, b"\nManifest-Version\n" + _PROMPT])
    else:
        whole, split = _read(reader, [content]), _read(reader, _in_pieces(content))
        # A second reply of JSON-RPC to one request may replace the first.
        same = None in (whole, split) or whole == split or reader is _rpc
        require(same, f"in {reader.__name__}, the result depends on how the bytes arrive")


HTTP_OK = b"HTTP/1.1 200 OK\r\n"
_CHUNKED = b"Transfer-Encoding: chunked\r\n\r\n"
_RESPONSES = (
    HTTP_OK + b'Content-Type: application/json\r\nContent-Length: 7\r\n\r\n{"a":1}',
    b"HTTP/1.1 503 No\r\n" + _CHUNKED + b"1;a=b\r\n[\r\n2\r\n1]\r\n0\r\nTrailer: a\r\n\r\n",
    b"HTTP/1.1 103 Early Hints\r\n\r\n" + HTTP_OK + b"Content-Length: 1\r\n\r\n1",
    (HTTP_OK + b"Content-Length: 1\r\n\r\n1") * 2,
    b"HTTP/1.0 200 OK\r\nConnection: close\r\n\r\n{}",
)
_REQUESTS = (
    b"POST /write HTTP/1.1\r\nAuthorization: Bearer a\r\nContent-Length: 2\r\n\r\n{}",
    b"GET /status?a=1 HTTP/1.1\r\nHost: a\r\n\r\nGET /b HTTP/1.1\r\n\r\n",
    b"PUT / HTTP/1.1\r\nConnection: upgrade\r\nUpgrade: h2c\r\n"
    + _CHUNKED
    + b"1\r\na\r\n0\r\n\r\n",
)
_RPCS = (
    b'{"id":"e","method":"echo","params":[]}{"id":0,"result":[{"rows":[]}],"error":null}',
    b'{"id":null,"method":"update","params":[1,{}]}{"id":0,"error":{"error":"a","details":"b"}}',
)
_LIST = (
    b"echo\r\n\x1b[1mSTART LEVEL 100\x1b[m\r\n 7\tActive  \t 80\t1.0\ta.b\r\n"
    b"12 \tResolved\t 80\t1.0 \tb\r\n"
)


def _extremes() -> Iterator[bytes]:
    for value in map(str.encode, (*nested("[", "]"), "9" * 100_000)):
        yield b"\0%sContent-Length: %d\r\n\r\n%s" % (HTTP_OK, len(value), value)
        for field in (b'"id":0,"result"', b'"id":0,"error"', b'"id":1,"method":"echo","params"'):
            yield b"\3{%s:%s}" % (field, value)
    yield b"\3" + b"{}" * 1_000_000
    yield b"\4" + _LIST + b"9" * 5000 + b"\tActive\t1\t1\ta.c\n"
    lengths = (b"-1", b"-5", b"7fffffffffffffff", b"9" * 18, b"9" * 5000)
    for mode, start in enumerate((HTTP_OK, b"POST / HTTP/1.1\r\n", HTTP_OK)):
        for length in lengths:
            for head in (b"Content-Length: %s\r\n\r\n" % length, _CHUNKED + length + b"\r\n"):
                yield bytes([mode]) + start + head + b"1"
                yield bytes([_ENDLESS + mode]) + start + head + b"1" * 2**16
        yield bytes([_ENDLESS + mode]) + start + b"A: " + b"a" * 2**16
    yield bytes([_ENDLESS + 3]) + b'{"' + b"a" * 2**16
    yield bytes([_ENDLESS + 4]) + b"a" * 2**17


HTTP = Target(
    _parse,
    (),  # each reader above knows its own
    [
        bytes([mode]) + content
        for mode, contents in enumerate(
            (_RESPONSES, _REQUESTS, _RESPONSES, _RPCS, [_LIST], ["a}µ\r\n".encode()])
        )
        for content in contents
    ],
    (
        *JSON_WORDS,
        *("\r\n", "HTTP/1.1 ", "100", "204", "Content-Length: ", "Transfer-Encoding: chunked\r\n"),
        *("-1", "ffffffffffffffff", '"id":', '"method":', '"params":', "\t", " ", "\x1b[", "9"),
    ),
    _extremes,
)
