"""What a client does to the cluster, and how that ended.

As in Jepsen, an operation is an invocation and a completion, which is "ok", "failed" (surely no
effect) or "unknown". Only this module knows what an operation asks of a replica and which row
stores it. Moments are on the clock of the client's host.
"""

import base64
import itertools
import random
import re
from collections.abc import Callable
from typing import NamedTuple

from raftlab_records.formats.rows import DAMAGED, Outcome, Read, ReadKind, Write
from raftlab_testbed.drivers.base import Connection

Attempt = Callable[[Connection, float], tuple[int, int | None]]
"""Tries once, for so many seconds. Returns the term and what a read saw, or raises RequestError."""

_NUMBER = re.compile(r"[0-9a-f]{1,15}(?=\.)")


class Invocation(NamedTuple):
    scenario: str
    trial: int | None  # only for the one operation that a burst sends at its start
    number: int
    client: int
    due_ms: float
    key: int | None = None  # only for a read


class Completion(NamedTuple):
    outcome: Outcome
    sent_ms: float  # when the first attempt began
    attempt_ms: float  # when the last one did
    ended_ms: float
    replica: str = ""  # of the last attempt
    attempts: int = 1
    error: str = ""
    term: int = 0  # in which it was acknowledged
    saw: int | None = None


class Values:
    """Each write has a value of its own, so that a replica which mixes two up is caught."""

    def __init__(self, size_bytes: int, seed: str) -> None:
        self._seed = seed
        self._fillers: list[tuple[int, str]] = []  # each with its first write, the latest first
        self.resize(size_bytes, 0)

    def resize(self, size_bytes: int, first_number: int) -> None:
        self.size_bytes = size_bytes
        # Random, because pysyncobj compresses what it sends.
        filler = base64.b85encode(random.Random(self._seed).randbytes(size_bytes), pad=True)
        self._fillers.insert(0, (first_number, filler.decode()[:size_bytes]))

    def of(self, number: int) -> str:
        for first_number, filler in self._fillers:
            if number >= first_number:
                fastest_digit_first = f"{number:x}"[::-1]
                return f"{fastest_digit_first}.{filler}"[: len(filler)]
        return ""  # a marker

    def number_of(self, value: str | None) -> int | None:
        if value is None:
            return None
        digits = _NUMBER.match(value)
        number = int(digits[0][::-1], 16) if digits else DAMAGED
        return number if self.of(number) == value else DAMAGED


class Generator:
    """Makes the operations of one case, for all its clients."""

    def __init__(self, value_bytes: int, seed: str, keys: int = 0) -> None:
        """With no `keys` to share, each write has a key of its own."""
        self.values, self.keys = Values(value_bytes, seed), keys
        self._writes, self._reads = itertools.count(), itertools.count()
        self._random = random.Random(seed)

    def resize(self, value_bytes: int) -> None:
        """Only while no client runs."""
        if value_bytes != self.values.size_bytes:
            self.values.resize(value_bytes, number := next(self._writes))
            self._writes = itertools.count(number)

    def next(
        self, read: ReadKind | None, scenario: str, trial: int | None, client: int, due_ms: float
    ) -> tuple[Invocation, Attempt]:
        if not read:
            number = next(self._writes)
            return Invocation(scenario, trial, number, client, due_ms), self.write(number)
        key = self._random.randrange(self.keys or 1)

        def attempt(connection: Connection, seconds: float) -> tuple[int, int | None]:
            value, term = connection.read_key(key, read == "linearizable", seconds)
            return term, self.values.number_of(value)

        return Invocation(scenario, trial, next(self._reads), client, due_ms, key), attempt

    def write(self, number: int) -> Attempt:
        value = self.values.of(number)
        if not self.keys or number < 0:
            return lambda connection, seconds: (connection.write(number, value, seconds), None)
        key = number % self.keys
        return lambda connection, seconds: (connection.write_key(number, key, value, seconds), None)


def row_of(case: str, invocation: Invocation, completion: Completion, to_case_ms: float) -> Write:
    """`to_case_ms` turns a moment of the client's host into one since the start of the case."""
    scenario, trial, number, client, due_ms, key = invocation
    outcome, sent_ms, attempt_ms, ended_ms, replica, attempts, error, _, saw = completion
    times = due_ms + to_case_ms, sent_ms + to_case_ms, ended_ms - due_ms
    # By position, since keywords are slower, and this runs for every operation.
    cells = case, scenario, trial, number, client, replica, *times, outcome, attempts, error
    return Write(*cells) if key is None else Read(*cells, key, saw, False, attempt_ms + to_case_ms)
