"""Keeps every core from sleeping, as `idle=poll` does. Linux only.

An idle virtual core is handed back to the hypervisor, which can take milliseconds to wake it when
the host is busy. A write wakes a dozen processes, so these waits can exceed the latency being
measured.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def cores_awake() -> Iterator[None]:
    cores = os.sched_getaffinity(0) if sys.platform == "linux" else ()
    with contextlib.ExitStack() as stack:
        for core in cores:
            command = [sys.executable, __file__, str(core), str(os.getpid())]
            idler = stack.enter_context(subprocess.Popen(command, start_new_session=True))
            stack.callback(idler.kill)
        yield


def _idle(core: int, parent: int) -> None:
    os.sched_setaffinity(0, {core})
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    # With autogroup scheduling the CPU is shared between groups first, so lower this group too.
    with contextlib.suppress(OSError):
        Path("/proc/self/autogroup").write_text("19")
    while os.getppid() == parent:
        os.sched_yield()


if __name__ == "__main__":
    _idle(*map(int, sys.argv[1:]))
