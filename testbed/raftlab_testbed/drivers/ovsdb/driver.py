"""The timers that ovsdb-server can run, and where to find it."""

import math
import os
import shutil
import subprocess
from typing import Any, ClassVar

from raftlab_records.errors import InputError, RaftlabError
from raftlab_records.systems import is_version
from raftlab_testbed.drivers.agent import BundlelessAgentDriver
from raftlab_testbed.drivers.base import Connection, Timers
from raftlab_testbed.drivers.ovsdb.connection import OvsdbConnection

# These are fixed in ovsdb/raft.c.
_SHORTEST_TIMER_MS = 100
_LONGEST_TIMER_MS = 600_000
_RANDOM_RANGE_MS = 1000
_HEARTBEATS_PER_TIMER = 3

_DEFAULT_TIMER_MS = 1000
_DEFAULT_HEARTBEAT_MS = _DEFAULT_TIMER_MS // _HEARTBEATS_PER_TIMER
_SYSTEM_FOLDERS = ("/usr/local/sbin", "/usr/sbin")  # Debian puts them only on root's PATH


def server_executable() -> str:
    path = os.pathsep.join([*os.get_exec_path(), *_SYSTEM_FOLDERS])
    if found := shutil.which("ovsdb-server", path=path):
        return found
    raise RaftlabError("ovsdb-server is not installed. On Debian: apt install openvswitch-common")


class OvsdbDriver(BundlelessAgentDriver):
    component = "ovsdb"
    agent_port = "agent"
    ports = ("peer", "client", "agent")
    packages = ("openvswitch-common",)
    peer_addressing = "unix-socket"
    defaults: ClassVar[dict[str, dict[str, Any]]] = {
        "cluster": {
            "election_timeout": f"{_DEFAULT_TIMER_MS}ms..{_DEFAULT_TIMER_MS + _RANDOM_RANGE_MS}ms",
            "heartbeat": f"{_DEFAULT_HEARTBEAT_MS}ms",
        },
        "faults": {"down_for": "3s"},  # outlasts the longest election timeout
    }

    def timers(self, asked: Timers, options: dict[str, Any]) -> Timers:
        for key in options.keys() - {"version"}:
            raise InputError(f"has no option driver.{key}. Its only one is version.")
        if "version" in options and not is_version(options["version"]):
            raise InputError('needs driver.version to be a text such as "3.3.8".')
        low = min(max(round(asked.election_min_ms), _SHORTEST_TIMER_MS), _LONGEST_TIMER_MS)
        high, heartbeat = low + _RANDOM_RANGE_MS, low // _HEARTBEATS_PER_TIMER
        if not all(map(math.isclose, (asked.election_min_ms, asked.election_max_ms), (low, high))):
            raise InputError(
                "draws its election timeout between T and T + 1s, where T is 100ms to 10min, in "
                f'whole ms: write cluster.election_timeout = "{low}ms..{high}ms".'
            )
        # A file that sets only the election timeout still has the default heartbeat.
        if asked.heartbeat_ms != _DEFAULT_HEARTBEAT_MS and abs(asked.heartbeat_ms - heartbeat) >= 1:
            raise InputError(
                "sends a heartbeat every third of its election timer: "
                f'write cluster.heartbeat = "{heartbeat}ms", or leave it out.'
            )
        return Timers(float(low), float(high), float(heartbeat))

    def version(self) -> str:
        command = [server_executable(), "--version"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=30)
        if done.returncode:
            raise RaftlabError(f"{command[0]} does not run: {done.stderr.strip()}")
        return done.stdout.partition("\n")[0].rpartition(" ")[2]

    def connect(self, address: str) -> Connection:
        return OvsdbConnection(address)
