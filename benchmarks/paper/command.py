"""Times `raftlab model` as a whole command."""

import json
import os
import subprocess
import sys
import tempfile
import time
from typing import Any, NamedTuple


class Timed(NamedTuple):
    result: dict[str, Any]
    seconds: float
    gigabytes: float


def run_model(*arguments: str, **environment: str) -> Timed:
    command = [sys.executable, "-m", "raftlab", "model", *arguments, "--json"]
    cached = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # as after an install
    with tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, stdout=output, stderr=subprocess.DEVNULL, env=cached | environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Timed(json.load(output), seconds, peak / 1e9)
