"""Runs real RAFT clusters under delay and faults, and records what happens.

Public here is what a driver is written against. To run an experiment, use `raftlab.run_experiment`.
"""

from raftlab_testbed.common.clock import Moment
from raftlab_testbed.drivers.base import (
    Connection,
    Driver,
    Launch,
    NoAnswerError,
    NotAppliedError,
    Site,
    Status,
    StopHangsError,
    Timers,
)

__all__ = [
    "Connection",
    "Driver",
    "Launch",
    "Moment",
    "NoAnswerError",
    "NotAppliedError",
    "Site",
    "Status",
    "StopHangsError",
    "Timers",
]
