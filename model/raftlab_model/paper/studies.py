"""Each result of the paper, as a table."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from raftlab_model.chain.ctmc import build_chain
from raftlab_model.paper.measures import (
    EVERY_MS_OF_A_SECOND,
    MAX_REPLICAS,
    TABLE_II,
    availability,
    response_san,
    response_time,
)
from raftlab_model.paper.parameters import PaperParameters
from raftlab_model.paper.sans import answered
from raftlab_model.san.arrays import Floats
from raftlab_model.solvers.rewards import transient
from raftlab_model.sweeps import sweep
from raftlab_records.durations import HOUR
from raftlab_records.errors import InputError, choices
from raftlab_records.progress import Progress, silent

FEWER_STAGES = (5, 10, 15)
_HOURS = range(1001)

Row: TypeAlias = dict[str, Any]


class Scenario(NamedTuple):
    replicas: int
    failures: int
    stages: int
    failure_mix: str = "mixed"
    watchdog: bool = True


@dataclass(frozen=True)
class _Study:
    scenarios: Callable[[int, int], list[Scenario]]  # from the stages and the largest cluster
    rows: Callable[[PaperParameters, Scenario], list[Row]]


def _curve(p: PaperParameters, s: Scenario) -> Floats:
    scenario = s._asdict()
    return response_time(replace(p, stages=scenario.pop("stages")), **scenario).values


def _response(p: PaperParameters, s: Scenario) -> list[Row]:
    points = zip(EVERY_MS_OF_A_SECOND, _curve(p, s).tolist(), strict=True)
    return [s._asdict() | {"time_ms": ms, "probability": value} for ms, value in points]


def _stage_error(p: PaperParameters, s: Scenario) -> list[Row]:
    reference = _curve(p, s._replace(stages=p.stages)).tolist()
    return [
        row | {"reference_stages": p.stages, "error": row["probability"] - value}
        for row, value in zip(_response(p, s), reference, strict=True)
    ]


def _unavailability(p: PaperParameters, s: Scenario) -> list[Row]:
    times = np.array(_HOURS) * HOUR
    found = availability(p, replicas=s.replicas, watchdog=s.watchdog, times_ms=times)
    assert found.transient is not None
    common = {"replicas": s.replicas, "watchdog": s.watchdog}
    return [
        common | {"time_h": hour, "unavailability": value, "steady_state": found.unavailability}
        for hour, value in zip(_HOURS, found.transient.values.tolist(), strict=True)
    ]


def _cost(p: PaperParameters, s: Scenario) -> list[Row]:
    """Measure a solve's processor time, which other solves disturb less than wall-clock time."""
    response_time(replicas=3, failures=0, times_ms=[1], method="galerkin")  # loads the kernels
    start = time.process_time()
    san = response_san(replace(p, stages=s.stages), replicas=s.replicas, failures=s.failures)
    chain = build_chain(san, until=answered)
    built = time.process_time()
    transient(chain, answered, EVERY_MS_OF_A_SECOND, method="galerkin")
    cost = {"generation_s": built - start, "solve_s": time.process_time() - built}
    return [s._asdict() | {"states": chain.states, "transitions": chain.transitions} | cost]


def _sizes(largest: int) -> range:
    return range(3, largest + 1, 2)


def _majority(mix: str, stages: int, _largest: int) -> list[Scenario]:
    return [Scenario(c, c // 2 + 1, stages, mix, on) for c, on in product(_sizes(7), (True, False))]


STUDIES = {
    "cluster-size": _Study(lambda k, most: [Scenario(c, 1, k) for c in _sizes(most)], _response),
    "majority-mixed": _Study(partial(_majority, "mixed"), _response),
    "majority-bundle": _Study(partial(_majority, "bundle"), _response),
    "seven-replicas": _Study(
        lambda k, _: [Scenario(7, n, k, watchdog=on) for n in range(1, 5) for on in (True, False)],
        _response,
    ),
    "unavailability": _Study(
        lambda k, _: [Scenario(c, 0, k, watchdog=on) for c in (3, 5) for on in (True, False)],
        _unavailability,
    ),
    "erlang-stages": _Study(lambda *_: [Scenario(7, 4, k) for k in FEWER_STAGES], _stage_error),
    "scalability": _Study(
        lambda stages, most: [
            Scenario(c, n, k)
            for k in sorted({*FEWER_STAGES, stages})
            for c in _sizes(most)
            for n in (c // 2 + 1, c)
        ],
        _cost,
    ),
}


def chosen_studies(names: Sequence[str], parameters: PaperParameters, largest: int) -> list[str]:
    """Each name once. Raises InputError for an unknown one, and for settings that none can take."""
    for name in names:
        if name not in (*STUDIES, "all"):
            raise InputError(f"There is no study '{name}'. {choices(name, [*STUDIES, 'all'])}")
    if not 3 <= largest <= MAX_REPLICAS:
        raise InputError(f"The largest cluster has 3 to {MAX_REPLICAS} replicas, not {largest}.")
    if parameters.link_delays is not None:
        raise InputError("The studies vary the cluster's size, so they cannot take link_delays.")
    return list(STUDIES if "all" in names else dict.fromkeys(names))


def run_studies(
    names: Sequence[str],
    parameters: PaperParameters = TABLE_II,
    *,
    largest: int,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress = silent,
) -> Iterator[tuple[str, list[Row]]]:
    """Each study's rows, as soon as it is done. 'all' stands for every one."""
    for name in chosen_studies(names, parameters, largest):
        study = STUDIES[name]
        tables = sweep(
            partial(study.rows, parameters),
            study.scenarios(parameters.stages, largest),
            scheduler=scheduler,
            workers=workers,
            progress=progress,
            step=name,
        )
        yield name, [row for table in tables for row in table]
