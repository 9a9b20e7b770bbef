"""How long `raftlab observe` takes to read a week of five members from a real Prometheus.

The history is made up, with a scrape every 15 s, and promtool stores it. Four disks stall now and
then and the fifth every minute. The members restart, and Prometheus misses an hour.
"""

import json
import random
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import Figure
from benchmarks.analysis.command import run_command
from raftlab_records.durations import DAY, SECOND
from tests.fitting.observation.made_history import MadeHistory
from tests.prometheus_lab import backfill, prometheus

MEMBERS, STEP_S, MOST_SECONDS = 5, 15, 30


def figures(days: float = 7) -> Iterator[Figure]:
    history = _history(round(days * DAY / SECOND / STEP_S))
    with tempfile.TemporaryDirectory() as name:
        backfill(Path(name), history.series())
        with prometheus(Path(name)) as url:
            done = run_command("observe", "--prometheus", url, "--for", f"{days + 0.1}d", "--json")
    if done.exit_code:
        raise RuntimeError(done.output)
    yield Figure(
        f"observe --prometheus, {days:g} days of {MEMBERS} members",
        f"{done.seconds:.1f} s, {done.megabytes:.0f} MB",
        f"at most {MOST_SECONDS} s",
        done.seconds <= MOST_SECONDS,
    )
    seen, _ = json.JSONDecoder().raw_decode(done.output, done.output.index("{"))
    stalls, restarts = (sum(m[key] for m in seen["members"]) for key in ("stall_count", "restarts"))
    found = stalls, restarts, seen["leader_changes"], seen["causes"]["disk"]
    made = len(history.stalls), len(history.restarts), *[len(history.changes)] * 2
    yield Figure(
        "Its stalls, restarts, leader changes, and those due to the disk",
        ", ".join(f"{count:,}" for count in found),
        ", ".join(f"{count:,}" for count in made),
        found == made,
    )


def _history(scrapes: int) -> MadeHistory:
    rng, history = random.Random(1), MadeHistory(int(time.time()), scrapes, MEMBERS, STEP_S)
    for member in range(MEMBERS):
        count = scrapes // (4 if member == MEMBERS - 1 else 100)
        moments = rng.sample(range(1, scrapes), count)
        history.stalls += [(member, at, 0.13 + rng.expovariate(10)) for at in moments]
        history.unscraped.append((member, 110, 110 + 3600 // STEP_S))
    for number, at in enumerate(range(500, scrapes, 500)):
        history.stalls.append((number % MEMBERS, at, 2.5))
        history.changes.append(((number + 1) % MEMBERS, at))
    history.restarts += [(member, 450 + 10 * member) for member in range(1, MEMBERS)]
    return history
