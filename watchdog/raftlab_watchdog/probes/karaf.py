"""Karaf's SSH console. One shell is held, since Karaf hangs up after every exec request."""

import re
import socket
import time
from collections.abc import Sequence
from typing import cast

import paramiko

from raftlab_watchdog.observation import ProbeError, Reach
from raftlab_watchdog.probes.acknowledgements import acknowledge_after
from raftlab_watchdog.probes.bundles import Bundle, Verb, state_named
from raftlab_watchdog.probes.ssh import Connection
from raftlab_watchdog.settings import Folder, KarafSettings

# Karaf gives no shell without a terminal, and on a "dumb" one 4.4.10 redraws its prompt forever.
_TERMINAL = "vt100"
_WIDTH = 400
_MAX_IDS = 50  # so that a command fits on one line of the terminal
_PROMPT = b"raftlab-watchdog>"
# The quotes keep the command's echo from matching the prompt. `echo` keeps the shell from printing
# the assigned value, which would match too.
_SET_PROMPT = "PROMPT = raftlab-'watchdog>'; echo"
_PASTE_MODE = "\x1b[?2004h"
_LIST = "bundle:list -t 0 -s --no-format"
_MAX_ANSWER_BYTES = 2**22
# An answer comes in five or more packets. Waiting this long for all of them saves wake-ups.
_GATHER_S = 0.01
# A poll after a pause this long is routine, and may wait; those that time a repair come faster.
_ROUTINE_S = 0.05
_ESCAPES = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|[=>])|[\r\x0e\x0f]")
_ROW = re.compile(r"^ *(\d{1,19}) *\t(\w+) *\t *-?\d+ *\t(\S*) *\t(\S+)", re.MULTILINE)


class KarafConsole:
    def __init__(self, settings: KarafSettings, folder: Folder) -> None:
        self._settings = settings
        self._connection = Connection("karaf", settings, folder)
        self._shell: paramiko.Channel | None = None
        self._bracketed_paste = False
        self._alias_ids: Sequence[int] | None = None
        self._answered_at = 0.0

    def bundles(self, ids: Sequence[int]) -> list[Bundle]:
        if self._shell:  # Karaf ends idle sessions, and all of them when its shell is refreshed
            try:
                return self._bundles(ids)
            except ProbeError as error:
                if error.reach is not Reach.CLOSED:
                    raise
        return self._bundles([])

    def is_fragment(self, bundle_id: int) -> bool:
        headers = self._ask(f"bundle:headers {bundle_id:d}", self._settings.timeout)
        if "Manifest-Version" not in headers and "Bundle-SymbolicName" not in headers:
            raise ProbeError(Reach.FAILING, f"bundle:headers answers: {_summary(headers)}")
        return re.search(r"^Fragment-Host\b", headers, re.MULTILINE | re.IGNORECASE) is not None

    def run(self, verb: Verb, bundle_id: int) -> None:
        if output := _summary(
            self._ask(f"bundle:{verb} {bundle_id:d}", self._settings.repair_timeout)
        ):
            raise ProbeError(Reach.REFUSED, output)

    def close(self) -> None:
        self._shell = None
        self._connection.close()

    def _bundles(self, ids: Sequence[int]) -> list[Bundle]:
        command = _LIST
        if 0 < len(ids) <= _MAX_IDS:
            # The shell looks up and highlights a command as it reads it; a variable is cheaper.
            command = "q"
            if self._alias_ids != ids:
                numbers = " ".join(f"{number:d}" for number in ids)
                self._ask(f"q = {{ {_LIST} {numbers} }}", self._settings.timeout)
                self._alias_ids = ids
        routine = self._shell is not None and time.monotonic() - self._answered_at > _ROUTINE_S
        text = self._ask(command, self._settings.timeout, _GATHER_S if routine else 0)
        if "START LEVEL" not in text:
            raise ProbeError(Reach.FAILING, f"bundle:list answers: {_summary(text)}")
        return [
            Bundle(int(number), name, version, state_named(state))
            for number, state, version, name in _ROW.findall(text)
        ]

    def _ask(self, command: str, limit_ms: float, gather_s: float = 0) -> str:
        try:
            if self._shell is None:
                with self._connection.within(self._settings.timeout):
                    self._shell, self._alias_ids = self._connection.open_channel(), None
                    self._shell.get_pty(_TERMINAL, _WIDTH)
                    self._shell.invoke_shell()
                    self._bracketed_paste = _PASTE_MODE in _type(self._shell, f" {_SET_PROMPT}")
            line = f" {command}"  # the space keeps it out of the history that all users share
            with self._connection.within(limit_ms):
                # Each character that is typed, not pasted, makes the shell parse and redraw.
                keys = f"\x1b[200~{line}\x1b[201~" if self._bracketed_paste else line
                output = _type(self._shell, keys, gather_s)
            self._answered_at = time.monotonic()
            # The last line is the prompt, with the shell's marks before it.
            return _ESCAPES.sub("", output.rpartition("\n")[0])
        except ProbeError:
            self._shell = None
            raise


def _type(shell: paramiko.Channel, command: str, gather_s: float = 0) -> str:
    """What the command printed: all from the end of its echo to the next prompt."""
    try:
        shell.sendall(f"{command}\n".encode())
        acknowledge_after(cast(socket.socket, shell.get_transport().sock), gather_s)
    except OSError as error:
        raise EOFError from error
    received = bytearray()
    while _PROMPT not in (output := received.partition(b"\n")[2]):
        if not (chunk := shell.recv(2**16)):
            raise EOFError
        received += chunk
        if len(received) > _MAX_ANSWER_BYTES:
            raise ProbeError(Reach.FAILING, "the console's answer does not end")
    return output.decode(errors="replace")


def _summary(text: str) -> str:
    return " ".join(text.split())[:300]
