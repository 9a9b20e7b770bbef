"""Starts a server that cannot outlive its agent.

If it did, it would keep its ports and files from the server of the next agent.
"""

import ctypes
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_PR_SET_PDEATHSIG = 1

# Linux sends the signal when the thread that forked ends, so we fork from one that never does.
_FORKER = ThreadPoolExecutor(1)


def start_child(command: list[str], cwd: Path, env: dict[str, str]) -> "subprocess.Popen[bytes]":
    """Its standard error is a pipe. On systems other than Linux, it is an ordinary child."""
    agent = os.getpid()
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None

    def end_with_agent() -> None:
        if prctl:
            prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != agent:  # it was killed before we could ask
            os._exit(1)

    def start() -> "subprocess.Popen[bytes]":
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            cwd=cwd,
            env=env,
            preexec_fn=end_with_agent,
        )

    return _FORKER.submit(start).result()
