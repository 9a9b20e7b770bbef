"""Clusters on loopback as their owners would set them up: nothing of raftlab's runs in them."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import time

import requests

from raftlab_testbed.common.ports import PortReservations
from raftlab_testbed.drivers.ovsdb.driver import server_executable
from tests.support import require, wait_until
from tests.testbed.etcd_lab import BINARY, encoded

NAMES = ("a", "b", "c")
_ATTEMPT_S = 2


class OwnCluster:
    """A subclass gives `command(name)`, `leads(name)` and `takes_a_write(name)`."""

    def __init__(self, folder):
        self.folder, self.processes = folder, {}
        self._reservations = PortReservations()
        self.ports = {n: self._reservations.reserve("127.0.0.1", ["peer", "client"]) for n in NAMES}

    def __enter__(self):
        try:
            for name in NAMES:
                self.start(name)
            self.settle()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        for name in self.processes:
            self.kill(name)
        self._reservations.release()

    def address(self, name, port):
        return f"127.0.0.1:{self.ports[name][port]}"

    def start(self, name):
        with (self.folder / f"{name}.log").open("ab") as log:
            self.processes[name] = subprocess.Popen(
                self.command(name),
                cwd=self.folder,
                env=os.environ | {"OVS_RUNDIR": str(self.folder)},
                stderr=log,
            )

    def kill(self, name):
        self.processes[name].kill()
        self.processes[name].wait()

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def settle(self):
        """The leader, once every member takes writes."""

        def leader():
            for name, process in self.processes.items():
                assert process.poll() is None, self.log(name)[-2000:]
            leaders = all(map(self.takes_a_write, NAMES)) and list(filter(self.leads, NAMES))
            return leaders and len(leaders) == 1 and leaders[0]

        return wait_until(leader, "one leader, and writes through every member")

    def restart_one_at_a_time(self):
        leader = self.settle()
        for name in sorted(NAMES, key=lambda name: name == leader):
            self.kill(name)
            self.start(name)
            self.settle()

    def failover_ms(self, after_s):
        """Kills the leader of a cluster that has run `after_s`, and times the next write."""
        leader = self.settle()
        time.sleep(after_s)
        survivors = [name for name in NAMES if name != leader]
        self.kill(leader)
        killed = time.monotonic()
        wait_until(
            lambda: any(map(self.takes_a_write, filter(self.leads, survivors))),
            "a new leader that takes a write",
        )
        outage_ms = 1000 * (time.monotonic() - killed)
        self.start(leader)
        return outage_ms

    def post(self, name, path, body=None):
        """The answer, or None."""
        with contextlib.suppress(requests.RequestException), requests.Session() as session:
            session.trust_env = False
            url = f"http://{self.address(name, 'client')}/{path}"
            reply = session.post(url, json=body, timeout=_ATTEMPT_S)
            return reply.json() if reply.ok else None


class OwnEtcd(OwnCluster):
    flags = ("--election-timeout=5000", "--heartbeat-interval=100")

    def apply(self, settings):
        self.flags = [
            word for line in settings.splitlines() if line[0] != "#" for word in line.split()
        ]
        self.restart_one_at_a_time()

    def command(self, name):
        require(shutil.which(BINARY), "apt install etcd-server")
        peer, client = (f"http://{self.address(name, port)}" for port in ("peer", "client"))
        members = ",".join(f"{each}=http://{self.address(each, 'peer')}" for each in NAMES)
        return [
            *(BINARY, f"--name={name}", f"--initial-cluster={members}", "--pre-vote=true"),
            *(f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"),
            *(f"--listen-client-urls={client}", f"--advertise-client-urls={client}"),
            *self.flags,
        ]

    def leads(self, name):
        status = self.post(name, "v3/maintenance/status", {})
        return status and status.get("leader") == status["header"]["member_id"]

    def takes_a_write(self, name):
        return self.post(name, "v3/kv/put", {"key": encoded("k"), "value": encoded("v")})


_APPLICATION = """
import http.server, sys
from pysyncobj import SyncObj, SyncObjConf, SyncObjException, replicated

settings, port, own, *others = sys.argv[1:]
conf = eval(settings)
conf.journalFile = port + ".journal"

class Counter(SyncObj):
    @replicated
    def count(self):
        pass

class Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        try:
            if self.path == "/count":
                counter.count(sync=True, timeout=5)
            yes = self.path == "/count" or counter._isLeader()
        except SyncObjException:
            yes = False
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"true" if yes else b"false")

counter = Counter(own, others, conf)
http.server.ThreadingHTTPServer(("127.0.0.1", int(port)), Handler).serve_forever()
"""


class OwnPySyncObj(OwnCluster):
    settings = "SyncObjConf(raftMinTimeout=1.5, raftMaxTimeout=2.5, connectionRetryTime=0.1)"

    def apply(self, settings):
        self.settings = settings
        self.restart_one_at_a_time()

    def command(self, name):
        peers = [self.address(each, "peer") for each in sorted(NAMES, key=lambda n: n != name)]
        port = str(self.ports[name]["client"])
        return [sys.executable, "-c", _APPLICATION, self.settings, port, *peers]

    def leads(self, name):
        return self.post(name, "leads")

    def takes_a_write(self, name):
        return self.post(name, "count")


class OwnOvsdb(OwnCluster):
    _SCHEMA = '{"name": "Own", "tables": {"T": {"columns": {"n": {"type": "integer"}}}}}'

    def __init__(self, folder, timer_ms=16_000):
        require(shutil.which("ovs-appctl"), "apt install openvswitch-common")
        super().__init__(folder)
        (folder / "schema").write_text(self._SCHEMA)
        first, *others = NAMES
        at = {name: f"tcp:{self.address(name, 'peer')}" for name in NAMES}
        create = (f"--election-timer={timer_ms}", "create-cluster", f"{first}.db", "schema")
        self._run("ovsdb-tool", *create, at[first]).check_returncode()
        for name in others:
            join = ("join-cluster", f"{name}.db", "Own", at[name], at[first])
            self._run("ovsdb-tool", *join).check_returncode()

    def apply(self, settings):
        done = self.paste(settings, self.settle())
        assert (done.returncode, done.stderr) == (0, "")

    def paste(self, settings, name):
        return self._run("sh", "-c", settings, CONTROL_SOCKET=self._control(name), DB="Own")

    def command(self, name):
        remote = f"--remote=ptcp:{self.ports[name]['client']}:127.0.0.1"
        logging = ("-vsyslog:off", "-vconsole:info")
        return [server_executable(), remote, f"--unixctl={name}.ctl", *logging, f"{name}.db"]

    def status(self, name):
        report = self._run("ovs-appctl", "-t", self._control(name), "cluster/status", "Own").stdout
        return dict(re.findall(r"^(\w[\w ]*): (.*)$", report, re.MULTILINE))

    def leads(self, name):
        return self.status(name).get("Role") == "leader"

    def takes_a_write(self, name):
        insert = json.dumps(["Own", {"op": "insert", "table": "T", "row": {"n": 1}}])
        client = ("ovsdb-client", "--no-leader-only", "transact")
        with contextlib.suppress(subprocess.TimeoutExpired):
            server = f"tcp:{self.address(name, 'client')}"
            return '"uuid"' in self._run(*client, server, insert, seconds=_ATTEMPT_S).stdout

    def _control(self, name):
        return str(self.folder / f"{name}.ctl")

    def _run(self, *command, seconds=60, **variables):
        return subprocess.run(
            command,
            cwd=self.folder,
            env=os.environ | {"OVS_RUNDIR": str(self.folder)} | variables,
            capture_output=True,
            text=True,
            timeout=seconds,
        )
