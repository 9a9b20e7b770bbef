"""Finding a controller that is not our child, without mistaking another process for it."""

import os
import re
from contextlib import suppress
from pathlib import Path

import psutil

from raftlab_watchdog.observation import ProbeError, Reach

_FILE_TIME_SLACK_S = 2.0


class ProcessFinder:
    """Finds the controller by its pid file, or else by a pattern for its command line.

    An identity file beside the pid file records the process's start time, to detect a reused pid.
    """

    def __init__(self, pid_file: Path, match: str | None) -> None:
        self._pid_file = pid_file
        self._identity_file = pid_file.with_name(f"{pid_file.name}.identity")
        self._match = re.compile(match) if match else None

    def find(self) -> psutil.Process | None:
        return self._by_pid_file() or self._by_command_line()

    def remember(self, pid: int) -> None:
        # Not synced: that would delay the repair, and no pid outlives a power failure.
        for path, text in ((self._identity_file, identity(pid)), (self._pid_file, str(pid))):
            draft = path.with_name(f".{path.name}.tmp")
            draft.write_text(text + "\n")
            draft.replace(path)

    def kill(self) -> None:
        """Send SIGKILL to the controller and its descendants, to simulate a crash."""
        if (process := self.find()) is None:
            raise ProbeError(Reach.CLOSED, "the process is not running")
        try:
            for member in [process, *process.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        except psutil.Error as error:
            raise ProbeError(Reach.REFUSED, f"cannot kill pid {process.pid}") from error

    def _by_pid_file(self) -> psutil.Process | None:
        with suppress(OSError, ValueError, OverflowError, psutil.Error):
            process = psutil.Process(int(self._pid_file.read_text()))
            if process.pid > 0 and runs(process) and self._is_controller(process):
                return process
        return None

    def _is_controller(self, process: psutil.Process) -> bool:
        with suppress(OSError):
            noted = self._identity_file.read_text().strip()
            if noted.startswith(f"{process.pid} "):
                return noted == identity(process.pid)
        if self._match:
            return self._matches(process)
        # A process that started after the pid file was written has only reused the pid.
        return process.create_time() <= self._pid_file.stat().st_mtime + _FILE_TIME_SLACK_S

    def _by_command_line(self) -> psutil.Process | None:
        if self._match is None:
            return None
        found = []
        for pid in psutil.pids():
            with suppress(psutil.Error):
                process = psutil.Process(pid)
                if self._matches(process) and runs(process):
                    found.append(process)
        # Of two Karafs in one folder, the older holds the lock and does the work.
        return min(found, key=psutil.Process.create_time, default=None)

    def _matches(self, process: psutil.Process) -> bool:
        if not (self._match and self._match.search(" ".join(process.cmdline()))):
            return False
        return process.pid != os.getpid() and process not in psutil.Process().parents()


def identity(pid: int) -> str:
    """A unique id: the pid and its start time. On Linux, setting the clock leaves it alone."""
    try:
        start_ticks = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[19]
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except (OSError, IndexError):
        return f"{pid} {psutil.Process(pid).create_time():.2f}"
    return f"{pid} {int(start_ticks)} {boot}"


def runs(process: psutil.Process) -> bool:
    """Whether the process is alive.

    A zombie counts while it has live threads, because they still hold its ports and locks.
    """
    try:
        if not process.is_running():
            return False
        return process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
    except psutil.NoSuchProcess:
        return False
