"""Starts, breaks and repairs the one replica of a host."""

import os
import signal
import subprocess
import sys
import time
import uuid
from pathlib import Path
from typing import Any

import psutil
import tomli_w

from raftlab_records.durations import format_duration
from raftlab_records.errors import RaftlabError
from raftlab_records.formats.trace import EMULATED
from raftlab_testbed.common.clock import Moment, moment_of
from raftlab_testbed.common.interceptor import Interceptor
from raftlab_testbed.common.processes import HOST_MARK, kill_marked, marked, signal_all
from raftlab_testbed.disk.holder import SyncCounts, SyncHolder
from raftlab_testbed.drivers.base import Driver, Site, StopHangsError
from raftlab_testbed.network.firewall import Firewall
from raftlab_watchdog.probes.finding import runs

AGENT_LOG = "agent.log"
WATCHDOG_LOG = "watchdog.log"
TRACE = "trace.csv"
STOP_SECONDS = 20
_STOP_POLL_SECONDS = 0.01


class Replica:
    def __init__(
        self,
        driver: Driver,
        site: Site,
        poll_ms: float | None,
        sync_ms: float | None = None,
        firewall: Firewall | None = None,
        emulated: bool = False,
    ) -> None:
        """With no `poll_ms` there is no watchdog, and nothing is repaired unasked.

        With no `sync_ms` the replica's syncs are left alone, and its disk cannot be stalled.
        A `firewall` guards every TCP port that the replica or its watchdog listens on.
        The trace of an `emulated` one says so in every row.
        """
        guard = firewall.guard if firewall else None
        self._disk = None if sync_ms is None else SyncHolder(sync_ms, guard)
        self._interceptor = self._disk or (Interceptor(guard) if guard else None)
        self._driver = driver
        self._site = site
        self._traced_name = site.name + EMULATED * emulated
        self._poll_ms = poll_ms
        self._folder = Path(site.folder)
        self._pid_file = self._folder / "replica.pid"
        self._mark = uuid.uuid4().hex
        self._child: subprocess.Popen[bytes] | None = None
        self._stopping: list[psutil.Process] = []

    def boot(self) -> None:
        """Start the watchdog, which starts the replica; or, with none, the replica itself."""
        launch = self._driver.launch(self._site)
        self._pid_file.unlink(missing_ok=True)
        self._reap()
        command, log = launch.command, AGENT_LOG
        if self._poll_ms is not None:
            settings = self._folder / "watchdog.toml"
            tables = self._watchdog(launch.command)
            for name, table in launch.probes.items():
                tables[name] = tables.get(name, {}) | table
            # A replica checks its watchdog's login against the same variable.
            tables["process"]["pass_env"] = [
                table[key]
                for table in launch.probes.values()
                for key in ("password_env", "token_env")
                if key in table
            ]
            settings.write_text(tomli_w.dumps(tables))
            command = [sys.executable, "-P", "-m", "raftlab_watchdog", str(settings)]
            log = WATCHDOG_LOG
        with (self._folder / log).open("ab") as output:

            def start() -> subprocess.Popen[bytes]:
                return subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    cwd=self._folder if self._poll_ms is None else None,  # as the watchdog has it
                    env=os.environ | launch.environment | {HOST_MARK: self._mark},
                )

            # The watchdog is started in the same way, so that this covers each replica it restarts.
            self._child = self._interceptor.run(start) if self._interceptor else start()
        if self._poll_ms is None:
            self._pid_file.write_text(str(self._child.pid))

    def exited(self) -> bool:
        """Whether what boot() started has ended."""
        return self._child is not None and self._child.poll() is not None

    def cpu_ms(self) -> float:
        """Used so far by the replica's process and its children."""
        return 1000 * sum(sum(process.cpu_times()[:2]) for process in self._tree())

    def stop_bundle(self) -> tuple[Moment, bool]:
        """When it took effect, and whether the stop hangs."""
        try:
            return self._driver.stop_bundle(self._site), False
        except StopHangsError as error:
            return error.moment, True

    def start_bundle(self) -> None:
        self._driver.start_bundle(self._site)

    def kill_process(self) -> Moment:
        processes = self._tree()
        return moment_of(lambda: signal_all(processes, signal.SIGKILL))

    def stop(self) -> Moment:
        """Ask the server to end. Its watchdog, agent or script is frozen, so as not to step in."""
        self._stopping = servers = [process for process in self._tree() if not process.children()]
        others = [each for each in marked(HOST_MARK, self._mark) if each not in servers]
        signal_all(others, signal.SIGSTOP)
        asked = self._driver.stop_cleanly(self._site)
        return asked or moment_of(lambda: signal_all(servers, signal.SIGTERM))

    def finish_stop(self) -> bool:
        """Kill what is left once the server has ended, or has had its time. Whether it ended."""
        deadline = time.monotonic() + STOP_SECONDS
        while (lives := any(map(runs, self._stopping))) and time.monotonic() < deadline:
            time.sleep(_STOP_POLL_SECONDS)
        self.shut_down()
        return not lives

    def replace_member(self, name: str) -> None:
        self._driver.replace_member(self._site, name)

    def promote_member(self, name: str) -> bool:
        return self._driver.promote_member(self._site, name)

    def prepare_to_join(self) -> None:
        self._driver.prepare_to_join(self._site)

    def writes_through(self) -> bool:
        """Whether it has a file open whose writes reach the disk without a sync."""
        files = (file for process in self._tree() for file in process.open_files())
        return any(file.flags & os.O_DSYNC for file in files)

    def power_off(self) -> Moment:
        moment = self._signal_everything(signal.SIGKILL)
        self.shut_down()
        return moment

    def discard_state(self) -> None:
        self._driver.discard_state(self._site)

    def freeze(self) -> Moment:
        return self._signal_everything(signal.SIGSTOP)

    def thaw(self) -> Moment:
        return self._signal_everything(signal.SIGCONT)

    def stall_disk(self, ms: float) -> Moment:
        assert self._disk
        return self._disk.stall(ms)

    def take_sync_counts(self) -> SyncCounts:
        assert self._disk
        return self._disk.take_counts()

    def shut_down(self) -> None:
        kill_marked(HOST_MARK, self._mark)
        self._reap()

    def _reap(self) -> None:
        if self._child is not None:
            self._child.kill()
            self._child.wait()

    def _signal_everything(self, number: int) -> Moment:
        # The watchdog first, so that it never sees the replica go.
        first = self._child.pid if self._child else None
        processes = sorted(marked(HOST_MARK, self._mark), key=lambda process: process.pid != first)
        return moment_of(lambda: signal_all(processes, number))

    def _tree(self) -> list[psutil.Process]:
        try:
            process = psutil.Process(int(self._pid_file.read_text().split()[0]))
            if process.environ().get(HOST_MARK) == self._mark:
                return [process, *process.children(recursive=True)]
        except (OSError, ValueError, IndexError, psutil.Error):
            pass
        raise RaftlabError("the replica's process is not running.")

    def _watchdog(self, command: list[str]) -> dict[str, Any]:
        assert self._poll_ms is not None
        return {
            "name": self._traced_name,
            "poll": format_duration(self._poll_ms, digits=15),
            "trace": TRACE,
            "process": {
                "command": command,
                "pid_file": self._pid_file.name,
                "log": AGENT_LOG,
                "detach": False,
            },
            # Failures come seconds apart by design: no back-off, giving up or escalation for that.
            "policy": {
                "debounce": "0ms",  # as in the paper; no feature is installed during a run
                "stable_after": "0ms",
                "backoff": "50ms",
                "backoff_max": "1s",
                "boot_debounce": "1s",
                "silence_limit": "1h",
                "give_up_after": 0,
                "escalate_after": 0,
            },
        }
