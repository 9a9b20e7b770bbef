"""The demo as it runs just after an install: nothing compiled yet, no font cache."""

import os
import tempfile
import time
from collections.abc import Iterator

from benchmarks import Figure
from tests.support import raftlab


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        caches = {name: f"{folder}/{name}" for name in ("XDG_CACHE_HOME", "MPLCONFIGDIR")}
        began = time.perf_counter()
        raftlab("demo", cwd=folder, env=os.environ | caches)
        seconds = time.perf_counter() - began
    yield Figure("`raftlab demo`, cold", f"{seconds:.0f} s", "120 s", seconds <= 120)
