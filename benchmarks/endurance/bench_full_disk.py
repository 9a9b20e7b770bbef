"""A disk that fills at a random point of a run, a fit and a report. Needs root, to mount one."""

import contextlib
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import Figure
from benchmarks.analysis.generated_run import generate_run
from benchmarks.endurance import places
from benchmarks.endurance.stored_rows import StoredRows
from tests.support import raftlab_command

RUNS = {"local": 10, "ssh": 5, "docker": 5}
FITS, REPORTS = 10, 20
_CAUSE = "no space left"
_PAGE = 4096


def figures() -> Iterator[Figure]:
    with ThreadPoolExecutor(places.AT_ONCE) as pool:
        analyses = pool.submit(lambda: list(_analyses()))
        yield from pool.map(_runs, RUNS)
        yield from analyses.result()


class Disk:
    def __init__(self, path: Path) -> None:
        self.path = path

    def fill(self, leave_bytes: int = 0) -> None:
        """Others are writing too, so the free space is asked for again until it is taken."""
        with (self.path / "filler").open("ab") as filler:
            for _ in range(100):
                if (excess := shutil.disk_usage(self.path).free - leave_bytes) < _PAGE:
                    return
                with contextlib.suppress(OSError):
                    size = os.fstat(filler.fileno()).st_size
                    os.posix_fallocate(filler.fileno(), size, excess // _PAGE * _PAGE)

    def free(self) -> None:
        (self.path / "filler").unlink(missing_ok=True)


@contextlib.contextmanager
def _disk(folder: Path) -> Iterator[Disk]:
    (path := folder / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=640m", "tmpfs", path], check=True)
    try:
        yield Disk(path)
    finally:
        subprocess.run(["umount", "--lazy", path], check=True)


def _unclear(code: int, output: str) -> list[str]:
    if code == 1 and _CAUSE in output.lower() and "Traceback" not in output:
        return []
    print(output, file=sys.stderr)
    return [
        f"exit code {code}{', a traceback' * ('Traceback' in output)}: {places.last_line(output)}"
    ]


def _figure(name: str, stopped: int, wanted: int, problems: list[str]) -> Figure:
    found = (
        "; ".join(dict.fromkeys(problems)) or "each named the cause, and nothing was lost or left"
    )
    target = f"{wanted}, each with the cause; nothing lost or left"
    return Figure(name, f"{stopped} stopped: {found}", target, stopped == wanted and not problems)


def _runs(backend: str) -> Figure:
    """The disk holds the run directory, the cache and the temporary files, as on most machines."""
    chance, problems, stopped = random.Random(backend), [], 0
    with (
        tempfile.TemporaryDirectory() as name,
        _disk(Path(name)) as disk,
        places.place(backend, Path(name), disk.path) as place,
    ):
        for warming in ("first", "second"):
            began = time.monotonic()
            place.call(place.resuming(disk.path / warming)).check_returncode()
        whole_s = time.monotonic() - began
        stored = StoredRows(disk.path / "run0")
        for number in range(1, 5 * RUNS[backend]):
            code, output = _run_until_full(place, stored.out, disk, chance.uniform(0, whole_s))
            if code:
                stopped += 1
                problems += _unclear(code, output) + stored.losses() + place.left_after_clean()
            disk.free()
            if not code or stopped == RUNS[backend]:
                if (done := place.call(place.resuming(stored.out))).returncode:
                    problems.append(f"--resume failed: {places.last_line(done.stderr)}")
                    break
                counts = (places.CASES, places.STEADY_WRITES, len(places.FAULTS))
                problems += stored.flaws_when_finished(*counts) + place.left_after_clean()
                if stopped == RUNS[backend]:
                    break
                stored = StoredRows(disk.path / f"run{number}")
    return _figure(f"Runs on {backend}", stopped, RUNS[backend], problems)


def _run_until_full(place: places.Place, out: Path, disk: Disk, seconds: float) -> tuple[int, str]:
    with (
        tempfile.TemporaryFile("w+") as output,
        subprocess.Popen(
            place.resuming(out), stdout=output, stderr=output, env=place.environment
        ) as runner,
    ):
        with contextlib.suppress(subprocess.TimeoutExpired):
            runner.wait(seconds)
        disk.fill()
        try:
            runner.wait(600)
        finally:
            runner.kill()
        output.seek(0)
        return runner.wait(), output.read()


def _analyses() -> Iterator[Figure]:
    """Each starts from a run whose results are out of date, as they are after a resume."""
    with (
        tempfile.TemporaryDirectory() as name,
        _disk(Path(name)) as disk,
        places.place("local", Path(name), Path(name)) as place,
    ):
        run, pristine = disk.path / "run", Path(name, "pristine")
        generate_run(run, writes=300, trials=12, cases=[("3 replicas", 3)])
        writes = (run / "writes.csv").read_text()
        header, _, *others = writes.splitlines(keepends=True)
        (run / "writes.csv").write_text("".join([header, *others]))
        place.call(raftlab_command("report", run)).check_returncode()
        (run / "writes.csv").write_text(writes)
        shutil.copytree(run, pristine)
        for command, count in (("fit", FITS), ("report", REPORTS)):
            yield _interrupted(place, disk, pristine, command, count)


def _interrupted(place: places.Place, disk: Disk, pristine: Path, name: str, count: int) -> Figure:
    run = disk.path / "run"
    command, chance = raftlab_command(name, run), random.Random(name)

    def restore() -> None:
        shutil.rmtree(run)
        shutil.copytree(pristine, run)

    restore()
    old = _contents(run)
    place.call(command).check_returncode()
    new = _contents(run)
    changed = [content for file, content in new.items() if content != old.get(file)]
    most_pages = max(map(len, changed)) // _PAGE + 2
    problems, stopped = [], 0
    for _ in range(10 * count):
        restore()
        # The small files come first, so small amounts are drawn as often as large ones.
        disk.fill(int(most_pages ** chance.random() - 0.5) * _PAGE)
        done = place.call(command)
        disk.free()
        if done.returncode:
            stopped += 1
            problems += _unclear(done.returncode, done.stderr)
            found = _contents(run)
            for file in found.keys() | old.keys():
                if found.get(file) not in (old.get(file), new.get(file)):
                    problems.append(f"{file} is neither the old one nor the new")
            place.call(command)
        found = _contents(run)
        problems += [f"{f} is wrong afterwards" for f in found | new if found.get(f) != new.get(f)]
        if stopped == count:
            break
    return _figure(f"`raftlab {name}`", stopped, count, problems)


def _contents(run: Path) -> dict[str, bytes]:
    """All but raftlab's record of what it derived, which is judged by its effect."""
    files = (path for path in run.rglob("*") if path.is_file() and path.name != ".derived.json")
    return {str(path.relative_to(run)): path.read_bytes() for path in files}
