"""Runs a command-line tool to its end."""

import subprocess
from collections.abc import Sequence
from typing import Any

from raftlab_records.errors import RaftlabError


def run_tool(
    command: Sequence[str], seconds: float, text: str = "", **options: Any
) -> subprocess.CompletedProcess[str]:
    """Feeds it `text` and captures its output. The caller judges its exit code."""
    try:
        return subprocess.run(
            command, input=text, capture_output=True, errors="replace", timeout=seconds, **options
        )
    except OSError as error:
        raise RaftlabError(f"cannot run {command[0]}: {error.strerror}.") from error
    except subprocess.TimeoutExpired:
        raise RaftlabError(f"{command[0]} did not end within {seconds:g} s.") from None
