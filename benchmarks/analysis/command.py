"""Times one whole raftlab command."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import partial


@dataclass(frozen=True)
class Finished:
    exit_code: int
    output: str
    seconds: float
    cpu_seconds: float
    megabytes: float  # at the peak


def run_command(*arguments: object, cap_bytes: int | None = None) -> Finished:
    """`cap_bytes` limits its address space, as `ulimit -v` does."""
    command = [sys.executable, "-m", "raftlab", *map(str, arguments)]
    cap = (
        partial(resource.setrlimit, resource.RLIMIT_AS, (cap_bytes, cap_bytes))
        if cap_bytes
        else None
    )
    with tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=output, preexec_fn=cap)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        text, cpu_seconds = output.read().decode(), usage.ru_utime + usage.ru_stime
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return Finished(process.returncode, text, seconds, cpu_seconds, megabytes)


def timed_command(*arguments: object) -> tuple[float, float]:
    """Seconds and peak megabytes of one whole raftlab command."""
    finished = run_command(*arguments)
    if finished.exit_code:
        raise RuntimeError(finished.output)
    return finished.seconds, finished.megabytes
