"""On SSH hosts, whose user is not root, a machine outside the run reaches no port of the run."""

import subprocess
import sys

import pytest

from raftlab_records import RaftlabError
from tests.ssh_lab import PYTHON, UID
from tests.testbed.experiments import live_cluster, measure

pytestmark = pytest.mark.slow

OUTSIDER = "node5"  # on the hosts' own subnet, between their addresses and the client's

# Listens on every address, as Java does, and as Go does: with Multipath TCP if it can.
SERVER = """
import socket
java = socket.create_server(("", 0), family=socket.AF_INET6, dualstack_ipv6=True)
try:
    go = socket.socket(proto=socket.IPPROTO_MPTCP)
except OSError:
    go = socket.socket()
go.listen()
socket.create_connection(("127.0.0.1", go.getsockname()[1]), 10)
print(flush=True)
input()
"""
GUARD = f"""
import os, subprocess, sys
from raftlab_testbed.common.interceptor import Interceptor
from raftlab_testbed.network.firewall import Firewall
os.setuid({UID})
interceptor = Interceptor(Firewall(sys.argv[1:]).guard)
interceptor.run(lambda: subprocess.run([{PYTHON!r}, "-c", {SERVER!r}]))
"""


def on_ssh(ssh_lab, raft="pysyncobj", ssh=None, **experiment):
    table = ssh_lab.table(keep=True, **(ssh or {}))
    return {"cluster": {"backend": "ssh", "raft": raft}, "ssh": table, **experiment}


def assert_closed_to_outsiders(ssh_lab, cluster):
    ports = ssh_lab.open_ports()
    for name in cluster.point.replicas:
        assert {cluster.hosts[name].address(port) for port in ("client", "echo")} <= ports
    assert ssh_lab.reached_from(OUTSIDER, ports) == set()
    assert ssh_lab.reached_from(ssh_lab.names[-1], ports) == ports  # the client's host
    return ports


def test_the_ports_of_each_system_are_closed(tmp_path, ssh_lab, raft):
    with live_cluster(tmp_path, **on_ssh(ssh_lab, raft)) as cluster:
        assert cluster.hosts["r1"].address("peer") in assert_closed_to_outsiders(ssh_lab, cluster)
        assert not cluster.deployment.flags


def test_relays_are_closed_too_and_all_stays_so_after_faults(tmp_path, ssh_lab, ovsdb):
    network = {"delay": "1ms", "client_delay": "1ms"}
    experiment = on_ssh(ssh_lab, "ovsdb", network=network, disk={"sync": "1ms"})
    # The client's host must be admitted at the address that it dials from, not that of its sshd.
    with (
        ssh_lab.dialling_from(ssh_lab.names[-1], 77),
        live_cluster(tmp_path, **experiment) as cluster,
    ):
        cluster.members["r1"].fail("process")  # its watchdog starts it again
        cluster.members["r2"].fail("hardware")
        cluster.members["r2"].restart("hardware")
        cluster.settle()
        ports = assert_closed_to_outsiders(ssh_lab, cluster)
        assert cluster.network.route("client", "r2", "client") in ports
        assert cluster.hosts["r1"].call("act", action="take_sync_counts")[0] > 0


def test_any_kind_of_listener_is_closed_among_ten_far_flung_hosts(ssh_lab):
    admitted = [ssh_lab.address("node4"), *(f"{20 * n}.1.2.3" for n in range(1, 10))]
    command = ssh_lab.on("node1", sys.executable, "-c", GUARD, *admitted)
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        assert server.stdout.readline()
        ports = ssh_lab.open_ports()
        assert len(ports) == 2
        assert ssh_lab.reached_from("node4", ports) == ports
        assert ssh_lab.reached_from(OUTSIDER, ports) == set()
        server.communicate(b"\n")


def test_a_case_whose_values_the_firewall_slows_is_flagged(tmp_path, ssh_lab):
    workload = {"value_bytes": 60_000, "warmup": 0, "writes": 3}
    (case,) = measure(tmp_path, **on_ssh(ssh_lab, workload=workload)).cases
    assert case.verdict == "valid"
    assert any("ssh.firewall" in flag for flag in case.flags)


def test_a_host_that_cannot_close_its_ports_runs_only_if_told_to(tmp_path, ssh_lab):
    with ssh_lab.sysctl("node2", "net/core/optmem_max", 500):
        refusal = r"r2: cannot close its ports .*optmem_max.* ssh\.firewall = false"
        with pytest.raises(RaftlabError, match=refusal), live_cluster(tmp_path, **on_ssh(ssh_lab)):
            pass
        (tmp_path / "open").mkdir()
        experiment = on_ssh(ssh_lab, ssh={"firewall": False}, workload={"value_bytes": 60_000})
        with live_cluster(tmp_path / "open", **experiment) as cluster:
            assert not cluster.deployment.flags
            ports = ssh_lab.open_ports()
            assert ssh_lab.reached_from(OUTSIDER, ports) == ports != set()
