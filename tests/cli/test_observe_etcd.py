"""`raftlab observe` against a real etcd."""

import contextlib
import itertools
import json
import signal
import subprocess
import time

import pytest

from raftlab_fitting.observation.scrape import LEADER_CHANGES, ROUND_TRIPS, SYNCS
from raftlab_records.formats.observed import read_observed
from raftlab_records.formats.parameters import read_parameters
from raftlab_testbed.disk.holder import SyncHolder
from tests.prometheus_lab import ask, prometheus
from tests.support import raftlab, raftlab_command, wait_until
from tests.testbed.etcd_lab import NAMES, etcd_cluster

pytestmark = pytest.mark.slow

SCRAPES = 'promhttp_metric_handler_requests_total{code="200"}'


def page(etcd, member):
    return etcd.session.get(f"{etcd.urls[member]}/metrics", timeout=20).text


def metric(etcd, member, name):
    lines = page(etcd, member).splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(name))


def leader(etcd, among=NAMES):
    def leading():
        return next((name for name in among if metric(etcd, name, "etcd_server_is_leader")), None)

    return wait_until(leading, "a leader")


def wait_for_scrapes(etcd):
    """Each look at the count is a scrape too, so the observer's are those beyond."""
    for member in NAMES:
        first, looks = metric(etcd, member, SCRAPES), itertools.count(1)
        wait_until(
            lambda m=member, f=first, n=looks: metric(etcd, m, SCRAPES) - f - next(n) >= 3,
            "the observer's scrapes",
        )


def sources(etcd):
    return [f"{name}={url}" for name, url in etcd.urls.items()]


@contextlib.contextmanager
def observing(etcd, *flags):
    """Watches until the block ends. The dictionary then has the result, with members by name."""
    command = raftlab_command("observe", *sources(etcd), "--every", "200ms", "--json", *flags)
    result = {}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as observer:
        try:
            wait_for_scrapes(etcd)
            yield result
            wait_for_scrapes(etcd)
            observer.send_signal(signal.SIGINT)
            result |= json.loads(observer.communicate(timeout=60)[0])
        finally:
            observer.kill()
    assert observer.returncode == 0
    result["members"] = {member["name"]: member for member in result["members"]}


def test_a_locked_down_etcd_is_watched_and_gets_no_request_but_for_its_metrics(tmp_path):
    with etcd_cluster(tmp_path, tls="serverAuth,clientAuth", election_timeout=1000) as etcd:
        etcd.enable_auth("somebody", "secret")
        trust = ["--ca-file", etcd.table["ca_file"]]
        identity = ["--cert-file", etcd.table["cert_file"], "--key-file", etcd.table["key_file"]]
        assert "--ca-file" in raftlab("observe", *sources(etcd), *identity, expect=1).stderr
        assert "--cert-file" in raftlab("observe", *sources(etcd), *trust, expect=1).stderr

        # Every read, write and login is a gRPC call, also if it comes through the JSON gateway.
        calls = etcd.metric("grpc_server_started_total")
        with observing(etcd, *trust, *identity) as result:
            pass
        assert etcd.metric("grpc_server_started_total") == calls
        assert etcd.takes_a_write()
        assert etcd.metric("grpc_server_started_total") > calls
    assert [name for name, member in result["members"].items() if member["scraped"]] == list(NAMES)


def test_a_learner_is_no_voter_whether_it_is_scraped_or_not(tmp_path):
    with etcd_cluster(tmp_path) as etcd, etcd.learner("learner") as learner:
        probes = f'{ROUND_TRIPS}_count{{To="{learner}"}}'
        wait_until(lambda: metric(etcd, "r1", probes), "a probe of the learner")
        wait_until(lambda: metric(etcd, "learner", "etcd_server_is_learner"), "the learner")
        for given in (sources(etcd)[:3], sources(etcd)):
            result = json.loads(raftlab("observe", *given, "--for", "0s", "--json").stdout)
            assert [member["name"] for member in result["members"]] == list(NAMES)


def test_a_restart_of_the_leader_resets_its_counters_and_loses_no_count(tmp_path):
    with etcd_cluster(tmp_path, election_timeout=1000) as etcd:
        for number in range(100):
            etcd.put(f"key/{number}", "value")
        victim = leader(etcd)
        others = [name for name in NAMES if name != victim]
        before = page(etcd, victim)
        with observing(etcd, "--out", tmp_path / "observed.toml") as result:
            etcd.stop(victim)
            leader(etcd, others)
            etcd.start(victim)
            wait_until(lambda: etcd.takes_a_write(victim), "the restarted member")
            least_syncs = metric(etcd, victim, f"{SYNCS}_count")
        most_syncs, after = metric(etcd, victim, f"{SYNCS}_count"), page(etcd, victim)
        most_changes = max(metric(etcd, name, LEADER_CHANGES) for name in others)
    members = result["members"]
    assert {name: members[name]["restarts"] for name in NAMES} == {n: n == victim for n in NAMES}
    assert 0 < least_syncs <= members[victim]["syncs"] < 100
    assert 1 <= result["leader_changes"] <= most_changes
    stored = read_observed(read_parameters(tmp_path / "observed.toml"))
    assert (stored.raft, stored.leader_changes) == ("etcd", result["leader_changes"])

    # Without the start time, only the fall of the counters shows the restart.
    saved = tmp_path / "saved.txt"
    saved.write_text((before + after).replace("process_start_time_seconds", "left_out"))
    member = json.loads(raftlab("observe", saved, "--json").stdout)["members"][0]
    assert member["restarts"] == 1
    assert most_syncs <= member["syncs"] < 100


def test_prometheus_tells_the_same_of_a_stalling_disk_as_the_members_do(tmp_path):
    with contextlib.ExitStack() as stack:
        holders = {name: stack.enter_context(contextlib.closing(SyncHolder(0))) for name in NAMES}
        etcd = stack.enter_context(etcd_cluster(tmp_path, holders=holders, election_timeout=1000))
        # An idle etcd does not sync, so both see the same syncs though they begin apart.
        wait_until(lambda: all(map(etcd.takes_a_write, NAMES)), "the members")
        targets = {name: url.removeprefix("http://") for name, url in etcd.urls.items()}
        url = stack.enter_context(prometheus(tmp_path / "server", targets=targets.values()))

        def wait_for_prometheus():
            query = f"count(timestamp({SYNCS}_count) > {time.time()}) == {len(NAMES)}"
            wait_until(lambda: ask(url, query).json()["data"]["result"], "its scrapes")

        wait_for_prometheus()
        with observing(etcd, "--election-timeout", "1s") as direct:
            victim = leader(etcd)
            others = [name for name in NAMES if name != victim]
            for number in range(30):
                etcd.put(f"key/{number}", "value")
            holders[victim].stall(3000)
            etcd.takes_a_write(victim)
            leader(etcd, others)
            wait_until(lambda: all(map(etcd.takes_a_write, NAMES)), "the stall to end")
        wait_for_prometheus()
        flags = ["--for", "1h", "--election-timeout", "1s", "--json"]
        stored = json.loads(raftlab("observe", "--prometheus", url, *flags).stdout)
    assert stored["leader_changes"] == direct["leader_changes"] >= 1
    assert stored["causes"]["disk"] == direct["causes"]["disk"] == 1
    members = {member["name"]: member for member in stored["members"]}
    for name, target in targets.items():
        for key in ("id", "syncs", "stall_count", "sync_bins"):
            assert members[target][key] == direct["members"][name][key]
    for member in (members[targets[victim]], direct["members"][victim]):
        low, high, _ = member["stalls"][0]["bins"][-1]
        assert (low + high) / 2 == pytest.approx(3000, rel=0.2)
