"""Calls and events between the runner and its helper processes, as JSON lines on a byte stream.

The stream is a pipe, a container's standard streams or an SSH session. Its end is how a helper
learns that the runner is gone, however that came about.
"""

import contextlib
import itertools
import json
import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any, Protocol

from raftlab_records.errors import RaftlabError
from raftlab_records.machine import now_ms

Listener = Callable[[str, Any], None]

LEASE_SECONDS = 20
_FIRST_CALL_SECONDS = 300  # the runner starts all its helpers before it calls any
_KEEP_ALIVE_SECONDS = 2


class ChannelLostError(RaftlabError):
    """The other end went away, or stopped answering."""


class Stream(Protocol):
    def lines(self) -> Iterable[bytes]:
        """What the helper writes, until it ends."""

    def send(self, data: bytes) -> None:
        """Raises OSError once the helper is gone."""

    def close(self) -> None:
        """End the helper's input, and wait a bounded time for it to tidy up."""

    def log_tail(self) -> str:
        """The end of the helper's error output."""


def _encode(message: object) -> bytes:
    return json.dumps(message, separators=(",", ":")).encode() + b"\n"


def _decode(line: bytes) -> Any:
    """None if the line is not JSON that Python can hold."""
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None


def _damaged(line: bytes) -> str:
    return f"sent a line that is no message: {line[:80].decode(errors='replace').strip()!r}."


class Caller:
    """The runner's end. Events reach `listener` in order, before any reply sent after them."""

    def __init__(self, name: str, stream: Stream, listener: Listener | None = None) -> None:
        self.name = name
        self._stream = stream
        self._listener = listener
        self._numbers = itertools.count()
        self._waiting: dict[int, Future[Any]] = {}
        self._sending = threading.Lock()
        self._ended = threading.Event()
        self._why_ended = "went away."
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        threading.Thread(target=self._keep_alive, daemon=True).start()

    def call(self, operation: str, seconds: float = 30, /, **arguments: Any) -> Any:
        number = next(self._numbers)
        reply = self._waiting[number] = Future()
        try:
            if self._ended.is_set():
                raise self._lost()
            self._send(_encode({"call": operation, "number": number, "arguments": arguments}))
            return reply.result(seconds)
        except TimeoutError:
            message = f"{self.name} did not answer '{operation}' within {seconds:g} s."
            raise ChannelLostError(message) from None
        except OSError:
            raise self._lost() from None
        finally:
            del self._waiting[number]

    def close(self) -> None:
        self._stream.close()
        self._reader.join(5)

    def _send(self, data: bytes) -> None:
        with self._sending:
            self._stream.send(data)

    def _keep_alive(self) -> None:
        with contextlib.suppress(OSError):
            while not self._ended.wait(_KEEP_ALIVE_SECONDS):
                self._send(b"\n")

    def _read(self) -> None:
        try:
            with contextlib.suppress(OSError):
                for line in self._stream.lines():
                    # A login shell may print a greeting, and a killed helper half a line.
                    whole = line.startswith(b'{"') and line.endswith(b"}\n")
                    if whole and not self._receive(_decode(line)):
                        self._why_ended = _damaged(line)  # to skip it might lose rows unnoticed
                        break
        finally:
            self._ended.set()
            for reply in list(self._waiting.values()):
                if not reply.done():
                    reply.set_exception(self._lost())

    def _receive(self, message: dict[str, Any] | None) -> bool:
        """False if it is neither an event nor a reply."""
        if message is None:
            return False
        if "event" in message and "data" in message:
            if self._listener:
                self._listener(message["event"], message["data"])
            return True
        number = message.get("number")
        if type(number) is not int or not ("result" in message or "error" in message):
            return False
        if (reply := self._waiting.get(number)) and not reply.done():
            if "error" in message:
                reply.set_exception(RaftlabError(f"{self.name}: {message['error']}"))
            else:
                reply.set_result(message["result"])
        return True

    def _lost(self) -> ChannelLostError:
        return ChannelLostError(f"{self.name} {self._why_ended} {self._stream.log_tail()}".strip())


class Server:
    """A helper's end, on its standard streams. Each call runs in a thread of its own."""

    def __init__(self) -> None:
        self._output = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # a stray print must not pass for a message
        self._sending = threading.Lock()
        self._silent_seconds = -_FIRST_CALL_SECONDS

    def emit(self, event: str, data: object) -> None:
        self._send({"event": event, "data": data})

    def serve(self, *services: object) -> None:
        """Answer with the services' public methods until the runner closes or falls silent."""
        reader = threading.Thread(target=self._read, args=(services,), daemon=True)
        reader.start()
        # We count wake-ups, not clock time, so that a frozen host does not use up its lease.
        while reader.is_alive() and self._silent_seconds < LEASE_SECONDS:
            self._silent_seconds += 1
            reader.join(1)

    def _read(self, services: tuple[object, ...]) -> None:
        with open(0, "rb", closefd=False) as lines, contextlib.suppress(OSError):
            for line in lines:
                self._silent_seconds = 0
                if line.endswith(b"}\n"):
                    match request := _decode(line):
                        case {"call": str(), "number": int(), "arguments": dict()}:
                            threading.Thread(
                                target=self._answer, args=(services, request), daemon=True
                            ).start()
                        case _:
                            print(f"The runner {_damaged(line)}", file=sys.stderr)
                            return

    def _answer(self, services: tuple[object, ...], request: dict[str, Any]) -> None:
        reply = {"number": request["number"]}
        try:
            name = request["call"]
            if name == "clock":
                reply["result"] = now_ms()
            elif name.startswith("_") or not (able := [s for s in services if hasattr(s, name)]):
                reply["error"] = f"it knows no call {name!r:.80}."
            else:
                reply["result"] = getattr(able[0], name)(**request["arguments"])
        except (RaftlabError, OSError) as error:
            reply["error"] = str(error)
        except Exception as error:
            traceback.print_exc(file=sys.stderr)
            reply["error"] = f"'{request['call']}' broke: {error!r}"
        self._send(reply)

    def _send(self, message: object) -> None:
        data = _encode(message)
        with self._sending, contextlib.suppress(OSError):  # serve() notices that the runner left
            self._output.write(data)
            self._output.flush()
