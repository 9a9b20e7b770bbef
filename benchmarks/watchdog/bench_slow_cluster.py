"""Three etcd members, each under a watchdog, that are first slow and then hung, all together.

In the control each file says `peers = []`, so its watchdog takes the member for a cluster of one.
"""

import contextlib
import math
import signal
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from benchmarks import Figure
from benchmarks.watchdog.karaf_rig import wait_for, watchdog_process
from benchmarks.watchdog.restarts import most_at_once, restarts
from raftlab_records.machine import now_ms
from raftlab_testbed.common.ports import PortReservations
from raftlab_testbed.common.processes import signal_all

_NAMES = ("m1", "m2", "m3")
_STALLS, _STALL_S = 8, 5  # each is longer than the watchdogs' silence_limit
_TURN_S = 15


def figures() -> Iterator[Figure]:
    for told in (True, False):
        name = "With `peers`" if told else "The control, with `peers = []`"
        with _cluster(told) as (folders, urls):
            traces = [folder / "watchdog-trace.csv" for folder in folders]
            _await_service(urls)
            for state, afflict in (("slow", _stall), ("hung", _hang)):
                began_ms = now_ms()
                afflict(folders)
                seconds = (_await_service(urls) - began_ms) / 1000
                spans = restarts(traces, began_ms)
                most = most_at_once(spans)
                measured = f"{len(spans)} restarts, {most} at once; all serve after {seconds:.0f} s"
                ended = all(math.isfinite(end) for _, end in spans)
                target, met = ("at most 1 at once", most <= 1) if told else ("a majority", most > 1)
                yield Figure(f"{name}: all {state}", measured, target, met and ended)


def _members(folders: list[Path]) -> Iterator[psutil.Process]:
    for folder in folders:
        with contextlib.suppress(psutil.NoSuchProcess, FileNotFoundError):
            yield psutil.Process(int((folder / "controller.pid").read_text()))


def _hang(folders: list[Path]) -> None:
    signal_all(_members(folders), signal.SIGSTOP)


def _stall(folders: list[Path]) -> None:
    for _ in range(_STALLS):
        _hang(folders)
        time.sleep(_STALL_S)
        signal_all(_members(folders), signal.SIGCONT)
        time.sleep(2)


def _await_service(urls: list[str]) -> float:
    """When every member served. Returns a little later, once the watchdogs have seen it too."""
    wait_for(lambda: all(map(_serves, urls)))
    served_ms = now_ms()
    time.sleep(3)
    return served_ms


def _serves(url: str) -> bool:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with contextlib.suppress(OSError), direct.open(f"{url}/health", timeout=1):
        return True
    return False


@contextlib.contextmanager
def _cluster(told: bool) -> Iterator[tuple[list[Path], list[str]]]:
    with contextlib.ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        reservations = PortReservations()
        stack.callback(reservations.release)
        ports = [reservations.reserve("127.0.0.1", _NAMES) for _ in range(2)]
        clients, peers = ({n: f"http://127.0.0.1:{each[n]}" for n in _NAMES} for each in ports)
        for name in _NAMES:
            (root / name).mkdir()
            settings = _settings(name, clients, peers, told)
            stack.enter_context(watchdog_process(root / name, settings))
        yield [root / name for name in _NAMES], list(clients.values())


def _settings(
    name: str, clients: dict[str, str], peers: dict[str, str], told: bool
) -> dict[str, Any]:
    flags = {
        "name": name,
        "listen-client-urls": clients[name],
        "advertise-client-urls": clients[name],
        "listen-peer-urls": peers[name],
        "initial-advertise-peer-urls": peers[name],
        "initial-cluster": ",".join(f"{member}={url}" for member, url in peers.items()),
    }
    command = ["etcd", *(f"--{flag}={value}" for flag, value in flags.items())]
    serving: dict[str, Any] = {"url": f"{clients[name]}/health", "timeout": "500ms", "limit": "2s"}
    others = [f"{url}/health" for member, url in clients.items() if member != name]
    serving |= {"peers": others if told else [], "turn": f"{_TURN_S}s"}
    return {
        "poll": "200ms",
        "process": {"command": command, "detach": False, "stop_timeout": "2s"},
        # The peers' port answers as soon as a member can vote; the clients' waits for a majority.
        "http": {"url": f"{peers[name]}/version", "timeout": "500ms"},
        "serving": serving,
        "policy": {"silence_limit": "3s", "stable_after": "1s"},
    }
