"""Keeps a run from filling etcd's database, after which etcd refuses everyone's writes."""

import contextlib
import math
import threading
import time
from collections.abc import Iterable

from raftlab_records.errors import RaftlabError
from raftlab_testbed.drivers.base import RequestError
from raftlab_testbed.drivers.etcd.connection import EtcdConnection, connection_to
from raftlab_testbed.drivers.etcd.gateway import DENIED, WRONG_LOGIN

_FULLEST = 0.8  # of the quota
_KEY_BYTES = 400  # the key and its revision, and later the record of its deletion
_POLL_SECONDS = 1
_READING_SECONDS = 10
_FREEING = "Deleted keys free no space until the cluster's owner compacts and defragments it"


def write_cost_bytes(value_bytes: int) -> int:
    """The most that one write adds to the database, whose pages may stay half empty."""
    return _KEY_BYTES + 2 * value_bytes


def _mib(size_bytes: float) -> str:
    return f"{size_bytes / 2**20:,.1f} MiB"


class Room:
    """What a run may still add to one member's database. Raises RaftlabError on an alarm."""

    def __init__(self, etcd: EtcdConnection) -> None:
        space, address = etcd.space(_READING_SECONDS), etcd.address
        name = address.endpoint if address.external else "etcd"
        self._remedy = f"{_FREEING}." if address.external else "Raise driver.quota_bytes."
        if "NOSPACE" in space.alarms:
            disarming = " Then `etcdctl alarm disarm` ends the alarm." if address.external else ""
            raise RaftlabError(
                f"{name} has the alarm NOSPACE: a member's database reached its quota, and the "
                f"cluster refuses all writes. {self._remedy}{disarming}"
            )
        if space.alarms:
            raise RaftlabError(
                f"{name} has the alarm {', '.join(space.alarms)}, so raftlab writes nothing to it."
            )
        quotas = [int(quota) for quota in (space.quota_bytes, address.quota_bytes) if quota]
        if not quotas:
            raise RaftlabError(
                f"{name} shows its quota neither in its status nor at /metrics, so raftlab cannot "
                "tell how much it may write. Set external.quota_bytes to the cluster's "
                "--quota-backend-bytes, which is 2147483648 by default."
            )
        quota = min(quota if quota > 0 else math.inf for quota in quotas)
        self.bytes = _FULLEST * quota - space.size_bytes
        self._state = f"{name} held {_mib(space.size_bytes)} of its quota of {_mib(quota)}"

    def refusal(self, what: str) -> RaftlabError:
        if self.bytes <= 0:
            return RaftlabError(
                f"{self._state}, and raftlab writes nothing past {_FULLEST:.0%}. {self._remedy}"
            )
        return RaftlabError(
            f"{self._state}, and {what} could take it past {_FULLEST:.0%}, where raftlab stops. "
            f"Write less, or lower workload.value_bytes. {self._remedy}"
        )

    def require(self, writes: int, value_bytes: int) -> None:
        if (needed := writes * write_cost_bytes(value_bytes)) > self.bytes:
            raise self.refusal(f"{writes:,} writes (up to {_mib(needed)})")


class QuotaGuard:
    """Admits writes while every member has room for them.

    Polling alone would be too slow: many clients with large values fill a small quota within a
    second, and etcd reports its size late. So each write is charged to a budget before it is
    sent. The polls only lower that budget, when other clients use up the room.
    """

    def __init__(self, addresses: Iterable[str], value_bytes: int) -> None:
        self._cost = write_cost_bytes(value_bytes)
        self._lock = threading.Lock()
        self._admitted = 0
        self._budget = math.inf  # in writes
        self._refusal: RaftlabError | None = None
        self._alarm: RaftlabError | None = None
        for etcd in map(connection_to, addresses):
            try:
                self._read(etcd)
            except RequestError as error:
                raise RaftlabError(
                    f"cannot read the free space of {etcd.address.endpoint}: {error}."
                ) from error
            threading.Thread(target=self._poll, args=(etcd,), daemon=True).start()

    def admit(self) -> None:
        with self._lock:
            self._admitted += 1
        self.check()

    def check(self) -> None:
        if self._alarm:
            raise self._alarm
        if self._refusal and self._admitted > self._budget:
            raise self._refusal

    def _read(self, etcd: EtcdConnection) -> None:
        admitted = self._admitted
        room = Room(etcd)
        with self._lock:
            if (budget := admitted + room.bytes / self._cost) < self._budget:
                fitting = int(room.bytes / self._cost)
                self._refusal = room.refusal(f"more than the {fitting:,} writes that followed")
                self._budget = budget

    def _poll(self, etcd: EtcdConnection) -> None:
        with contextlib.closing(etcd):
            while not self._alarm:
                time.sleep(_POLL_SECONDS)
                try:
                    self._read(etcd)
                except RaftlabError as error:
                    self._alarm = error
                except RequestError as error:
                    # A member that is down keeps its last reading.
                    if WRONG_LOGIN in str(error) or DENIED in str(error):
                        self._alarm = RaftlabError(
                            f"{etcd.address.endpoint} no longer accepts external.user: {error}."
                        )
