"""What a fault does after the first acknowledgement is measured too, on real clusters."""

import itertools
import json
import os

import pytest

from raftlab import Run
from raftlab_records import Fault, Repair, Write
from raftlab_testbed.drivers import registry
from tests.support import ROOT, raftlab
from tests.testbed.experiments import measure, write_experiment
from tests.testbed.faults import hanging_driver, stuck_driver

pytestmark = pytest.mark.slow


def test_a_returning_follower_that_deposes_the_leader_fails_the_outage_requirement(tmp_path, etcd):
    file = write_experiment(
        tmp_path,
        cluster={"raft": "etcd", "election_timeout": "400ms..800ms", "heartbeat": "80ms"},
        workload={"writes": 20},
        faults=[{"kind": "partition", "target": "follower", "down_for": "2s", "repeat": 2}],
        requirements={"outage": "300ms"},
    )
    done = raftlab("run", file, "--out", tmp_path / "run", "--measure-only", "--json", expect=1)
    result = json.loads(done.stdout)
    assert "outage: one took" in result["unmet_requirements"][0]
    (case,) = result["cases"]
    assert "that no fault had hit, after 2 of its 2 trials" in " ".join(case["findings"])
    assert "with their values" in case["verdict_reason"]
    assert "A kill is not a power cut" in case["verdict_reason"]
    repairs = list(Run.open(tmp_path / "run").rows(Repair))
    assert all(repair.elections for repair in repairs)
    assert max(r.worst_write_ms for r in repairs) > 300 > min(r.outage_ms for r in repairs)


def test_a_backlog_is_drained_before_the_next_trial(tmp_path):
    # A write takes half the gap between two, so a pause's backlog takes as long again to work off.
    workload = {"writes": 0, "pacing": "constant", "rate": 10}
    faults = [{"kind": "pause", "target": "majority", "down_for": "1500ms", "repeat": 2}]
    run = measure(tmp_path, network={"delay": "25ms"}, workload=workload, faults=faults)
    writes = sorted(run.rows(Write), key=lambda write: write.due_ms)
    first, second = (min(f.at_ms for f in run.rows(Fault) if f.trial == n) for n in (1, 2))
    ahead_of_time = [
        later.due_ms
        for write, later in itertools.pairwise(writes)
        if write.due_ms + write.latency_ms < later.due_ms
    ]
    assert any(first + 1500 < at_ms < second for at_ms in ahead_of_time)


def test_a_deposed_leader_that_cannot_rejoin_is_a_finding_and_the_case_goes_on(
    tmp_path, monkeypatch
):
    monkeypatch.setitem(registry._built_in(), "pysyncobj", f"{stuck_driver.__name__}:StuckDriver")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    depose = {"kind": "bundle", "target": "leader", "recovery_timeout": "10s"}
    faults = [depose, {"kind": "process", "target": "follower"}]
    run = measure(tmp_path, workload={"writes": 8, "clients": 4}, faults=faults)
    (case,) = run.cases
    assert (case.status, case.verdict) == ("complete", "valid"), case.verdict_reason
    deposed, last = run.rows(Repair)
    assert "rejoin" in deposed.censored_phases.split("+")
    assert not last.censored
    finding = f"{deposed.replica} never caught up with the leader. raftlab restarted it"
    assert any(finding in each for each in case.findings), case.findings


def test_a_stop_that_hangs_with_no_watchdog_is_censored_and_the_case_goes_on(tmp_path, monkeypatch):
    driver = f"{hanging_driver.__name__}:HangingDriver"
    monkeypatch.setitem(registry._built_in(), "pysyncobj", driver)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    faults = [{"kind": "bundle", "target": "r3", "repeat": 2, "down_for": "1ms"}]
    run = measure(tmp_path, workload={"writes": 8}, watchdog={"enabled": False}, faults=faults)
    (case,) = run.cases
    assert (case.status, case.verdict) == ("complete", "valid"), case.verdict_reason
    assert [(row.censored, row.restart_ms) for row in run.rows(Repair)] == [(True, None)] * 2
    finding = "r3 hung while its bundle stopped. raftlab rebooted it, so that the case could go on"
    assert any(f"{finding} (2 times)" in each for each in case.findings), case.findings
