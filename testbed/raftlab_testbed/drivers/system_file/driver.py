"""Starts the command of a description."""

import hashlib
import os
import re
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

from raftlab_records.durations import SECOND, parse_duration
from raftlab_records.errors import RaftlabError
from raftlab_records.files import cache_folder
from raftlab_testbed.drivers.base import CLIENT, Connection, Launch, Site
from raftlab_testbed.drivers.described import DescribedDriver
from raftlab_testbed.drivers.system_file.connection import DescribedConnection, Terms
from raftlab_testbed.drivers.system_file.templates import filled

if TYPE_CHECKING:
    from raftlab_records.systems.description import System

_BESIDE_THE_FILE = re.compile(r"(-[\w.-]+=)?(\.\.?/[^{}]*)")  # ./server, or --config=./kv.yaml
_START_MS = 8 * SECOND


class SystemFileDriver(DescribedDriver):
    peer_addressing = "owner"
    logs_roles = False
    lists_writes = False
    retries_apply_once = False

    def __init__(self, description: dict[str, Any]) -> None:
        self.description = description
        self.name = description["name"]
        self.packages = tuple(description.get("packages", ()))
        own = description.get("client_command", [])
        self._gateway_command = description["command"] if own == "command" else own
        self.has_gateway = bool(own)
        self.reports_terms = "term" in description["status"]
        self.reports_indexes = "applied_index" in description["status"]
        stated = description.get("start_within")
        self.start_within_ms = parse_duration(stated) if stated else _START_MS
        self._terms = Terms()

    @property
    def system(self) -> "System":
        from raftlab_records.systems.description import system_from

        return system_from(self.description)

    def raft_profile(self) -> dict[str, bool | float | str] | None:
        return self.description.get("profile") if "file" in self.description else None

    def version(self) -> str:
        """A server need not say its version, so this is a checksum of its files."""
        first = self._located(self.description["command"][0])
        if not (executable := shutil.which(first)):
            cause = "is not executable" if os.path.exists(first) else "was not found"
            hint = " A file beside the system file starts with ./" * ("/" not in first)
            raise RaftlabError(f"{self.description['file']}: command: {first} {cause}.{hint}")
        digest = hashlib.sha256()
        files = [path for own in self._own_paths() for path in _files_in(_on_this_host(own))]
        for path in files or [Path(executable)]:
            digest.update(path.read_bytes())
        return f"sha256:{digest.hexdigest()[:12]}"

    def image_files(self) -> dict[str, Path]:
        return {
            f"{_folder_in_cache(own)}/{path.relative_to(own.parent)}": path
            for own in self._own_paths()
            for path in _files_in(own)
        }

    def host_files(self) -> dict[str, Path]:
        return self.image_files()

    def launch(self, site: Site) -> Launch:
        values = self.placeholders(site)
        Path(str(values["folder"])).mkdir(exist_ok=True)
        words = self._gateway_command if site.name == CLIENT else self.description["command"]
        return Launch([self._located(word, values) for word in words], {})

    def placeholders(self, site: Site) -> dict[str, object]:
        def of(name: str) -> dict[str, object]:
            number = 0 if name == CLIENT else int(name[1:])
            address = site.peers.get(name, site.address("peer"))
            return {"name": name, "number": number, "address": address}

        timers = site.timers
        return {
            **self.description.get("values", {}),
            **of(site.name),
            "folder": Path(site.folder, "data"),  # some servers refuse one that holds other files
            "peers": ",".join(filled(self.description["peers"], of(name)) for name in site.peers),
            "host": site.bind,
            **{f"{port}_address": site.address(port) for port in self.ports},
            **{f"{port}_port": site.ports[port] for port in self.ports},
            "timeout_ms": f"{timers.election_min_ms:.10g}",
            "timeout_end_ms": f"{timers.election_max_ms:.10g}",
            "heartbeat_ms": f"{timers.heartbeat_ms:.10g}",
        }

    def connect(self, address: str) -> Connection:
        return DescribedConnection(address, self.description, self._terms)

    def _located(self, word: str, values: dict[str, object] | None = None) -> str:
        if found := _BESIDE_THE_FILE.fullmatch(word):
            return f"{found[1] or ''}{_on_this_host(self._beside_the_file(found[2]))}"
        return filled(word, values) if values else word

    def _beside_the_file(self, name: str) -> Path:
        return Path(os.path.normpath(Path(self.description["file"]).parent / name))

    def _own_paths(self) -> list[Path]:
        """The user's files and folders that the commands name, and those under `files`."""
        words = [*self.description["command"], *self._gateway_command]
        named = [found[2] for found in map(_BESIDE_THE_FILE.fullmatch, words) if found]
        return sorted(set(map(self._beside_the_file, [*named, *self.description.get("files", ())])))


def _files_in(path: Path) -> list[Path]:
    return [each for each in (path, *sorted(path.rglob("*"))) if each.is_file()]


def _folder_in_cache(path: Path) -> str:
    """Files of one folder stay together, so that a script finds its modules."""
    return f"systems/{hashlib.sha256(os.fsencode(path.parent)).hexdigest()[:16]}"


def _on_this_host(path: Path) -> Path:
    """The copy that was shipped to this host, if there is one."""
    copy = cache_folder() / _folder_in_cache(path) / path.name
    return copy if copy.exists() else path
