"""Times one whole raftlab command."""

import os
import subprocess
import sys
import tempfile
import time


def timed_command(*arguments: object) -> tuple[float, float]:
    """Seconds and peak megabytes of one whole raftlab command."""
    command = [sys.executable, "-m", "raftlab", *map(str, arguments)]
    with tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            output.seek(0)
            raise RuntimeError(output.read().decode())
    return seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
