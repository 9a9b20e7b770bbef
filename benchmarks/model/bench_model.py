"""The solvers against Storm, the simulator, and a delay for each link."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import stormpy

from benchmarks import Figure
from benchmarks.paper.command import Timed, run_model
from benchmarks.paper.one_by_one import answer_times
from raftlab_model import PaperParameters, response_san, response_time, simulate
from raftlab_model.paper.sans import answered

_SEVEN = ("--replicas", "7", "--failures", "4")
_STORM_ROUNDS = 2
_ERROR_BOUND = 1e-9


def figures() -> Iterator[Figure]:
    yield from against_storm()
    yield from availability()
    yield from nineteen_replicas(failures=10)
    yield from nineteen_replicas(failures=19)
    yield from simulation()
    yield from link_delays()


def against_storm() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        cache = {"XDG_CACHE_HOME": folder}
        cold = run_model("response", *_SEVEN, **cache)
        yield Figure("Response, C = 7, N_F = 4, first run (compiles)", f"{cold.seconds:.1f} s")
        file = Path(folder, "chain.drn")
        run_model("export", *_SEVEN, "--out", str(file))
        chain, ours, theirs = stormpy.build_model_from_drn(str(file)), [], []
        for _ in range(_STORM_ROUNDS):
            ours += [run_model("response", *_SEVEN, **cache).seconds for _ in range(3)]
            value, seconds = storm_solve(chain)
            theirs.append(seconds)
    ratio, apart = median(theirs) / median(ours), abs(value - cold.result["probability"][-1])
    yield Figure(
        "Response, C = 7, N_F = 4: 1,000 points against Storm's one",
        f"{ratio:.1f} × ({median(ours):.2f} s against {median(theirs):.1f} s; gap {apart:.0e})",
        "10 × faster",
        ratio >= 10 and apart < 1e-6,
    )


def availability() -> Iterator[Figure]:
    run = run_model("availability", "--replicas", "3", "--at", "0h..1000h")
    name = "Availability at 1,000 points over 1,000 h"
    yield Figure(f"{name}, C = 3", f"{run.seconds:.2f} s", "2 s", run.seconds <= 2)
    run = run_model("availability", "--replicas", "19")
    yield Figure("Steady state, C = 19", _cost(run), "30 s", run.seconds <= 30)
    run = run_model("availability", "--replicas", "19", "--at", "0h..1000h")
    yield Figure(f"{name}, C = 19", _cost(run))


def nineteen_replicas(failures: int) -> Iterator[Figure]:
    run = run_model("response", "--replicas", "19", "--failures", str(failures))
    bound = run.result["error_bound"]
    yield Figure(
        f"Response, C = 19, N_F = {failures}",
        f"{_cost(run)}, error under {bound:.0e}",
        "60 s, 2 GB",
        run.seconds <= 60 and run.gigabytes <= 2 and bound <= _ERROR_BOUND,
    )


def simulation() -> Iterator[Figure]:
    count, start = 200_000, time.perf_counter()
    run = simulate(response_san(replicas=7, failures=4), count, until=answered, horizon=1000)
    seconds = time.perf_counter() - start
    speed = f"{count / seconds:,.0f} requests/s, {run.events / seconds / 1e6:.1f} million events/s"
    yield Figure("Simulator, C = 7, N_F = 4", speed)


def link_delays(requests: int = 1_000_000) -> Iterator[Figure]:
    """The default answer for a matrix, against a simulation that shares no code with it."""
    five, times = range(5), np.arange(1, 1001)
    ring = [[4.0 * min((i - j) % 5, (j - i) % 5) for j in five] for i in five]
    # The reference strays further than this once in 1,000 runs (Dvoretzky, Kiefer and Wolfowitz).
    noise = np.sqrt(np.log(2 / 0.001) / (2 * requests))
    for name, links, failures in (
        ("a ring of 4 ms hops", ring, 2),
        ("two sites, 1 and 20 ms", _two_sites(5), 2),
        ("two sites, 1 and 20 ms", _two_sites(9), 5),
    ):
        p, start = PaperParameters(link_delays=tuple(map(tuple, links))), time.perf_counter()
        found = response_time(p, replicas=len(links), failures=failures, times_ms=times)
        seconds = time.perf_counter() - start
        reference = np.sort(answer_times(p, links, failures, requests, horizon=1000))
        gap = np.abs(found.values - np.searchsorted(reference, times, "right") / requests).max()
        yield Figure(
            f"Delay matrix against {requests:,} simulated requests, C = {len(links)}, "
            f"N_F = {failures}, {name}",
            f"largest gap in probability {gap:.4f}; by {found.method} in {seconds:.1f} s, "
            f"with a bound of {found.error_bound:.1e}",
            f"that bound plus the reference's noise of {noise:.4f}",
            bool(gap <= found.error_bound + noise),
        )


def _two_sites(replicas: int) -> list[list[float]]:
    """The first site holds a bare majority."""
    sites = [k <= replicas // 2 for k in range(replicas)]
    return [[1.0 if here == there else 20.0 for there in sites] for here in sites]


def _cost(run: Timed) -> str:
    return f"{run.seconds:.1f} s, {run.gigabytes:.2f} GB, {run.result['states']:,} states"


def storm_solve(chain: Any, at_ms: float = 1000) -> tuple[float, float]:
    """The probability by `at_ms`, and the time of the solve alone, at Storm's default precision."""
    (formula,) = stormpy.parse_properties(f'P=? [ F<={at_ms} "done" ]')
    plain = stormpy.environments.Environment()  # the default, "sound", takes several times longer
    start = time.perf_counter()
    result = stormpy.model_checking(chain, formula, only_initial_states=True, environment=plain)
    return result.get_value(chain.initial_states[0]), time.perf_counter() - start
