"""Runs a plan's choice for a three-zone etcd with a slow disk, and its nearest rejected option."""

import json
import random
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w
from scipy import stats

from benchmarks import Figure
from benchmarks.model.measuring import SEED, measure, runs_folder
from benchmarks.model.scoring import setting
from raftlab.summary.plans import described, headline, share
from raftlab_fitting.planning.results import Plan
from raftlab_records.formats.rows import Repair
from tests.support import raftlab

PROBABILITY = 0.9
TRIALS = 60


def figures() -> Iterator[Figure]:
    rng = random.Random(f"{SEED} choice")
    ab, ac, sync_ms = rng.randint(3, 10), rng.randint(10, 20), rng.randint(5, 12)
    matrix = {"a": {"b": f"{ab}ms", "c": f"{ac}ms"}, "b": {"c": f"{ac + rng.randint(0, ab)}ms"}}
    deadline_ms = rng.randrange(600, 1201, 50)
    experiment: dict[str, dict[str, Any]] = {
        "cluster": {"raft": "etcd"},
        "driver": {"pre_vote": True},
        "network": {"matrix": matrix, "client_zone": "a"},
        "disk": {"sync": f"{sync_ms}ms"},
        "workload": {"writes": 100},
    }
    yield Figure(
        "The goal",
        f"{share(PROBABILITY)} within {deadline_ms} ms; {matrix}; syncs of {sync_ms} ms",
    )
    with runs_folder() as folder:
        file = folder / "three-zones.toml"
        file.write_text(tomli_w.dumps(experiment))
        plan = _plan(file, deadline_ms, folder / "chosen")
        assert plan.recommended is not None, headline(plan)
        chosen = plan.options[plan.recommended]
        rejected = min(
            option.election_timeout_ms[0]
            for option in plan.options
            if option.placement == chosen.placement and option.reason == "deadline"
        )
        only = ("--replicas", chosen.replicas, "--election-timeout", f"{rejected:g}ms")
        experiment["network"]["placement"] = [chosen.placement]
        file.write_text(tomli_w.dumps(experiment))
        plans = {"chosen": plan, "rejected": _plan(file, deadline_ms, folder / "rejected", *only)}
        for name, each in plans.items():
            yield from _run(folder, name, each, should_meet=name == "chosen")


def _plan(file: Path, deadline_ms: int, out: Path, *flags: object) -> Plan:
    goals = ("--deadline", f"{deadline_ms}ms", "--probability", PROBABILITY)
    return Plan(**json.loads(raftlab("plan", file, *goals, *flags, "--out", out, "--json").stdout))


def _run(folder: Path, name: str, plan: Plan, should_meet: bool) -> Iterator[Figure]:
    experiment = tomllib.loads((folder / name / "chosen.toml").read_text())
    experiment["faults"][0]["repeat"] = TRIALS
    run, option = measure(folder, f"{name}-{SEED}", experiment), plan.options[plan.effects_on]
    yield setting(name, described(option), run)
    waits = [repair.longest_wait_ms for repair in run.rows(Repair)]
    in_time = sum(ms <= plan.deadline_ms for ms in waits)
    low, high = stats.binomtest(in_time, len(waits)).proportion_ci()
    yield Figure(
        "Trials in time",
        f"{in_time} of {len(waits)} ({low:.2f} to {high:.2f}); predicted {option.probability:.2f}",
        f"{'at least' if should_meet else 'under'} {PROBABILITY}",
        (in_time >= PROBABILITY * len(waits)) == should_meet,
    )
