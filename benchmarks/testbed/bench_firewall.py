"""What the firewall of the ssh backend costs, between two namespaces of this machine."""

import json
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path

from benchmarks import Figure
from raftlab_records.formats.rows import STEADY, TABLES, Write
from raftlab_records.formats.tables import read_rows
from raftlab_records.machine import now_ms
from raftlab_testbed.common.interceptor import Interceptor
from raftlab_testbed.network.endpoints import listen_at
from raftlab_testbed.network.firewall import Firewall
from tests.ssh_lab import Lab, lab
from tests.testbed.experiments import live_cluster

_TRIPS = 3000
_LISTENS = 100
_REPLY_BYTES = (100, 60_000)
_VALUE_BYTES = (16, 60_000)
_TURNS, _WRITES_A_TURN = 20, 30


def figures() -> Iterator[Figure]:
    with lab(4) as hosts:
        addresses = list(map(hosts.address, hosts.names))
        serve = hosts.on("node1", sys.executable, "-m", __name__, "serve", *addresses)
        with subprocess.Popen(serve, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
            assert server.stdout
            listen_ms, *ports = json.loads(server.stdout.readline())
            dial = hosts.on("node2", sys.executable, "-m", __name__, "dial", addresses[0], *ports)
            medians = json.loads(subprocess.check_output(dial))
        yield from (_writes(hosts, size) for size in _VALUE_BYTES)
    for size, (open_ms, closed_ms) in zip(_REPLY_BYTES, medians, strict=True):
        measured = f"{closed_ms:.3f} ms, and {open_ms:.3f} ms without"
        yield Figure(f"Median round trip, reply of {size:,} bytes", measured)
    yield Figure("Opening a port", f"{listen_ms:.2f} ms")


def _writes(hosts: Lab, value_bytes: int) -> Figure:
    """Two clusters of etcd take turns, so that the machine's load hits both alike."""
    with tempfile.TemporaryDirectory() as closed, tempfile.TemporaryDirectory() as open_:
        with ExitStack() as stack:
            clusters = [
                stack.enter_context(
                    live_cluster(
                        Path(folder),
                        cluster={"backend": "ssh", "raft": "etcd", "election_timeout": "2s..4s"},
                        workload={"value_bytes": value_bytes},
                        ssh=hosts.table(keep=True, firewall=folder == closed),
                    )
                )
                for folder in (closed, open_)
            ]
            for cluster in clusters * _TURNS:
                cluster.start_workload(STEADY, _WRITES_A_TURN)
                cluster.await_client("workload_finished")
        with_ms, without_ms = (
            statistics.median(
                write.latency_ms for write in read_rows(Path(folder, TABLES[Write]), Write)
            )
            for folder in (closed, open_)
        )
    measured = f"{with_ms:.2f} ms, and {without_ms:.2f} ms without"
    return Figure(f"Median write to etcd, {value_bytes:,} bytes", measured)


def _serve(*addresses: str) -> None:
    """The guarded port is opened and served under the interceptor, as a replica's is."""
    interceptor = Interceptor(Firewall(addresses).guard)

    def listen_ms() -> float:
        began_ms = now_ms()
        with closing(listen_at(f"{addresses[0]}:0")):
            return now_ms() - began_ms

    def start() -> str:
        listener = listen_at(f"{addresses[0]}:0")
        threading.Thread(target=_reply, args=(listener,), daemon=True).start()
        return str(listener.getsockname()[1])

    times = [interceptor.run(listen_ms) for _ in range(_LISTENS)]
    print(json.dumps([statistics.median(times), start(), interceptor.run(start)]), flush=True)
    sys.stdin.read()


def _reply(listener: socket.socket) -> None:
    link = listener.accept()[0]
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while size := link.recv(4):
        link.sendall(bytes(int.from_bytes(size)))


def _dial(host: str, *ports: str) -> None:
    """The two ports take turns, so that the machine's load hits both alike."""
    links = [socket.create_connection((host, int(port))) for port in ports]

    def trip_ms(link: socket.socket, size: int) -> float:
        began_ms = now_ms()
        link.sendall(size.to_bytes(4))
        link.recv(size, socket.MSG_WAITALL)
        return now_ms() - began_ms

    def medians(size: int) -> list[float]:
        trips = [[trip_ms(link, size) for link in links] for _ in range(_TRIPS)]
        return list(map(statistics.median, zip(*trips, strict=True)))

    print(json.dumps(list(map(medians, _REPLY_BYTES))))


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        _serve(*sys.argv[2:])
    else:
        _dial(*sys.argv[2:])
