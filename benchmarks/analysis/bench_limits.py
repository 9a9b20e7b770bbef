"""`raftlab fit` of files just past each limit and just inside it, in 1.5 GB of address space."""

import bz2
import gzip
import lzma
import random
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from zipfile import ZIP_DEFLATED

from benchmarks import Figure
from benchmarks.analysis.command import Finished, run_command
from benchmarks.fuzzing.packing import ROWS, workbook
from raftlab_fitting.inputs.failures.incidents import MAX_INCIDENTS
from raftlab_fitting.inputs.outputs.prometheus import MAX_SCRAPE_LINES
from raftlab_fitting.inputs.unpack import MAX_FILE_BYTES, MAX_LINES, MAX_PACKED_BYTES, MAX_VALUES

CAP_BYTES = 1_500_000_000
_SECONDS = 5
_LINES, _VALUES = MAX_LINES - 10, MAX_VALUES - 10
_GC = "[{row}.000s][info][gc] GC({row}) Pause Young 24M->4M(256M) {ms:.3f}ms\n"


def _rows(line: str, count: int = _LINES, header: str = "", end: str = "") -> bytes:
    """As many as `count`, or as fit into a file."""
    rng, content = random.Random(1), bytearray(header.encode())
    for row in range(count):
        if len(content) > MAX_FILE_BYTES - 4096:
            break
        ms = rng.weibullvariate(50, 1.5) + 0.01
        content += line.format(row=row, ms=ms, host=row % 3, after=row + 0.5).encode()
    return bytes(content + end.encode())


def _slow_to_unpack(pack: Callable[[bytes], bytes]) -> bytes:
    """Rows that pack into about as much as a packed file may have, and unpack to too much."""
    piece = pack(_rows("17{row:011},host-{host},put,{ms:.4f}\n", 40_000))
    return piece * (MAX_PACKED_BYTES // len(piece))


PAST: dict[str, Callable[[], bytes]] = {
    "one line of 511 MiB in a gzip": lambda: gzip.compress(b"1," * 2**19) * 511,
    "too many rows in an xz": lambda: _slow_to_unpack(lzma.compress),
    "too many rows in a bzip2": lambda: _slow_to_unpack(bz2.compress),
    "too many rows": lambda: b"ms\n" + b"1\n" * (MAX_FILE_BYTES // 2 - 2),
    "too many blank lines in a gzip": lambda: gzip.compress(b"\n" * MAX_FILE_BYTES),
    "too many values in one row": lambda: b"12," * (MAX_FILE_BYTES // 3),
    "too many columns": lambda: (b"ab," * 10_001 + b"1\n") * 190,
    "too many JSON values": lambda: b"[" + b"[]," * (MAX_FILE_BYTES // 3 - 2) + b"[]]",
    "too many durations in a log": lambda: (b"10:00:00 it took" + b" 1s" * 99 + b"\n") * 200_000,
    "too many cells in a workbook": lambda: workbook(b"<row>" + b"<c/>" * 3 * 10**6 + b"</row>"),
}
INSIDE: dict[str, Callable[[], bytes]] = {
    "a table": lambda: _rows("17{row:011},host-{host},put,{ms:.4f}\n", header="ts,host,op,ms\n"),
    "a table with an emoji": lambda: _rows(
        "17{row:011},host-{host},put,{ms:.12f}\r\n", header="sep=,\nts,host,op \U0001f600,ms\n"
    ),
    "a table of labels": lambda: _rows(
        "ab," * 19 + "{ms:.2f}\n",
        header="".join(f"{c}_host," for c in "abcdefghijklmnopqrs") + "ms\n",
    ),
    "blank lines": lambda: b"ms\n1\n2\n" + b"\n" * _LINES,
    "one line": lambda: b"1" * MAX_FILE_BYTES,
    "one row": lambda: _rows("{ms:.4f},", _VALUES, header="ms,", end="1"),
    "a JSON list": lambda: _rows("{ms:.4f},", _VALUES, header='{"ms": [', end="1]}"),
    "JSON Lines": lambda: _rows('{{"op":"put-{host}","latency_ms":{ms:.4f}}}\n'),
    "a GC log with an emoji": lambda: _rows(_GC, header="[0.000s][info][gc] Using \U0001f600\n"),
    "another log": lambda: _rows("10:00:00 the put took {ms:.3f}ms\n"),
    "a scrape": lambda: _rows('a_seconds_bucket{{n="{row}",le="+Inf"}} 1\n', MAX_SCRAPE_LINES),
    "an incident log": lambda: _rows(
        "{row},{after},process,r{host}\n", MAX_INCIDENTS - 1, "start_s,end_s,kind,replica\n"
    ),
    "a trace": lambda: _rows(
        "1,detected,{row},a,process,0\n1,action,{row},a,process,0\n"
        "1,repaired,{row},a,process,{ms:.3f}\n",
        _LINES // 3,
        "format,event,episode,name,kind,elapsed_ms\n",
    ),
    "a workbook": lambda: workbook(
        ROWS + _rows("<row><c><v>{ms:.4f}</v></c></row>", _VALUES // 3 - 999), method=ZIP_DEFLATED
    ),
}


def fit_under_the_cap(content: bytes, *flags: str) -> Finished:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "durations").write_bytes(content)
        del content  # or the command's peak would count our copy
        return run_command("fit", path, *flags, cap_bytes=CAP_BYTES)


def is_refused_for_a_limit(finished: Finished) -> bool:
    return finished.exit_code == 2 and "than the limit of" in finished.output


def _measured(finished: Finished) -> str:
    outcome = {0: "fitted", 2: "refused"}.get(finished.exit_code, "failed")
    return (
        f"{outcome} in {finished.seconds:.1f} s ({finished.cpu_seconds:.1f} s of CPU), "
        f"{finished.megabytes:.0f} MB"
    )


def figures() -> Iterator[Figure]:
    for name, content in PAST.items():
        finished = fit_under_the_cap(content())
        met = is_refused_for_a_limit(finished) and finished.seconds <= _SECONDS
        yield Figure(f"Past a limit: {name}", _measured(finished), f"refused in {_SECONDS} s", met)
    for name, content in INSIDE.items():
        flags = ("--replicas", "3", "--observed", "1year") * ("incident" in name)
        finished = fit_under_the_cap(content(), *flags)
        met = finished.exit_code in (0, 2) and not is_refused_for_a_limit(finished)
        yield Figure(f"Just inside: {name}", _measured(finished), "within 1.5 GB", met)
