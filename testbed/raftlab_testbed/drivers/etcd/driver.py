"""Starts etcd. Its process is the bundle of an agent that does nothing else."""

import hashlib
import os
import shutil
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from raftlab_records.errors import InputError, RaftlabError
from raftlab_records.files import cache_folder
from raftlab_testbed.common.tools import run_tool
from raftlab_testbed.drivers.agent import AgentDriver
from raftlab_testbed.drivers.base import Connection, Launch, RequestError, Site
from raftlab_testbed.drivers.etcd.connection import EtcdConnection, connection_to
from raftlab_testbed.drivers.etcd.folder import DATA, JOINS
from raftlab_testbed.drivers.etcd.quota import QuotaGuard

_MEMBERSHIP_SECONDS = 2
_QUOTA_RANGE = (2**20, 2**40)
_DEFAULTS: dict[str, Any] = {
    "binary": "etcd",
    "pre_vote": None,  # as the version has it
    "quota_bytes": 8 * 2**30,  # the most that etcd recommends
    "snapshot_count": 100_000,  # etcd's own until 3.6
    "unsafe_no_fsync": False,
}
_VERSION_LINE = "etcd Version: "
_BINARY_HINT = "driver.binary must be an etcd server that is built for the replicas' hosts."


def _change_member(
    change: Callable[[EtcdConnection, str, float], None], site: Site, name: str
) -> None:
    with closing(connection_to(site.address("client"))) as etcd:
        try:
            change(etcd, f"http://{site.peers[name]}", _MEMBERSHIP_SECONDS)
        except RequestError as error:
            raise RaftlabError(str(error)) from error


class EtcdDriver(AgentDriver):
    name = "etcd"
    component = "raftlab_testbed.agent.etcd_process:EtcdComponent"
    agent_port = "agent"
    ports = ("peer", "client", "agent")
    packages: tuple[str, ...] = ("etcd-server",)
    # A member's id is a hash of its peer address, so all must dial the same one.
    peer_signature = "X-Peerurls: http://{address}\r\n"
    option_names = tuple(_DEFAULTS)
    path_options = ("binary",)
    _binary = "etcd"

    def configure(self, options: dict[str, Any]) -> None:
        self._binary = str(options.get("binary", "etcd"))
        if self._binary != "etcd":
            self.packages = ()
        if options.get("unsafe_no_fsync"):
            self.syncs = False

    def check_options(self, options: dict[str, Any]) -> None:
        options = _DEFAULTS | options
        super().check_options(options)
        for key in ("pre_vote", "unsafe_no_fsync"):
            if not isinstance(options[key], bool | None):
                raise InputError(f"needs driver.{key} to be true or false.")
        if not isinstance(binary := options["binary"], str) or not binary or "\0" in binary:
            raise InputError("needs driver.binary to be the path or the name of an executable.")
        least, most = _QUOTA_RANGE
        if not isinstance(quota := options["quota_bytes"], int) or not least <= quota <= most:
            raise InputError(
                f"needs driver.quota_bytes to be a whole number from {least} to {most}."
            )
        if type(count := options["snapshot_count"]) is not int or not 0 < count < 2**40:
            raise InputError("needs driver.snapshot_count to be a whole number above zero.")

    def version(self) -> str:
        binary = self._executable()
        if "/" not in binary and shutil.which(binary) is None:
            remedy = "On Debian: apt install etcd-server" if binary == "etcd" else _BINARY_HINT
            raise RaftlabError(f"{binary} is not on the PATH. {remedy}")
        try:
            done = run_tool([binary, "--version"], 30)
        except RaftlabError as error:
            cause = str(error).replace(binary, self._binary)  # not the shipped copy's path
            raise RaftlabError(f"{cause} {_BINARY_HINT}") from error
        if not done.stdout.startswith(_VERSION_LINE):
            said = (done.stdout or done.stderr).strip()[:200]
            raise RaftlabError(f"`{self._binary} --version` said {said!r}. {_BINARY_HINT}")
        return done.stdout.partition("\n")[0].removeprefix(_VERSION_LINE)

    def image_files(self) -> dict[str, Path]:
        """A path that is no file here may be one on the hosts, so it is left to them."""
        shipped = "/" in self._binary and os.path.isfile(self._binary)
        return {self._name_in_cache(): Path(self._binary)} if shipped else {}

    def host_files(self) -> dict[str, Path]:
        return self.image_files()

    def launch(self, site: Site) -> Launch:
        options = _DEFAULTS | site.options | {"binary": self._executable()}
        if options["pre_vote"] is None:
            options["pre_vote"] = self._usual_pre_vote
        return super().launch(replace(site, options=options))

    def replace_member(self, site: Site, name: str) -> None:
        _change_member(EtcdConnection.replace_member, site, name)

    def promote_member(self, site: Site, name: str) -> bool:
        _change_member(EtcdConnection.promote_member, site, name)
        return True

    def prepare_to_join(self, site: Site) -> None:
        shutil.rmtree(Path(site.folder, DATA))
        Path(site.folder, JOINS).touch()

    def connect(self, address: str) -> Connection:
        return connection_to(address)

    def write_guard(self, addresses: Iterable[str], value_bytes: int) -> QuotaGuard:
        return QuotaGuard(addresses, value_bytes)

    @cached_property
    def _usual_pre_vote(self) -> bool:
        """Asked only once, since a replica's later starts are timed."""
        return bool(self.system.version_rules(self.version(), {})["pre_vote"])

    def _name_in_cache(self) -> str:
        return f"etcd/{hashlib.sha256(os.fsencode(self._binary)).hexdigest()[:16]}/etcd"

    def _executable(self) -> str:
        """On a replica's host: the copy that was shipped to it, if there is one."""
        if "/" in self._binary and (copy := cache_folder() / self._name_in_cache()).exists():
            return str(copy)
        return self._binary
