"""Clean stops, rolling restarts, single links and new members, on real clusters."""

import itertools
import statistics

import pytest

from raftlab_fitting import fit_run
from raftlab_records import Fault, Repair, Write
from tests.servers import kv_file
from tests.testbed.conftest import require_ovsdb
from tests.testbed.experiments import measure

pytestmark = pytest.mark.slow

SLOW_TIMERS = {"election_timeout": "1s..2s"}
FEW = {"writes": 20}


def valid_repairs(run):
    (case,) = run.cases
    assert (case.status, case.verdict) == ("complete", "valid"), case.verdict_reason
    assert not any("not injected" in flag for flag in case.flags)
    repairs = list(run.rows(Repair))
    assert not any(repair.censored for repair in repairs)
    return repairs


def test_a_leader_that_stops_hands_over_if_its_system_does(tmp_path, raft):
    stop = {"kind": "stop", "target": "leader", "repeat": 3, "down_for": "200ms"}
    run = measure(tmp_path, cluster={"raft": raft, **SLOW_TIMERS}, workload=FEW, faults=[stop])

    repairs = valid_repairs(run)
    assert {repair.repaired_by for repair in repairs} == {"timer"}
    assert (min(repair.election_ms for repair in repairs) < 500) == (raft != "pysyncobj")


def test_a_rolling_restart_takes_each_member_when_the_last_is_back(tmp_path, on_backend):
    cluster = {"raft": str(kv_file(tmp_path / "kv")), "election_timeout": "400ms..800ms"}
    rolling = {"kind": "stop", "schedule": "rolling", "down_for": "100ms"}
    run = measure(tmp_path, **on_backend(cluster=cluster, workload=FEW, faults=[rolling]))

    repairs = valid_repairs(run)
    assert sorted((r.scenario, r.trial, r.replica) for r in repairs) == [
        ("rolling:stop", 1, name) for name in ("r1", "r2", "r3")
    ]
    for one, following in itertools.pairwise(repairs):
        assert following.at_ms > one.at_ms + one.detect_ms + one.restart_ms + one.rejoin_ms
    assert repairs[0].elections >= sum(repair.role == "leader" for repair in repairs) >= 1


@pytest.mark.usefixtures("etcd")
@pytest.mark.parametrize("pre_vote", [True, False])
def test_without_pre_vote_a_cut_link_deposes_the_leader_once_it_heals(tmp_path, pre_vote):
    """Until then, the lease that comes with check-quorum keeps the other follower loyal."""
    run = measure(
        tmp_path,
        cluster={"raft": "etcd", "election_timeout": "500ms..1s", "heartbeat": "50ms"},
        driver={"pre_vote": pre_vote},
        workload=FEW,
        faults=[{"kind": "link", "target": "leader", "down_for": "2500ms"}],
    )
    (repair,) = valid_repairs(run)
    assert repair.outage_ms < 400
    assert (repair.elections > 0) == (not pre_vote)
    assert pre_vote or repair.election_ms > 2500


def test_a_slow_link_delays_only_what_crosses_it_and_only_meanwhile(tmp_path, on_backend):
    slow = {"kind": "link", "target": "r1", "peer": "r2", "delay": "40ms", "down_for": "1s"}
    rows = [["0ms", "2ms", "25ms"], ["2ms", "0ms", "25ms"], ["25ms", "25ms", "0ms"]]
    experiment = on_backend(
        cluster=SLOW_TIMERS,
        network={"matrix": rows},
        workload=FEW | {"entry": "r1"},
        faults=[slow],
    )
    run = measure(tmp_path, **experiment)

    (repair,), (fault,) = valid_repairs(run), run.rows(Fault)
    assert (repair.scenario, repair.elections) == ("link-slow:r1-r2", 0)
    steady, during = (
        statistics.median(w.latency_ms for w in run.rows(Write) if wanted(w))
        for wanted in (
            lambda write: write.scenario == "steady",
            lambda write: 0 < write.due_ms - fault.at_ms < 800,
        )
    )
    is_crossed = steady < 50  # otherwise r3 leads
    assert (during > steady + 30) == is_crossed
    assert not any("after the case were off: r1-r2 took 8" in flag for flag in run.cases[0].flags)


@pytest.mark.parametrize("name", ["etcd", "ovsdb"])
def test_a_replaced_member_gets_every_write_and_is_fitted(tmp_path, request, name):
    require_ovsdb() if name == "ovsdb" else request.getfixturevalue("etcd")
    replace = {"kind": "replace", "down_for": "50ms"}
    faults = [replace | {"target": target} for target in ("follower", "leader")]
    run = measure(tmp_path, cluster={"raft": name, **SLOW_TIMERS}, workload=FEW, faults=faults)

    times = [repair.restart_ms + repair.rejoin_ms for repair in valid_repairs(run)]
    logs = "".join(path.read_text() for path in run.path.glob("logs/*/*-agent.log"))
    assert {"etcd": "removed member", "ovsdb": "removed from configuration"}[name] in logs
    assert 0 <= fit_run(run).parameters[f"calibrated.{name}"]["replace_time"].value <= max(times)
