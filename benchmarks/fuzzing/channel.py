"""The target for both ends of the host channel. It takes over this process's standard streams."""

import io
import json
import os
import tempfile
import threading
from collections.abc import Iterator
from typing import Any

from benchmarks.fuzzing.target import JSON_WORDS, Target, nested, require
from raftlab_records.errors import RaftlabError
from raftlab_testbed.common.channel import Caller, Server


class _Pieces(io.RawIOBase):
    """A pipe that hands over `size` bytes at a time."""

    def __init__(self, data: bytes, size: int) -> None:
        self._data, self._size = io.BytesIO(data), size

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._data.readinto(memoryview(buffer)[: self._size])


class _Helper:
    """A stream that answers the first call with `answer`, or else through a real Server."""

    def __init__(self, answer: bytes | None, size: int) -> None:
        self._answer, self._size = answer, size
        self._request, self._called = b"", threading.Event()

    def lines(self) -> Iterator[bytes]:
        self._called.wait()
        answer = _served(self._request) if self._answer is None else self._answer
        yield from io.BufferedReader(_Pieces(answer, self._size))

    def send(self, data: bytes) -> None:
        self._request += data
        self._called.set()

    def close(self) -> None:
        pass

    def log_tail(self) -> str:
        return ""


class _Echo:
    def __init__(self, server: Server) -> None:
        self._server = server

    def echo(self, value: object = None) -> object:
        self._server.emit("echoed", value)
        return value


def _served(requests: bytes) -> bytes:
    with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as answered:
        given.write(requests)
        given.seek(0)
        os.dup2(given.fileno(), 0)
        os.dup2(answered.fileno(), 1)
        before, server = set(threading.enumerate()), Server()
        server.serve(_Echo(server))
        for thread in set(threading.enumerate()) - before:
            thread.join()
        answered.seek(0)
        return answered.read()


def _called(helper: _Helper, value: object = None) -> tuple[object, list[object]]:
    events: list[object] = []
    caller = Caller("the helper", helper, lambda _, data: events.append(data))
    try:
        return caller.call("echo", value=value), events
    finally:
        caller.close()


def _parse(data: bytes) -> None:
    size, mode = divmod(data[0], 3)
    size = size + 1 if len(data) < 5000 else 2**16
    if mode == 0:
        _called(_Helper(data[1:], size))
    elif mode == 1:
        for line in _served(data[1:]).splitlines():
            require(line.startswith(b'{"') and line.endswith(b"}"), "a reply is no message")
    else:
        text = data[1:].decode(errors="surrogateescape")
        value = {text: [text, len(data) / 7, None]}
        try:
            require(_called(_Helper(None, size), value) == (value, [value]), "a value changed")
        except RaftlabError:
            require(False, "a good call failed")


_REPLIES = (
    b'Welcome\n{"event":"rows","data":[[1,2.5]]}\n{"number":0,"result":{"a":null}}\n',
    b'{"number":7,"result":1}\n{"number":0,"error":"no"}\n{"number":0,"res',
    b'{"number":0,"result":1}\n{"number":0,"result":2}\n',
)
_REQUESTS = (
    b'\n{"call":"echo","number":0,"arguments":{"value":[1,"a"]}}\n',
    b'{"call":"clock","number":1,"arguments":{}}\n{"call":"other","number":2,"arguments":{}}\n',
)


def _extremes() -> Iterator[bytes]:
    for value in (*nested("[", "]"), "9" * 100_000, json.dumps("a" * 2**24)):
        yield f'\0{{"number":0,"result":{value}}}\n'.encode()
        yield f'\0{{"number":{value},"result":0}}\n'.encode()
        yield f'\1{{"call":"clock","number":{value},"arguments":{{}}}}\n'.encode()
        yield f'\1{{"call":"echo","number":0,"arguments":{{"value":{value}}}}}\n'.encode()


CHANNEL = Target(
    _parse,
    (RaftlabError,),
    [*(b"\0" + each for each in _REPLIES), *(b"\1" + each for each in _REQUESTS), b"\2a}\n{\xff"],
    (*JSON_WORDS, '{"', "}\n", "\r\n", '"event":', '"data":', '"number":', '"error":', '"call":'),
    _extremes,
)
