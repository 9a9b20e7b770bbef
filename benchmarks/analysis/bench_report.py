"""A million writes analysed and reported, and a million rows of a user's file read and fitted."""

import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import Figure
from benchmarks.analysis.generated_run import generate_run

MILLION = 1_000_000


def _command(*arguments: object) -> tuple[float, float]:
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


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        run = generate_run(Path(folder) / "run", writes=MILLION, trials=100)
        seconds, megabytes = _command("report", run.path)
        page = (run.path / "report.html").stat().st_size / 1e6
        name = "Generated run of 1,000,000 writes and 100 failovers: fit, compare and report"
        yield Figure(name, f"{seconds:.1f} s", "60 s", seconds <= 60)
        yield Figure("Its peak memory", f"{megabytes:.0f} MB", "1,500 MB", megabytes <= 1500)
        yield Figure("Its page", f"{page:.2f} MB", "5 MB", page < 5)

        rng, file = random.Random(1), Path(folder) / "durations.csv"
        rows = (
            f"{rng.weibullvariate(50, 1.5) + 0.01:.4f},{rng.random() < 0.1:d}\n"
            for _ in range(MILLION)
        )
        file.write_text("latency_ms,censored\n" + "".join(rows))
        seconds, megabytes = _command("fit", file, "--json")
        name = "`raftlab fit` of a CSV with 1,000,000 durations, a tenth censored, all families"
        yield Figure(name, f"{seconds:.1f} s", "10 s", seconds <= 10)
        yield Figure("Its peak memory", f"{megabytes:.0f} MB", "1,000 MB", megabytes <= 1000)
