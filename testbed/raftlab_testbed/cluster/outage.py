"""When the client's outage after a fault ends."""

from dataclasses import dataclass
from typing import NamedTuple

from raftlab_testbed.host.operations import Completion


class Answer(NamedTuple):
    """An acknowledged attempt, on the runner's clock."""

    began_ms: float
    ended_ms: float
    term: int

    @classmethod
    def of(cls, completion: Completion, to_runner_ms: float) -> "Answer":
        began_ms, ended_ms = completion.attempt_ms, completion.ended_ms
        return cls(began_ms + to_runner_ms, ended_ms + to_runner_ms, completion.term)


@dataclass
class Outage:
    """It ends with the first acknowledgement of an attempt that began after the fault.

    A fault that is dated by a host's last pulse can be dated too early. So we ignore an answer in
    the failed leader's term, if its attempt began before the injection had returned.
    """

    start_ms: float
    injected_ms: float
    lost_term: int = 0  # if the fault hit a leader
    end_ms: float | None = None

    def consider(self, answer: Answer) -> None:
        from_old_leader = 0 < answer.term <= self.lost_term and answer.began_ms < self.injected_ms
        sooner = self.end_ms is None or answer.ended_ms < self.end_ms
        if answer.began_ms >= self.start_ms and sooner and not from_old_leader:
            self.end_ms = answer.ended_ms
