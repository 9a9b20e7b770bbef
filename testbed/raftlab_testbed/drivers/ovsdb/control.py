"""What an operator does with ovs-appctl and ovsdb-tool."""

import time
from contextlib import closing
from pathlib import Path

from raftlab_records.errors import RaftlabError
from raftlab_testbed.common.clock import Moment, moment_of
from raftlab_testbed.common.tools import run_tool
from raftlab_testbed.drivers.base import Site
from raftlab_testbed.drivers.ovsdb.databases import STORE, STORE_FILE, raft_address
from raftlab_testbed.drivers.ovsdb.json_rpc import JsonRpc, RefusedError
from raftlab_testbed.network.endpoints import start_dialling

CONTROL_SOCKET = "control.sock"
_SECONDS = 2
_POLL_SECONDS = 0.002


def ask_to_exit(site: Site) -> Moment:
    """A leader hands over on this command. SIGTERM would only kill it."""
    with closing(_control(site)) as control:
        try:
            return moment_of(lambda: control.send("exit", [], time.monotonic() + _SECONDS))
        except OSError as error:
            raise RaftlabError(f"ovsdb-server took no command to exit: {error}.") from error


def kick(site: Site, name: str) -> None:
    """Returns once this member no longer lists the other."""
    address, deadline = raft_address(site, name), time.monotonic() + _SECONDS
    with closing(_control(site)) as control:

        def is_listed() -> bool:
            return f" at {address})" in control.call("cluster/status", [STORE], deadline)

        try:
            if is_listed():
                control.call("cluster/kick", [STORE, address], deadline)
            while is_listed():
                time.sleep(_POLL_SECONDS)
        except (OSError, RefusedError) as error:
            raise RaftlabError(f"cluster/kick failed: {error}") from error


def create_joining_store(site: Site) -> None:
    file = Path(site.folder, STORE_FILE)
    file.unlink()
    names = sorted(site.peers, key=lambda name: name != site.name)
    addresses = (raft_address(site, name) for name in names)
    done = run_tool(["ovsdb-tool", "join-cluster", str(file), STORE, *addresses], 30)
    if done.returncode:
        raise RaftlabError(f"ovsdb-tool join-cluster failed: {done.stderr.strip()}")


def _control(site: Site) -> JsonRpc:
    return JsonRpc(start_dialling(f"unix:{Path(site.folder, CONTROL_SOCKET)}"))
