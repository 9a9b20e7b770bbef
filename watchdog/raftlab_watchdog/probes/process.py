"""The controller's process: our own child, or one found by its pid file or command line."""

import logging
import math
import os
import shutil
import signal
import subprocess
import threading
import time
from contextlib import suppress

import psutil

from raftlab_watchdog.observation import CONTROLLER, Observation, ProbeError, Reach, Remedy, State
from raftlab_watchdog.probes.finding import ProcessFinder, runs
from raftlab_watchdog.settings import Folder, ProcessSettings

log = logging.getLogger(__name__)

_KILL_WAIT_S = 30.0
_FORK_WAIT_S = 30.0


class ProcessProbe:
    def __init__(
        self, settings: ProcessSettings, folder: Folder, changed: threading.Event, secrets: set[str]
    ) -> None:
        """`changed` is set the moment that a child of ours exits. `secrets` names variables."""
        self._settings = settings
        self._changed = changed
        self._directory = folder.existing("process.directory", settings.directory)
        withheld = secrets.difference(settings.pass_env)
        inherited = {name: value for name, value in os.environ.items() if name not in withheld}
        self._environment = inherited | settings.environment
        self._log = folder.path(settings.log)
        program = settings.command[0]
        if os.sep in program:
            program = str(self._directory / program)
        if shutil.which(program, path=self._environment.get("PATH")) is None:
            raise folder.mistake(
                "process.command", f"{program!r} is not a program that can be run."
            )
        for key, path in (("log", self._log), ("pid_file", folder.path(settings.pid_file))):
            if not path.parent.is_dir():
                raise folder.mistake(f"process.{key}", f"there is no folder {path.parent}.")
        self._finder = ProcessFinder(folder.path(settings.pid_file), settings.match)
        self._child: subprocess.Popen[bytes] | None = None
        self._launched_at = -math.inf
        self._group: int | None = None
        self._process: psutil.Process | None = None
        self._exit_reason = "not running"

    def observe(self) -> Observation:
        if not self._runs():
            self._process = self._finder.find()
        if self._process:
            self._launched_at = -math.inf  # the fork, if any, has been found
            if (
                self._child
                and self._child.pid != self._process.pid
                and self._child.poll() is not None
            ):
                self._group = None  # the group id may be reused, so never signal it
            return Observation(
                Reach.ANSWERED,
                {CONTROLLER: State.ACTIVE},
                f"pid {self._process.pid}",
                identity=str(self._process.pid),
                age_ms=max(0.0, time.time() - self._process.create_time()) * 1000,
                announces_exit=self._child is not None and self._child.pid == self._process.pid,
            )
        if self._awaiting_fork():
            return Observation(Reach.ANSWERED, {CONTROLLER: State.STARTING})
        self._clean_up_child()
        return Observation(Reach.ANSWERED, {CONTROLLER: State.UNINSTALLED}, self._exit_reason)

    def repair(self, subject: str, remedy: Remedy) -> None:
        if remedy is Remedy.RESTART:
            self._stop(self._settings.stop_timeout / 1000)
        if not self._runs():
            self._launch()

    def close(self) -> None:
        if not self._settings.detach and self._child:
            with suppress(ProbeError):
                self._stop(0.0)

    def _runs(self) -> bool:
        if self._process is None:
            return False
        if self._child and self._child.pid == self._process.pid:
            return self._child.returncode is None
        self._exit_reason = f"pid {self._process.pid} is gone"
        return runs(self._process)

    def _awaiting_fork(self) -> bool:
        if not (self._settings.forks and self._child) or self._child.returncode:
            return False
        return time.monotonic() - self._launched_at < _FORK_WAIT_S

    def _launch(self) -> None:
        settings = self._settings
        self._clean_up_child()
        try:
            with self._log.open("ab") as output:
                self._child = subprocess.Popen(
                    settings.command,
                    cwd=self._directory,
                    env=self._environment,
                    stdin=subprocess.DEVNULL if settings.detach else subprocess.PIPE,
                    stdout=output,
                    stderr=output,
                    start_new_session=settings.detach,
                )
        except OSError as error:
            self._exit_reason = f"cannot launch it: {error}"
            raise ProbeError(Reach.REFUSED, self._exit_reason) from error
        self._launched_at = time.monotonic()
        self._group = self._child.pid if settings.detach else None
        self._process = None
        if not settings.forks:
            try:
                self._process = psutil.Process(self._child.pid)
                self._finder.remember(self._child.pid)
            except (OSError, psutil.Error) as error:
                log.error("cannot write the pid file: %s", error)
        threading.Thread(target=self._await_exit, args=[self._child], daemon=True).start()

    def _await_exit(self, child: subprocess.Popen[bytes]) -> None:
        child.wait()
        self._changed.set()

    def _clean_up_child(self) -> None:
        child, self._child = self._child, None
        if child is None:
            return
        if child.stdin:
            child.stdin.close()
        if self._group:
            # Kill what a start script left in our child's process group: it would hold the ports.
            with suppress(OSError):
                os.killpg(self._group, signal.SIGKILL)
        if (code := child.returncode) is not None:
            how = f"was ended by signal {-code}" if code < 0 else f"exited with status {code}"
            self._exit_reason = f"pid {child.pid} {how}"

    def _stop(self, grace_s: float) -> None:
        if self._process is None or not self._runs():
            return
        processes = [self._process]
        with suppress(psutil.Error):
            processes += self._process.children(recursive=True)
        for number, wait_s in ((signal.SIGTERM, grace_s), (signal.SIGKILL, _KILL_WAIT_S)):
            for process in processes:
                try:
                    process.send_signal(number)  # psutil checks that the pid was not reused
                except psutil.NoSuchProcess:
                    continue
                except psutil.AccessDenied as error:
                    raise ProbeError(Reach.REFUSED, f"may not signal pid {process.pid}") from error
            deadline = time.monotonic() + wait_s
            while (processes := list(filter(runs, processes))) and time.monotonic() < deadline:
                time.sleep(0.005)
        if processes:
            raise ProbeError(Reach.SILENT, f"pid {processes[0].pid} outlives SIGKILL")
        self._process = None
