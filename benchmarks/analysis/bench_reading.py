"""`raftlab fit` of a million durations to every family, in each kind of file that holds so many."""

import random
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import Figure
from benchmarks.analysis.command import timed_command

MILLION = 1_000_000
_FILES = {
    "a CSV file, a tenth censored": ("latency_ms,censored\n", "{ms:.4f},{censored:d}\n"),
    "a CSV file with a clock and labels": ("ts,op,latency_ms\n", "17{row:011},{op},{ms:.4f}\n"),
    "JSON Lines": ("", '{{"op":"{op}","latency_ms":{ms:.4f}}}\n'),
    "ping's output": ("", "64 bytes from 192.0.2.1: icmp_seq={row} ttl=64 time={ms:.3f} ms\n"),
    "a GC log": ("", "[{row}.000s][info][gc] GC({row}) Pause Young 24M->4M(256M) {ms:.3f}ms\n"),
}


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "durations"
        for name, (header, line) in _FILES.items():
            rng = random.Random(1)
            with path.open("w") as file:
                file.write(header)
                for row in range(MILLION):
                    ms, op = rng.weibullvariate(50, 1.5) + 0.01, ("put", "get")[row % 2]
                    file.write(line.format(row=row, op=op, ms=ms, censored=rng.random() < 0.1))
            seconds, megabytes = timed_command("fit", path, "--json")
            yield Figure(
                f"`raftlab fit` of a million durations in {name}",
                f"{seconds:.1f} s, {megabytes:.0f} MB",
                "10 s, 1 GB",
                seconds <= 10 and megabytes <= 1000,
            )
