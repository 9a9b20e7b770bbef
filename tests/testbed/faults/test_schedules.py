"""Schedules and workloads, on the local backend."""

import itertools
import json
import queue
import statistics

import pytest

from raftlab_records.formats.rows import Fault, Repair, Write
from raftlab_testbed.cluster.outage import Outage
from raftlab_testbed.faults.recovery import Phases
from raftlab_testbed.host.client import Client, ClientPolicy
from raftlab_testbed.host.operations import Completion
from raftlab_testbed.host.workload import Workload
from tests.support import raftlab, wait_until
from tests.testbed.experiments import measure, write_experiment
from tests.testbed.timings import shortest_round_trip_ms

slow = pytest.mark.slow
QUICK = {"network": {"delay": "1ms"}}


def valid(run):
    assert [(c.status, c.verdict) for c in run.cases] == [("complete", "valid")] * len(run.cases), (
        run.cases
    )
    return run


def test_the_first_open_phase_is_censored_and_later_ones_have_no_value():
    phases = Phases()
    phases.in_turn(100, {"detect": 110, "restart": 900, "rejoin": 950}, observed_ms=500)
    assert phases.durations_ms == {"detect": 10, "restart": 390}
    assert phases.censored == ["restart"]


@pytest.mark.parametrize(
    ("lost_term", "answers", "end_ms"),
    [
        (0, [(95, 105, 4), (105, 115, 4)], 115),  # a follower's fault
        (4, [(105, 115, 4), (280, 290, 5)], 290),  # the leader outlived its last sign of life
        (4, [(105, 115, 4), (400, 410, 4)], 410),  # and was back before anyone missed it
    ],
)
def test_a_dying_leaders_last_answer_ends_no_outage(lost_term, answers, end_ms):
    outage = Outage(start_ms=100, injected_ms=300, lost_term=lost_term)
    for began_ms, ended_ms, term in answers:  # on a host whose clock is 1 s ahead
        outage.consider(Completion("ok", 0, began_ms + 1000, ended_ms + 1000, term=term), -1000)
    assert outage.end_ms == end_ms


def test_a_sequential_workload_makes_way_for_a_bursts_request():
    client = Client({}, None, ClientPolicy("leader", 500, True, 10, 1000, 0), "seed")
    client.look_for_entry = lambda: None
    began, answers = [], queue.SimpleQueue()

    def write(*_):
        began.append(1)
        answers.get(timeout=60)

    workload = Workload([client], write, 2, "sequential", None, "seed")
    wait_until(lambda: began, "the first write")
    with workload.yielding_to_burst():
        answers.put(1)
        answers.put(2)
        assert not workload.finished(0.2)
        assert len(began) == 1
    assert workload.finished(60)
    assert len(began) == 2


@slow
def test_bursts_are_seeded_and_send_their_request_before_the_first_failure(tmp_path):
    burst = {"kind": "mixed", "schedule": "burst", "repeat": 2, "down_for": "100ms"}

    def victims(name):
        run = valid(measure(tmp_path / name, **QUICK, workload={"writes": 0}, faults=[burst]))
        requests = {w.trial: w for w in run.rows(Write) if w.trial}
        faults = list(run.rows(Fault))
        assert {w.outcome for w in requests.values()} == {"ok"}
        assert all(fault.at_ms > requests[fault.trial].due_ms for fault in faults)
        return sorted((fault.trial, fault.replica, fault.kind) for fault in faults)

    first = victims("a")
    assert [trial for trial, _, _ in first] == [1, 1, 2, 2]
    assert len({(trial, replica) for trial, replica, _ in first}) == 4
    assert victims("b") == first


@slow
def test_poisson_faults_fall_in_their_window_and_never_hit_a_replica_that_is_down(tmp_path):
    poisson = {"kind": "bundle", "schedule": "poisson", "mttf": "1s", "duration": "3s"}
    run = valid(measure(tmp_path, **QUICK, workload={"writes": 0}, faults=[poisson]))
    (scenario,) = run.cases[0].scenarios
    faults = list(run.rows(Fault))
    assert scenario.end_ms - scenario.start_ms == pytest.approx(3000)
    assert len(faults) == len(list(run.rows(Repair))) >= 2
    assert all(scenario.start_ms < fault.at_ms and fault.role != "down" for fault in faults)


@slow
def test_a_paced_write_is_timed_from_when_it_was_due(tmp_path):
    workload = {"writes": 20, "warmup": 5, "pacing": "constant", "rate": 50, "clients": 2}
    majority = {"kind": "process", "target": "majority", "down_for": "1s"}
    run = valid(
        measure(
            tmp_path, **QUICK, workload=workload, watchdog={"enabled": False}, faults=[majority]
        )
    )
    writes = list(run.rows(Write))
    assert [w.scenario for w in writes].count("warmup") == 5
    during = sorted((w for w in writes if w.scenario == "process:majority"), key=lambda w: w.due_ms)
    assert {round(b.due_ms - a.due_ms) for a, b in itertools.pairwise(during)} == {20}
    assert {w.client for w in during} == {0, 1}
    # Two clients that timed only what they sent would see two slow writes.
    assert sum(w.latency_ms > 500 for w in during) > 20
    assert all(r.repaired_by == "timer" and r.detect_ms >= 1000 for r in run.rows(Repair))


@slow
def test_a_late_recovery_is_censored_and_a_timed_out_write_is_unknown(tmp_path):
    pause = {"kind": "pause", "target": "majority", "down_for": "1h", "recovery_timeout": "800ms"}
    workload = {"writes": 5, "retry": False, "timeout": "200ms"}
    run = valid(measure(tmp_path, **QUICK, workload=workload, faults=[pause]))
    last = max(run.rows(Repair), key=lambda repair: repair.at_ms)
    assert last.censored
    assert last.censored_phases.startswith("detect")
    assert (last.detect_ms, last.rejoin_ms) == (pytest.approx(800), None)
    assert any(w.outcome == "unknown" and w.attempts == 1 for w in run.rows(Write))


@slow
def test_entry_at_a_follower_costs_a_second_round_trip_and_retries_apply_once(tmp_path, raft):
    # No election is over within this timeout, so the fault must cause a retry.
    workload = {"writes": 20, "entry": "follower", "value_bytes": 20_000, "timeout": "300ms"}
    cluster = {"raft": raft, "election_timeout": "1s..2s"}
    faults = [{"kind": "process", "target": "leader"}]
    run = valid(measure(tmp_path, cluster=cluster, workload=workload, faults=faults))
    # The median, since an election could make the entry replica the leader for a write.
    steady_ms = statistics.median(w.latency_ms for w in run.rows(Write) if w.scenario == "steady")
    assert steady_ms > 2 * shortest_round_trip_ms(run, 10)
    assert any(w.attempts > 1 and w.outcome == "ok" for w in run.rows(Write))


@slow
def test_requirements_set_the_exit_code(tmp_path):
    required = {"p99": "1ms", "outage": "1h", "no_lost_write": True}
    faults = [{"kind": "bundle"}]
    file = write_experiment(tmp_path, workload={"writes": 10}, faults=faults, requirements=required)
    done = raftlab("run", file, "--measure-only", "--json", cwd=tmp_path, expect=1)
    result = json.loads(done.stdout)
    assert result["verdict"] == "valid"
    assert result["unmet_requirements"] == [
        "3 replicas: p99: 10 of 10 steady writes were not acknowledged within 1ms."
    ]
