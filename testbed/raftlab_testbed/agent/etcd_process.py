"""An etcd process as the agent's component. Its roles are read from its log as they are printed."""

import os
import re
import sys
from pathlib import Path

from raftlab_testbed.agent.component import RoleLog
from raftlab_testbed.agent.server_process import ServerProcess
from raftlab_testbed.drivers.base import Site
from raftlab_testbed.drivers.etcd.folder import DATA, JOINS

_ROLE_CHANGE = re.compile(rb"became (follower|candidate|leader) at term (\d+)")


def _command(site: Site) -> list[str]:
    flags = {
        "name": site.name,
        "data-dir": Path(site.folder, DATA),
        "listen-peer-urls": f"http://{site.address('peer')}",
        "initial-advertise-peer-urls": f"http://{site.peers[site.name]}",
        "listen-client-urls": f"http://{site.address('client')}",
        "advertise-client-urls": f"http://{site.address('client')}",
        "initial-cluster": ",".join(f"{name}=http://{at}" for name, at in site.peers.items()),
        "initial-cluster-state": "existing" if Path(site.folder, JOINS).exists() else "new",
        # It would refuse a new member until all the others have been connected for 5 s.
        "strict-reconfig-check": "false",
        "snapshot-count": site.options["snapshot_count"],
        "heartbeat-interval": int(site.timers.heartbeat_ms),
        "election-timeout": int(site.timers.election_min_ms),
        "pre-vote": str(site.options["pre_vote"]).lower(),
        "quota-backend-bytes": site.options["quota_bytes"],
    }
    if site.options["unsafe_no_fsync"]:
        flags["unsafe-no-fsync"] = "true"
    return [site.options["binary"], *(f"--{flag}={value}" for flag, value in flags.items())]


class EtcdComponent(ServerProcess):
    def __init__(self, site: Site) -> None:
        # etcd reads ETCD_* as flags, and sends peer traffic through *_proxy.
        environment = {
            name: value
            for name, value in os.environ.items()
            if not name.lower().endswith("_proxy")
            and (not name.startswith("ETCD_") or name == "ETCD_UNSUPPORTED_ARCH")
        }
        self._roles = RoleLog(site)
        super().__init__(_command(site), site.folder, environment, self._read_log)

    def _read_log(self) -> None:
        assert self._process.stderr
        with self._process.stderr as log:
            for line in log:
                if change := _ROLE_CHANGE.search(line):
                    self._roles.note(change[1].decode(), int(change[2]))
                sys.stderr.buffer.write(line)
                sys.stderr.buffer.flush()
