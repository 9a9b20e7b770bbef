"""Seeded plans at high probabilities, made with and without the analytic model."""

import random
from dataclasses import replace

from raftlab_fitting.planning.judging import Goals
from raftlab_fitting.planning.request import PlanRequest, space_without_a_file
from raftlab_fitting.planning.results import Plan
from raftlab_fitting.planning.search import Solver, search
from raftlab_records.formats.parameters import Parameter, read_parameters
from raftlab_records.systems.description import SHIPPED

_SCENARIOS = ("process:leader", "hardware:leader", "burst:process:1", "process:majority")


def typed_in(raft: str) -> dict[str, dict[str, Parameter]]:
    """The shipped costs as if a user had stated them, since their samples are too few."""
    shipped, table = read_parameters(SHIPPED / f"{raft}.toml"), f"calibrated.{raft}"
    stated = {
        name: replace(each, source="assumed", n=None, interval=None)
        for name, each in shipped[table].items()
    }
    return shipped | {table: stated, "calibration": {}}


def both_plans(seed: int) -> tuple[Plan, Plan]:
    """With the analytic model, and without. The deadline often lies near some option's wait."""
    rng = random.Random(seed)
    timeouts = [(ms, None) for ms in (250.0, 500.0, 1000.0)]
    size, delay_ms = rng.choice([3, 5]), rng.uniform(0.5, 15)
    request = PlanRequest(rng.choice(_SCENARIOS), [size], timeouts, delay_ms)
    goals = Goals(round(1000 * 8 ** rng.random()), 0.9999)
    tables = typed_in(rng.choice(["etcd", "pysyncobj", "ovsdb"]))
    space = space_without_a_file(tables, request, goals)
    quick, simulated = (
        search(space, goals, Solver(workers=1), effects=False, analytic=analytic)[0]
        for analytic in (True, False)
    )
    return quick, simulated
