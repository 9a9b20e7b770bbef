"""etcd, through its JSON gateway. Its process is the bundle of an agent that does nothing else."""

import base64
import math
import shutil
import ssl
import subprocess
from array import array
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlsplit

from raftlab_records.errors import InputError, RaftlabError, choices
from raftlab_testbed.drivers.agent import AgentDriver
from raftlab_testbed.drivers.base import Connection, NoAnswerError, Status, Timers
from raftlab_testbed.drivers.json_http import JsonHttp

_MIN_TICKS = 5
_LONGEST_ELECTION_MS = 50_000
_FIRST_PAGE = 10  # shows how large the values are
_PAGE = 10_000
_PAGE_BYTES = 2**20


class EtcdDriver(AgentDriver):
    component = "etcd"
    agent_port = "agent"
    ports: tuple[str, ...] = ("peer", "client", "agent")
    packages: tuple[str, ...] = ("etcd-server",)
    # A member's id is a hash of its peer address, so all must dial the same one.
    peer_signature: str | None = "X-Peerurls: http://{address}\r\n"

    def timers(self, asked: Timers, options: dict[str, Any]) -> Timers:
        for key in options.keys() - {"pre_vote"}:
            raise InputError(f"has no option driver.{key}. {choices(key, ['pre_vote'])}")
        if not isinstance(options.get("pre_vote", False), bool):
            raise InputError("needs driver.pre_vote to be true or false.")
        low = asked.election_min_ms
        if not math.isclose(asked.election_max_ms, 2 * low):
            raise InputError(
                "draws its election timeout between T and 2 T: "
                f'write cluster.election_timeout = "{low:g}ms..{2 * low:g}ms".'
            )
        if low != int(low) or not _MIN_TICKS <= low <= _LONGEST_ELECTION_MS:
            raise InputError("needs cluster.election_timeout to start at 5ms to 50s, in whole ms.")
        # etcd counts its timeout in whole heartbeats, five or more.
        longest = max(1, int(min(asked.heartbeat_ms, low / _MIN_TICKS)))
        tick = next(ms for ms in range(longest, 0, -1) if low % ms == 0)
        return Timers(low, 2 * low, heartbeat_ms=tick, tick_ms=tick)

    def version(self) -> str:
        if shutil.which("etcd") is None:
            raise RaftlabError("etcd is not on the PATH. On Debian: apt install etcd-server")
        done = subprocess.run(["etcd", "--version"], capture_output=True, text=True, timeout=30)
        return done.stdout.partition("\n")[0].removeprefix("etcd Version: ")

    def connect(self, address: str) -> Connection:
        return connection_to(address)


class Membership(NamedTuple):
    cluster: str
    member: str
    voters: list[str]


def connection_to(address: str) -> "EtcdConnection":
    """HOST:PORT, or a URL whose query holds a prefix and any of ca_file, cert_file and key_file."""
    if "://" not in address:
        return EtcdConnection(address)
    url = urlsplit(address)
    options = dict(parse_qsl(url.query))
    tls = None
    if url.scheme == "https":
        try:
            tls = ssl.create_default_context(cafile=options.get("ca_file"))
            if "cert_file" in options:
                tls.load_cert_chain(options["cert_file"], options.get("key_file"), password="")
        except OSError as error:
            raise InputError(
                f"external: ca_file, cert_file and key_file must be unencrypted PEM: {error}."
            ) from error
    return EtcdConnection(url.netloc, options["prefix"], tls)


def _encoded(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


class EtcdConnection:
    """The gateway leaves out fields that are zero, and sends 64-bit numbers as text."""

    def __init__(
        self, address: str, prefix: str = "raftlab/", tls: ssl.SSLContext | None = None
    ) -> None:
        self._http = JsonHttp(address, tls=tls)
        self._prefix = prefix
        self._prefix_end = prefix[:-1] + chr(ord(prefix[-1]) + 1)

    def write(self, number: int, value: str, seconds: float) -> int:
        key = _encoded(f"{self._prefix}{number}")
        put_unless_present = {
            "compare": [{"key": key, "target": "CREATE", "create_revision": 0}],
            "success": [{"request_put": {"key": key, "value": _encoded(value)}}],
        }
        return int(self._ask("kv/txn", put_unless_present, seconds)["header"].get("raft_term", 0))

    def status(self, seconds: float) -> Status:
        reply = self._ask("maintenance/status", {}, seconds)
        leader = reply.get("leader")
        return Status(
            role="leader" if leader == reply["header"]["member_id"] else "follower",
            term=int(reply.get("raftTerm", 0)),
            has_leader=leader is not None,
            commit_index=int(reply.get("raftIndex", 0)),
            applied_index=int(reply.get("raftAppliedIndex", 0)),
        )

    def history(self, seconds: float) -> Iterator[int]:
        numbers, revisions = array("q"), array("q")
        for number, entry in self._entries(seconds, keys_only=True):
            for _ in range(int(entry["version"])):  # above one, it was applied again
                numbers.append(number)
                revisions.append(int(entry["create_revision"]))
        return (numbers[at] for at in sorted(range(len(numbers)), key=revisions.__getitem__))

    def values(self, seconds: float) -> Iterator[tuple[int, str]]:
        for number, entry in self._entries(seconds, keys_only=False):
            yield number, base64.b64decode(entry.get("value", "")).decode(errors="replace")

    def membership(self, seconds: float) -> Membership:
        reply = self._ask("cluster/member/list", {}, seconds)
        voters = sorted(m["ID"] for m in reply["members"] if not m.get("isLearner"))
        return Membership(reply["header"]["cluster_id"], reply["header"]["member_id"], voters)

    def version(self, seconds: float) -> str:
        return str(self._ask("maintenance/status", {}, seconds)["version"])

    def delete_all(self, seconds: float) -> int:
        """Remove every key under the prefix. Returns how many."""
        reply = self._ask("kv/deleterange", self._keys_from(self._prefix), seconds)
        return int(reply.get("deleted", 0))

    def close(self) -> None:
        self._http.close()

    def _entries(self, seconds: float, keys_only: bool) -> Iterator[tuple[int, Any]]:
        start, more, limit = self._prefix, True, _FIRST_PAGE
        while more:
            # Serializable: this member's own store, where a plain read would ask the leader.
            page = self._keys_from(start) | {"serializable": True, "keys_only": keys_only}
            reply = self._ask("kv/range", page | {"limit": limit}, seconds)
            largest = 1
            for entry in reply.get("kvs", []):
                key = base64.b64decode(entry["key"]).decode()
                yield int(key.removeprefix(self._prefix)), entry
                start, largest = key + "\0", max(largest, len(entry.get("value", "")))
            more, limit = reply.get("more", False), min(_PAGE, 1 + _PAGE_BYTES // largest)

    def _keys_from(self, start: str) -> dict[str, object]:
        return {"key": _encoded(start), "range_end": _encoded(self._prefix_end)}

    def _ask(self, path: str, body: object, seconds: float) -> Any:
        code, reply = self._http.request(f"/v3/{path}", body, seconds)
        if code != 200 or not isinstance(reply, dict) or "header" not in reply:
            # etcd never promises that a failed proposal was dropped, so the outcome is unknown.
            cause = reply.get("message") or reply.get("error") if isinstance(reply, dict) else None
            raise NoAnswerError(cause or f"HTTP {code}")
        return reply
