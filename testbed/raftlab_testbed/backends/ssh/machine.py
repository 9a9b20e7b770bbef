"""One remote machine: checked, installed on, and cleaned."""

import json
import posixpath
import threading
from contextlib import closing
from pathlib import Path
from typing import Any

from raftlab_records.errors import RaftlabError
from raftlab_testbed.backends.leftovers import Claim
from raftlab_testbed.backends.ssh import libraries
from raftlab_testbed.backends.ssh.connection import Login
from raftlab_testbed.backends.ssh.driver_files import DriverFiles
from raftlab_testbed.backends.ssh.login import log_in
from raftlab_testbed.backends.ssh.session import Session
from raftlab_testbed.experiment.backend_settings import SshSettings

_PACKING = threading.Lock()  # hosts of one platform share one archive


class Machine:
    def __init__(self, destination: str, settings: SshSettings, config: Path) -> None:
        """Logs in, and checks that raftlab can run there."""
        self.destination = destination
        self._settings = settings
        self._config = config
        self._installing = threading.Lock()
        self._library = self.folder = self._run_id = ""
        with closing(self.login()) as login:
            try:
                facts = json.loads(
                    self._session(login, "describe", settings.folder).result().splitlines()[-1]
                )
            except (RaftlabError, ValueError, IndexError) as error:
                raise RaftlabError(
                    f"{destination} cannot run {settings.python}. Set ssh.python to a Python "
                    f"3.11 or newer there. ({error})"
                ) from error
        self._platform = self._check(facts)
        self.address: str = facts["address"]
        self._base: str = facts["folder"]
        self._installed = set(facts["installed"])

    def login(self) -> Login:
        return log_in(self._config, self.destination)

    def install(self, login: Login, driver: str, claim: Claim) -> None:
        """Once a run. With ssh.keep, once for each version of raftlab and its libraries."""
        with self._installing:  # a machine may hold both a replica and the client
            self._install(login, driver, claim)

    def _install(self, login: Login, driver: str, claim: Claim) -> None:
        self._run_id = claim.run_id
        self.folder = posixpath.join(self._base, f"raftlab-{claim.run_id}-{self.destination}")
        self._library = self._place(f"raftlab-{libraries.fingerprint(self._platform, driver)}")
        self._note_installation(claim)
        known_as = posixpath.relpath(self._library, self._base)
        if known_as not in self._installed:
            with _PACKING:
                packed = libraries.archive(self._platform, driver)
            draft = posixpath.join(self.folder, "draft")
            self._session(login, "install", draft, self._library).result([packed])
            self._installed.add(known_as)

    def ship(self, login: Login, files: DriverFiles) -> str:
        """After install(). Returns the `cache` with which a command finds the files."""
        cache = self._place(f"raftlab-files-{files.fingerprint}")
        known_as = posixpath.relpath(cache, self._base)
        with self._installing:
            if known_as not in self._installed:
                draft = posixpath.join(self.folder, "draft-files")
                self._session(login, "receive", draft, cache, str(len(files))).result(files.tar())
                self._installed.add(known_as)
        return cache

    def start(self, login: Login, module: str, *arguments: str, cache: str = "") -> Session:
        return self._session(login, "start", self._library, cache, self._run_id, module, *arguments)

    def _note_installation(self, claim: Claim) -> None:
        claim.note(
            ssh=self.destination,
            config=str(self._config),
            python=self._settings.python,
            library=self._library,
            folder=self.folder,
        )

    def _place(self, name: str) -> str:
        return posixpath.join(self._base if self._settings.keep else self.folder, name)

    def _session(self, login: Login, *arguments: str) -> Session:
        return Session(self.destination, login, self._settings.python, *arguments)

    def _check(self, facts: dict[str, Any]) -> libraries.Platform:
        python = (facts["python"][0], facts["python"][1])
        if python < (3, 11):
            problem = "has Python {}.{}. Set ssh.python to 3.11 or newer.".format(*python)
        elif facts["system"] != "Linux" or not facts["glibc"].startswith("2."):
            problem = "is not Linux with glibc."
        elif facts["folder"] is None:
            problem = f"has no folder {self._settings.folder} to write in. Set ssh.folder."
        else:
            return libraries.Platform(python, facts["machine"], int(facts["glibc"].split(".")[1]))
        raise RaftlabError(f"{self.destination} {problem}")


def remove_leftovers(run_id: str, note: dict[str, str]) -> list[str]:
    """Undo what install() noted."""
    host = note["ssh"]
    with closing(log_in(Path(note["config"]), host)) as login:
        arguments = ("remove", note["library"], run_id, note["folder"])
        removed = "removed" in Session(host, login, note["python"], *arguments).result()
    return [f"folder {note['folder']} on {host}"] if removed else []
