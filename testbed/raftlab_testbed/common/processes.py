"""Finds and ends the processes that a run started, and no others.

Each carries a random mark in its environment, which it hands down and which, unlike a process id,
is never reused.
"""

import contextlib
import os
import time
from collections.abc import Iterable

import psutil

RUN_MARK = "RAFTLAB_RUN"
HOST_MARK = "RAFTLAB_HOST"

_MAX_SWEEPS = 500


def marked(variable: str, value: str) -> list[psutil.Process]:
    """The other live processes whose environment holds the mark."""
    found = []
    for pid in set(psutil.pids()) - {os.getpid()}:
        with contextlib.suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if process.environ().get(variable) == value:
                found.append(process)
    return found


def signal_all(processes: Iterable[psutil.Process], number: int) -> None:
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.send_signal(number)


def kill_marked(variable: str, value: str) -> int:
    """Kill until none is left, since a watchdog may start one meanwhile. Returns how many."""
    killed = set()
    quiet_sweeps = 0
    for _ in range(_MAX_SWEEPS):
        found = marked(variable, value)
        # Twice, because a process shows no environment in the middle of an exec.
        quiet_sweeps = 0 if found else quiet_sweeps + 1
        if quiet_sweeps == 2:
            break
        signal_all(found, 9)
        killed |= {process.pid for process in found}
        time.sleep(0.01)
    return len(killed)
