"""Logging in with the ssh command: one master connection, and a session on it for each command."""

import contextlib
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import IO, cast

from raftlab_records.errors import RaftlabError
from raftlab_testbed.backends.ssh.connection import CONNECT_SECONDS, RefusedError
from raftlab_testbed.backends.ssh.openssh_config import SetupError, last_lines, resolve, ssh_command

_LOGIN_SECONDS = 60  # for all hops, and for a security key to be touched
_POLL_SECONDS = 0.005
_EXIT_SECONDS = 3
_MAX_TEMPORARY_PATH = 50  # a socket's path holds about 100 bytes, and ssh adds to ours

# What a user may have set for interactive logins, and what would break or outlive ours.
_OVERRIDES = {
    "batchmode": "yes",
    "clearallforwardings": "yes",
    "compression": "no",
    "controlpersist": "no",
    "forkafterauthentication": "no",
    "forwardagent": "no",
    "forwardx11": "no",
    "loglevel": "error",
    "permitlocalcommand": "no",
    "remotecommand": "none",
    "requesttty": "no",
    "stdinnull": "no",
    "updatehostkeys": "no",
}

# Runs the master beside a guard that waits for the end of our pipe. So ssh, its proxies and its
# socket's folder go when the runner does, even if that is killed.
_GUARDED = 'exec 3<&0; (read _ <&3; rm -rf "$0"; kill 0) & exec "$@" </dev/null 3<&-'


class OpenSshLogin:
    def __init__(self, config: Path, destination: str, within: Sequence[str] = ()) -> None:
        """`within` is a command that runs ssh, as nsenter does."""
        self._destination = destination
        self._as_typed = [*within, *ssh_command(config)]
        self._options = resolve(self._as_typed, destination)
        self._commands: list[_Command] = []
        short = len(os.fsencode(tempfile.gettempdir())) <= _MAX_TEMPORARY_PATH
        self._folder = Path(tempfile.mkdtemp(prefix="raftlab-ssh-", dir=None if short else "/tmp"))
        # An older ssh refuses options that it does not know, and -G prints none of those.
        flags = [f"-o{key}={value}" for key, value in _OVERRIDES.items() if key in self._options]
        self._ssh = [*self._as_typed, *flags, "-S", f"{self._folder}/socket".replace("%", "%%")]
        master = [*self._ssh, "-ocontrolmaster=yes", "-N"]
        if self._options.get("connecttimeout", "none") == "none":
            master.append(f"-oconnecttimeout={CONNECT_SECONDS}")
        with (self._folder / "log").open("wb") as log:
            self._master = subprocess.Popen(
                ["/bin/sh", "-c", _GUARDED, self._folder, *master, "--", destination],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=log,
                # BatchMode does not reach the ssh of a jump host, which would open a dialog.
                env=os.environ | {"SSH_ASKPASS_REQUIRE": "never"},
                start_new_session=True,  # Ctrl-C reaches only the runner, which cleans up first
            )
        try:
            self._await_master()
        except BaseException:
            self.close()
            raise

    def run(self, command: str) -> "_Command":
        if self._master.poll() is not None:
            raise ConnectionError("ssh has ended")
        # Without its master, ssh would make a connection of its own. The failing proxy stops that.
        session = [*self._ssh, "-ocontrolmaster=no", "-oproxycommand=false"]
        if "sessiontype" in self._options:
            session.append("-osessiontype=default")
        self._commands.append(started := _Command([*session, "--", self._destination, command]))
        return started

    def close(self) -> None:
        assert self._master.stdin
        self._master.stdin.close()
        try:
            self._master.wait(_EXIT_SECONDS)
        except subprocess.TimeoutExpired:
            os.killpg(self._master.pid, signal.SIGKILL)
            self._master.wait()
        for command in self._commands:
            command.close()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _await_master(self) -> None:
        """ssh makes the socket once it has logged in."""
        deadline = time.monotonic() + _LOGIN_SECONDS
        while not (self._folder / "socket").exists():
            if self._master.poll() is not None:
                raise self._explain((self._folder / "log").read_text(errors="replace"))
            if time.monotonic() > deadline:
                raise RaftlabError(f"{self._destination}: no login in {_LOGIN_SECONDS} s.")
            time.sleep(_POLL_SECONDS)

    def _explain(self, log: str) -> RaftlabError:
        name, said = self._destination, last_lines(log)
        by_hand = shlex.join([*self._as_typed, name])
        if re.search("revoked", log, re.IGNORECASE):
            return RefusedError(f"{name}: its host key is revoked. ssh says: {said}")
        if changed := re.search(r"[Hh]ost key for (\S+) has changed and you", log):
            key = re.search(r"SHA256:[\w+/]+", log)
            file = re.search(r"Offending .*key in (.*):\d+", log)
            forget = ["ssh-keygen", "-R", changed[1], *(["-f", file[1]] if file else [])]
            return RefusedError(
                f"{name}: the host key of {changed[1]} has changed{f', to {key[0]}' if key else ''}"
                f". If you know why, run `{shlex.join(forget)}` and then `{by_hand}` once."
            )
        if "Host key verification failed" in log:
            return SetupError(f"{name}: {self._unknown_key_advice(by_hand)}")
        if denied := re.search(r"Permission denied \(|Too many authentication failures", log):
            advice = (
                "Name the right one with IdentityFile, and set IdentitiesOnly."
                if denied[0].startswith("Too many")
                else "Add one to the agent with ssh-add, or name it with IdentityFile."
            )
            return SetupError(
                f"{name}: no key of yours logs in as {self._options['user']}. {advice} "
                f"Passwords are not asked for. ssh says: {said}"
            )
        if re.search("Unable to negotiate|percent_expand|Invalid environment", log):
            return SetupError(f"{name}: {said}")
        where = f"{self._options['hostname']} port {self._options['port']}"
        return RaftlabError(f"{name}: cannot reach {where}: {said}")

    def _unknown_key_advice(self, by_hand: str) -> str:
        files = self._options.get("userknownhostsfile", "none")
        if files in (os.devnull, "none"):
            return (
                f"its host key cannot be known, since UserKnownHostsFile is {files}. Name a real "
                "file there, or set StrictHostKeyChecking no for a host that you need not verify."
            )
        if self._options.get("stricthostkeychecking") in ("true", "yes"):
            by_hand = by_hand.replace("ssh", "ssh -o StrictHostKeyChecking=ask", 1)
        proxied = {"proxyjump", "proxycommand"} & self._options.keys()
        return (
            f"its host key{', or that of a jump host,' if proxied else ''} is not in known_hosts. "
            f"Run `{by_hand}` once, and accept the key if its fingerprint is right."
        )


class _Command:
    """Its input and output are sockets, since those have timeouts and pipes do not."""

    def __init__(self, ssh: list[str]) -> None:
        (self._input, stdin), (self._output, stdout) = socket.socketpair(), socket.socketpair()
        with stdin, stdout:
            self._process = subprocess.Popen(
                ssh,
                stdin=stdin.fileno(),
                stdout=stdout.fileno(),
                stderr=subprocess.PIPE,
                start_new_session=True,
            )
        assert self._process.stderr
        self.output = cast(IO[bytes], self._output.makefile("rb", 2**16))
        self.errors: IO[bytes] = self._process.stderr

    def set_timeout(self, seconds: float) -> None:
        self._input.settimeout(seconds)
        self._output.settimeout(seconds)

    def send(self, data: bytes) -> None:
        self._input.sendall(data)

    def end_input(self) -> None:
        self._input.shutdown(socket.SHUT_WR)

    def exit_status(self, seconds: float) -> int | None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(seconds)
        return self._process.returncode

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        for end in (self._input, self._output):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)  # wakes a thread that waits on it
            end.close()
