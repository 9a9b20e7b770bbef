"""What a client does to the cluster, and how that ended.

As in Jepsen, an operation is an invocation and a completion, which is "ok", "failed" (surely no
effect) or "unknown". Only this module knows what an operation asks of a replica and which row
stores it. Moments are on the clock of the client's host.
"""

import base64
import itertools
import random
from collections.abc import Callable
from typing import NamedTuple

from raftlab_records.formats.rows import Outcome, Write
from raftlab_testbed.drivers.base import Connection

Attempt = Callable[[Connection, float], int]
"""Tries an operation once, for so many seconds. Returns the term, or raises RequestError."""


class Invocation(NamedTuple):
    scenario: str
    trial: int | None  # only for the one operation that a burst sends at its start
    number: int
    client: int
    due_ms: float


class Completion(NamedTuple):
    outcome: Outcome
    sent_ms: float  # when the first attempt began
    attempt_ms: float  # when the last one did
    ended_ms: float
    replica: str = ""  # of the last attempt
    attempts: int = 1
    error: str = ""
    term: int = 0  # in which it was acknowledged


class Values:
    """Each write has a value of its own, so that a replica which mixes two up is caught."""

    def __init__(self, size_bytes: int, seed: str) -> None:
        self.size_bytes = size_bytes
        # Random, because pysyncobj compresses what it sends.
        self._filler = base64.b85encode(
            random.Random(seed).randbytes(size_bytes), pad=True
        ).decode()

    def of(self, number: int) -> str:
        if number < 0:  # a marker
            return ""
        fastest_digit_first = f"{number:x}"[::-1]
        return f"{fastest_digit_first}.{self._filler}"[: self.size_bytes]


class Generator:
    """Chooses the operations of one case, for all its clients."""

    def __init__(self, value_bytes: int, seed: str) -> None:
        self.values = Values(value_bytes, seed)
        self._numbers = itertools.count()

    def next(
        self, scenario: str, trial: int | None, client: int, due_ms: float
    ) -> tuple[Invocation, Attempt]:
        number = next(self._numbers)
        return Invocation(scenario, trial, number, client, due_ms), self.write(number)

    def write(self, number: int) -> Attempt:
        value = self.values.of(number)
        return lambda connection, seconds: connection.write(number, value, seconds)


def row_of(case: str, invocation: Invocation, completion: Completion, to_case_ms: float) -> Write:
    """`to_case_ms` turns a moment of the client's host into one since the start of the case."""
    scenario, trial, number, client, due_ms = invocation
    outcome, sent_ms, _, ended_ms, replica, attempts, error, _ = completion
    times = due_ms + to_case_ms, sent_ms + to_case_ms, ended_ms - due_ms
    # By position, since keywords are slower, and this runs for every operation.
    return Write(case, scenario, trial, number, client, replica, *times, outcome, attempts, error)
