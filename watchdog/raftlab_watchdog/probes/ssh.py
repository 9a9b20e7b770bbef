"""SSH connections with a verified host key, and with a deadline on everything."""

import logging
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import paramiko
from paramiko.packet import Packetizer
from paramiko.ssh_exception import IncompatiblePeer

from raftlab_watchdog.known_hosts import trust_known_keys
from raftlab_watchdog.observation import ProbeError, Reach, causes
from raftlab_watchdog.probes.deadline import SocketDeadline
from raftlab_watchdog.probes.ssh_rsa import SshRsaTransport, with_ssh_rsa
from raftlab_watchdog.settings import Folder, SshLogin

# Else paramiko prints a traceback for every connection that breaks.
logging.getLogger("paramiko").addHandler(logging.NullHandler())

# Disables paramiko's timeouts, which look like refusals and miss some waits. SocketDeadline bounds
# the exchange instead.
_NEVER_S = 1e6
_NO_COMMON_ALGORITHM = (
    "It needs an RSA, ECDSA or Ed25519 host key, and a key exchange without SHA-1. For a Karaf "
    "with a DSA key, set algorithm = RSA in etc/org.apache.karaf.shell.cfg and remove etc/host.key"
)


class Connection:
    def __init__(self, table: str, login: SshLogin, folder: Folder) -> None:
        self._login = login
        self._known_hosts = folder.path(login.known_hosts)
        self._password = folder.secret(f"{table}.password", login.password_env, login.password_file)
        self._key = None
        if login.key_file:
            path = folder.existing(f"{table}.key_file", login.key_file)
            # paramiko's annotation says text, but it hands this to cryptography, which wants bytes.
            passphrase: Any = self._password.encode() if self._password else None
            try:
                self._key = with_ssh_rsa(paramiko.PKey.from_path(path, passphrase))
            except Exception as error:  # paramiko and cryptography raise half a dozen kinds
                raise folder.mistake(f"{table}.key_file", f"cannot load it: {error}") from error
        elif self._password is None:
            raise folder.mistake(table, "give password_env, password_file or key_file.")
        self._deadline = SocketDeadline()
        self._client: paramiko.SSHClient | None = None

    @contextmanager
    def within(self, limit_ms: float) -> Iterator[None]:
        """Any failure inside drops the connection and becomes a ProbeError."""
        try:
            with self._deadline.within(limit_ms):
                try:
                    yield
                except (paramiko.SSHException, OSError, EOFError, UnicodeError) as error:
                    raise self._explain(error) from error
        except ProbeError:
            self.drop()
            raise

    def open_channel(self) -> paramiko.Channel:
        """Drop any earlier connection, log in again, and open a session."""
        self.drop()
        login = self._login
        link = socket.create_connection((login.host, login.port), login.timeout / 1000)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client = paramiko.SSHClient()
        self._deadline.guard(link)
        self._client.set_missing_host_key_policy(_RejectUnknownHost(login, self._known_hosts))
        name = login.host if login.port == 22 else f"[{login.host}]:{login.port}"
        trust_known_keys(self._client, name, [self._known_hosts])
        self._client.connect(
            login.host,
            login.port,
            login.user,
            password=None if self._key else self._password,
            pkey=self._key,
            sock=link,
            allow_agent=False,
            look_for_keys=False,
            banner_timeout=_NEVER_S,
            auth_timeout=_NEVER_S,
            transport_factory=partial(SshRsaTransport, packetizer_class=_UntimedHandshake),
        )
        transport = self._client.get_transport()
        assert transport is not None
        link.settimeout(None)  # else paramiko's thread wakes ten times a second
        channel = transport.open_session()
        channel.set_combine_stderr(True)
        return channel

    def drop(self) -> None:
        self._deadline.disconnect()
        if self._client:
            self._client.close()
            self._client = None

    def close(self) -> None:
        self.drop()
        self._deadline.close()

    def _explain(self, error: Exception) -> ProbeError:
        where = f"{self._login.host}:{self._login.port}"
        if isinstance(error, paramiko.BadHostKeyException):
            problem = f"the host key of {where} is now {error.key.fingerprint}, which is not the"
            return ProbeError(Reach.REFUSED, f"{problem} one in {self._known_hosts}")
        if isinstance(error, paramiko.AuthenticationException):
            return ProbeError(Reach.REFUSED, f"{where} refuses the login of {self._login.user}")
        if any(isinstance(cause, OSError | EOFError) for cause in causes(error)):
            return ProbeError.unreachable(error)
        problem = f"no SSH session with {where}: {error}"
        if isinstance(error, IncompatiblePeer):
            return ProbeError(Reach.REFUSED, f"{problem}. {_NO_COMMON_ALGORITHM}")
        return ProbeError(Reach.FAILING, problem)


class _UntimedHandshake(Packetizer):
    def start_handshake(self, timeout: float) -> None:
        """Start no timer. A long one would not do: its thread outlives a failed login."""


class _RejectUnknownHost(paramiko.MissingHostKeyPolicy):
    def __init__(self, login: SshLogin, known_hosts: Path) -> None:
        self._keyscan_command = f"ssh-keyscan -p {login.port} {login.host} >> {known_hosts}"

    def missing_host_key(self, client: object, hostname: str, key: paramiko.PKey) -> None:
        problem = f"the host key of {hostname} is unknown. If {key.fingerprint} is right, run"
        raise ProbeError(Reach.REFUSED, f"{problem}: {self._keyscan_command}")
