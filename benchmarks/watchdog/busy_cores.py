"""Keeps every core busy."""

import contextlib
import subprocess
import sys
from collections.abc import Iterator

from raftlab_records.machine import usable_cores


@contextlib.contextmanager
def busy_cores(at_most_s: int, niceness: int = 0) -> Iterator[None]:
    spin = f"import os, signal; os.nice({niceness}); signal.alarm({at_most_s})\nwhile True: pass"
    with contextlib.ExitStack() as stack:
        for _ in range(usable_cores()):
            spinner = stack.enter_context(subprocess.Popen([sys.executable, "-c", spin]))
            stack.callback(spinner.kill)
        yield
