"""The runs behind the prediction benchmark.

They are measured in rounds, each with every cluster in it, because a machine's speed drifts by
more than the targets allow.
"""

import random
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.model.measuring import measure
from raftlab_records.formats.run import Run

ROUNDS = 8  # the even ones have faults

_LEADER = {"kind": "bundle", "target": "leader", "recovery_timeout": "10s"}
_FOLLOWER = {"kind": "bundle", "target": "follower"}
_FOLLOWER_AWAY = {"kind": "hardware", "target": "follower", "down_for": "500ms", "repeat": 2}
_FAULTS = (
    _LEADER | {"repeat": 30},
    {"kind": "bundle", "schedule": "burst", "repeat": 25},
    {"kind": "bundle", "schedule": "poisson", "mttf": "2.5s", "duration": "20s"},
)
_LONG_LOG = 2000  # writes in every fourth calibration, to show how restarts grow with the log


@dataclass(frozen=True)
class Setting:
    replicas: int
    delay: str
    timers: str
    writes: int
    faults: tuple[dict[str, Any], ...] = ()

    def __str__(self) -> str:
        return f"{self.replicas} replicas, {self.delay}, {self.timers}"


CALIBRATION = Setting(
    3, "5ms", "150ms..300ms", 300, (_LEADER | {"repeat": 20}, _FOLLOWER | {"repeat": 10})
)
HELD_OUT = (
    Setting(5, "5ms", "150ms..300ms", 200),
    Setting(7, "5ms", "150ms..300ms", 200),
    Setting(5, "2ms", "300ms..600ms", 200, _FAULTS),
    Setting(7, "15ms", "150ms..300ms", 80, _FAULTS),
)


def measure_round(folder: Path, raft: str, number: int) -> dict[str, Run]:
    """Measure every setting once, in shuffled order. Returns the runs by the setting's name."""
    settings = [CALIBRATION, *HELD_OUT]
    order = random.Random(number).sample(settings, len(settings))
    return {str(setting): _measure(folder, raft, setting, number) for setting in order}


def _measure(folder: Path, raft: str, setting: Setting, number: int) -> Run:
    faults, warmup = list(() if number % 2 else setting.faults), 15
    if setting is CALIBRATION:
        faults.insert(0, _FOLLOWER_AWAY)
        warmup = warmup if number % 4 else _LONG_LOG
    experiment = {
        "seed": number,
        "cluster": {"raft": raft, "replicas": setting.replicas, "election_timeout": setting.timers},
        "driver": {"etcd": {"pre_vote": False}},
        "network": {"delay": setting.delay},
        "workload": {"writes": setting.writes, "warmup": warmup},
        "faults": faults,
    }
    return measure(folder, f"{raft}-{setting.replicas}-{setting.delay}-{number}", experiment)
