"""When the client's outage after a fault ends."""

from dataclasses import dataclass

from raftlab_testbed.host.operations import Completion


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

    def consider(self, answer: Completion, to_runner_ms: float) -> None:
        """`answer` was acknowledged, and `to_runner_ms` converts its moments to our clock."""
        began_ms, ended_ms = answer.attempt_ms + to_runner_ms, answer.ended_ms + to_runner_ms
        from_old_leader = 0 < answer.term <= self.lost_term and began_ms < self.injected_ms
        sooner = self.end_ms is None or ended_ms < self.end_ms
        if began_ms >= self.start_ms and sooner and not from_old_leader:
            self.end_ms = ended_ms
