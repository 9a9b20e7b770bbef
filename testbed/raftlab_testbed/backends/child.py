"""A helper process on this machine, as a channel's stream."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from raftlab_testbed.common.processes import RUN_MARK


def last_lines(path: Path, count: int = 5) -> str:
    """Each once, since a server that is restarted says the same again. No Java frames."""
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - 400 * count))
            lines = file.read().decode(errors="replace").splitlines()
        lines = [line for line in lines if not line.startswith("\tat ")]
        newest_first = list(dict.fromkeys(reversed(lines)))[:count]
        return "\n".join(reversed(newest_first))
    except OSError:
        return ""


class Child:
    def __init__(
        self,
        module: str,
        run_id: str,
        log: Path,
        within: Sequence[str] = (),
        arguments: Sequence[str] = (),
    ) -> None:
        """`within` is a command that runs another, as nsenter does."""
        self._log = log
        with log.open("ab") as errors:
            # In a session of its own, Ctrl-C reaches only the runner, which then ends it in order.
            self._process = subprocess.Popen(
                [*within, sys.executable, "-P", "-m", module, *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                env=os.environ | {RUN_MARK: run_id},
                start_new_session=True,
            )
        self.pid = self._process.pid
        assert self._process.stdin and self._process.stdout
        self._input, self._output = self._process.stdin, self._process.stdout

    def lines(self) -> Iterable[bytes]:
        with self._output:
            yield from self._output

    def send(self, data: bytes) -> None:
        try:
            self._input.write(data)
            self._input.flush()
        except ValueError as error:
            raise BrokenPipeError from error

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._input.close()
        try:
            self._process.wait(10)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def log_tail(self) -> str:
        return last_lines(self._log)
