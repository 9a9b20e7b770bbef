"""Flags a paced workload that did not hold its rate, and says who held it up.

A write can leave late for two reasons: no client was free, or the load generator was slow. Its own
times cannot tell which, since a generator that stalls also leaves a backlog. So we replay each
client's writes with a punctual generator and the durations that were measured. A wait that remains
in the replay was for the cluster. The rest is the generator's.
"""

import math
from collections import defaultdict

from raftlab_testbed.experiment.settings import WorkloadSettings

# A delay counts if it is over both of these.
_MIN_DELAY_MS = 1.0
_MIN_SHARE_OF_LATENCY = 0.1

_FEW_WRITES = 3
_MANY = 0.1  # of the writes
_MOST = 0.5
_MIN_SHARE_OF_RATE = 0.95
_SATURATED = 0.75  # of one core, which is all that Python's threads can use


class Pace:
    """How the writes of one scenario kept to their due times."""

    def __init__(self) -> None:
        self.writes = 0
        self.late = 0  # held up by the generator
        self.queued = 0  # found every client busy
        self._late_ms = self._busy_ms = 0.0
        self._first_due_ms, self._last_due_ms = math.inf, -math.inf
        self._last_start_ms = -math.inf  # in the replay
        self._free_ms: dict[int, float] = defaultdict(lambda: -math.inf)  # by client, in the replay

    def add(self, client: int, due_ms: float, sent_ms: float, ended_ms: float) -> None:
        """Each client's writes must come in the order in which it sent them."""
        start_ms = max(due_ms, self._free_ms[client])
        self._free_ms[client] = start_ms + ended_ms - sent_ms
        self.writes += 1
        self._busy_ms += ended_ms - sent_ms
        if due_ms < self._first_due_ms:
            self._first_due_ms = due_ms
        if due_ms > self._last_due_ms:
            self._last_due_ms, self._last_start_ms = due_ms, start_ms
        if sent_ms - due_ms > _MIN_DELAY_MS:
            slight_ms = max(_MIN_DELAY_MS, _MIN_SHARE_OF_LATENCY * (ended_ms - due_ms))
            self.queued += start_ms - due_ms > slight_ms
            if sent_ms - start_ms > slight_ms:
                self.late += 1
                self._late_ms += sent_ms - start_ms

    def flags(
        self, workload: WorkloadSettings, cpu_share: float, during: str, *, steady: bool
    ) -> list[str]:
        """`cpu_share` is how much of a core the client's host used.

        Busy clients are a flag only in `steady` writes, since a backlog is normal after a fault.
        """
        if workload.rate is None:
            return []
        many = max(_FEW_WRITES, _MANY * self.writes)
        # A generator that is out of CPU reads its answers late, so its clients only seem to wait.
        if cpu_share > _SATURATED and max(self.late, self.queued) > many:
            return [
                f"The load generator was late during {during}: it used {cpu_share:.0%} of a core, "
                "so the timings include its own queue. Lower workload.rate."
            ]
        flags = []
        if self.late > many:
            flags.append(
                f"The load generator was late during {during}: it held up "
                f"{self.late / self.writes:.0%} of the writes, by {self._late_ms / self.late:,.1f} "
                "ms on average, though a client was free. The timings include that."
            )
        if steady and self.queued > many and self._fell_behind():
            flags.append(self._too_few_clients(workload.clients, workload.rate, during))
        return flags

    def _fell_behind(self) -> bool:
        planned_ms = self._last_due_ms - self._first_due_ms
        taken_ms = self._last_start_ms - self._first_due_ms
        return self.queued > _MOST * self.writes or planned_ms < _MIN_SHARE_OF_RATE * taken_ms

    def _too_few_clients(self, clients: int, rate_per_s: float, during: str) -> str:
        mean_ms = self._busy_ms / self.writes
        # Little's law gives the mean number of busy clients. Two standard deviations are spare.
        busy = rate_per_s * mean_ms / 1000
        needed = max(clients + 1, math.ceil(busy + 2 * math.sqrt(busy)))
        return (
            f"workload.rate was not offered during {during}: {self.queued / self.writes:.0%} of "
            f"the writes found every client waiting on the cluster. At {mean_ms:,.1f} ms a write, "
            f"{rate_per_s:,g} a second would take about {needed:,} clients, and workload.clients "
            f"is {clients}. If more clients only make the writes slower, the cluster is at its "
            "limit."
        )
