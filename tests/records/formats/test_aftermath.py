"""What followed each fault, and the elections that none explains, from the stored rows alone."""

from contextlib import closing
from dataclasses import replace

import pytest

from raftlab_records import Fault, Repair, Role, Write
from raftlab_records.formats.aftermath import recovered_at_ms
from raftlab_records.formats.findings import findings_of
from raftlab_records.formats.manifest import Manifest
from raftlab_records.formats.run import Run
from raftlab_records.formats.tables import read_rows
from raftlab_testbed.runner.campaign import load_campaign


def stored(folder, *rows):
    case = load_campaign({}).points[0].new_case("c")  # its timers are 150..300 ms
    case.status = "complete"
    run = Run(folder, Manifest(name="n", started="", seed=1, experiment={}, cases=[case]))
    for row in [leader("r1", 1, 5), write(10, 5), *rows]:
        with closing(run.writer(type(row))) as table:
            table.append(row)
    return run


def fault(at_ms, trial=1, replica="r2", kind="partition", back_ms=1000, scenario="s", error_ms=0.1):
    identity = ("c", scenario, trial, kind, replica, "follower")
    return [
        Fault(*identity, at_ms, at_ms, error_ms),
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


def test_the_writes_are_read_again_only_when_a_table_has_changed(tmp_path, monkeypatch):
    read = []

    def counted(path, row_type):
        read.append(row_type)
        return read_rows(path, row_type)

    monkeypatch.setattr("raftlab_records.formats.run.read_rows", counted)
    run = stored(tmp_path, *fault(100), write(150, 30))
    assert aftermath(run) == aftermath(run) == [(30, 0)]
    assert read.count(Write) == 1
    for row, expected in ((write(200, 70), (70, 0)), (leader("r3", 2, 300), (70, 1))):
        with closing(run.writer(type(row))) as table:
            table.append(row)
        assert aftermath(run) == [expected]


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


def test_a_burst_ends_at_the_next_trial(tmp_path):
    burst = [*fault(100, back_ms=30), *fault(200, replica="r3", back_ms=30)]
    rows = [write(300, 0.1234), write(1100, 700), leader("r3", 2, 1200)]
    run = stored(tmp_path, *burst, *fault(1000, 2), *rows)
    assert aftermath(run) == [(0.1234, 0), (0.1234, 0), (700, 1)]


def test_harm_within_the_error_of_a_fault_is_charged_to_it(tmp_path):
    slow_command = fault(5000, 2, "r1", "hardware", error_ms=900)
    rows = [write(200, 30), write(4200, 450), leader("r2", 2, 4600)]
    run = stored(tmp_path, *fault(100), *slow_command, *rows)
    assert aftermath(run) == [(30, 0), (450, 1)]
    assert findings_of(run) == {"c": []}


def test_a_repair_whose_fault_has_no_row_still_gets_its_aftermath(tmp_path):
    run = stored(tmp_path, fault(100)[1], write(200, 30), leader("r3", 2, 300))
    assert aftermath(run) == [(30, 1)]


@pytest.mark.parametrize(
    ("longer", "at_ms"),
    [
        ({}, 1100),
        ({"restart_ms": 5}, 1105),
        ({"election_ms": 2000}, 2100),
        ({"outage_ms": 3000}, 3100),
    ],
)
def test_a_recovery_ends_with_its_last_phase(longer, at_ms):
    assert recovered_at_ms(replace(fault(100)[1], **longer)) == at_ms


HEALTHY = "replaced a leader that no fault had hit"


@pytest.mark.parametrize(
    ("rows", "finding"),
    [
        ([*fault(100, replica="r1"), leader("r2", 2, 400)], None),
        ([*fault(100, replica="r1"), leader("r2", 2, 1350)], None),
        ([*fault(100, replica="r1", kind="process"), leader("r2", 2, 9000)], None),
        ([fault(100, replica="r1")[0], leader("r2", 2, 9000)], None),
        ([*fault(100, replica="r1", error_ms=0), leader("r2", 2, 1400)], None),
        # A fault that is dated just before its victim's election may have come after it.
        ([*fault(4, replica="r1", error_ms=1), leader("r2", 2, 400)], None),
        ([*fault(4, replica="r1", error_ms=0.5), leader("r2", 2, 400)], "In s, 1 election"),
        ([*fault(900, replica="r1", error_ms=400), leader("r2", 2, 450)], "Before any fault"),
        ([*fault(900, error_ms=400), leader("r3", 2, 600)], "In s, 1 election"),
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


MAJORITY = [*fault(100), *fault(110, replica="r3")]


@pytest.mark.parametrize(
    ("faults", "then", "cause"),
    [
        (MAJORITY, ("follower", 1), "had lost its majority and stepped down by itself"),
        (MAJORITY, ("candidate", 2), "had lost its majority and stepped down by itself"),
        (MAJORITY, ("follower", 3), "had lost its majority"),
        (fault(100), ("follower", 1), "had stepped down by itself"),
        (fault(100), ("follower", 2), "no fault had hit"),
        (fault(100), ("candidate", 3), "no fault had hit"),
        ([*fault(50, back_ms=40), *fault(110, replica="r3")], ("follower", 2), "no fault had hit"),
    ],
)
def test_a_leader_that_steps_down_by_itself_is_named(tmp_path, faults, then, cause):
    run = stored(tmp_path, *faults, Role("c", 350, "r1", *then), leader("r3", 4, 1200))
    assert findings_of(run)["c"] == [
        f"In s, 1 election replaced a leader that {cause}, after 1 of its 1 trials."
    ]


def test_a_hand_over_is_not_blamed_on_the_timeout_nor_a_crash_taken_for_one(tmp_path):
    run = stored(tmp_path, Role("c", 350, "r1", "follower", 1), leader("r3", 2, 360))
    (finding,) = findings_of(run)["c"]
    assert "a leader that had stepped down by itself. A leader does so to hand over" in finding
    run.cases[0].flags = ["The watchdog of r1 found a failure that was not injected."]
    assert "stepped down" not in findings_of(run)["c"][0]


def test_each_election_is_charged_to_the_scenario_and_trial_before_it(tmp_path):
    faults = [*fault(100), *fault(2000, 2), *fault(4000, 3), *fault(6000, scenario="t")]
    elections = [leader("r3", 2, 1500), leader("r1", 3, 3500), leader("r3", 4, 7500)]
    run = stored(tmp_path, *faults, *elections)
    run.cases[0].findings = ["r2 never caught up."]
    assert findings_of(run)["c"] == [
        "r2 never caught up.",
        f"In s, 2 elections {HEALTHY}, after 2 of its 3 trials.",
        f"In t, 1 election {HEALTHY}, after 1 of its 1 trials.",
    ]


@pytest.mark.parametrize(("ready_ms", "findings"), [(7, 1), (8, 0), (60, 0)])
def test_the_manifest_says_when_the_start_was_over(tmp_path, ready_ms, findings):
    run = stored(tmp_path, leader("r2", 2, 8))
    run.cases[0].ready_ms = ready_ms
    assert len(findings_of(run)["c"]) == findings


def test_a_cluster_that_never_took_a_write_was_still_starting(tmp_path):
    run = stored(tmp_path, leader("r2", 2, 5000))
    run.table_path(Write).unlink()
    assert findings_of(run) == {"c": []}


@pytest.mark.parametrize(("elected_ms", "findings"), [(600, 0), (1200, 1)])
def test_a_stall_explains_the_fall_of_a_leader_elected_during_it(tmp_path, elected_ms, findings):
    crash = fault(50, replica="r1", kind="process", scenario="t")
    stall = fault(100, replica="r2", kind="disk", scenario="disk:r2")
    run = stored(tmp_path, *crash, *stall, leader("r2", 2, elected_ms), leader("r3", 3, 1300))
    experiment = {"cluster": {"raft": "etcd"}, "faults": [{"kind": "disk", "target": "r2"}]}
    run.cases[0].scenarios = load_campaign(experiment).points[0].new_case("c").scenarios
    assert len(findings_of(run)["c"]) == findings
