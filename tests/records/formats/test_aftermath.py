"""What followed each fault, and the elections that none explains, from the stored rows alone."""

from contextlib import closing

import pytest

from raftlab_records import Fault, Repair, Role, Write
from raftlab_records.formats.findings import findings_of
from raftlab_records.formats.manifest import Manifest
from raftlab_records.formats.run import Run
from raftlab_testbed.runner.campaign import load_campaign


def stored(folder, *rows):
    case = load_campaign({}).points[0].new_case("c")  # its timers are 150..300 ms
    case.status = "complete"
    run = Run(folder, Manifest(name="n", started="", seed=1, experiment={}, cases=[case]))
    for row in [leader("r1", 1, 5), write(10, 5), *rows]:
        with closing(run.writer(type(row))) as table:
            table.append(row)
    return run


def fault(at_ms, trial=1, replica="r2", kind="partition", back_ms=1000, scenario="s"):
    identity = ("c", scenario, trial, kind, replica, "follower")
    return [
        Fault(*identity, at_ms, at_ms, 0.1),
        Repair(*identity, at_ms, "timer", back_ms - 10, None, 10, None, 20, False),
    ]


def write(due_ms, latency_ms, outcome="ok", case="c"):
    return Write(case, "s", None, 0, 0, "r1", due_ms, due_ms, latency_ms, outcome, 1)


def leader(replica, term, at_ms):
    return Role("c", at_ms, replica, "leader", term)


def aftermath(run):
    return [(repair.worst_write_ms, repair.elections) for repair in run.rows(Repair)]


def test_harm_after_the_recovery_counts_until_the_next_trial(tmp_path):
    rows = [write(50, 40), write(1150, 400), write(2990, 250), write(5000, 9, case="other")]
    rows += [leader("r3", 2, 1500), leader("r3", 2, 1600), leader("r1", 3, 3100)]
    run = stored(tmp_path, *fault(100), *fault(3000, 2), *fault(6000, 1, scenario="t"), *rows)
    assert aftermath(run) == [(400, 1), (250, 1), (None, 0)]
    assert [repair.longest_wait_ms for repair in run.rows(Repair)] == [400, 250, 20]


def test_faults_that_overlap_share_their_aftermath(tmp_path):
    faults = [*fault(100), *fault(600, 2, "r3"), *fault(1300, 3, "r1", back_ms=50)]
    rows = [write(200, 30), write(700, 500), write(1400, 70), leader("r2", 2, 1250)]
    assert aftermath(stored(tmp_path, *faults, *rows)) == [(500, 1), (500, 1), (70, 0)]


def test_a_later_fault_of_the_same_trial_does_not_end_it(tmp_path):
    run = stored(tmp_path, *fault(100, back_ms=30), *fault(200, replica="r3"), write(300, 80))
    assert aftermath(run) == [(80, 0), (80, 0)]


def test_writes_that_fail_quickly_count_until_one_is_acknowledged(tmp_path):
    rows = [write(1200, 1, "failed"), write(1300, 1, "unknown"), write(1500, 10), write(1900, 10)]
    assert aftermath(stored(tmp_path, *fault(100), *rows)) == [(310, 0)]


HEALTHY = "replaced a leader that no fault had hit"


@pytest.mark.parametrize(
    ("rows", "finding"),
    [
        ([*fault(100, replica="r1"), leader("r2", 2, 400)], None),
        ([*fault(100, replica="r1"), leader("r2", 2, 1350)], None),
        ([*fault(100, replica="r1", kind="process"), leader("r2", 2, 9000)], None),
        ([fault(100, replica="r1")[0], leader("r2", 2, 9000)], None),
        ([leader("r2", 2, 8)], None),  # while the cluster started
        ([leader("r2", 2, 50)], f"Before any fault, 1 election {HEALTHY}."),
        ([*fault(100), leader("r3", 2, 1100)], f"In s, 1 election {HEALTHY}, after 1 of its 1 "),
        ([*fault(100, replica="r1"), leader("r2", 2, 1450)], "In s, 1 election"),
        ([*fault(100, replica="r1"), leader("r2", 2, 400), leader("r3", 3, 1100)], "In s, 1 "),
        (
            [*fault(100, replica="r1"), leader("r1", 2, 400), leader("r3", 3, 600)],
            "In s, 1 election",
        ),
        (
            [*fault(100), *fault(2000, 2), leader("r3", 2, 1100), leader("r1", 3, 1400)],
            f"In s, 2 elections {HEALTHY}, after 1 of its 2 trials.",
        ),
    ],
)
def test_an_election_is_a_finding_unless_a_fault_of_the_leader_explains_it(tmp_path, rows, finding):
    found = findings_of(stored(tmp_path, *rows))["c"]
    assert [text[: len(finding)] for text in found] == [finding] if finding else not found
