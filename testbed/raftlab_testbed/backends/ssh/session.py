"""Commands of bootstrap.py on a remote host."""

import base64
import contextlib
import functools
import shlex
import threading
import zlib
from collections.abc import Iterable
from importlib import resources

import paramiko

from raftlab_records.errors import RaftlabError
from raftlab_testbed.backends.ssh.login import Login

_LOADER = "import base64,sys,zlib;exec(zlib.decompress(base64.b64decode(sys.argv[1])))"
_OPEN_SECONDS = 20
_CLOSE_SECONDS = 8
_COMMAND_SECONDS = 300
_HUNG_UP = (OSError, EOFError)  # paramiko raises the second even from close()


@functools.cache
def _bootstrap() -> str:
    source = (resources.files("raftlab_testbed.backends.ssh") / "bootstrap.py").read_bytes()
    return base64.b64encode(zlib.compress(source)).decode()


class Session:
    """One running command, which can serve as a channel's stream."""

    def __init__(self, name: str, login: Login, python: str, *arguments: str) -> None:
        self._name = name
        self._errors = b""
        # paramiko waits for the server to accept a command without any deadline.
        deadline = threading.Timer(_OPEN_SECONDS, login.close)
        deadline.start()
        try:
            self._channel = login.transport.open_session(timeout=_OPEN_SECONDS)
            command = shlex.join([python, "-c", _LOADER, _bootstrap(), *arguments])
            self._channel.exec_command(command)
        except (OSError, EOFError, paramiko.SSHException) as error:
            raise RaftlabError(f"{name}: the SSH connection broke: {error}") from error
        finally:
            deadline.cancel()
        self._error_reader = threading.Thread(target=self._read_errors, daemon=True)
        self._error_reader.start()

    def result(self, chunks: Iterable[bytes] = ()) -> str:
        """Feed it `chunks`, and return its output once it has succeeded."""
        self._channel.settimeout(_COMMAND_SECONDS)
        with contextlib.suppress(*_HUNG_UP):  # it ended early, and says why
            for chunk in chunks:
                self.send(chunk)
            self._channel.shutdown_write()
        try:
            output = self._channel.makefile("rb").read()
            ended = self._channel.status_event.wait(_CLOSE_SECONDS)
            if not ended or self._channel.recv_exit_status():
                raise RaftlabError(f"{self._name}: {self.log_tail() or 'the connection broke.'}")
        except TimeoutError:
            raise RaftlabError(f"{self._name}: no answer in {_COMMAND_SECONDS} s.") from None
        finally:
            with contextlib.suppress(*_HUNG_UP):
                self._channel.close()
        return output.decode(errors="replace")

    def lines(self) -> Iterable[bytes]:
        file = self._channel.makefile("rb", 2**16)
        return iter(lambda: file.readline(), b"")

    def send(self, data: bytes) -> None:
        try:
            self._channel.sendall(data)
        except (EOFError, paramiko.SSHException) as error:
            raise BrokenPipeError from error

    def close(self) -> None:
        with contextlib.suppress(*_HUNG_UP):
            self._channel.shutdown_write()
            self._channel.status_event.wait(_CLOSE_SECONDS)
            self._channel.close()

    def log_tail(self) -> str:
        self._error_reader.join(1)
        return "\n".join(self._errors.decode(errors="replace").splitlines()[-3:])

    def _read_errors(self) -> None:
        with contextlib.suppress(OSError):
            while data := self._channel.recv_stderr(4096):
                self._errors = (self._errors + data)[-4096:]
