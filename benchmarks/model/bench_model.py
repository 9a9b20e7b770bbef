"""The solvers against Storm and at the largest sizes, the simulator, and the averaged matrix."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import stormpy

from benchmarks import Figure
from raftlab_model import PaperParameters, response_san, response_time, simulate
from raftlab_model.paper.measures import simulate_response
from raftlab_model.paper.sans import answered

_SEVEN = ("--replicas", "7", "--failures", "4")
_STORM_ROUNDS = 2


class Timed(NamedTuple):
    result: dict[str, Any]
    seconds: float
    gigabytes: float


def figures() -> Iterator[Figure]:
    yield from against_storm()
    yield from availability()
    yield from nineteen_replicas()
    yield from simulation()


def against_storm() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        cache = {"XDG_CACHE_HOME": folder}
        cold = _model("response", *_SEVEN, **cache)
        yield Figure("Response, C = 7, N_F = 4, first run (compiles)", f"{cold.seconds:.1f} s")
        file = Path(folder, "chain.drn")
        _model("export", *_SEVEN, "--out", str(file))
        chain, ours, theirs = stormpy.build_model_from_drn(str(file)), [], []
        for _ in range(_STORM_ROUNDS):
            ours += [_model("response", *_SEVEN, **cache).seconds for _ in range(3)]
            value, seconds = _storm(chain)
            theirs.append(seconds)
    ratio, apart = median(theirs) / median(ours), abs(value - cold.result["probability"][-1])
    yield Figure(
        "Response, C = 7, N_F = 4: 1,000 points against Storm's one",
        f"{ratio:.1f} × ({median(ours):.2f} s against {median(theirs):.1f} s; gap {apart:.0e})",
        "10 × faster",
        ratio >= 10 and apart < 1e-6,
    )


def availability() -> Iterator[Figure]:
    run = _model("availability", "--replicas", "3", "--at", "0h..1000h")
    name = "Availability at 1,000 points over 1,000 h"
    yield Figure(f"{name}, C = 3", f"{run.seconds:.2f} s", "2 s", run.seconds <= 2)
    run = _model("availability", "--replicas", "19")
    yield Figure("Steady state, C = 19", _cost(run), "30 s", run.seconds <= 30)
    run = _model("availability", "--replicas", "19", "--at", "0h..1000h")
    yield Figure(f"{name}, C = 19", _cost(run))


def nineteen_replicas() -> Iterator[Figure]:
    for failures, seconds, gigabytes in ((10, 60, 2), (19, 600, 8)):
        run = _model("response", "--replicas", "19", "--failures", str(failures))
        bound = run.result["error_bound"]
        yield Figure(
            f"Response, C = 19, N_F = {failures}",
            f"{_cost(run)}, error under {bound:.0e}",
            f"{seconds} s, {gigabytes} GB",
            run.seconds <= seconds and run.gigabytes <= gigabytes and bound <= 1e-9,
        )


def simulation() -> Iterator[Figure]:
    count, start = 200_000, time.perf_counter()
    run = simulate(response_san(replicas=7, failures=4), count, until=answered, horizon=1000)
    seconds = time.perf_counter() - start
    speed = f"{count / seconds:,.0f} requests/s, {run.events / seconds / 1e6:.1f} million events/s"
    yield Figure("Simulator, C = 7, N_F = 4", speed)

    five, times = range(5), np.arange(1, 1001)
    for name, links in {
        "ring of 4 ms hops": [[4.0 * min((i - j) % 5, (j - i) % 5) for j in five] for i in five],
        "two sites, 1 and 20 ms": [
            [1.0 if (i < 3) == (j < 3) else 20.0 for j in five] for i in five
        ],
    }.items():
        p = PaperParameters(link_delays=tuple(map(tuple, links)))
        exact = simulate_response(p, count, 1000, replicas=5, failures=2).probability(times).value
        gap = np.abs(response_time(p, replicas=5, failures=2, times_ms=times).values - exact)
        yield Figure(
            f"Averaged delay matrix against simulation, C = 5, N_F = 2, {name}",
            f"largest gap in probability {gap.max():.3f}, at {times[gap.argmax()]} ms; "
            f"{gap[times >= 200].max():.3f} from 200 ms on",
        )


def _model(*arguments: str, **environment: str) -> Timed:
    command = [sys.executable, "-m", "raftlab", "model", *arguments, "--json"]
    cached = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # as after an install
    with tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, stdout=output, stderr=subprocess.DEVNULL, env=cached | environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Timed(json.load(output), seconds, peak / 1e9)


def _cost(run: Timed) -> str:
    return f"{run.seconds:.1f} s, {run.gigabytes:.2f} GB, {run.result['states']:,} states"


def _storm(chain: Any) -> tuple[float, float]:
    """The probability at 1 s, and the time of the solve alone, at Storm's default precision."""
    (formula,) = stormpy.parse_properties('P=? [ F<=1000 "done" ]')
    plain = stormpy.environments.Environment()  # the default, "sound", takes several times longer
    start = time.perf_counter()
    result = stormpy.model_checking(chain, formula, only_initial_states=True, environment=plain)
    return result.get_value(chain.initial_states[0]), time.perf_counter() - start
