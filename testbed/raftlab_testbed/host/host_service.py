"""What the runner can ask of any host: its ports and links, and the replica that it may hold."""

import os
import platform
import shutil
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

from raftlab_records.errors import RaftlabError
from raftlab_records.machine import now_ms
from raftlab_testbed.common.parallel import in_parallel
from raftlab_testbed.common.ports import PortReservations
from raftlab_testbed.common.processes import RUN_MARK
from raftlab_testbed.common.tools import run_tool
from raftlab_testbed.drivers.base import Site
from raftlab_testbed.drivers.registry import load_driver
from raftlab_testbed.host.cpu_monitor import CpuMonitor
from raftlab_testbed.host.echo import Mirror, address_seen_by, handshakes, round_trips, serve_echo
from raftlab_testbed.host.log_tailer import Emit, LogTailer
from raftlab_testbed.host.replica import AGENT_LOG, TRACE, WATCHDOG_LOG, Replica
from raftlab_testbed.host.role_poller import RolePoller
from raftlab_testbed.network.firewall import Firewall

ROLES = "roles"
FOLLOWED = (ROLES, TRACE, AGENT_LOG, WATCHDOG_LOG)

_PULSE_SECONDS = 0.001
_MAX_PULSES = 60_000


def folder_prefix(run_id: str) -> str:
    return f"raftlab-{run_id}-"


class HostService:
    pid = staticmethod(os.getpid)
    round_trips = staticmethod(round_trips)
    handshakes = staticmethod(handshakes)

    def __init__(self, emit: Emit, folder: str | None) -> None:
        """With no `folder` it makes a temporary one, and removes it at the end."""
        self._emit = emit
        self._tailer = LogTailer(emit)
        self._cpu = CpuMonitor(self._tailer.flush)
        self._ports = PortReservations()
        self._temporary = folder is None
        prefix = folder_prefix(os.environ.get(RUN_MARK, "host"))
        self._folder = Path(folder or tempfile.mkdtemp(prefix=prefix))
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._replica: Replica | None = None
        self._roles: RolePoller | None = None
        self._firewall: Firewall | None = None
        self._acting = threading.Lock()

    def reserve_ports(self, address: str, names: list[str]) -> dict[str, int]:
        return self._ports.reserve(address, names)

    def set_secrets(self, secrets: dict[str, str]) -> None:
        os.environ.update(secrets)

    def open_mirror(self, address: str) -> None:
        self._mirror = Mirror(address)

    def close_mirror(self) -> None:
        self._mirror.close()

    def addresses_seen_by(self, mirrors: list[str]) -> list[str]:
        return in_parallel(address_seen_by, mirrors)

    def admit_only(self, addresses: list[str]) -> None:
        """Close the ports of the echo and of the replica, which come later, to every other."""
        self._firewall = Firewall(addresses)

    def check_firewall(self, bind: str) -> None:
        assert self._firewall
        self._firewall.check(bind)

    def serve_echo(self, bind: str, port: int) -> None:
        serve_echo(bind, port, self._firewall)

    def discard_folder_at_end(self) -> None:
        self._temporary = True

    def folder(self) -> str:
        return str(self._folder)

    def sync(self) -> None:
        if (done := run_tool(["sync", "-f", str(self._folder)], 100)).returncode:
            raise RaftlabError(f"cannot write out the host's disk: {done.stderr.strip()}")

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._folder).free

    def versions(self, driver: str, options: dict[str, Any]) -> dict[str, str]:
        return {"python": platform.python_version(), "raft": load_driver(driver, options).version()}

    def configure_replica(
        self,
        driver: str,
        site: dict[str, Any],
        poll_ms: float | None,
        sync_ms: float | None,
        role_poll_ms: float | None,
        emulated: bool,
        offsets: dict[str, int],
    ) -> None:
        """`offsets` say how much of each file the runner had before the host was last restarted."""
        place = Site.from_json(site | {"folder": str(self._folder)})
        loaded = load_driver(driver, place.options)
        self._replica = Replica(loaded, place, poll_ms, sync_ms, self._firewall, emulated)
        if role_poll_ms:
            own = loaded.connect(place.address("client"))
            self._roles = RolePoller(own, place.roles_file, role_poll_ms, loaded.reports_terms)
        for name in FOLLOWED:
            self._tailer.follow(self._folder / name, offsets.get(name, 0))

    def act(self, action: str, **arguments: Any) -> Any:
        """Call a method of the Replica. What it has logged is emitted before the reply."""
        with self._acting:
            result = getattr(self._replica, action)(**arguments)
        if self._roles and action in ("kill_process", "power_off", "finish_stop"):
            self._roles.forget()
        self._tailer.flush()
        return result

    def flush(self) -> None:
        if self._roles:
            self._roles.catch_up()
        self._tailer.flush()

    def lateness(self) -> dict[str, float]:
        return self._cpu.lateness()

    def pulse(self, on: bool) -> None:
        """Emit the time every millisecond. The last pulse dates a kill or a freeze from outside."""
        self._pulsing = on
        if on:
            self._cpu.counting = False  # a frozen host is not a starved one
            self._tailer.flush()
            self._emit("pulse", now_ms())
            threading.Thread(target=self._pulse, daemon=True).start()
        else:
            self._cpu.count_again()

    def shut_down(self) -> None:
        self._acting.acquire(timeout=5)  # never released: nothing may start after this
        if self._replica:
            self._replica.shut_down()
            self._tailer.flush()
        if self._temporary:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _pulse(self) -> None:
        for _ in range(_MAX_PULSES):
            time.sleep(_PULSE_SECONDS)
            if not self._pulsing:
                return
            self._emit("pulse", now_ms())
