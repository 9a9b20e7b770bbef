"""OpenSSH's known_hosts. paramiko's own reader stops at @cert-authority, and ignores @revoked."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path

import paramiko
from paramiko.hostkeys import HostKeyEntry, InvalidHostKey


def trust_known_keys(client: paramiko.SSHClient, name: str, files: Iterable[Path]) -> None:
    """Add to `client` the keys that `files` list for a host, skipping unreadable files.

    `name` is the host, or '[host]:port' if the port is not 22.
    """
    rows: list[list[str]] = []
    for file in files:
        with suppress(OSError):
            rows += map(str.split, file.read_text("utf-8-sig", errors="replace").splitlines())
    by_type: dict[str, list[paramiko.PKey]] = {}
    for key in _keys_for_host(rows, name):
        by_type.setdefault(key.get_name(), []).append(key)
    for key_type, keys in by_type.items():
        client.get_host_keys().add(name, key_type, _AnyOf(keys))


class _AnyOf(paramiko.PKey):
    """Equals each of several keys of one type: paramiko holds only one, and OpenSSH takes any."""

    def __init__(self, keys: list[paramiko.PKey]) -> None:
        super().__init__()
        self._keys = keys

    def __eq__(self, other: object) -> bool:
        return other in self._keys

    def get_name(self) -> str:
        return self._keys[0].get_name()

    def asbytes(self) -> bytes:
        return self._keys[0].asbytes()


def _keys_for_host(rows: list[list[str]], name: str) -> Iterator[paramiko.PKey]:
    revoked = {row[3] for row in rows if len(row) > 3 and row[0] == "@revoked"}
    for row in rows:
        if len(row) > 2 and row[0][0] not in "#@" and row[2] not in revoked:
            with suppress(InvalidHostKey, paramiko.SSHException, ValueError, AssertionError):
                if _matches_host(row[0], name) and (
                    entry := HostKeyEntry.from_line(" ".join(row[:3]))
                ):
                    yield entry.key


def _matches_host(field: str, name: str) -> bool:
    if field.startswith("|1|"):
        # ssh hashes the name in lower case.
        return any(paramiko.HostKeys.hash_host(n, field) == field for n in {name, name.lower()})
    patterns = field.lower().replace("[", "[[]").split(",")  # the [ of [host]:2222 is literal
    matching = [each for each in patterns if fnmatchcase(name.lower(), each.removeprefix("!"))]
    return bool(matching) and not any(each.startswith("!") for each in matching)
