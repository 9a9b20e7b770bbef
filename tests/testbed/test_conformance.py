"""What every backend, its network and every driver must do."""

import itertools
import statistics

import pytest

from raftlab_records.formats.rows import Fault, Link, Repair, Role, Write
from raftlab_testbed.drivers.registry import driver_reference, load_driver
from raftlab_testbed.faults.injector import partition_links
from raftlab_testbed.host.status_poller import leader_among
from tests.support import wait_until
from tests.testbed.experiments import live_cluster, measure, reaches, round_trips
from tests.testbed.timings import shortest_round_trip_ms

pytestmark = pytest.mark.slow

# Each fault must outlast the longest election timeout.
TIMERS = {"ovsdb": {"election_timeout": "300ms..1300ms"}}
DOWN_MS = {"pysyncobj": 900, "etcd": 900, "ovsdb": 1600}


def test_every_fault_is_recovered_from_with_a_valid_verdict(tmp_path, on_backend, raft):
    faults = [
        {"kind": "bundle", "target": "leader"},
        {"kind": "process", "target": "leader"},
        {"kind": "process", "target": "follower"},
        {"kind": "hardware", "target": "r2"},
        {"kind": "pause", "target": "leader"},
        {"kind": "partition", "target": "leader"},
        {"kind": "partition", "target": "leader", "partition": "one-way"},
    ]
    if not load_driver(driver_reference(raft)).has_bundle:
        faults = [fault for fault in faults if fault["kind"] != "bundle"]
    experiment = on_backend(
        cluster={"raft": raft, **TIMERS.get(raft, {})},
        network={"delay": "2ms"},
        workload={"writes": 30, "timeout": "300ms"},
        faults=[fault | {"down_for": f"{DOWN_MS[raft]}ms"} for fault in faults],
    )
    run = measure(tmp_path, **experiment)

    (case,) = run.cases
    assert (case.status, case.verdict) == ("complete", "valid"), case.verdict_reason
    assert not [flag for flag in case.flags if "not injected" in flag]
    steady = [write for write in run.rows(Write) if write.scenario == "steady"]
    assert len(steady) == 30
    assert min(write.latency_ms for write in steady) > shortest_round_trip_ms(run, 4)
    assert {link.phase for link in run.rows(Link)} == {"before", "after"}
    assert all(f.at_ms + f.error_ms + 5 > f.asked_ms for f in run.rows(Fault))
    repairs = list(run.rows(Repair))
    assert [repair.scenario for repair in repairs] == [s.name for s in case.scenarios]
    leaders = [role.at_ms for role in run.rows(Role) if role.role == "leader"]
    for fault, repair in zip(run.rows(Fault), repairs, strict=True):
        assert not repair.censored, repair
        assert repair.rejoin_ms is not None
        assert (repair.restart_ms is None) == (repair.kind in ("pause", "partition"))
        assert (repair.repaired_by == "watchdog") == (repair.kind in ("bundle", "process"))
        if repair.repaired_by == "timer":
            assert repair.detect_ms >= DOWN_MS[raft] - fault.error_ms
        if repair.role == "leader":
            assert min(repair.outage_ms, repair.election_ms) > 0, repair
            assert any(abs(repair.at_ms + repair.election_ms - at) < 0.01 for at in leaders)
        else:
            assert repair.election_ms is None
    # On a busy machine, an election may come between the choice of a victim and its fault.
    failovers = [repair for repair in repairs if repair.role == "leader"]
    assert len(failovers) >= sum(fault["target"] == "leader" for fault in faults) - 1
    # pysyncobj reports its election before it commits. The other agents date it when they read the
    # server's log, which may be after the first write.
    summary = min if raft == "pysyncobj" else statistics.median
    assert summary(repair.outage_ms - repair.election_ms for repair in failovers) > 0


def test_all_replicas_can_fail_at_once_and_a_kill_is_no_power_cut(tmp_path, on_backend, etcd):
    faults = [{"kind": "hardware", "target": "all", "down_for": "3s"}]
    experiment = on_backend({"raft": "etcd"}, workload={"writes": 5}, faults=faults)
    run = measure(tmp_path, **experiment)
    (case,), repairs = run.cases, list(run.rows(Repair))
    assert case.verdict == "valid" and "A kill is not a power cut" in case.verdict_reason
    assert sorted(repair.replica for repair in repairs) == ["r1", "r2", "r3"]
    assert not any(repair.censored for repair in repairs)
    assert max(repair.outage_ms for repair in repairs) > 2000


def test_the_network_delays_cuts_and_heals_each_direction(tmp_path, on_backend):
    delays = [[0 if i == j else 2 for j in range(5)] for i in range(5)]
    delays[0][1], delays[1][0] = 22, 10
    network = {"matrix": [[f"{ms}ms" for ms in row] for row in delays], "client_delay": "6ms"}
    experiment = on_backend(cluster={"replicas": 5}, network=network, workload={"timeout": "200ms"})
    with live_cluster(tmp_path, **experiment) as cluster:
        _takes(cluster, "r1", "r2", 32)
        _takes(cluster, "r1", "r3", 4)
        _takes(cluster, "client", "r3", 12)

        cluster.network.cut([("r1", "r3")])
        assert not reaches(cluster, "r1", "r3")
        assert round_trips(cluster, "r1", "r4")
        cluster.network.cut([])
        assert round_trips(cluster, "r1", "r3")

        _a_minority_commits_nothing(cluster)


def _takes(cluster, source, target, configured_ms):
    """No round trip is shorter, and one that the machine does not disturb is little longer."""

    def undisturbed():
        fastest_ms = min(round_trips(cluster, source, target, 20))
        assert fastest_ms >= configured_ms
        return fastest_ms < configured_ms + 4

    wait_until(undisturbed, f"a round trip of {configured_ms} ms")


def _a_minority_commits_nothing(cluster):
    replicas = cluster.point.replicas
    leader = cluster.settle()
    minority = [leader, next(name for name in replicas if name != leader)]
    cluster.start_workload("split", None)
    wait_until(lambda: cluster.recorder.completed["split"], "writes to the first leader")
    cluster.network.cut(partition_links("split", minority, replicas))

    def statuses():
        return wait_until(lambda: len(s := cluster.statuses()) == 5 and s, "all statuses")

    wait_until(lambda: leader_among(statuses()) not in (*minority, None), "a new leader")
    before = statuses()
    goal = max(status.commit_index for status in before.values()) + 20
    wait_until(lambda: max(s.commit_index for s in statuses().values()) > goal, "more commits")
    after = statuses()
    assert all(after[name].commit_index == before[name].commit_index for name in minority)
    assert not any(
        reaches(cluster, *pair)
        for pair in itertools.product(minority, set(replicas) - set(minority))
    )
