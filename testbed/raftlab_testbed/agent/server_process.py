"""A server's process as the agent's component.

It cannot outlive the agent, or it would keep its ports and files from the next agent's server.
"""

import ctypes
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from raftlab_testbed.agent.component import NOT_FOUND, Reply, Respond
from raftlab_testbed.common.clock import Moment, moment_of

_PR_SET_PDEATHSIG = 1

# Linux sends the signal when the thread that forked ends, so we fork from one that never does.
_FORKER = ThreadPoolExecutor(1)


class ServerProcess:
    def __init__(
        self, command: list[str], cwd: str, env: dict[str, str], *jobs: Callable[[], None]
    ) -> None:
        """Each of `jobs` runs in a thread, and must end when the process does."""
        agent = os.getpid()
        prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None

        def end_with_agent() -> None:
            if prctl:
                prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
            if os.getppid() != agent:  # it was killed before we could ask
                os._exit(1)

        def start() -> subprocess.Popen[bytes]:
            return subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                cwd=cwd,
                env=env,
                preexec_fn=end_with_agent,
            )

        self._process = _FORKER.submit(start).result()
        self._threads = [threading.Thread(target=job, daemon=True) for job in jobs]
        for thread in self._threads:
            thread.start()

    def running(self) -> bool:
        return self._process.poll() is None

    def stop(self) -> Moment:
        moment = moment_of(self._process.kill)  # on SIGTERM a leader would hand over first
        self._process.wait()
        for thread in self._threads:
            thread.join()
        return moment

    def answer(self, route: str, arguments: dict[str, Any], respond: Respond) -> Reply:
        return NOT_FOUND
