"""How long `raftlab plan` takes from start to exit, and whether short cuts change its choice."""

import json
import math
import random
import statistics
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import tomli_w

from benchmarks import Figure
from benchmarks.analysis.command import timed_command
from benchmarks.analysis.same_choice import both_plans, typed_in
from raftlab.experiments.planning import read_cluster_file
from raftlab.summary import plans
from raftlab_fitting.planning.judging import Goals, Judge
from raftlab_fitting.planning.request import PlanRequest
from raftlab_fitting.planning.results import Plan
from raftlab_fitting.planning.search import Solver
from raftlab_fitting.planning.space import Candidate, Space
from raftlab_model.sweeps import sweep
from raftlab_records.formats.parameters import write_parameters
from tests.support import raftlab

_TIMEOUTS_MS = (250, 500, 750, 1000, 1500)
_DEADLINE_MS = 1300
_PLANS = 30


def figures() -> Iterator[Figure]:
    timed_command("plan", "--raft", "etcd", "--deadline", "2s")  # compiles, if need be
    for raft in ("pysyncobj", "etcd"):
        command = ("plan", "--raft", raft, "--deadline", "2s")
        seconds = statistics.median(timed_command(*command)[0] for _ in range(3))
        yield Figure(f"24 options of {raft} at 0.999", f"{seconds:.1f} s", "5 s", seconds <= 5)
    with tempfile.TemporaryDirectory() as folder:
        yield from _five_nines(Path(folder) / "parameters.toml")
        yield from _ten_zones(Path(folder) / "zones.toml")
    yield _same_choice()


def _five_nines(file: Path) -> Iterator[Figure]:
    """The shipped calibration is too small for a verdict, so its costs are also typed in."""
    write_parameters(file, typed_in("etcd"))
    for name, source in {"shipped": ("--raft", "etcd"), "typed in": ("--params", file)}.items():
        for deadline in ("5s", "2s"):  # far from the default timers' wait, and among the options'
            command = ("plan", *source, "--deadline", deadline, "--probability", 0.99999)
            seconds = timed_command(*command)[0]
            title = f"24 options of etcd at 0.99999 within {deadline}, {name}"
            yield Figure(title, f"{seconds:.1f} s", "2 s", seconds <= 2)


def _same_choice() -> Figure:
    pairs = sweep(both_plans, range(_PLANS))
    same = sum(quick.recommended == simulated.recommended for quick, simulated in pairs)
    used = sum(any(each.model == "analytic" for each in quick.options) for quick, _ in pairs)
    return Figure(
        "Seeded plans at 0.9999 whose choice is the simulator's",
        f"{same} of {_PLANS}; the analytic model judged in {used}",
        "all",
        same == _PLANS and used > 0,
    )


def _ten_zones(file: Path) -> Iterator[Figure]:
    rng = random.Random(0)
    places = {f"z{number}": (rng.uniform(0, 60), rng.uniform(0, 30)) for number in range(10)}
    matrix = {
        a: {b: f"{0.5 + math.dist(places[a], places[b]):.1f}ms" for b in places} for a in places
    }
    experiment = {"cluster": {"raft": "etcd"}, "driver": {"pre_vote": True}}
    file.write_text(
        tomli_w.dumps(experiment | {"network": {"matrix": matrix, "client_zone": "z0"}})
    )
    flags = ["--replicas", 5, "--election-timeout", ",".join(f"{ms}ms" for ms in _TIMEOUTS_MS)]
    start = time.perf_counter()
    done = raftlab("plan", file, "--deadline", f"{_DEADLINE_MS}ms", *flags, "--json")
    seconds, plan = time.perf_counter() - start, Plan(**json.loads(done.stdout))
    name = f"5 replicas over 10 zones with 5 timers: {plan.searched:,} options"
    yield Figure(name, f"{seconds:.1f} s", "60 s", seconds <= 60)

    asked = PlanRequest(replicas=[5], timeouts_ms=[(ms, None) for ms in _TIMEOUTS_MS])
    space = read_cluster_file(file).space(None, asked, Goals(_DEADLINE_MS))
    ranked, chosen = space.ranked(Solver()), plan.options[plan.effects_on]
    # What ranks behind the choice cannot take its place, whatever its verdict.
    ahead = ranked[: chosen.rank + 1]
    start = time.perf_counter()
    meets = sweep(partial(_meets, space), ahead)
    yield Figure(
        f"The first that meets, with each of the {len(ahead):,} up to the choice simulated in full",
        f"number {meets.index(True) + 1 if any(meets) else 0:,}, "
        f"in {time.perf_counter() - start:.0f} s",
        f"the same: {plans.described(chosen)}",
        meets == [False] * chosen.rank + [True],
    )


def _meets(space: Space, candidate: Candidate) -> bool:
    judge = Judge(Goals(_DEADLINE_MS), space.source.file)
    return judge.is_assured(space.design(candidate))
