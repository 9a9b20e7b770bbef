"""How often `compare` rejects a right model or accepts a wrong one, on simulated measurements."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from benchmarks import Figure
from benchmarks.analysis.simulated_verdicts import (
    Truth,
    burst_ms,
    distribution_verdicts,
    downtime_verdicts,
    outage_ms,
    wide_write_ms,
    write_ms,
)

_RUNS = 400
_TRIALS, _WRITES, _OUTAGES = (
    (10, 30, 100, 1000, 3000),
    (30, 100, 300, 1000, 5000, 20_000),
    (3, 10, 100, 1000),
)
_OUTAGE, _BURST = Truth("client outage", outage_ms), Truth("burst response", burst_ms)
_WRITE = Truth("write latency", write_ms, 0.5, 20_000)
_STREAKY = Truth("write latency", wide_write_ms, 0.95, 20_000)


def figures() -> Iterator[Figure]:
    def of(
        truth: Truth, slower: float = 1, unanswered: float = 0
    ) -> Callable[[int, int], Counter[str]]:
        return partial(distribution_verdicts, truth, slower=slower, unanswered=unanswered)

    yield _rates("Right: outages", of(_OUTAGE), _TRIALS, "disagrees")
    yield _rates("Right: bursts", of(_BURST), _TRIALS, "disagrees")
    yield _rates("Right: writes, correlation 0.5", of(_WRITE), _WRITES, "disagrees")
    yield _rates("Right: lognormal writes, correlation 0.95", of(_STREAKY), _WRITES, "disagrees")
    yield _rates("Right: Poisson runs", downtime_verdicts, _OUTAGES, "disagrees")
    yield _refuted_calibrations()
    for slower in (1.15, 1.3):
        yield _rates(f"Outages {slower} times longer", of(_OUTAGE, slower=slower), _TRIALS)
    for share in (0.005, 0.09):
        yield _rates(f"{share:.1%} of outages never end", of(_OUTAGE, unanswered=share), _TRIALS)
    yield _rates("Writes 1.1 times longer", of(_WRITE, slower=1.1), _WRITES)
    yield _rates("0.5% of writes unanswered", of(_WRITE, unanswered=0.005), _WRITES)
    for worse in (0.5, 1.5, 2):
        yield _rates(
            f"{worse} times the downtime", partial(downtime_verdicts, worse=worse), _OUTAGES
        )


def _refuted_calibrations() -> Figure:
    """One scenario that disagrees refutes a calibration, so the risks of its scenarios add up."""
    runs = 1000
    scenarios = [
        *((distribution_verdicts(_OUTAGE, n, runs), 5) for n in (10, 30, 100)),
        (distribution_verdicts(_BURST, 30, runs), 3),
        (downtime_verdicts(30, runs), 2),
    ]
    risk = 1 - math.prod((1 - found["disagrees"] / runs) ** count for found, count in scenarios)
    name = "Right: a calibration with 20 fault scenarios (refuted)"
    return Figure(name, f"{risk:.1%}", "at most 5%", risk <= 0.05)


def _rates(
    name: str,
    simulate: Callable[[int, int], Counter[str]],
    sizes: Sequence[int],
    wrong: str = "agrees",
) -> Figure:
    verdicts = {n: simulate(n, _RUNS) for n in sizes}
    cells = (
        f"n = {n:,}: {found['agrees'] / _RUNS:.1%} / {found['disagrees'] / _RUNS:.1%}"
        for n, found in verdicts.items()
    )
    return Figure(
        f"{name} (agrees / disagrees)",
        "; ".join(cells),
        f'"{wrong}" in at most 5%',
        all(found[wrong] <= 0.05 * _RUNS for found in verdicts.values()),
    )
