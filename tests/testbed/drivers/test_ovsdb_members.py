"""The client and the agent, on one live ovsdb cluster."""

import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from raftlab_testbed.agent.ovsdb_process import CONTROL_SOCKET, STORE_FILE
from raftlab_testbed.drivers.base import NoAnswerError, NotAppliedError
from raftlab_testbed.drivers.ovsdb.connection import OvsdbConnection
from raftlab_testbed.drivers.ovsdb.databases import STORE
from raftlab_testbed.drivers.ovsdb.json_rpc import JsonRpc
from raftlab_testbed.faults.injector import partition_links
from raftlab_testbed.host.status_poller import leader_among
from raftlab_testbed.network.endpoints import start_dialling
from tests.support import free_port, wait_until
from tests.testbed.conftest import require_ovsdb
from tests.testbed.experiments import alive, live_cluster

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    require_ovsdb()
    with live_cluster(
        tmp_path_factory.mktemp("ovsdb"),
        cluster={"raft": "ovsdb", "election_timeout": "1200ms..2200ms"},  # outlasts a busy moment
        network={"delay": "1ms"},
        watchdog={"enabled": False},
    ) as started:
        yield started


def connection(cluster, name):
    return closing(OvsdbConnection(cluster.hosts[name].address("client")))


def folder_of(cluster, name):
    return Path(cluster.hosts[name].call("folder"))


def control(cluster, name, command):
    link = start_dialling(f"unix:{folder_of(cluster, name) / CONTROL_SOCKET}")
    with closing(JsonRpc(link)) as rpc:
        return rpc.call(command, [STORE], time.monotonic() + 20)


def agent_of(cluster, name):
    return psutil.Process(int((folder_of(cluster, name) / "replica.pid").read_text()))


def a_follower(cluster):
    leader = cluster.settle()
    return next(name for name in cluster.point.replicas if name != leader)


def test_each_member_runs_the_stored_timer_and_listens_only_on_its_own_address(cluster):
    for name in cluster.point.replicas:
        assert "Election timer: 1200\n" in control(cluster, name, "cluster/status")
        agent, host = agent_of(cluster, name), cluster.hosts[name]
        listening = {
            f"{socket.laddr.ip}:{socket.laddr.port}"
            for process in (agent, *agent.children())
            for socket in process.net_connections("tcp")
            if socket.status == psutil.CONN_LISTEN
        }
        assert listening == {host.address("client"), host.address("agent")}


def test_a_write_that_is_sent_again_applies_once(cluster):
    for name in cluster.point.replicas:
        with connection(cluster, name) as member:
            member.write(900, f"through {name}", 20)
    cluster.settle()
    for name in cluster.point.replicas:
        with connection(cluster, name) as member:
            assert member.history(20).count(900) == 1
            assert dict(member.values(20))[900] == "through r1"


def test_a_status_includes_the_write_just_before_it_however_many_ask(cluster):
    leader = cluster.settle()

    def write_and_ask(first):
        with connection(cluster, leader) as member:
            for number in range(first, first + 10):
                before = member.status(20)
                term = member.write(number, "", 20)
                after = member.status(20)
                assert after.applied_index > before.applied_index
                assert before.term <= term <= after.term

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write_and_ask, range(1000, 1040, 10)))


def test_a_member_that_is_cut_off_answers_from_its_own_copy_and_learns_the_new_term(cluster):
    old = cluster.settle()
    with connection(cluster, old) as stale, connection(cluster, old) as writer:
        first_term = writer.write(2000, "", 20)
        cluster.network.cut(partition_links("isolate", [old], cluster.point.replicas))
        try:
            new = wait_until(
                lambda: (name := leader_among(cluster.statuses())) != old and name, "a new leader"
            )
            with connection(cluster, new) as member:
                new_term = member.write(2001, "", 20)
            assert new_term > first_term
            assert 2000 in stale.history(20)
            assert 2001 not in stale.history(20)
            wait_until(lambda: not stale.status(20).has_leader, "the old leader to step down")
            with pytest.raises(NoAnswerError):
                stale.write(2002, "", 0.2)
        finally:
            cluster.network.cut([])
        cluster.settle()
        assert writer.write(2003, "", 20) >= new_term  # it has not asked for a status


def test_every_election_is_logged_although_the_server_would_print_only_five(cluster):
    name = a_follower(cluster)
    roles = folder_of(cluster, name) / "roles"
    before = roles.read_text().count("candidate")
    cluster.network.cut(partition_links("isolate", [name], cluster.point.replicas))
    try:
        wait_until(lambda: roles.read_text().count("candidate") > before + 5, "six elections", 50)
    finally:
        cluster.network.cut([])
    cluster.settle()


def test_a_member_comes_back_whenever_it_was_killed(cluster):
    name = a_follower(cluster)
    member, folder = cluster.members[name], folder_of(cluster, name)

    def has_server():
        return agent_of(cluster, name).children()

    def has_logged():
        return (folder / "roles").stat().st_size > logged

    member.fail("process")
    for stage in (lambda: True, has_server, has_logged):
        logged = (folder / "roles").stat().st_size
        member.restart("process")
        wait_until(stage, "that stage of the start")
        wait_until(lambda: agent_of(cluster, name).environ(), "the agent's exec")
        member.fail("process")
    with (folder / STORE_FILE).open("a") as log:
        log.write("OVSDB CLUSTER 100 ")  # a record that the kill cut short
    member.restart("process")
    cluster.settle()
    with connection(cluster, name) as restarted:
        restarted.write(3000, "", 20)


def test_the_server_ends_with_its_agent(cluster):
    name = a_follower(cluster)
    agent = agent_of(cluster, name)
    (server,) = agent.children()
    agent.kill()
    wait_until(lambda: not alive([server]), "the server to end")
    cluster.members[name].restart("process")
    cluster.settle()


def test_only_a_write_that_was_never_sent_is_said_to_have_had_no_effect():
    with pytest.raises(NotAppliedError, match="refused"):
        OvsdbConnection(f"127.0.0.1:{free_port()}").write(1, "", 5)
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(NoAnswerError):
        OvsdbConnection(f"127.0.0.1:{silent.getsockname()[1]}").write(1, "", 0.1)


def test_an_echo_is_answered_in_the_middle_of_a_reply_that_comes_in_pieces():
    near, far = socket.socketpair()
    with closing(JsonRpc(near)) as rpc, far:
        deadline = time.monotonic() + 5
        request = rpc.send("transact", [], deadline)
        far.recv(4096)
        far.sendall(b'{"id":"echo","method":"echo","params":[]}{"id":0,"result":["}')
        rpc.catch_up(deadline)
        assert json.loads(far.recv(4096)) == {"id": "echo", "result": [], "error": None}
        far.sendall(b'"],"error":null}')
        assert rpc.result(request, deadline) == ["}"]
