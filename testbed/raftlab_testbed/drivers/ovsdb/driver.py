"""Finds and starts ovsdb-server."""

import os
import shutil
from typing import Any

from raftlab_records.errors import InputError, RaftlabError
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.common.tools import run_tool
from raftlab_testbed.drivers.agent import BundlelessAgentDriver
from raftlab_testbed.drivers.base import Connection, Site
from raftlab_testbed.drivers.ovsdb import control
from raftlab_testbed.drivers.ovsdb.connection import OvsdbConnection

_SYSTEM_FOLDERS = ("/usr/local/sbin", "/usr/sbin")  # Debian puts them only on root's PATH


def server_executable() -> str:
    path = os.pathsep.join([*os.get_exec_path(), *_SYSTEM_FOLDERS])
    if found := shutil.which("ovsdb-server", path=path):
        return found
    raise RaftlabError("ovsdb-server is not installed. On Debian: apt install openvswitch-common")


class OvsdbDriver(BundlelessAgentDriver):
    name = "ovsdb"
    option_names = ("version",)
    component = "raftlab_testbed.agent.ovsdb_process:OvsdbComponent"
    agent_port = "agent"
    ports = ("peer", "client", "agent")
    packages = ("openvswitch-common",)
    peer_addressing = "unix-socket"

    def check_options(self, options: dict[str, Any]) -> None:
        from raftlab_records.systems.description import is_version  # hosts have no use for it

        super().check_options(options)
        if "version" in options and not is_version(options["version"]):
            raise InputError('needs driver.version to be a text such as "3.3.8".')

    def version(self) -> str:
        command = [server_executable(), "--version"]
        done = run_tool(command, 30)
        if done.returncode:
            raise RaftlabError(f"{command[0]} does not run: {done.stderr.strip()}")
        return done.stdout.partition("\n")[0].rpartition(" ")[2]

    def stop_cleanly(self, site: Site) -> Moment:
        return control.ask_to_exit(site)

    def replace_member(self, site: Site, name: str) -> None:
        control.kick(site, name)

    def prepare_to_join(self, site: Site) -> None:
        control.create_joining_store(site)

    def connect(self, address: str) -> Connection:
        return OvsdbConnection(address)
