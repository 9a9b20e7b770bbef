"""A remote host, rebooted by a command over SSH. Only the console shows whether it is up."""

import logging

from raftlab_watchdog.observation import CONTROLLER, Observation, ProbeError, Reach, Remedy, State
from raftlab_watchdog.probes.ssh import Connection
from raftlab_watchdog.settings import Folder, RebootSettings

log = logging.getLogger(__name__)

_HUNG_UP = -1  # paramiko's exit status if the connection closes first, as in a reboot
_KEPT_OUTPUT_BYTES = 300


class RebootProbe:
    def __init__(self, settings: RebootSettings, folder: Folder) -> None:
        self._settings = settings
        self._connection = Connection("reboot", settings, folder)
        self._login_tried = False

    def observe(self) -> Observation:
        if not self._login_tried:
            self._login_tried = True  # so that a wrong key is reported before a reboot is needed
            try:
                self.log_in()
            except ProbeError as error:
                log.error("a reboot would fail: %s", error)
        return Observation(Reach.ANSWERED, {CONTROLLER: State.UNKNOWN})

    def repair(self, subject: str, remedy: Remedy) -> None:
        if remedy is Remedy.START:
            return
        with self._connection.within(self._settings.timeout):
            channel = self._connection.open_channel()
        with self._connection.within(self._settings.repair_timeout):
            channel.exec_command(self._settings.command)
            channel.shutdown_write()
            output = b""
            while chunk := channel.recv(4096):
                output = (output + chunk)[-_KEPT_OUTPUT_BYTES:]
            status = channel.recv_exit_status()
        self._connection.drop()
        if status not in (0, _HUNG_UP):
            said = output.decode(errors="replace").strip()
            raise ProbeError(Reach.REFUSED, f"the command exited with status {status}: {said}")

    def close(self) -> None:
        self._connection.close()

    def log_in(self) -> None:
        """And out again. Raises ProbeError if that fails."""
        try:
            with self._connection.within(self._settings.timeout):
                self._connection.open_channel()
        finally:
            self._connection.drop()
