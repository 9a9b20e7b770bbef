"""Writes through RESTCONF, and reads a member's own state through the probe bundle."""

import json
from collections.abc import Iterator
from typing import Any

from raftlab_testbed.drivers.base import Connection, NotAppliedError, Status
from raftlab_testbed.drivers.jolokia import ask_jolokia, karaf_http

PROBE_MBEAN = "org.raftlab:type=Shard"

_CARS = "/rests/data/car:cars"
_RESTCONF_IS_UP = "/rests/yang-library-version"  # answered without the datastore
_NEVER_REACHED_THE_DATASTORE = (400, 401, 403, 404, 405, 415)


class OpenDaylightConnection(Connection):
    history_is_ordered = False  # a YANG list keeps no order

    def __init__(self, address: str, terms: dict[str, int]) -> None:
        """RESTCONF names no term, so all connections share the last that each member reported."""
        self._address, self._terms = address, terms
        self._http = karaf_http(address, not_applied=_NEVER_REACHED_THE_DATASTORE)
        self._serving_since: float | None = None

    def write(self, number: int, value: str, seconds: float) -> int:
        """A merge of one entry makes two log entries, and sending it again changes nothing."""
        car = {"car:cars": {"car-entry": [{"id": str(number), "model": value}]}}
        term = self._terms.get(self._address, 0)
        code, reply = self._http.exchange(_CARS, car, seconds, method="PATCH")
        if code in (200, 204):
            return term
        raise self._http.failure(code, f"HTTP {code}{_message_of(reply)}")

    def status(self, seconds: float) -> Status:
        shard = ask_jolokia(self._http, seconds, type="read", mbean=PROBE_MBEAN, attribute="Status")
        if shard is None:
            raise NotAppliedError("the datastore is not running")
        self._terms[self._address] = shard["term"]
        # A member takes writes before it is Up, and its shard runs before RESTCONF does.
        joined = shard["knows_leader"] and shard["is_up"] and self._serves(shard, seconds)
        return Status(
            role=shard["role"],
            term=shard["term"],
            has_leader=joined,
            commit_index=shard["commit_index"],
            applied_index=shard["applied_index"],
            sees_all_members=shard["members_up"] > shard["peers"] and not shard["unreachable"],
        )

    def history(self, seconds: float) -> Iterator[int]:
        return (number for number, _ in self.values(seconds))

    def values(self, seconds: float) -> Iterator[tuple[int, str]]:
        seen, request = 0, {"type": "exec", "mbean": PROBE_MBEAN, "operation": "cars"}
        while page := ask_jolokia(self._http, seconds, arguments=[seen], **request):
            seen += len(page)
            yield from ((int(number), value) for number, value in page)

    def close(self) -> None:
        self._http.close()

    def _serves(self, shard: dict[str, Any], seconds: float) -> bool:
        """Asked until it is so, once for each start of the datastore."""
        if self._serving_since != shard["started_ms"]:
            if self._http.exchange(_RESTCONF_IS_UP, None, seconds)[0] != 200:
                return False
            self._serving_since = shard["started_ms"]
        return True


def _message_of(reply: bytearray) -> str:
    try:
        return f": {json.loads(reply)['errors']['error'][0]['error-message']}"[:200]
    except (ValueError, TypeError, LookupError):  # Jetty's own page, while RESTCONF is down
        return ""
