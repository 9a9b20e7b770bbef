"""Commands of bootstrap.py on a remote host."""

import base64
import contextlib
import functools
import shlex
import threading
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from importlib import resources

from raftlab_records.errors import RaftlabError
from raftlab_testbed.backends.ssh.connection import Login

_LOADER = "import base64,sys,zlib;exec(zlib.decompress(base64.b64decode(sys.argv[1])))"
_CLOSE_SECONDS = 8
_COMMAND_SECONDS = 300


@functools.cache
def _bootstrap() -> str:
    source = (resources.files("raftlab_testbed.backends.ssh") / "bootstrap.py").read_bytes()
    return base64.b64encode(zlib.compress(source)).decode()


class Session:
    """One running command, which can serve as a channel's stream."""

    def __init__(self, name: str, login: Login, python: str, *arguments: str) -> None:
        self._name = name
        self._errors: deque[bytes] = deque(maxlen=3)
        try:
            self._command = login.run(shlex.join([python, "-c", _LOADER, _bootstrap(), *arguments]))
        except OSError as error:
            raise RaftlabError(f"{name}: the SSH connection broke: {error}") from error
        self._error_reader = threading.Thread(target=self._read_errors, daemon=True)
        self._error_reader.start()

    def result(self, chunks: Iterable[bytes] = ()) -> str:
        """Feed it `chunks`, and return its output once it has succeeded."""
        try:
            self._command.set_timeout(_COMMAND_SECONDS)
            with contextlib.suppress(OSError):  # it ended early, and says why
                for chunk in chunks:
                    self.send(chunk)
                self._command.end_input()
            output = self._command.output.read()
            if self._command.exit_status(_CLOSE_SECONDS) != 0:
                raise RaftlabError(f"{self._name}: {self.log_tail() or 'the connection broke.'}")
        except TimeoutError:
            raise RaftlabError(f"{self._name}: no answer in {_COMMAND_SECONDS} s.") from None
        finally:
            with contextlib.suppress(OSError):
                self._command.close()
        return output.decode(errors="replace")

    def lines(self) -> Iterator[bytes]:
        with contextlib.suppress(OSError), self._command.output as output:
            yield from iter(output.readline, b"")

    def send(self, data: bytes) -> None:
        self._command.send(data)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._command.end_input()
            self._command.exit_status(_CLOSE_SECONDS)
        with contextlib.suppress(OSError):
            self._command.close()

    def log_tail(self) -> str:
        self._error_reader.join(1)
        return b"".join(self._errors.copy()).decode(errors="replace").strip()

    def _read_errors(self) -> None:
        with contextlib.suppress(OSError), self._command.errors as errors:
            while line := errors.readline(4096):
                self._errors.append(line)
