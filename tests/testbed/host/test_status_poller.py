import threading

import pytest

from raftlab_records.machine import now_ms
from raftlab_testbed import NoAnswerError, Status
from raftlab_testbed.host import status_poller
from raftlab_testbed.host.status_poller import StatusPoller, backed_leader
from tests.support import wait_until

FOR_EVER_MS = 60_000


class Replica:
    """Answers only while its gate is open."""

    def __init__(self, role, term):
        self.now = Status(role, term, True, 0, 0)
        self.gate = threading.Event()
        self.gate.set()

    def status(self, seconds):
        if not self.gate.wait(120):
            raise NoAnswerError
        return self.now


@pytest.fixture
def replicas():
    found = {"r1": Replica("follower", 2), "r2": Replica("leader", 2), "r3": Replica("follower", 2)}
    yield found
    for replica in found.values():
        replica.gate.set()


def test_a_silent_replica_does_not_delay_the_news_of_a_leader(replicas):
    replicas["r3"].gate.clear()
    poller = StatusPoller(replicas, FOR_EVER_MS, 0)
    began_ms = now_ms()
    assert list(poller.statuses(until_leader=True)) == ["r1", "r2"]
    assert now_ms() - began_ms < FOR_EVER_MS


def test_a_leader_that_was_left_behind_has_no_backing():
    statuses = {"r1": Replica("leader", 1).now, "r2": Replica("follower", 2).now}
    assert backed_leader(statuses, 3) is None
    assert backed_leader(statuses | {"r3": Replica("leader", 2).now}, 3) == "r3"


@pytest.mark.parametrize(("later_ms", "term"), [(0, 2), (2 * FOR_EVER_MS, 9)])
def test_a_late_answer_counts_only_in_a_poll_that_follows_soon(
    replicas, monkeypatch, later_ms, term
):
    slow = replicas["r3"]
    slow.gate.clear()
    poller = StatusPoller(replicas, FOR_EVER_MS, 0)
    poller.statuses(until_leader=True)
    slow.gate.set()
    wait_until(poller._asked["r3"].done, "the late answer")
    slow.now = Status("follower", 9, True, 0, 0)
    monkeypatch.setattr(status_poller, "now_ms", lambda: now_ms() + later_ms)
    assert poller.statuses()["r3"].term == term
