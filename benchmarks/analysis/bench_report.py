"""A million writes analysed and reported."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import Figure
from benchmarks.analysis.command import timed_command
from benchmarks.analysis.generated_run import generate_run

MILLION = 1_000_000


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        run = generate_run(Path(folder) / "run", writes=MILLION, trials=100)
        seconds, megabytes = timed_command("report", run.path)
        page = (run.path / "report.html").stat().st_size / 1e6
        name = "Generated run of 1,000,000 writes and 100 failovers: fit, compare and report"
        yield Figure(name, f"{seconds:.1f} s", "60 s", seconds <= 60)
        yield Figure("Its peak memory", f"{megabytes:.0f} MB", "1,500 MB", megabytes <= 1500)
        yield Figure("Its page", f"{page:.2f} MB", "5 MB", page < 5)
