"""Does any input give a result or a clear refusal, within a cap on time and memory?

    python -m benchmarks fuzz                                     two minutes a target
    python -m benchmarks.fuzzing.bench_fuzz logs --seconds 600    some targets, for longer
    python -m benchmarks.fuzzing.bench_fuzz logs --replay FILE    a kept input, with its traceback

A target first gets its seeds, its extreme inputs, and seeds with long repetitions or other words.
atheris then mutates the seeds, guided by coverage. It is installed into raftlab's cache on first
use, and the smallest input that shows each fault is kept there too. No two runs try the same
inputs. On a busy machine a target may overrun its time, since each of these steps gets its turn.
"""

import argparse
import hashlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from benchmarks import Figure
from benchmarks.fuzzing.trials import CAP_MIB, CAP_SECONDS
from benchmarks.fuzzing.worker import TARGETS, target_named
from benchmarks.project.tools import installed
from raftlab_records.files import cache_folder, replace_file

ROOT = Path(__file__).parents[2]
ATHERIS_VERSION = "3.0.0"
SECONDS = 120.0


def _kept(name: str, data: bytes) -> Path:
    path = cache_folder() / "fuzz" / f"{name}-{hashlib.sha256(data).hexdigest()[:8]}"
    replace_file(path, data)
    return path


def _fuzz(name: str, seconds: float, cap_seconds: float) -> Iterator[Figure]:
    target = f"no fault; {cap_seconds:g} s an input, {CAP_MIB:,} MiB"
    atheris = installed("atheris", ATHERIS_VERSION)
    with tempfile.TemporaryDirectory(prefix="raftlab-fuzz-") as scratch:
        folder = Path(scratch)
        worker = ["nice", sys.executable, "-m", "benchmarks.fuzzing.worker"]
        with (folder / "log").open("wb") as log:
            subprocess.run(
                [*worker, name, str(seconds), str(cap_seconds), scratch],
                cwd=ROOT,
                env=os.environ | {"PYTHONPATH": str(atheris), "TMPDIR": scratch},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                timeout=2 * seconds + 900,
            )
        if not (folder / "outcome.json").exists():
            print((folder / "log").read_text(errors="replace")[-3000:], file=sys.stderr)
            fatal = [str(_kept(name, file.read_bytes())) for file in folder.glob("fatal-*")]
            yield Figure(name, f"the worker died. {' '.join(fatal)}", target, False)
            return
        outcome = json.loads((folder / "outcome.json").read_text())
    measured = (
        f"{len(outcome['faults'])} faults in {outcome['inputs']:,} inputs ({outcome['direct']:,} "
        f"fed directly) in {outcome['seconds']:.0f} s; slowest "
        f"{outcome['slowest_seconds']:.2f} s, peak {outcome['peak_mib']:,.0f} MiB"
    )
    yield Figure(name, measured, target, not outcome["faults"])
    for fault, data in outcome["faults"].items():
        yield Figure(f"{name}: {fault}", str(_kept(name, bytes.fromhex(data))))


def figures(
    names: Iterable[str] = TARGETS, seconds: float = SECONDS, cap_seconds: float = CAP_SECONDS
) -> Iterator[Figure]:
    for name in names:
        yield from _fuzz(name, seconds, cap_seconds)


def main() -> int:
    parser = argparse.ArgumentParser(description="Fuzz raftlab's parsers.")
    parser.add_argument("targets", nargs="+", choices=TARGETS)
    parser.add_argument("--seconds", type=float, default=SECONDS, help="for each target")
    parser.add_argument("--cap", type=float, default=CAP_SECONDS, help="CPU seconds for an input")
    parser.add_argument("--replay", type=Path, help="give the first target only this input")
    arguments = parser.parse_args()
    if arguments.replay:
        target_named(arguments.targets[0]).parse(arguments.replay.read_bytes())
        return 0
    missed = False
    for figure in figures(arguments.targets, arguments.seconds, arguments.cap):
        print(f"{figure.name}: {figure.measured}", flush=True)
        missed |= figure.met is False
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
