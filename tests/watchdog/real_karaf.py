"""One real Karaf with bundles of every sort, for tests and benchmarks."""

import os
import re
import secrets
import shutil
import subprocess
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import psutil

from raftlab_testbed.karaf import artifacts
from raftlab_testbed.karaf.instance import Instance
from raftlab_watchdog.assembly import bundle_probe
from raftlab_watchdog.observation import ProbeError, State
from raftlab_watchdog.probes.finding import runs
from raftlab_watchdog.probes.ssh import Connection
from raftlab_watchdog.settings import Folder, KarafSettings, WatchdogSettings
from tests.support import every_process, wait_until
from tests.watchdog.harness import lasting_port

PASSWORD_VARIABLE = "TEST_KARAF_PASSWORD"
IDLE, MOODY = "test.idle", "test.moody"
FRAGMENT, ORPHAN, UNRESOLVED = "test.fragment", "test.orphan", "test.unresolved"


def _bundles():
    return [
        artifacts.bundle(IDLE, {}),
        artifacts.bundle(FRAGMENT, {"Fragment-Host": IDLE}),
        artifacts.bundle(ORPHAN, {"Fragment-Host": "no.such.host"}),
        artifacts.bundle(UNRESOLVED, {"Import-Package": "no.such.code"}),
    ]


def _moody():
    headers = {
        "Bundle-Activator": "org.raftlab.test.Moody",
        "Import-Package": "org.osgi.framework,org.apache.karaf.bundle.core",
    }
    return artifacts.bundle(MOODY, headers, Path(__file__).with_name("Moody.java"))


class Karaf:
    """Whoever started its JVM, the test or a watchdog, karaf.pid and this home identify it."""

    def __init__(self, home):
        os.environ.setdefault(PASSWORD_VARIABLE, secrets.token_hex(12))
        self.home = home
        self.instance = Instance(home, lasting_port(), lasting_port(), PASSWORD_VARIABLE)
        self.instance.lay_out(_bundles())
        self._marker = f"-Dkaraf.base={home.resolve()}"
        self._child = None

    def console(self, table, bundles=(IDLE,), **changes):
        settings = self.instance.console_settings(table, bundles) | {"timeout": "30s"} | changes
        return {key: value for key, value in settings.items() if value is not None}

    def probe(self, table, bundles=(IDLE,), **changes):
        settings = WatchdogSettings.model_validate({table: self.console(table, bundles, **changes)})
        return closing(bundle_probe(settings, Folder(self.home / "watchdog.toml")))

    def settings(self, table, bundles=(IDLE,), **policy):
        return {
            "poll": "100ms",
            table: self.console(table, bundles, peers=[]),
            "process": {
                "command": self.instance.command,
                "pid_file": str(self.home / "karaf.pid"),
                "match": re.escape(self._marker) + " ",
                "pass_env": [PASSWORD_VARIABLE],
                "stop_timeout": "500ms",
            },
            "policy": {"debounce": "0ms", "stable_after": "0ms", "backoff": "100ms", **policy},
        }

    def jvms(self):
        every = every_process(["cmdline"])
        return [p for p in every if self._marker in (p.info["cmdline"] or []) and runs(p)]

    def jvm(self):
        (only,) = self.jvms()
        return only

    def run(self, verb, bundle):
        with self.probe("jolokia", [bundle]) as probe:
            probe.observe()
            probe.run(verb, bundle)

    def shell(self, command):
        login = KarafSettings(**self.console("karaf"))
        connection = Connection("karaf", login, Folder(self.home / "watchdog.toml"))
        with closing(connection), connection.within(180_000):
            channel = connection.open_channel()
            channel.exec_command(command)
            output = channel.makefile().read().decode()
            assert channel.recv_exit_status() == 0, output

    def set_mood(self, mood):
        (self.home / "mood").write_text(mood)

    def make_healthy(self):
        self.set_mood("")
        if not self.jvms():
            self.kill()
            with (self.home / "output.log").open("ab") as log:
                self._child = subprocess.Popen(
                    self.instance.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log
                )
            self._await_started("karaf", [IDLE])
            # Not earlier: it would make Karaf wire its own bundles before they are all installed.
            if not (self.home / "deploy" / f"{MOODY}.jar").exists():
                Path(shutil.copy(_moody(), self.home)).rename(self.home / "deploy" / f"{MOODY}.jar")
        self._await_started("jolokia", [IDLE, MOODY])

    def _await_started(self, table, bundles):
        with self.probe(table, bundles) as probe:
            wait_until(lambda: _started(probe), f"Karaf's {table} console", 150)

    @contextmanager
    def frozen(self):
        jvm = self.jvm()
        jvm.suspend()
        try:
            yield jvm
        finally:
            with suppress(psutil.NoSuchProcess):
                jvm.resume()

    def kill(self):
        for jvm in self.jvms():
            jvm.kill()
            wait_until(lambda jvm=jvm: not runs(jvm), "the JVM to end")
        if self._child:
            self._child.kill()
            self._child.wait()


def _started(probe):
    with suppress(ProbeError):
        down = [name for name, state in probe.observe().states.items() if state is not State.ACTIVE]
        for name in down:
            probe.run("start", name)
        return not down
