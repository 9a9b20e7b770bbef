import itertools

import pytest

from raftlab_records import InputError, Repair, Write
from raftlab_testbed.drivers.pysyncobj import PySyncObjDriver
from raftlab_testbed.runner.campaign import load_campaign
from tests.testbed.experiments import measure

ETCD = {"raft": "etcd"}
STALL = {"kind": "disk", "target": "leader"}
EXTERNAL = {
    "cluster": {"backend": "external"},
    "external": {"endpoints": [f"http://127.0.0.1:{port}" for port in (1, 2, 3)]},
}


@pytest.mark.parametrize(
    ("experiment", "message"),
    [
        ({"disk": {"sync": "8ms"}}, "disk.sync: pysyncobj never syncs"),
        ({"cluster": {"raft": "karaf"}, "faults": [STALL]}, "faults[1].kind: karaf never syncs"),
        (EXTERNAL | {"disk": {"sync": "8ms"}}, "disk.sync: raftlab can hold the syncs only of"),
        (EXTERNAL | {"faults": [STALL]}, "faults[1].kind: raftlab can hold the syncs only of"),
        ({"cluster": ETCD, "disk": {"sync": "1s"}}, "workload.timeout: it must be longer"),
    ],
)
def test_refusals(experiment, message):
    with pytest.raises(InputError) as error:
        load_campaign(experiment)
    assert message in str(error.value)


def test_a_list_of_sync_times_is_a_grid():
    points = load_campaign({"cluster": ETCD, "disk": {"sync": ["0ms", "8ms"]}}).points
    assert {p.name: (p.new_case("c").setup.disk_sync_ms, p.holds_syncs) for p in points} == {
        "3 replicas sync=0ms": (0, False),
        "3 replicas sync=8ms": (8, True),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("on_backend", "system"),
    [("local", "etcd"), ("local", "ovsdb"), ("docker", "etcd"), ("ssh", "etcd")],
    indirect=["on_backend"],
)
def test_syncs_stay_slow_after_restarts_and_stalls_hold_up_writes(
    tmp_path, request, held_syncs, on_backend, system
):
    request.getfixturevalue(system)
    timeout = {"etcd": "500ms..1s", "ovsdb": "500ms..1500ms"}[system]
    faults = [
        {"kind": "process", "target": "majority"},
        {"kind": "hardware", "target": "majority", "down_for": "100ms"},
        {"kind": "disk", "target": "zone:big", "down_for": "400ms"},
        {"kind": "disk", "schedule": "poisson", "mttf": "200ms", "duration": "2s"}
        | {"down_for": "60ms"},
    ]
    experiment = on_backend(
        cluster={"raft": system, "election_timeout": timeout},
        network={
            "matrix": {"big": {"big": "1ms", "small": "2ms"}},
            "placement": {"big": 2, "small": 1},
        },
        disk={"sync": "30ms"},
        workload={"writes": 10, "timeout": "5s"},
        faults=faults,
    )
    run = measure(tmp_path, **experiment)

    (case,) = run.cases
    assert (case.status, case.verdict) == ("complete", "valid"), case.verdict_reason
    assert not [flag for flag in case.flags if "No sync" in flag]
    writes = [write for write in run.rows(Write) if write.outcome == "ok"]
    assert all(write.latency_ms >= 30 for write in writes)
    stalls = [repair for repair in run.rows(Repair) if repair.scenario == "disk:zone:big"]
    assert {repair.replica for repair in stalls} == {"r1", "r2"}
    assert [(r.detect_ms, r.restart_ms, r.censored) for r in stalls] == [(400, None, False)] * 2
    # Hosts' clocks are known to within a few milliseconds.
    first_ms, last_ms = min(r.at_ms for r in stalls), max(r.at_ms for r in stalls)
    sent_meanwhile = [write for write in writes if write.sent_ms > last_ms + 10]
    assert sent_meanwhile
    assert all(write.due_ms + write.latency_ms > first_ms + 400 for write in sent_meanwhile)

    arrivals = [repair for repair in run.rows(Repair) if repair.scenario == "poisson:disk"]
    for replica in ("r1", "r2", "r3"):
        stalls = [repair for repair in arrivals if repair.replica == replica]
        assert {repair.detect_ms for repair in stalls} == {60}
        moments = sorted(repair.at_ms for repair in stalls)
        assert all(later - at_ms > 59.99 for at_ms, later in itertools.pairwise(moments))


@pytest.mark.slow
def test_only_a_stall_that_outlasts_the_timeout_deposes_the_leader(tmp_path, held_syncs, etcd):
    short = [STALL | {"kind": kind, "down_for": "50ms"} for kind in ("disk", "pause", "partition")]
    run = measure(
        tmp_path,
        cluster=ETCD | {"election_timeout": "1500ms..3s", "heartbeat": "100ms"},
        driver={"pre_vote": True},
        # With many clients, an entry reaches the log even if the store stalls first.
        workload={"writes": 0, "clients": 20, "pacing": "constant", "rate": 20, "timeout": "2s"},
        faults=[*short, STALL | {"down_for": "6s"}],
    )
    *harmless, long = run.rows(Repair)
    assert not any(repair.censored for repair in [*harmless, long])
    assert all((r.election_ms is None) == (r.elections == 0) for r in harmless)
    assert all(repair.worst_write_ms for repair in harmless)
    assert long.election_ms > 0
    assert long.elections >= 1


@pytest.mark.slow
def test_a_driver_that_only_claims_to_sync_is_flagged(tmp_path, held_syncs, monkeypatch):
    monkeypatch.setattr(PySyncObjDriver, "syncs", True)
    (case,) = measure(tmp_path, disk={"sync": "30ms"}, workload={"writes": 10}).cases
    assert any("No sync was seen on r1, r2, r3" in flag for flag in case.flags)
