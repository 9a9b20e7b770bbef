"""Time and memory of fitting every family to a million durations, a fifth of them censored."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator

from benchmarks import Figure

_FIT = """
import resource
import numpy as np
from raftlab_fitting import fit_sample

rng = np.random.default_rng(1)
values, limits = 5 + rng.gamma(3, 4, 10**6), rng.uniform(5, 65, 10**6)
print(fit_sample(np.minimum(values, limits), values > limits).best.family)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def figures() -> Iterator[Figure]:
    start = time.perf_counter()
    environment = {"OPENBLAS_NUM_THREADS": "1"} | os.environ  # as the command sets it
    command = [sys.executable, "-c", _FIT]
    family, peak = subprocess.check_output(command, text=True, env=environment).split()
    seconds = time.perf_counter() - start
    megabytes = int(peak) / (1e6 if sys.platform == "darwin" else 1e3)
    yield Figure("Fit a million samples", f"{seconds:.1f} s", "10 s", seconds <= 10)
    yield Figure("Its peak memory", f"{megabytes:.0f} MB", "1 GB", megabytes <= 1000)
    yield Figure("Its best family", family, "shifted-gamma", family == "shifted-gamma")
