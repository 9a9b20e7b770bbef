"""Runs inputs under caps on time and memory, and keeps the smallest that shows each fault."""

import random
import re
import resource
import signal
import threading
import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.fuzzing.target import Target, WrongResultError

CAP_SECONDS = 5.0  # of CPU time, so that a busy machine fails nothing
CAP_MIB = 1536  # a file may unpack to 512 MiB before it is refused
_STRETCHED_BYTES = 100_000
_TOKEN = re.compile(rb'\d+(?:\.\d+)?|"[^"\n]*"|[A-Za-z]+')


class _TooSlow(BaseException):
    """Not an Exception, so that no parser can take it for bad input."""


def _interrupt(*_: object) -> None:
    raise _TooSlow


def peak_mib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


@dataclass
class Trials:
    target: Target
    cap_seconds: float = CAP_SECONDS
    cap_mib: float = CAP_MIB
    inputs: int = 0
    slowest_seconds: float = 0.0
    faults: dict[str, bytes] = field(default_factory=dict)

    def run(self, data: bytes) -> None:
        self.inputs += 1
        handler = signal.signal(signal.SIGPROF, _interrupt)
        hook, threading.excepthook = threading.excepthook, lambda e: self._raised(e.exc_value, data)
        peak_before, began = peak_mib(), time.process_time()
        try:
            try:
                signal.setitimer(signal.ITIMER_PROF, self.cap_seconds)
                self.target.parse(data)
            finally:
                signal.setitimer(signal.ITIMER_PROF, 0)
        except self.target.refusals:
            pass
        except (Exception, _TooSlow) as error:
            self._raised(error, data)
        self.slowest_seconds = max(self.slowest_seconds, time.process_time() - began)
        if peak_mib() > max(peak_before, self.cap_mib):
            self._keep("too much memory", data)
        threading.excepthook = hook
        signal.signal(signal.SIGPROF, handler)

    def _raised(self, error: BaseException | None, data: bytes) -> None:
        assert error is not None
        if isinstance(error, WrongResultError):
            self._keep(f"wrong result: {error}", data)
            return
        frames = traceback.extract_tb(error.__traceback__)
        frame = ([each for each in frames if "/raftlab_" in each.filename] or frames)[-1]
        what = "too slow" if isinstance(error, _TooSlow) else type(error).__name__
        self._keep(f"{what} in {Path(frame.filename).name}:{frame.lineno}", data)

    def _keep(self, fault: str, data: bytes) -> None:
        self.faults[fault] = min(self.faults.get(fault, data), data, key=len)


def reworded(target: Target, chance: random.Random) -> Iterator[bytes]:
    """Seeds in which whole numbers, strings or words give way to those of the dictionary."""
    while True:
        data = chance.choice(target.seeds)
        for _ in range(chance.choice((1, 1, 2, 4))):
            if tokens := list(_TOKEN.finditer(data, 1)):
                start, end = chance.choice(tokens).span()
                data = data[:start] + chance.choice(target.words).encode() + data[end:]
        yield data


def stretched(target: Target, chance: random.Random) -> Iterator[bytes]:
    """Seeds with a short piece repeated at length, to show what takes more than linear time."""
    while True:
        seed = chance.choice(target.seeds)
        start = chance.randrange(1, len(seed) + 1)
        piece = seed[start : start + chance.choice((1, 1, 2, 3, 5, 8, 20, 60))]
        if not piece or chance.random() < 0.3:
            piece = chance.choice(target.words).encode()
        rest = chance.choice((seed[start:], b"!" + seed[start:], b"\n" + seed[1:]))
        yield seed[:start] + piece * (_STRETCHED_BYTES // len(piece)) + rest
