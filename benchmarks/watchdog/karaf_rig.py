"""A real Karaf with one idle bundle under a real watchdog, for the watchdog's benchmarks."""

import os
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import psutil
import tomli_w

from raftlab_records.formats.trace import TraceEvent, is_trace, read_trace
from raftlab_records.machine import now_ms
from raftlab_testbed.common.ports import PortReservations
from raftlab_testbed.karaf import artifacts
from raftlab_testbed.karaf.instance import Instance
from raftlab_watchdog.assembly import bundle_probe
from raftlab_watchdog.probes.bundles import BundleProbe
from raftlab_watchdog.settings import Folder, WatchdogSettings

T = TypeVar("T")

PROBES = {"karaf": "SSH", "jolokia": "Jolokia"}
POLL_MS = 100
_BUNDLE = "bench.idle"
_PASSWORD = "BENCH_KARAF_PASSWORD"


def wait_for(condition: Callable[[], T | None], pause_s: float = 0.05) -> T:
    deadline = time.monotonic() + 180
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError("the benchmark waited three minutes")
        time.sleep(pause_s)
    return value


@contextmanager
def watchdog_process(folder: Path, settings: dict[str, Any]) -> Iterator[psutil.Process]:
    file = folder / "watchdog.toml"
    file.write_text(tomli_w.dumps(settings))
    command = [sys.executable, "-m", "raftlab_watchdog", str(file), "--exit-with-stdin"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        yield psutil.Process(process.pid)


class Rig:
    def __init__(self, folder: Path, watchdog: psutil.Process, injector: BundleProbe) -> None:
        self.watchdog = watchdog
        self._folder = folder
        self._injector = injector

    def events(self, name: str) -> list[TraceEvent]:
        trace = self._folder / "watchdog-trace.csv"
        return [row for row in read_trace(trace) if row.event == name] if is_trace(trace) else []

    def jvm(self) -> psutil.Process:
        return psutil.Process(int((self._folder / "controller.pid").read_text()))

    def stop_bundle(self) -> tuple[float, float]:
        """Milliseconds until it was seen Active again: from the request, and from detection."""
        self._injector.observe()
        return self._fail(lambda: self._injector.run("stop", _BUNDLE))

    def kill_jvm(self) -> tuple[float, float]:
        return self._fail(self.jvm().kill)

    def _fail(self, cause: Callable[[], None]) -> tuple[float, float]:
        earlier = len(self.events("repaired"))
        asked_ms = now_ms()
        cause()
        time.sleep(2 * POLL_MS / 1000)  # reading the trace would compete with the repair
        row = wait_for(lambda: self.events("repaired")[earlier:], 0.2)[0]
        return row.monotonic_ms - asked_ms, row.elapsed_ms or 0.0


@contextmanager
def rig(table: str) -> Iterator[Rig]:
    """Start Karaf under a watchdog with the default policy, but for debounce and back-off.

    `table` is the probe's settings table: a key of PROBES.
    """
    os.environ.setdefault(_PASSWORD, secrets.token_hex(12))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        reservations = PortReservations()
        stack.callback(reservations.release)
        ports = reservations.reserve("127.0.0.1", ["ssh", "jolokia"])
        karaf = Instance(folder / "karaf", ports["ssh"], ports["jolokia"], _PASSWORD)
        karaf.lay_out([artifacts.bundle(_BUNDLE, {})])
        jolokia = WatchdogSettings.model_validate(
            {"jolokia": karaf.console_settings("jolokia", [_BUNDLE]) | {"timeout": "60s"}}
        )
        injector = bundle_probe(jolokia, Folder(folder / "watchdog.toml"))
        assert injector
        stack.enter_context(closing(injector))
        settings = {
            "poll": f"{POLL_MS}ms",
            "process": {"command": karaf.command, "pass_env": [_PASSWORD], "detach": False},
            "policy": {"debounce": "0ms", "stable_after": "0ms"},
            table: karaf.console_settings(table, [_BUNDLE]) | {"peers": []},
        }
        result = Rig(folder, stack.enter_context(watchdog_process(folder, settings)), injector)
        wait_for(lambda: result.events("ready"))
        yield result
