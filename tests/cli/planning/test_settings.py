"""The settings that `plan` prints, applied to clusters that had other timers."""

import json
import re
import subprocess
import sys

import pytest

from raftlab_fitting.planning.timers import runnable, system_settings
from raftlab_model.calibrated.cluster import Cluster
from raftlab_records import InputError
from raftlab_records.systems.description import system_named
from tests.cli.planning.own_clusters import NAMES, OwnEtcd, OwnOvsdb, OwnPySyncObj
from tests.support import raftlab, wait_until

TIMEOUTS_MS = [3, 5, 66.67, 149, 1001, 2500, 3501, 49_999, 50_000, 180_000, 600_000]


def settings_at(raft, timeout_ms, **options):
    cluster = Cluster(raft=raft)
    return system_settings(cluster, runnable(cluster, timeout_ms), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("raft", "own", "rest_s"),
    # pysyncobj's defaults do harm only once a link between followers has been idle for 3.5 s.
    [("etcd", OwnEtcd, 0.5), ("ovsdb", OwnOvsdb, 0.5), ("pysyncobj", OwnPySyncObj, 3.6)],
)
def test_a_cluster_with_the_printed_settings_fails_over_as_promised(tmp_path, raft, own, rest_s):
    """One failover in 1,000 may be late. A busy machine gets two in five.

    With the timers that it starts from, each cluster is late every time.
    """
    flags = ["--raft", raft, "--replicas", 3, "--delay", "0.2ms", "--election-timeout", "500ms"]
    done = raftlab("plan", *flags, "--deadline", "10s", "--out", tmp_path / "plan", "--json")
    plan = json.loads(done.stdout)
    promised_ms = plan["options"][plan["recommended"]]["response_ms"]
    in_time, late = [], []
    with own(tmp_path) as cluster:
        cluster.apply((tmp_path / "plan/settings.txt").read_text())
        while len(in_time) < 3:
            outage_ms = cluster.failover_ms(rest_s)
            (in_time if outage_ms <= promised_ms else late).append(outage_ms)
            assert len(late) < 3, f"promised {promised_ms:.0f} ms"


@pytest.mark.slow
def test_ovsdbs_commands_reach_the_timer_from_any_other_and_never_pass_it(tmp_path):
    with OwnOvsdb(tmp_path, timer_ms=500) as cluster:
        refused = cluster.paste(settings_at("ovsdb", 900), min({*NAMES} - {cluster.settle()}))
        assert refused.returncode and "must be changed through leader" in refused.stderr
        for timer_ms in (16_000, 5000, 5000):
            cluster.apply(settings_at("ovsdb", timer_ms))
        leader = cluster.settle()
        assert {cluster.status(name)["Election timer"] for name in NAMES} == {"5000"}
        steps = re.findall(r"Election timer changed from \d+ to (\d+)", cluster.log(leader))
    assert steps[steps.index("1000") :] == ["1000", "2000", "4000", "8000", "16000", "5000"]


def test_etcd_is_told_of_pre_vote_only_to_turn_it_on():
    assert "pre-vote" not in settings_at("etcd", 1000)
    assert settings_at("etcd", 1000, turn_on_pre_vote=True).endswith(" --pre-vote=true")


@pytest.mark.parametrize("timeout_ms", TIMEOUTS_MS)
def test_etcds_flags_keep_its_rules_at_every_timeout(timeout_ms):
    timeout, heartbeat = map(int, re.findall(r"=(\d+)", settings_at("etcd", timeout_ms)))
    assert heartbeat >= 1
    assert system_named("etcd").timers.refusal(timeout, heartbeat) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("timeout", "heartbeat"), [(50_000, 5000), (50_001, 5000), (500, 100), (499, 100)]
)
def test_those_are_the_rules_of_the_real_etcd(tmp_path, timeout, heartbeat):
    cluster = OwnEtcd(tmp_path)
    cluster.flags = [f"--election-timeout={timeout}", f"--heartbeat-interval={heartbeat}"]
    cluster.start("a")
    try:
        ended = cluster.processes["a"].poll
        wait_until(lambda: ended() or "became follower" in cluster.log("a"), "etcd to start or end")
        assert bool(ended()) == bool(system_named("etcd").timers.refusal(timeout, heartbeat))
    finally:
        cluster.close()


def test_pysyncobj_accepts_its_settings_at_every_timeout():
    """In a process of its own, since importing pysyncobj changes the socket module."""
    check = """
import sys
from pysyncobj import SyncObjConf
for settings in sys.argv[1:]:
    conf = eval(settings)
    conf.validate()
    assert not conf.appendEntriesUseBatch and conf.connectionTimeout == float("inf")
    assert conf.connectionRetryTime == 0.02 and conf.autoTickPeriod <= 0.005
"""
    every = [settings_at("pysyncobj", ms) for ms in TIMEOUTS_MS]
    done = subprocess.run([sys.executable, "-c", check, *every], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    with pytest.raises(InputError, match="ends later than it starts"):
        runnable(Cluster(raft="pysyncobj"), 1000, 1000)
