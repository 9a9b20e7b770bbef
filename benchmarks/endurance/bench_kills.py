"""SIGKILL the runner at random moments, on each backend; then resume, and clean."""

import random
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import Figure
from benchmarks.endurance import places
from benchmarks.endurance.stored_rows import StoredRows

KILLS = 17  # on each backend


def figures() -> Iterator[Figure]:
    with ThreadPoolExecutor(places.AT_ONCE) as pool:
        yield from pool.map(_kill_on, places.BACKENDS)


def _kill_on(backend: str) -> Figure:
    chance = random.Random(backend)
    with (
        tempfile.TemporaryDirectory() as name,
        places.place(backend, Path(name), Path(name)) as place,
    ):
        runs = [StoredRows(Path(name, "run0"))]
        problems = _finish(place, runs[0])  # it builds what later runs find ready
        began = time.monotonic()
        runs.append(StoredRows(Path(name, "run1")))
        problems += _finish(place, runs[1])
        whole_s = time.monotonic() - began
        runs, kills = [StoredRows(Path(name, "run2"))], 0
        for _ in range(10 * KILLS):
            stored = runs[-1]
            if failure := _run_for(place, stored, chance.uniform(0, whole_s)):
                problems.append(failure)
                break
            if failure is None:
                kills += 1
                problems += stored.losses()
                # A user may clean first, or resume straight away.
                problems += place.left_after_clean() if chance.random() < 0.5 else []
            if failure == "" or kills == KILLS:
                problems += _finish(place, stored)
                if kills == KILLS:
                    break
                runs.append(StoredRows(Path(name, f"run{len(runs) + 2}")))
    rows = sum(stored.count for stored in runs)
    found = "; ".join(dict.fromkeys(problems)) or "nothing lost, torn or left"
    measured = f"{kills} kills in {len(runs)} runs of {rows:,} rows in all: {found}"
    target = f"{KILLS} kills; nothing lost, torn or left"
    return Figure(backend, measured, target, kills == KILLS and not problems)


def _run_for(place: places.Place, stored: StoredRows, seconds: float) -> str | None:
    """None if it had to be killed; "" if it finished first; otherwise how it failed."""
    with (
        tempfile.TemporaryFile("w+") as output,
        subprocess.Popen(
            place.resuming(stored.out), stdout=output, stderr=output, env=place.environment
        ) as runner,
    ):
        try:
            code = runner.wait(seconds)
        except subprocess.TimeoutExpired:
            runner.kill()
            return None
        output.seek(0)
        return f"--resume exited with {code}: {places.last_line(output.read())}" if code else ""


def _finish(place: places.Place, stored: StoredRows) -> list[str]:
    done = place.call(place.resuming(stored.out))
    if done.returncode:
        return [f"--resume exited with {done.returncode}: {places.last_line(done.stderr)}"]
    flaws = stored.flaws_when_finished(places.CASES, places.STEADY_WRITES, len(places.FAULTS))
    return flaws + place.left_after_clean()
