"""The paper's model with a delay for each link, simulated one request at a time.

It is the reference for `response_time`, so it takes only the parameters from raftlab, and follows
the rules in paper/sans.py by other means: sets of replicas, and a due time for every timer. The
failures are mixed, the watchdog is on, and the matrix must be symmetric.
"""

import math
import random
from collections.abc import Sequence

from raftlab_model import PaperParameters

_PATH = ("to leader", "catch up", "out", "back", "commit", "apply", "to replica", "to client")


def answer_times(
    p: PaperParameters, links: Sequence[Sequence[float]], failures: int, count: int, horizon: float
) -> list[float]:
    """When each of `count` requests is answered; infinite if not by `horizon`."""
    rng = random.Random(1)
    return [_Request(p, links, failures, rng).answer_time(horizon) for _ in range(count)]


class _Request:
    def __init__(
        self,
        p: PaperParameters,
        links: Sequence[Sequence[float]],
        failures: int,
        rng: random.Random,
    ) -> None:
        self.p, self.links, self.rng, self.now = p, links, rng, 0.0
        self.majority = len(links) // 2 + 1
        self.running, self.members = set(range(len(links))), set(range(len(links)))
        self.leader: int | None = rng.randrange(len(links))
        self.owner: int | None = None
        self.counted, self.step = 0, ""
        self.due: dict[tuple[str, int], float] = {}
        self.means: dict[str, float] = {}  # of the Erlang delays that run: "step" and "ballot"
        at = 0.0
        for number in range(failures):
            at += rng.expovariate(failures / p.injection_window)
            self.due["failure", number] = at
        self._begin("to leader")

    def answer_time(self, horizon: float) -> float:
        while self.due:
            event, replica = min(self.due, key=self.due.__getitem__)
            self.now = self.due.pop((event, replica))
            self.means.pop(event, None)
            if self.now > horizon:
                break
            if event == "step" and self.step == "to client":
                return self.now
            if event == "step":
                self._next_step()
            elif event == "failure":
                self._fail()
            elif event == "repair":
                self.running.add(replica)
                self._set_timer("timeout", replica, self.p.follower_timeout)
            elif event == "timeout":
                self._time_out(replica)
            else:
                self.leader, self.owner, self.members = self.owner, None, set(self.running)
                for member in self.members:
                    self.due.pop(("timeout", member), None)
            if self.step == "queued" and self.leader is not None:
                self._begin("to leader")
            for delay, old in self.means.items():
                self.means[delay] = self._mean(delay)
                left = self.due[delay, 0] - self.now
                self.due[delay, 0] = self.now + left * self.means[delay] / old
        return math.inf

    def _next_step(self) -> None:
        if self.step == "timing out":
            self.step = "queued"
        elif self.step == "to leader" and self.counted <= (len(self.links) - 1) // 2:
            self._begin("out")
        else:
            if self.step == "catch up":
                self.counted = 0
            self._begin(_PATH[_PATH.index(self.step) + 1])

    def _fail(self) -> None:
        p = self.p
        victim = self.rng.choice(sorted(self.members or self.running))
        self.running.remove(victim)
        self.members.discard(victim)
        self.due.pop(("timeout", victim), None)
        repairs = p.hardware_repair, p.watchdog_process_repair, p.watchdog_bundle_repair
        self._set_timer("repair", victim, self.rng.choice(repairs))
        self.counted += 1
        if self.leader is not None and (victim == self.leader or len(self.members) < self.majority):
            for member in self.members:
                self._set_timer("timeout", member, p.follower_timeout)
            self.leader, self.members = None, set()
            if self.step in _PATH[:-1]:
                self._begin("timing out")
        if self.owner is not None and (victim == self.owner or len(self.running) < self.majority):
            if victim != self.owner:
                self._set_timer("timeout", self.owner, p.candidate_timeout)
            self.owner = None
            del self.due["ballot", 0], self.means["ballot"]

    def _time_out(self, replica: int) -> None:
        if self.leader is not None:
            self.members.add(replica)
        elif self.owner is None and len(self.running) >= self.majority:
            self.owner = replica
            self._start("ballot")
        else:  # during a ballot this is exact only if the two timeouts are equal, as by default
            self._set_timer("timeout", replica, self.p.candidate_timeout)

    def _set_timer(self, event: str, replica: int, mean: float) -> None:
        self.due[event, replica] = self.now + self.rng.expovariate(1 / mean)

    def _begin(self, step: str) -> None:
        self.step = step
        self._start("step")

    def _start(self, delay: str) -> None:
        self.means[delay], stages = self._mean(delay), self.p.stages
        self.due[delay, 0] = self.now + self.rng.gammavariate(stages, self.means[delay] / stages)

    def _mean(self, delay: str) -> float:
        p = self.p
        if delay == "ballot":
            return 2 * self._delays(self.owner, self.running)[self.majority - 2]
        if self.step in ("to leader", "to replica"):
            return self._delays(self.leader, set(range(len(self.links))))[-1]
        if self.step in ("catch up", "out", "back"):
            trips = 2 * p.missing_terms if self.step == "catch up" else 1
            return trips * self._delays(self.leader, self.members)[self.majority - 2]
        return {
            "commit": p.commit_time,
            "apply": p.application_time,
            "to client": p.client_delay,
            "timing out": p.client_timeout,
        }[self.step]

    def _delays(self, source: int | None, replicas: set[int]) -> list[float]:
        assert source is not None
        return sorted(self.links[source][other] for other in replicas if other != source)
