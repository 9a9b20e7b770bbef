"""The pysyncobj agent, held by an OSGi bundle in a Karaf of its own."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from raftlab_records.errors import InputError, RaftlabError, choices
from raftlab_records.files import cache_folder
from raftlab_records.machine import now_ms
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.drivers.agent import agent_command
from raftlab_testbed.drivers.base import TOKEN_VARIABLE, Launch, Site
from raftlab_testbed.drivers.jolokia import COMMAND_LIMIT_S, operate_bundle
from raftlab_testbed.drivers.pysyncobj import PySyncObjDriver
from raftlab_testbed.karaf import artifacts
from raftlab_testbed.karaf.instance import Instance, distribution_files

_PROBE_TABLES = {"ssh": "karaf", "jolokia": "jolokia"}


class KarafDriver(PySyncObjDriver):
    name = "karaf"
    option_names = ("probe",)
    ports = ("peer", "client", "ssh", "jolokia")
    packages = ("default-jre-headless",)
    typical_start_ms = 8000

    def check_options(self, options: dict[str, Any]) -> None:
        super().check_options(options)
        if (probe := str(options.get("probe", "ssh"))) not in _PROBE_TABLES:
            raise InputError(f"has no driver.probe {probe!r}. {choices(probe, _PROBE_TABLES)}")

    def version(self) -> str:
        artifacts.require("java")
        self.image_files()  # fetched and built here, once, not by every replica at its boot
        return f"{artifacts.KARAF_VERSION} with pysyncobj {super().version()}"

    def image_files(self) -> dict[str, Path]:
        home, jolokia = artifacts.distribution(), artifacts.fetch(artifacts.JOLOKIA)
        files = [*distribution_files(home).values(), jolokia]
        cached = {str(file.relative_to(cache_folder())): file for file in files}
        return cached | {artifacts.SHIPPED_BUNDLE: artifacts.replica_bundle()}

    def launch(self, site: Site) -> Launch:
        karaf = Instance(
            Path(site.folder, "karaf"), site.ports["ssh"], site.ports["jolokia"], TOKEN_VARIABLE
        )
        if not karaf.home.exists():
            karaf.lay_out([artifacts.replica_bundle()])
        agent = [*agent_command(self.component, site, "client"), "--exit-with-stdin"]
        lines = [site.bind, str(site.ports["client"]), *agent]
        (karaf.home / "etc" / "replica.lines").write_text("\n".join(lines), encoding="utf-8")
        table = _PROBE_TABLES[site.options.get("probe", "ssh")]
        console = karaf.console_settings(table, [artifacts.REPLICA_BUNDLE])
        return Launch(karaf.command, {table: console})

    def stop_bundle(self, site: Site) -> Moment:
        """The fault is dated by the agent's death, which closes an idle connection to it."""
        try:
            witness = socket.create_connection((site.bind, site.ports["client"]), COMMAND_LIMIT_S)
        except OSError as error:
            raise RaftlabError(f"the replica's bundle is not running: {error}.") from error
        with ThreadPoolExecutor(1) as pool, witness:
            death = pool.submit(_await_hang_up, witness)
            asked_ms = now_ms()
            try:
                _operate(site, "stop")
            except RaftlabError:
                witness.shutdown(socket.SHUT_RDWR)
                raise
            # Karaf shows the bundle as Stopping, and the watchdog may notice, from the request on.
            return Moment(death.result(), death.result() - asked_ms)

    def start_bundle(self, site: Site) -> None:
        _operate(site, "start")


def _await_hang_up(connection: socket.socket) -> float:
    with suppress(ConnectionError):
        connection.recv(1)
    return now_ms()


def _operate(site: Site, operation: str) -> None:
    operate_bundle(f"127.0.0.1:{site.ports['jolokia']}", operation, artifacts.REPLICA_BUNDLE)
