"""A controller that has a systemd unit of its own, seen and restarted through systemctl."""

import subprocess
from contextlib import suppress

from raftlab_records.durations import format_duration
from raftlab_records.machine import now_ms
from raftlab_watchdog.observation import CONTROLLER, Observation, ProbeError, Reach, Remedy, State
from raftlab_watchdog.settings import SystemdSettings

_PROPERTIES = "LoadState,ActiveState,SubState,InvocationID,InactiveExitTimestampMonotonic"
# In any other state systemd is starting or stopping it, and is left to finish.
_STATES = {
    "active": State.ACTIVE,
    "reloading": State.ACTIVE,
    "inactive": State.UNINSTALLED,
    "failed": State.UNINSTALLED,
}


class UnitProbe:
    def __init__(self, settings: SystemdSettings) -> None:
        self._settings = settings

    def observe(self) -> Observation:
        name = self._settings.unit
        shown = self._systemctl(self._settings.timeout, "show", f"--property={_PROPERTIES}")
        unit = dict(line.partition("=")[::2] for line in shown.splitlines())
        if unit["LoadState"] != "loaded":
            raise ProbeError(Reach.REFUSED, f"systemd says that {name} is {unit['LoadState']}")
        return Observation(
            Reach.ANSWERED,
            {CONTROLLER: _STATES.get(unit["ActiveState"], State.STARTING)},
            f"{name} is {unit['ActiveState']} ({unit['SubState']})",
            identity=unit["InvocationID"],
            age_ms=now_ms() - int(unit["InactiveExitTimestampMonotonic"]) / 1000,
        )

    def repair(self, subject: str, remedy: Remedy) -> None:
        # The policy has its own back-off, so systemd's limit on starts must not hold it up. This
        # fails for a stopped unit that systemd has unloaded, and which thus has no count to reset.
        with suppress(ProbeError):
            self._systemctl(self._settings.timeout, "reset-failed")
        self._systemctl(self._settings.repair_timeout, remedy.value)

    def kill(self) -> None:
        """Send SIGKILL to all its processes, to simulate a crash."""
        self._systemctl(self._settings.timeout, "kill", "--signal=SIGKILL")

    def close(self) -> None:
        pass

    def _systemctl(self, limit_ms: float, *words: str) -> str:
        command = ["systemctl", "--no-ask-password", *words, "--", self._settings.unit]
        try:
            done = subprocess.run(
                command, input="", capture_output=True, errors="replace", timeout=limit_ms / 1000
            )
        except OSError as error:
            raise ProbeError(Reach.REFUSED, f"cannot run systemctl: {error.strerror}") from error
        except subprocess.TimeoutExpired:
            problem = f"systemctl {words[0]} did not end within {format_duration(limit_ms)}"
            raise ProbeError(Reach.SILENT, problem) from None
        if done.returncode:
            raise ProbeError(Reach.REFUSED, done.stderr.strip().partition("\n")[0].rstrip("."))
        return done.stdout
