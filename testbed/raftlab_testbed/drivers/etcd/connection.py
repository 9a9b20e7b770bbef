"""raftlab's keys on one etcd member: one named by each write's number, and those that are read."""

import base64
import contextlib
import re
import time
from array import array
from collections.abc import Iterator
from typing import Any, NamedTuple

from raftlab_testbed.drivers.base import (
    Connection,
    RequestError,
    Status,
)
from raftlab_testbed.drivers.etcd.gateway import Address, Gateway

_DIGITS = 10  # padded, so that a range of keys is a range of numbers
_SHARED = "key"
_NUMBERED_KEY = re.compile(rf"(.*/)(\d{{{_DIGITS}}})")
_QUOTA_METRIC = re.compile(r"^etcd_server_quota_backend_bytes (-?\d[\d.e+]*)$", re.MULTILINE)
_FIRST_PAGE = 10  # shows how large the values are
_PAGE_KEYS = {True: 200, False: 10_000}  # on an external cluster, and on our own
_PAGE_BYTES = 2**20


class Membership(NamedTuple):
    cluster: str
    member: str
    voters: list[str]


class Space(NamedTuple):
    size_bytes: int
    quota_bytes: int | None  # negative: it has none. None: it does not say
    alarms: list[str]


def _encoded(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


def _decoded(text: str) -> str:
    return base64.b64decode(text).decode(errors="replace")


def _span(start: str, end: str) -> dict[str, object]:
    return {"key": _encoded(start), "range_end": _encoded(end)}


def _key(prefix: str, number: int) -> str:
    return f"{prefix}{number:0{_DIGITS}}"


class EtcdConnection(Connection):
    def __init__(self, address: Address) -> None:
        self.address = address
        self._gateway = Gateway(address)
        self._ask = self._gateway.ask
        self._prefix = prefix = address.prefix
        self._prefix_end = prefix[:-1] + chr(ord(prefix[-1]) + 1)
        self._published_quota: int | None = None
        self._metrics_read = False

    def write(self, number: int, value: str, seconds: float) -> int:
        return self._put_once({_key(self._prefix, number): value}, seconds)

    def write_key(self, number: int, key: int, value: str, seconds: float) -> int:
        return self._put_once({_key(self._prefix, number): "", self._shared(key): value}, seconds)

    def read_key(self, key: int, linearizable: bool, seconds: float) -> tuple[str | None, int]:
        request = {"key": _encoded(self._shared(key)), "serializable": not linearizable}
        reply = self._ask("kv/range", request, seconds)
        value = _decoded(reply["kvs"][0].get("value", "")) if "kvs" in reply else None
        return value, int(reply["header"].get("raft_term", 0))

    def replace_member(self, peer_url: str, seconds: float) -> None:
        """A member that was added and has not started yet has no name."""
        old = self._member_at(peer_url, seconds)
        if old and "name" in old:
            self._ask("cluster/member/remove", {"ID": old["ID"]}, seconds)
        if not old or "name" in old:
            self._ask("cluster/member/add", {"peerURLs": [peer_url], "isLearner": True}, seconds)

    def promote_member(self, peer_url: str, seconds: float) -> None:
        """etcd refuses until the learner has caught up."""
        if (member := self._member_at(peer_url, seconds)).get("isLearner"):
            self._ask("cluster/member/promote", {"ID": member["ID"]}, seconds)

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
            yield number, _decoded(entry.get("value", ""))

    def membership(self, seconds: float) -> Membership:
        reply = self._ask("cluster/member/list", {}, seconds)
        voters = sorted(m["ID"] for m in reply["members"] if not m.get("isLearner"))
        return Membership(reply["header"]["cluster_id"], reply["header"]["member_id"], voters)

    def version(self, seconds: float) -> str:
        return str(self._ask("maintenance/status", {}, seconds)["version"])

    def space(self, seconds: float) -> Space:
        reply = self._ask("maintenance/status", {}, seconds)
        if self.address.user:  # keeps this member's token alive, so that no failover pays a login
            self._value_bytes(_encoded(self._prefix), seconds)
        quota = int(reply.get("dbSizeQuota", 0)) or self._quota_in_metrics(seconds)
        alarms = re.findall(r"alarm:\s*(\w+)", " ".join(reply.get("errors", [])))
        return Space(int(reply.get("dbSize", 0)), quota, sorted(set(alarms)))

    def check_access(self, seconds: float) -> None:
        """Read and delete under a prefix that has no keys, which changes nothing."""
        everything = _span(self._prefix, self._prefix_end)
        self._ask("kv/range", everything | {"serializable": True, "count_only": True}, seconds)
        self._ask("kv/deleterange", everything, seconds)

    def delete_in_batches(self, seconds: float) -> Iterator[int]:
        """Remove every key under the prefix. Yields how many keys each batch had."""
        # Not from this member's own store: if it is behind, keys would be missed.
        for page in self._pages(seconds, keys_only=True, serializable=False):
            batch = _span(_decoded(page[0]["key"]), _decoded(page[-1]["key"]) + "\0")
            yield int(self._ask("kv/deleterange", batch, seconds).get("deleted", 0))

    def close(self) -> None:
        self._gateway.close()

    def _member_at(self, peer_url: str, seconds: float) -> dict[str, Any]:
        members = self._ask("cluster/member/list", {}, seconds)["members"]
        return next((each for each in members if each["peerURLs"] == [peer_url]), {})

    def _shared(self, key: int) -> str:
        return f"{self._prefix}{_SHARED}{key}"

    def _put_once(self, values: dict[str, str], seconds: float) -> int:
        """Does nothing if the first of the keys is there already. Returns the term."""
        puts = [{"key": _encoded(key), "value": _encoded(value)} for key, value in values.items()]
        transaction = {
            "compare": [{"key": puts[0]["key"], "target": "CREATE", "create_revision": 0}],
            "success": [{"request_put": put} for put in puts],
        }
        return int(self._ask("kv/txn", transaction, seconds)["header"].get("raft_term", 0))

    def _entries(self, seconds: float, keys_only: bool) -> Iterator[tuple[int, Any]]:
        # Serializable: this member's own store, where a plain read would ask the leader.
        for page in self._pages(seconds, keys_only=keys_only, serializable=True):
            for entry in page:
                name = _decoded(entry["key"]).removeprefix(self._prefix)
                if not name.startswith(_SHARED):
                    yield int(name), entry

    def _pages(self, seconds: float, **options: bool | str) -> Iterator[list[Any]]:
        """The entries under the prefix, in pages that hold up no other client for long.

        A limit is not enough for that: etcd walks its index to the end of the range, and writes
        wait meanwhile. So each range ends where a page of consecutive numbers would.
        """
        start, end, limit = self._prefix, _key(self._prefix, _FIRST_PAGE), _FIRST_PAGE
        while True:
            began = time.monotonic()
            reply = self._ask("kv/range", _span(start, end) | options | {"limit": limit}, seconds)
            if options.get("serializable"):  # one that is catching up must not seem to have gaps
                options.setdefault("revision", reply["header"]["revision"])
            page = reply.get("kvs", [])
            finished = end == self._prefix_end and not reply.get("more")
            end = self._prefix_end
            if page:
                # etcd loads the values even where it sends only the keys.
                value_bytes = self._value_bytes(page[-1]["key"], seconds)
                limit = min(_PAGE_KEYS[self.address.external], 1 + _PAGE_BYTES // (1 + value_bytes))
                last = _decoded(page[-1]["key"])
                start = last + "\0"
                if numbered := _NUMBERED_KEY.fullmatch(last):
                    end = _key(numbered[1], int(numbered[2]) + 1 + limit)
                yield page
            if finished:
                return
            if self.address.external:  # leaves at least half of the time to other clients
                time.sleep(time.monotonic() - began)

    def _value_bytes(self, encoded_key: str, seconds: float) -> int:
        reply = self._ask("kv/range", {"key": encoded_key, "serializable": True}, seconds)
        return sum(len(entry.get("value", "")) for entry in reply.get("kvs", []))

    def _quota_in_metrics(self, seconds: float) -> int | None:
        """Older versions leave the quota out of their status. The page is long, so read it once."""
        if not self._metrics_read:
            with contextlib.suppress(RequestError):
                if found := _QUOTA_METRIC.search(self._gateway.metrics(seconds)):
                    self._published_quota = int(float(found[1])) or None
                self._metrics_read = True
        return self._published_quota


def connection_to(address: str) -> EtcdConnection:
    return EtcdConnection(Address.parse(address))
