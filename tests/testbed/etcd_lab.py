"""An etcd cluster on loopback that raftlab did not start, and its owner's view of it."""

import base64
import contextlib
import os
import shutil
import subprocess
from functools import partial

import requests

from raftlab_testbed.common.ports import PortReservations
from tests.support import require, wait_until

BINARY = os.environ.get("RAFTLAB_TEST_ETCD", "etcd")
CLUSTER = {"backend": "external", "election_timeout": "500ms..1s", "heartbeat": "50ms"}
NAMES = ("r1", "r2", "r3")


def encoded(text):
    return base64.b64encode(text.encode()).decode()


def under(prefix):
    return {"key": encoded(prefix), "range_end": encoded(prefix[:-1] + chr(ord(prefix[-1]) + 1))}


def has_flag(flag):
    require(shutil.which(BINARY), "apt install etcd-server")
    done = subprocess.run([BINARY, "--help"], capture_output=True, text=True)
    return flag in done.stdout + done.stderr


def certificate(folder, name, *, ca=None, subject="/O=test", usage=None, host="IP:127.0.0.1"):
    """Writes NAME.pem and NAME.key. With no `ca` it is one, as plain `openssl req` makes it."""
    require(shutil.which("openssl"), "apt install openssl")
    words = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    words += f" -subj {subject}/OU={name} -keyout {name}.key -out {name}.pem"
    if ca:
        words += f" -CA {ca}.pem -CAkey {ca}.key -addext basicConstraints=CA:FALSE"
        words += f" -addext subjectAltName={host}"
        words += f" -addext extendedKeyUsage={usage or 'serverAuth,clientAuth'}"
    subprocess.run(["openssl", *words.split()], cwd=folder, check=True, capture_output=True)
    return {"cert_file": str(folder / f"{name}.pem"), "key_file": str(folder / f"{name}.key")}


class Etcd:
    """`table` is an experiment's [external] table for it."""

    def __init__(self, folder, ports, flags, tls, split_ports):
        self.folder = folder
        require(shutil.which(BINARY), "apt install etcd-server")
        scheme = "https" if tls else "http"
        self.peers = {name: f"http://127.0.0.1:{ports[name]['peer']}" for name in ports}
        self.urls = {name: f"{scheme}://127.0.0.1:{ports[name]['client']}" for name in ports}
        self.grpc_urls = {
            name: f"{scheme}://127.0.0.1:{ports[name]['grpc']}" for name in ports if split_ports
        }
        self.table = {"endpoints": list(self.urls.values())}
        self.processes = {}
        self.session = requests.Session()
        self.session.trust_env = False
        self._flags = flags
        self._root = None
        if tls:
            ca = certificate(folder, "ca")["cert_file"]
            server = certificate(folder, "server", ca="ca", usage=tls)
            client = certificate(folder, "client", ca="ca")
            self.table |= {"ca_file": ca, **client}
            self.session.verify, self.session.cert = ca, tuple(client.values())
            self._flags |= server | {"trusted_ca_file": ca, "client_cert_auth": "true"}

    def start(self, name, **more_flags):
        flags = {
            "name": name,
            "listen_peer_urls": self.peers[name],
            "initial_advertise_peer_urls": self.peers[name],
            "listen_client_urls": (self.grpc_urls or self.urls)[name],
            "advertise_client_urls": (self.grpc_urls or self.urls)[name],
            "initial_cluster": ",".join(f"{peer}={url}" for peer, url in self.peers.items()),
            "heartbeat_interval": 50,
            "election_timeout": 500,
            "pre_vote": "true",
            "bcrypt_cost": 4,
            **({"listen_client_http_urls": self.urls[name]} if self.grpc_urls else {}),
            **self._flags,
            **more_flags,
        }
        command = [BINARY, *(f"--{k.replace('_', '-')}={v}" for k, v in flags.items())]
        with (self.folder / f"{name}.log").open("ab") as log:
            self.processes[name] = subprocess.Popen(command, cwd=self.folder, stderr=log)
        (self.folder / f"{name}.pid").write_text(str(self.processes[name].pid))

    @contextlib.contextmanager
    def learner(self, name):
        """Adds and starts one. Yields its id, as the metrics write it."""
        reservations = PortReservations()
        ports = reservations.reserve("127.0.0.1", ["peer", "client"])
        self.peers[name], self.urls[name] = (f"http://127.0.0.1:{n}" for n in ports.values())

        def add():  # refused until the members have been connected for 5 s
            with contextlib.suppress(requests.HTTPError):
                return self.ask("cluster/member/add", peerURLs=[self.peers[name]], isLearner=True)

        added = wait_until(add, "etcd to take a learner")
        self.start(name, initial_cluster_state="existing")
        try:
            yield f"{int(added['member']['ID']):x}"
        finally:
            self.stop(name)
            reservations.release()

    def stop(self, name):
        self.processes[name].kill()
        self.processes[name].wait()

    def ask(self, path, member="r1", /, **body):
        headers = {}
        if self._root and path != "auth/authenticate":
            headers["Authorization"] = self.ask("auth/authenticate", member, **self._root)["token"]
        reply = self.session.post(
            f"{self.urls[member]}/v3/{path}", json=body, headers=headers, timeout=20
        )
        reply.raise_for_status()
        return reply.json()

    def put(self, key, value, name="r1"):
        return self.ask("kv/put", name, key=encoded(key), value=encoded(value))

    def put_many(self, keys, value):
        for at in range(0, len(keys), 125):
            puts = [{"key": encoded(key), "value": encoded(value)} for key in keys[at : at + 125]]
            self.ask("kv/txn", success=[{"request_put": put} for put in puts])

    def count(self, prefix):
        return int(self.ask("kv/range", count_only=True, **under(prefix)).get("count", 0))

    def revision(self):
        return int(self.ask("kv/range", key=encoded("theirs/1"))["header"]["revision"])

    def size_bytes(self):
        return max(int(self.ask("maintenance/status", name)["dbSize"]) for name in self.urls)

    def metric(self, metric):
        """Summed over the members."""
        pages = (self.session.get(f"{url}/metrics", timeout=20).text for url in self.urls.values())
        lines = (line for page in pages for line in page.splitlines())
        return sum(float(line.split()[-1]) for line in lines if line.startswith(metric))

    def enable_auth(self, user, password):
        """`user` may read and write raftlab's prefix, and nothing else."""
        root = {"name": "root", "password": "the owner's"}
        for name, secret in (root.values(), (user, password)):
            self.ask("auth/user/add", name=name, password=secret)
            self.ask("auth/role/add", name=name)
            self.ask("auth/user/grant", user=name, role=name)
        self.ask("auth/role/grant", name=user, perm={"permType": "READWRITE", **under("raftlab/")})
        self.ask("auth/enable")
        self._root = root

    def takes_a_write(self, name="r1"):
        with contextlib.suppress(requests.RequestException):
            return self.put("theirs/1", "precious", name)

    def assert_as_it_was(self):
        (kept,) = self.ask("kv/range", **under("theirs/1"))["kvs"]
        assert kept["value"] == encoded("precious")
        assert self.count("raftlab/") == 0
        assert not self.ask("maintenance/alarm").get("alarms")
        assert self.takes_a_write()


@contextlib.contextmanager
def etcd_cluster(folder, *, tls=None, split_ports=False, ready=None, holders=None, **flags):
    """`tls` is the key usage of the members' certificate, and `holders` has a SyncHolder for each
    member whose disk is to stall. Other keywords are etcd's flags."""
    with contextlib.ExitStack() as stack:
        reservations = PortReservations()
        stack.callback(reservations.release)
        ports = {n: reservations.reserve("127.0.0.1", ["peer", "client", "grpc"]) for n in NAMES}
        etcd = Etcd(folder, ports, flags, tls, split_ports)
        stack.callback(etcd.session.close)
        for name in NAMES:
            if holders and name in holders:
                holders[name].run(partial(etcd.start, name))
            else:
                etcd.start(name)
            stack.callback(etcd.stop, name)
        wait_until(lambda: all((ready or Etcd.takes_a_write)(etcd, n) for n in NAMES), "etcd")
        yield etcd
