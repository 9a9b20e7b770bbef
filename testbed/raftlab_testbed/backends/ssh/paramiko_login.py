"""Logging in without the ssh command, from the commonest options of its configuration."""

import contextlib
import getpass
import glob
import logging
import os
import re
import shlex
import socket
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, cast
from urllib.parse import urlsplit

import paramiko

from raftlab_records.errors import InputError, RaftlabError
from raftlab_testbed.backends.ssh.connection import CONNECT_SECONDS, MAX_HOPS, RefusedError
from raftlab_watchdog.known_hosts import trust_known_keys

_OPEN_SECONDS = 20
_KNOWN_HOSTS = "~/.ssh/known_hosts ~/.ssh/known_hosts2"
_GLOBAL_KNOWN_HOSTS = "/etc/ssh/ssh_known_hosts"

logging.getLogger("paramiko").addHandler(logging.NullHandler())  # its errors reach us as exceptions


def _read_config(path: Path) -> paramiko.SSHConfig:
    try:
        return paramiko.SSHConfig.from_text(_with_includes(path, 0) if path.exists() else "")
    except (OSError, ValueError, paramiko.SSHException) as error:
        raise InputError(f"{path}: not a readable SSH configuration: {error}") from error


def _with_includes(path: Path, depth: int) -> str:
    """The file's text with its Include lines expanded, which paramiko does not do."""
    lines, block = [], "Host *"
    for line in path.read_text().splitlines():
        keyword, rest = re.findall(r"\s*(\w*)[\s=]*(.*)", line)[0]
        if not keyword.lower().endswith("command"):  # the shell reads those, comments included
            line, rest = _without_comment(line), _without_comment(rest)
        if keyword.lower() in ("host", "match"):
            block = line
        if keyword.lower() != "include" or depth == MAX_HOPS:
            lines.append(line)
            continue
        for pattern in shlex.split(rest):
            for included in sorted(
                glob.glob(str(Path.home() / ".ssh" / os.path.expanduser(pattern)))
            ):
                lines += [_with_includes(Path(included), depth + 1), block]
    return "\n".join(lines)


def _without_comment(line: str) -> str:
    return re.sub(r"""("[^"]*")|\s#.*""", lambda found: found[1] or "", line)


class ParamikoLogin:
    def __init__(self, config: Path, destination: str) -> None:
        self._config = _read_config(config)
        self._clients: list[paramiko.SSHClient] = []
        try:
            self._transport = self._connect(destination, None, 0)
        except BaseException as error:
            self.close()
            if isinstance(error, ValueError | KeyError | paramiko.SSHException):
                raise InputError(f"{config}: cannot use it for {destination}: {error}") from error
            raise

    def run(self, command: str) -> "_Command":
        # paramiko waits for the server to accept a command without any deadline.
        deadline = threading.Timer(_OPEN_SECONDS, self.close)
        deadline.start()
        try:
            with _as_os_error():
                channel = self._transport.open_session(timeout=_OPEN_SECONDS)
                channel.exec_command(command)
        finally:
            deadline.cancel()
        return _Command(channel)

    def close(self) -> None:
        for client in reversed(self._clients):
            client.close()

    def _connect(
        self, destination: str, through: paramiko.Transport | None, hops: int
    ) -> paramiko.Transport:
        if hops > MAX_HOPS:
            raise RefusedError(f"{destination}: its ProxyJump goes round in a circle.")
        url = urlsplit(f"ssh://{destination.removeprefix('ssh://')}")
        alias = url.netloc.rpartition("@")[2].partition(":")[0]  # url.hostname is in lower case
        options = self._config.lookup(alias)
        host, port = options["hostname"].lower(), url.port or int(options.get("port", 22))
        user = url.username or options.get("user") or getpass.getuser()
        if through is None and options.get("proxyjump", "none").lower() != "none":
            for jump in options["proxyjump"].split(","):
                through = self._connect(jump.strip(), through, hops + 1)
        client = paramiko.SSHClient()
        self._clients.append(client)
        key_alias = options.get("hostkeyalias")
        key_name = key_alias or (host if port == 22 else f"[{host}]:{port}")
        trust_known_keys(client, key_name, _known_hosts_files(options))
        client.set_missing_host_key_policy(_RefuseUnknown(alias))
        keys = [file for file in options.get("identityfile", []) if os.path.exists(file)]
        try:
            client.connect(
                key_alias or host,
                22 if key_alias else port,
                user,
                sock=_reach(host, port, through, options.get("proxycommand")),
                key_filename=keys or None,
                look_for_keys=not keys,
                timeout=CONNECT_SECONDS,
                banner_timeout=CONNECT_SECONDS,
                auth_timeout=CONNECT_SECONDS,
            )
        except paramiko.BadHostKeyException as error:
            raise RefusedError(
                f"{alias}: its host key has changed, to {error.key.fingerprint}. If you know why, "
                f"run `ssh-keygen -R {shlex.quote(key_name)}` and then `ssh {alias}` once."
            ) from error
        except (OSError, EOFError, paramiko.SSHException) as error:
            greeted = client.get_transport()
            if greeted and greeted.is_active() and greeted.initial_kex_done:
                raise RefusedError(
                    f"{alias}: no key of yours logs in as {user}. Add one to the agent with "
                    "ssh-add, or name it with IdentityFile. Passwords are not asked for."
                ) from error
            raise RaftlabError(f"{alias}: cannot reach {host} port {port}: {error}") from error
        transport = client.get_transport()
        assert transport
        return transport


class _Command:
    def __init__(self, channel: paramiko.Channel) -> None:
        self._channel = channel
        self.output = cast(IO[bytes], channel.makefile("rb", 2**16))
        self.errors = cast(IO[bytes], channel.makefile_stderr("rb"))

    def set_timeout(self, seconds: float) -> None:
        self._channel.settimeout(seconds)

    def send(self, data: bytes) -> None:
        with _as_os_error():
            self._channel.sendall(data)

    def end_input(self) -> None:
        with _as_os_error():
            self._channel.shutdown_write()

    def exit_status(self, seconds: float) -> int | None:
        ended = self._channel.status_event.wait(seconds)
        return self._channel.recv_exit_status() if ended else None

    def close(self) -> None:
        with _as_os_error():
            self._channel.close()


@contextlib.contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except (EOFError, paramiko.SSHException) as error:
        raise BrokenPipeError(str(error)) from error


def _reach(host: str, port: int, through: paramiko.Transport | None, command: str | None) -> Any:
    if through:
        return through.open_channel("direct-tcpip", (host, port), ("", 0), timeout=CONNECT_SECONDS)
    if command:
        return paramiko.ProxyCommand(command)
    connection = socket.create_connection((host, port), CONNECT_SECONDS)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # clocks are read through it
    return connection


def _known_hosts_files(options: paramiko.SSHConfigDict) -> list[Path]:
    own = options.get("userknownhostsfile", _KNOWN_HOSTS)
    system = options.get("globalknownhostsfile", _GLOBAL_KNOWN_HOSTS)
    return [Path(file).expanduser() for file in shlex.split(f"{own} {system}")]


class _RefuseUnknown(paramiko.MissingHostKeyPolicy):
    def __init__(self, alias: str) -> None:
        self._alias = alias

    def missing_host_key(
        self, client: paramiko.SSHClient, hostname: str, key: paramiko.PKey
    ) -> None:
        raise RefusedError(
            f"{self._alias}: its host key ({key.fingerprint}) is not in known_hosts. "
            f"Run `ssh {self._alias}` once, and accept the key if that fingerprint is right."
        )
