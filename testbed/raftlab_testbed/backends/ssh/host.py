"""A host whose daemon is installed and started over SSH, and started anew after each boot."""

import posixpath
import secrets

from raftlab_testbed.backends.host import Host
from raftlab_testbed.backends.leftovers import Claim
from raftlab_testbed.backends.ssh.driver_files import DriverFiles
from raftlab_testbed.backends.ssh.machine import Machine
from raftlab_testbed.backends.ssh.power import await_login
from raftlab_testbed.backends.ssh.session import Session
from raftlab_testbed.experiment.point import CLIENT, Point


class RemoteHost(Host):
    """A subclass has the power switch: `power_off` and `_switch_on`."""

    def __init__(
        self, name: str, bind: str, machine: Machine, point: Point, claim: Claim, files: DriverFiles
    ) -> None:
        self._machine, self._point = machine, point
        self._login = machine.login()
        try:
            machine.install(self._login, point.reference, claim)
            self._folder = posixpath.join(machine.folder, f"{name}-{secrets.token_hex(4)}")
            self._cache = machine.ship(self._login, files) if files and name != CLIENT else ""
            stream = self._start_daemon()
        except BaseException:
            self._login.close()
            raise
        super().__init__(name, bind, stream, own_clock=True)

    def sync(self) -> None:
        self.call("sync", 120)

    def power_on(self) -> bool:
        self._switch_on()
        limit_ms = self._point.settings.cluster.ready_timeout
        self._login = await_login(self.name, self._machine.login, limit_ms)
        self.reconnect(self._start_daemon())
        return True

    def close(self) -> None:
        super().close()
        self._login.close()

    def _start_daemon(self) -> Session:
        daemon = "raftlab_testbed.host"
        return self._machine.start(self._login, daemon, self._folder, cache=self._cache)

    def _switch_on(self) -> None:
        raise NotImplementedError
