"""Commands that the user wrote in the experiment file. They run here, and through no shell."""

import shlex
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from raftlab_records.errors import RaftlabError

_SECONDS = 120


def run_user_command(command: Sequence[str], folder: Path) -> None:
    shown = shlex.join(command)
    # A file, not a pipe, which a daemon that the command starts would hold open.
    with tempfile.TemporaryFile("w+", errors="replace") as output:
        try:
            code = subprocess.call(
                command,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                timeout=_SECONDS,
            )
        except OSError as error:
            raise RaftlabError(f"cannot run `{shown}`: {error.strerror}.") from error
        except subprocess.TimeoutExpired:
            raise RaftlabError(f"`{shown}` did not end within {_SECONDS} s.") from None
        if code:
            output.seek(0)
            raise RaftlabError(f"`{shown}` exited with {code}: {output.read().strip()[-500:]}")
