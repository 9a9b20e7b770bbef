"""A stream of operations, sequential or paced. A paced one is timed from when it was due.

The due times form one queue. A client that becomes free takes the next, and waits until it is due.
Reads and writes are two such streams with clients of their own, so that neither waits behind the
other in an outage.
"""

import contextlib
import itertools
import math
import random
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from raftlab_records.formats.rows import ReadKind
from raftlab_records.machine import now_ms
from raftlab_testbed.host.client import Client

Invoke = Callable[[Client, int, float], None]  # client, its number, when the operation was due


@dataclass(frozen=True)
class Load:
    clients: int  # that write, and as many that read
    value_bytes: int
    pacing: str
    rate_per_s: float | None  # of reads and writes together
    reads: float
    read: ReadKind


class Turns:
    """Keeps sequential readers and writers to their shares, unless one kind is held up."""

    def __init__(self, reads: float, patience_ms: float) -> None:
        self._reads_a_write = reads / (1 - reads)
        self._patience_s = patience_ms / 1000
        self._reads_owed = 0.0
        self._taken = threading.Condition()

    def await_turn(self, to_read: bool) -> None:
        with self._taken:
            while (self._reads_owed > 0) != to_read:
                if not self._taken.wait(self._patience_s):
                    return
            self._reads_owed += -1 if to_read else self._reads_a_write
            self._taken.notify_all()


def _arrivals(pacing: str, rate_per_s: float, seed: str) -> Iterator[float]:
    chance = random.Random(seed)
    mean_ms = 1000 / rate_per_s
    gaps = (chance.expovariate(1 / mean_ms) for _ in itertools.count())
    return itertools.accumulate(
        gaps if pacing == "poisson" else itertools.repeat(mean_ms), initial=now_ms()
    )


class Workload:
    """Runs from construction until `count` operations are done, or until stop()."""

    def __init__(
        self,
        clients: list[Client],
        invoke: Invoke,
        count: int | None,
        pacing: str,
        rate_per_s: float | None,
        seed: str,
        await_turn: Callable[[], None] = lambda: None,
    ) -> None:
        self._await_turn = await_turn
        self._invoke = invoke
        self._left = math.inf if count is None else count
        self._arrivals = _arrivals(pacing, rate_per_s, seed) if rate_per_s else None
        self._lock = threading.Lock()
        # Held until stop(). Waiting for a lock costs much less CPU than waiting for an Event.
        self._running = threading.Lock()
        self._running.acquire()
        self._began = self._ended = time.process_time(), time.monotonic()
        self._stop_ms = math.inf
        self._due_ms = [-math.inf] * len(clients)  # of the operation that each client has in hand
        self._caught_up_ms = -math.inf  # the last time for which one was waiting to be due
        self._no_burst = threading.Event()
        self._no_burst.set()
        self._threads = [
            threading.Thread(target=self._run, args=(client, number), daemon=True)
            for number, client in enumerate(clients)
        ]
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        """Stop after what is already due. Leaving that out would hide an outage."""
        with self._lock:
            if self._stop_ms == math.inf:
                self._stop_ms = now_ms()
                self._running.release()

    @property
    def cpu_share(self) -> float:
        """How much of a core this process used, until the last client finished."""
        cpu_s, wall_s = (end - start for start, end in zip(self._began, self._ended, strict=True))
        return cpu_s / wall_s if wall_s else 0.0

    def drained(self, since_ms: float) -> bool:
        """Whether all that was due before `since_ms` has ended, and left no backlog."""
        caught_up = self._arrivals is None or self._caught_up_ms > since_ms
        return caught_up and min(self._due_ms) > since_ms

    @contextlib.contextmanager
    def yielding_to_burst(self) -> Iterator[None]:
        """Sequential clients start nothing meanwhile. Paced ones are a load, and go on."""
        self._no_burst.clear()
        try:
            yield
        finally:
            self._no_burst.set()

    def finished(self, seconds: float) -> bool:
        for thread in self._threads:
            thread.join(seconds)
            if thread.is_alive():
                return False
        return True

    def _run(self, client: Client, number: int) -> None:
        self._invoke_all(client, number)
        self._ended = time.process_time(), time.monotonic()

    def _invoke_all(self, client: Client, number: int) -> None:
        while True:
            if self._arrivals is None:
                self._await_turn()
                self._no_burst.wait()
                client.look_for_entry()
            with self._lock:
                if self._left <= 0:
                    return
                self._left -= 1
                due_ms = next(self._arrivals) if self._arrivals else now_ms()
            self._due_ms[number] = due_ms
            if (early_ms := due_ms - now_ms()) > 0:
                self._caught_up_ms = max(self._caught_up_ms, due_ms)
                if self._running.acquire(timeout=early_ms / 1000):
                    self._running.release()
            if due_ms > self._stop_ms:
                return
            self._invoke(client, number, due_ms)
