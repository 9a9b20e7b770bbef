"""Real watchdog processes, and a small controller for them to watch."""

import http.client
import os
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import psutil
import tomli_w

from raftlab_records.formats.trace import is_trace, read_trace
from raftlab_testbed.common.ports import PortReservations
from tests.support import every_process, wait_until

TOKEN = "toy-secret"
EAGER = {"debounce": "0ms", "stable_after": "0ms", "backoff": "20ms", "boot_debounce": "2s"}
_PORTS = PortReservations()


def lasting_port():
    """One that no outgoing connection takes while its server is down."""
    return _PORTS.reserve("127.0.0.1", ["port"])["port"]


class Toy:
    def __init__(self):
        self.port = lasting_port()
        self.url = f"http://127.0.0.1:{self.port}"
        script = Path(__file__).with_name("toy_controller.py")
        self.command = [sys.executable, str(script), str(self.port)]
        self.process = {"command": self.command, "pass_env": ["TOY_TOKEN"], "stop_timeout": "200ms"}
        self.http = {
            "url": f"{self.url}/health",
            "start_url": f"{self.url}/start",
            "token_env": "TOY_TOKEN",
            "timeout": "500ms",
            "peers": [],
        }

    def settings(self, process=None, policy=None, **top):
        return {
            "poll": "50ms",
            "process": self.process | (process or {}),
            "http": self.http,
            "policy": EAGER | (policy or {}),
            **top,
        }

    def ask(self, method, path):
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=5)) as connection:
            try:
                connection.request(method, path, headers={"Authorization": f"Bearer {TOKEN}"})
                return connection.getresponse().status
            except OSError:
                return None

    def healthy(self):
        return self.ask("GET", "/health") == 200

    def start(self):
        process = subprocess.Popen(self.command, stdout=subprocess.DEVNULL)
        wait_until(self.healthy, "the toy controller")
        return process

    def processes(self):
        """Those with this toy's script and port, and so started by this test."""
        every = every_process(["cmdline"])
        return [process for process in every if process.info["cmdline"] == self.command]

    def kill(self):
        """A process that has just been started shows no command line yet."""
        for process in wait_until(self.processes, "the toy's process"):
            process.kill()

    def close(self):
        for process in self.processes():
            with suppress(psutil.NoSuchProcess):
                process.kill()


class RunningWatchdog:
    def __init__(self, folder, settings, *flags, environment=None, python=sys.executable):
        self.folder = folder
        self.file = folder / "watchdog.toml"
        self.file.write_text(tomli_w.dumps(settings))
        self.trace = folder / "watchdog-trace.csv"
        self._earlier = len(read_trace(self.trace)) if is_trace(self.trace) else 0
        with (folder / "watchdog.log").open("ab") as log:
            self.process = subprocess.Popen(
                [python, "-m", "raftlab_watchdog", self.file, "--exit-with-stdin", *flags],
                stdin=subprocess.PIPE,
                stderr=log,
                env=os.environ | (environment or {}),
            )

    def log(self):
        return (self.folder / "watchdog.log").read_text()

    def events(self, name=None):
        rows = read_trace(self.trace)[self._earlier :] if is_trace(self.trace) else []
        return [row for row in rows if name in (None, row.event)]

    def wait_for(self, name, count=1, seconds=90, saying=""):
        def arrived():
            assert self.process.poll() is None, self.log()
            return [row for row in self.events(name) if saying in row.detail][count - 1 :]

        try:
            return wait_until(arrived, f"event {count} '{name}'", seconds)[0]
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.log()}") from None

    def controller_pid(self):
        return int((self.folder / "controller.pid").read_text())

    def stop(self):
        self.process.stdin.close()
        self.process.wait(60)
        assert "Traceback" not in self.log(), self.log()
