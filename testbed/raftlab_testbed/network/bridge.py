"""An Open vSwitch bridge with the userspace datapath, in this process's network namespace."""

import itertools
import os
import threading
from collections.abc import Collection, Sequence
from pathlib import Path

from raftlab_records.errors import RaftlabError
from raftlab_testbed.common.tools import run_tool
from raftlab_testbed.network.addresses import interface_commands, mac_of, number_of
from raftlab_testbed.network.base import DirectedLink
from raftlab_testbed.network.delay_line import TAP

BRIDGE = "raft"

_TAP_PORT = 200
_SECONDS = 60  # ovs-vsctl waits for ever for a daemon that has died


def _run(*command: str, text: str = "", descriptors: Sequence[int] = ()) -> str:
    done = run_tool(command, _SECONDS, text, pass_fds=descriptors)
    # ovs-vsctl exits with 0 even if the port that it added does not work.
    if done.returncode or "Error detected while setting up" in done.stderr:
        raise RaftlabError(f"{command[0]} failed: {done.stderr.strip()}")
    return done.stdout


def configure_links(commands: Sequence[str]) -> None:
    _run("ip", "-batch", "-", text="\n".join(commands) + "\n")


def _port(name: str, number: int) -> list[str]:
    settings = ["--", "set", "interface", name, f"ofport_request={number}"]
    return ["--", "add-port", BRIDGE, name, *settings]


class Bridge:
    def __init__(self, hosts: Sequence[str], folder: Path) -> None:
        """Open vSwitch keeps its database and its sockets in `folder`."""
        self._hosts = hosts
        self._plugged: set[str] = set()
        self._configuring = threading.Lock()
        folder.mkdir(exist_ok=True)
        os.environ["OVS_RUNDIR"] = str(folder)
        (database := folder / "switch.db").unlink(missing_ok=True)
        _run("ovsdb-tool", "create", str(database))
        _run("ovsdb-server", str(database), "--remote=punix:db.sock", "--detach")
        _run("ovs-vswitchd", "--pidfile", "--overwrite-pidfile", "--detach", "--disable-system")
        _run("ip", "link", "set", TAP, "txqueuelen", "10000", "up")
        # Secure mode: with no flow, nothing is forwarded.
        settings = ["--", "set", "bridge", BRIDGE, "datapath_type=netdev", "fail_mode=secure"]
        _run("ovs-vsctl", "init", "--", "add-br", BRIDGE, *settings, *_port(TAP, _TAP_PORT))

    def plug(self, host: str, namespace: int | None) -> None:
        """Join the network namespace behind this descriptor to the bridge, as `host`.

        With none, the port is a TAP device of that name, for a guest.
        """
        if namespace is None:
            configure_links([f"tuntap add {host} mode tap", f"link set {host} up"])
        else:
            self._lay_veth(host, namespace)
        self._configure("ovs-vsctl", *_port(host, number_of(host)))

    def _lay_veth(self, host: str, namespace: int) -> None:
        path = f"/proc/self/fd/{namespace}"
        if host in self._plugged:
            self._configure("ovs-vsctl", "del-port", host)
            run_tool(["ip", "link", "delete", host], _SECONDS)
        self._plugged.add(host)
        peer = ["peer", "name", "eth0", "address", mac_of(host), "netns", path]
        _run("ip", "link", "add", host, "up", "type", "veth", *peer, descriptors=[namespace])
        # Nothing on this path computes offloaded checksums, so TCP hangs unless offload is off.
        script = "ethtool -K eth0 tx off && ip -batch -"
        enter = ["nsenter", f"--net={path}", "sh", "-c", script]
        inside = "\n".join(interface_commands(host, self._hosts)) + "\n"
        _run(*enter, text=inside, descriptors=[namespace])

    def set_flows(self, direct: Collection[DirectedLink], cut: Collection[DirectedLink]) -> None:
        """One flow a link, through the delay line unless `direct`; and one that drops, if `cut`."""
        flows = []
        for link in itertools.permutations(self._hosts, 2):
            match = f"in_port={number_of(link[0])},dl_dst={mac_of(link[1])}"
            port = number_of(link[1]) if link in direct else _TAP_PORT
            flows.append(f"priority=10,{match},actions=output:{port}")
            if link in cut:
                flows.append(f"priority=20,{match},actions=drop")
        _run("ovs-ofctl", "--no-names", "replace-flows", BRIDGE, "-", text="\n".join(flows))
        _run("ovs-appctl", "revalidator/purge")  # forget what the datapath had cached

    def version(self) -> str:
        return _run("ovs-vswitchd", "--version").partition("\n")[0].split()[-1]

    def _configure(self, *command: str) -> None:
        with self._configuring:
            _run(*command)
