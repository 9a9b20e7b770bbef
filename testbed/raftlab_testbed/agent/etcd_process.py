"""An etcd process as the agent's component. Its roles are read from its log as they are printed."""

import os
import re
import sys
import threading
from pathlib import Path
from typing import Any

from raftlab_testbed.agent.child import start_child
from raftlab_testbed.agent.component import NOT_FOUND, Reply, Respond, RoleLog
from raftlab_testbed.common.clock import Moment, moment_of
from raftlab_testbed.drivers.base import Site

_ROLE_CHANGE = re.compile(rb"became (follower|candidate|leader) at term (\d+)")


def _command(site: Site) -> list[str]:
    flags = {
        "name": site.name,
        "data-dir": Path(site.folder, "etcd"),
        "listen-peer-urls": f"http://{site.address('peer')}",
        "initial-advertise-peer-urls": f"http://{site.peers[site.name]}",
        "listen-client-urls": f"http://{site.address('client')}",
        "advertise-client-urls": f"http://{site.address('client')}",
        "initial-cluster": ",".join(f"{name}=http://{at}" for name, at in site.peers.items()),
        "heartbeat-interval": int(site.timers.heartbeat_ms),
        "election-timeout": int(site.timers.election_min_ms),
        "pre-vote": str(site.options["pre_vote"]).lower(),
        "quota-backend-bytes": site.options["quota_bytes"],
    }
    return [site.options["binary"], *(f"--{flag}={value}" for flag, value in flags.items())]


class EtcdComponent:
    def __init__(self, site: Site) -> None:
        # etcd reads ETCD_* as flags, and sends peer traffic through *_proxy.
        environment = {
            name: value
            for name, value in os.environ.items()
            if not name.lower().endswith("_proxy")
            and (not name.startswith("ETCD_") or name == "ETCD_UNSUPPORTED_ARCH")
        }
        self._process = start_child(_command(site), Path(site.folder), environment)
        self._reader = threading.Thread(target=self._read_log, args=(RoleLog(site),), daemon=True)
        self._reader.start()

    def running(self) -> bool:
        return self._process.poll() is None

    def stop(self) -> Moment:
        moment = moment_of(self._process.kill)  # on SIGTERM a leader would hand over first
        self._process.wait()
        self._reader.join()
        return moment

    def answer(self, route: str, arguments: dict[str, Any], respond: Respond) -> Reply:
        return NOT_FOUND

    def _read_log(self, roles: RoleLog) -> None:
        assert self._process.stderr
        with self._process.stderr as log:
            for line in log:
                if change := _ROLE_CHANGE.search(line):
                    roles.note(change[1].decode(), int(change[2]))
                sys.stderr.buffer.write(line)
                sys.stderr.buffer.flush()
