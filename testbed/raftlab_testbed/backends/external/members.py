"""The members of the user's cluster and their links, which only the user's commands can break."""

import threading
from collections.abc import Collection
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from raftlab_records.errors import RaftlabError
from raftlab_records.faults import FaultName, fault_kind
from raftlab_records.machine import now_ms
from raftlab_testbed.backends.leftovers import Claim
from raftlab_testbed.backends.user_command import run_user_command
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.experiment.backend_settings import FaultCommands
from raftlab_testbed.network.base import DirectedLink, Shape

Commands = dict[FaultName, FaultCommands]


class ExternalMember:
    """A member of the user's cluster. Only the user's own commands break or repair it."""

    def __init__(
        self, name: str, endpoint: str, commands: Commands, folder: Path, claim: Claim
    ) -> None:
        self._claim = claim
        self._words = {
            "{replica}": name,
            "{endpoint}": endpoint,
            "{host}": urlsplit(endpoint).hostname or "",
        }
        self._commands = commands
        self._folder = folder
        self._commanding = threading.Lock()
        self.active_fault: FaultName | None = None

    def start(self) -> None:
        """It runs already."""

    def will_not_start(self) -> bool:
        return False

    def fail(self, kind: FaultName) -> Moment:
        with self._commanding:
            self._claim.note(**self._repair_note(kind))
            self.active_fault = kind
            return self._run(self._commands[kind].inject)

    def repair(self) -> Moment:
        """Waits for a command that is still running. Does nothing if nothing is wrong."""
        with self._commanding:
            if self.active_fault is None:
                return Moment(now_ms(), 0.0)
            moment = self._run(self._commands[self.active_fault].repair)
            self._claim.withdraw(**self._repair_note(self.active_fault))
            self.active_fault = None
            return moment

    def finish_stop(self) -> bool:
        return True  # the user's command has waited for that

    def restart(self, kind: FaultName) -> None:
        self.repair()

    def thaw(self) -> Moment:
        return self.repair()

    def reboot(self, discard_state: bool) -> None:
        raise RaftlabError(f"{self._words['{endpoint}']} did not rejoin after its repair command.")

    def cpu_ms(self) -> None:
        return None

    def flush(self) -> None:
        """Its roles are polled by the client's host."""

    def log_tail(self) -> str:
        return f"Its endpoint is {self._words['{endpoint}']}."

    def _repair_note(self, kind: FaultName) -> dict[str, Any]:
        return {
            "repair": self._filled_in(self._commands[kind].repair),
            "folder": str(self._folder.resolve()),
            "fault": f"the {kind} fault of {self._words['{replica}']}",
        }

    def _filled_in(self, command: list[str]) -> list[str]:
        for word, meaning in self._words.items():
            command = [argument.replace(word, meaning) for argument in command]
        return command

    def _run(self, command: list[str]) -> Moment:
        """All that is known is that it took effect while the command ran."""
        began_ms = now_ms()
        run_user_command(self._filled_in(command), self._folder)
        half_ms = (now_ms() - began_ms) / 2
        return Moment(began_ms + half_ms, half_ms)


def repair_leftover(run_id: str, note: dict[str, Any]) -> list[str]:
    run_user_command(note["repair"], Path(note["folder"]))
    return [f"{note['fault']}, with your repair command"]


class ExternalNetwork:
    def __init__(self, members: dict[str, ExternalMember], addresses: dict[str, str]) -> None:
        self._members = members
        self._addresses = addresses

    def route(self, source: str | None, target: str, port: str) -> str:
        return self._addresses[target]

    def shape(self, shape: Shape) -> None:
        """Does nothing: check() has refused every [network] setting."""

    def tap(self, link: DirectedLink | None) -> list[list[float]]:
        return []  # its links do not pass through us

    def cut(self, links: Collection[DirectedLink]) -> Moment:
        moment = Moment(now_ms(), 0.0)
        for name, member in self._members.items():
            isolated = all((name, other) in links for other in self._members if other != name)
            if isolated != fault_kind(member.active_fault or "").cuts_links:
                moment = member.fail("partition") if isolated else member.repair()
        return moment
