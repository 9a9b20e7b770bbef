"""Real OpenSSH servers, each with a network, process and mount namespace and a home of its own."""

import contextlib
import itertools
import os
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from tests.support import every_process, require, wait_until

REMEDY = "needs root, and `make host` for openssh-server and iproute2"
SHIFTED = "node2"  # its monotonic clock is ahead, and further after each boot
SHIFT_S = 100_000
USER, UID = "lab", 1_000_000 + os.getpid()  # of its own, since labs may run side by side
PYTHON = "/usr/bin/python3"

# Killing the first process of a process namespace ends all in it, as a power cut would.
_POWER = """#!/bin/sh
set -e
cd "$(dirname "$0")/$2"
if [ "$1" = off ]; then kill -KILL "$(cat pid)"; rm pid; exit; fi
if [ -e pid ]; then exit; fi
echo >> boots
setsid env -u TMPDIR nsenter --net=/proc/"$(cat holder)"/ns/net \\
    unshare --pid --mount-proc --kill-child \\
    --time --monotonic $(( $(cat shift) * $(wc -l < boots) )) \\
    sh -c 'mount --bind passwd /etc/passwd && exec /usr/sbin/sshd -D -e -f "$PWD/sshd_config"' \\
    </dev/null >>log 2>&1 &
echo $! > pid
"""

# Dials all its arguments at once, and prints those that accept. A closed port does not answer.
_DIAL = """
import socket, sys
from concurrent.futures import ThreadPoolExecutor
def accepts(address):
    host, port = address.split(":")
    with socket.socket() as link:
        link.settimeout(1)
        return link.connect_ex((host, int(port))) == 0
addresses = sys.argv[1:]
print(*(a for a, ok in zip(addresses, ThreadPoolExecutor(100).map(accepts, addresses)) if ok))
"""


def available():
    tools = ("/usr/sbin/sshd", "ssh-keygen", "ip", "nsenter", PYTHON)
    return sys.platform == "linux" and os.geteuid() == 0 and all(map(shutil.which, tools))


def _run(*command):
    subprocess.run(list(map(str, command)), check=True, timeout=60)


def new_key(path):
    _run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path)
    return " ".join(Path(f"{path}.pub").read_text().split()[:2])


@contextlib.contextmanager
def free_subnet(candidates=range(256)):
    """A /24 of the range reserved for benchmarks, which no other lab or interface uses.

    An abstract socket is the lock: it has the scope of the routes that it guards, this network
    namespace, and it goes with its process.
    """
    for number in candidates:
        subnet = f"198.18.{number}"
        with socket.socket(socket.AF_UNIX) as lock:
            try:
                lock.bind(f"\0raftlab-test-subnet-{subnet}")
            except OSError:
                continue
            # The kernel removes the interface of an earlier lab some time after that has ended.
            addresses = itertools.chain(*psutil.net_if_addrs().values())
            if not any(entry.address.startswith(f"{subnet}.") for entry in addresses):
                yield subnet
                return
    raise RuntimeError("every subnet for a lab is taken")


class Lab:
    def __init__(self, folder, stack, count):
        self.folder = folder
        self.names = [f"node{number}" for number in range(1, count + 1)]
        self.config = folder / "config"
        self._stack = stack
        self._subnet = stack.enter_context(free_subnet())
        self._holders = {}
        self._hub = self._namespace()
        self.uplink = f"lab{self._hub}"
        self._ip(self._hub, "link add hub up type bridge")
        _run("ip", *f"link add {self.uplink} up type veth peer operator netns {self._hub}".split())
        _run("ip", "address", "add", f"{self._subnet}.254/24", "dev", self.uplink)
        self._ip(self._hub, "link set operator master hub up")
        (folder / "power").write_text(_POWER)
        (folder / "power").chmod(0o755)
        self.authorized = new_key(folder / "key")
        self._authority = new_key(folder / "authority")  # signs users' keys and hosts' keys
        for name in self.names:
            self._add(name)
        self._write_config()
        for name in self.names:
            self.await_sshd(name)

    def address(self, name):
        return f"{self._subnet}.{self.names.index(name) + 1}"

    def home(self, name):
        return self.folder / name / "home"

    def table(self, **more):
        """The [ssh] table of an experiment that runs here."""
        power = str(self.folder / "power")
        hosts = [
            {"host": name, "power_off": [power, "off", name], "power_on": [power, "on", name]}
            for name in self.names[:-1]
        ]
        table = {"hosts": hosts, "client": self.names[-1], "config": str(self.config)}
        return table | {"python": PYTHON} | more

    def certify(self, key, *flags):
        """Writes KEY-cert.pub."""
        _run("ssh-keygen", "-q", "-s", self.folder / "authority", "-I", "lab", *flags, f"{key}.pub")

    def processes(self):
        """Those of the lab's user, but for sshd's own."""
        found = every_process(["uids", "name", "status"])
        live = (p for p in found if p.info["uids"].real == UID and p.info["status"] != "zombie")
        return [process for process in live if not process.info["name"].startswith("sshd")]

    @contextlib.contextmanager
    def unplugged(self, name):
        """A host, or 'operator', with its cable out."""
        self._ip(self._hub, f"link set {name} nomaster")
        try:
            yield
        finally:
            self._ip(self._hub, f"link set {name} master hub")

    @contextlib.contextmanager
    def dialling_from(self, name, number):
        """The host has a second address, at which its own connections start."""
        address, holder = f"{self._subnet}.{number}", self._holders[name]
        route = f"route replace {self._subnet}.0/24 dev eth0 src"
        self._ip(holder, f"address add {address}/24 dev eth0", f"{route} {address}")
        try:
            yield
        finally:
            self._ip(holder, f"{route} {self.address(name)}", f"address del {address}/24 dev eth0")

    @contextlib.contextmanager
    def sysctl(self, name, key, value):
        """Sets one that belongs to the host's network namespace."""
        file = f"/proc/sys/{key}"
        require(self._output(name, "find", "/proc/sys/net", "-path", file), "needs a newer Linux")
        before = self._output(name, "cat", file).strip()
        self._output(name, "sh", "-c", f"echo {value} > {file}")
        try:
            yield
        finally:
            self._output(name, "sh", "-c", f"echo {before} > {file}")

    def on(self, name, *command):
        """The command, so that it runs on this host's network."""
        return ["nsenter", f"--net=/proc/{self._holders[name]}/ns/net", *command]

    def open_ports(self):
        """Every HOST:PORT that listens on the hosts, but for sshd's and those on loopback."""
        found = set()
        for name in self.names:
            for line in self._output(name, "ss", "-Hltn").splitlines():
                host, _, port = line.split()[3].rpartition(":")
                if port != "2222" and "127.0.0." not in host and host != "[::1]":
                    found.add(f"{self.address(name)}:{port}")
        return found

    def reached_from(self, name, addresses):
        """Those that accept a connection from this host."""
        return set(self._output(name, PYTHON, "-c", _DIAL, *addresses).split())

    def await_sshd(self, name):
        def listening():
            with socket.socket() as probe:
                probe.settimeout(1)
                return probe.connect_ex((self.address(name), 2222)) == 0

        wait_until(listening, f"sshd on {name}")

    def _namespace(self):
        holder = subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE)
        self._stack.callback(holder.communicate)
        ours = os.readlink("/proc/self/ns/net")
        wait_until(lambda: os.readlink(f"/proc/{holder.pid}/ns/net") != ours, "a namespace")
        return holder.pid

    def _output(self, name, *command):
        return subprocess.check_output(self.on(name, *command), text=True, timeout=60)

    def _ip(self, holder, *commands):
        for command in commands:
            _run("nsenter", f"--net=/proc/{holder}/ns/net", "ip", *command.split())

    def _add(self, name):
        holder, place = self._namespace(), self.folder / name
        self._holders[name] = holder
        self._ip(self._hub, f"link add {name} up master hub type veth peer eth0 netns {holder}")
        address = f"address add {self.address(name)}/24 dev eth0"
        self._ip(holder, address, "link set eth0 up", "link set lo up")
        self.home(name).mkdir(parents=True)
        os.chown(self.home(name), UID, UID)
        with (self.folder / "known_hosts").open("a") as known:
            print(f"[{self.address(name)}]:2222", new_key(place / "host_key"), file=known)
        self.certify(place / "host_key", "-h", "-n", self.address(name))
        account = f"{USER}:*:{UID}:{UID}::{self.home(name)}:/bin/sh\n"
        files = {
            "holder": holder,
            "shift": SHIFT_S if name == SHIFTED else 0,
            "passwd": Path("/etc/passwd").read_text() + account,
            "authorized": f"{self.authorized}\ncert-authority {self._authority}",
            "sshd_config": f"ListenAddress {self.address(name)}:2222\nHostKey {place}/host_key\n"
            f"HostCertificate {place}/host_key-cert.pub\n"
            f"AuthorizedKeysFile {place}/authorized\nStrictModes no\nPidFile none\n"
            "PasswordAuthentication no\nKbdInteractiveAuthentication no\nMaxStartups 50\n",
        }
        for file, content in files.items():
            (place / file).write_text(f"{content}\n")
        _run(self.folder / "power", "on", name)
        self._stack.callback(subprocess.run, [self.folder / "power", "off", name])

    def _write_config(self):
        """Aliases through an Include, and one host behind a jump host."""
        hosts = "".join(f"Host {name}\n  HostName {self.address(name)}\n" for name in self.names)
        (self.folder / "hosts.conf").write_text(hosts)
        self.config.write_text(
            f"Include {shlex.quote(str(self.folder / 'hosts.conf'))}\n"
            f"Host node3\n  ProxyJump {self.names[-1]}\n"
            f"Host *\n  User {USER}\n  Port 2222\n  IdentityFile {self.folder}/key\n"
            f"  UserKnownHostsFile {self.folder}/known_hosts\n"
        )


@contextlib.contextmanager
def lab(count=6):
    """Hosts for five replicas and a client."""
    os.makedirs("/run/sshd", exist_ok=True)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ssh-lab-")))
        folder.chmod(0o755)
        yield Lab(folder, stack, count)
