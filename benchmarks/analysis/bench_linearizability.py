"""The check of linearizability, against Porcupine and on long histories. 2 minutes."""

import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from benchmarks import Figure
from raftlab_records.formats.rows import Read, Write
from raftlab_records.formats.tables import TableWriter
from tests.records.histories import ask_porcupine, generated, linearizable

_HISTORIES = 10_000
_KEYS = 10
_CHECK_STORED = """
import sys, time
from pathlib import Path
from raftlab_records.formats.registers import Registers
from raftlab_records.formats.rows import Read, Write
from raftlab_records.formats.tables import read_rows
began, registers = time.perf_counter(), Registers(int(sys.argv[2]), False)
for row, add in ((Write, registers.add_write), (Read, registers.add_read)):
    for each in read_rows(Path(sys.argv[1], row.__name__), row):
        add(each)
assert registers.contradiction() is None
peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
print(time.perf_counter() - began, int(peak) / 1000)
"""


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, histories = Path(scratch), list(map(generated, range(_HISTORIES)))
        theirs, their_seconds = ask_porcupine(histories, folder)
        began = time.perf_counter()
        ours = [each.registers().contradiction() is None for each in histories]
        seconds = time.perf_counter() - began
        differing = sum(one != other for one, other in zip(ours, theirs, strict=True))
        yield Figure(
            f"{_HISTORIES:,} histories, of which Porcupine rejects {theirs.count(False):,}",
            f"{differing} disagreements; {seconds:.2f} s against its {their_seconds:.2f} s",
            "none",
            not differing,
        )
        for clients in (10, 100):
            history = linearizable(random.Random(0), 5000, _KEYS, clients, troubles=0)
            began = time.perf_counter()
            assert history.registers().contradiction() is None
            seconds = time.perf_counter() - began
            _, their_seconds = ask_porcupine([history], folder)
            yield Figure(
                f"5,000 operations of {clients} clients",
                f"{seconds:.3f} s against its {their_seconds:.3f} s",
            )
        (short, _), (long, megabytes) = (_stored(folder, count) for count in (10**5, 10**6))
    yield Figure(
        "A million stored operations",
        f"{long:.1f} s, {megabytes:.0f} MB",
        "30 s, 1 GB",
        long <= 30 and megabytes <= 1000,
    )
    yield Figure(
        "Against a tenth of them", f"{long / short:.1f} ×", "about 10 ×", long < 13 * short
    )


def _stored(scratch: Path, count: int) -> list[float]:
    """The seconds and megabytes that it takes to read and check so many operations."""
    (folder := scratch / str(count)).mkdir()
    rows = linearizable(random.Random(0), count, _KEYS, 16, troubles=0.01).rows
    for table in (Write, Read):
        with closing(TableWriter(folder / table.__name__, table)) as writer:
            writer.extend(row for row in rows if type(row) is table)
    command = [sys.executable, "-c", _CHECK_STORED, str(folder), str(_KEYS)]
    return list(map(float, subprocess.check_output(command, text=True).split()))
