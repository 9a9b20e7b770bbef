"""The client's connection to one member. It goes straight to the server, as OVN's clients do."""

import json
import random
import socket
import time
from collections.abc import Iterator
from typing import Any

from raftlab_testbed.common.ports import split_address
from raftlab_testbed.drivers.base import Connection, NoAnswerError, NotAppliedError, Status
from raftlab_testbed.drivers.ovsdb.databases import (
    KEYS,
    MEMBER,
    STORE,
    WRITES,
    monitor_of,
    monitored_value,
    on_state,
)
from raftlab_testbed.drivers.ovsdb.json_rpc import JsonRpc, RefusedError, describe

_FIRST_PAGE = 10  # shows how large the values are
_PAGE = 100_000
_PAGE_BYTES = 2**23


class OvsdbConnection(Connection):
    history_is_ordered = False  # a table is a set, and a transaction cannot number its own row

    def __init__(self, address: str) -> None:
        self._address = split_address(address)
        self._rpc: JsonRpc | None = None
        self._monitor: int | None = None  # the request for the term, until its reply is read
        self._term = 0

    def write(self, number: int, value: str, seconds: float) -> int:
        return self._write_once(number, value, seconds)

    def write_key(self, number: int, key: int, value: str, seconds: float) -> int:
        delete = {"op": "delete", "table": KEYS, "where": [["key", "==", key]]}
        insert = {"op": "insert", "table": KEYS, "row": {"key": key, "value": value}}
        return self._write_once(number, "", seconds, delete, insert)

    def read_key(self, key: int, linearizable: bool, seconds: float) -> tuple[str | None, int]:
        rows = self._select(seconds, ["value"], [["key", "==", key]], KEYS)
        return rows[0]["value"] if rows else None, self._term

    def status(self, seconds: float) -> Status:
        question = random.getrandbits(53)
        ask = on_state("mutate", mutations=[["questions", "insert", question]])
        await_answer = on_state(
            "wait", where=[["questions", "includes", question]], columns=[], until="==", rows=[]
        )
        read = on_state("select", columns=["status"])
        (row,) = _rows(self._transact(seconds, [MEMBER, ask], [MEMBER, await_answer, read]))
        status = Status(**json.loads(row["status"]))
        self._term = max(self._term, status.term)
        return status

    def history(self, seconds: float) -> list[int]:
        return sorted(row["number"] for row in self._select(seconds, ["number"], []))

    def values(self, seconds: float) -> Iterator[tuple[int, str]]:
        numbers, size = self.history(seconds), _FIRST_PAGE
        while numbers:
            page, numbers = numbers[:size], numbers[size:]
            where = [["number", ">=", page[0]], ["number", "<=", page[-1]]]
            rows = self._select(seconds, ["number", "value"], where)
            yield from ((row["number"], row["value"]) for row in rows)
            largest = max((len(row["value"]) for row in rows), default=0)
            size = min(_PAGE, 1 + _PAGE_BYTES // (1 + largest))

    def close(self) -> None:
        if self._rpc:
            self._rpc.close()
            self._rpc = None

    def _write_once(self, number: int, value: str, seconds: float, *more: object) -> int:
        insert = {"op": "insert", "table": WRITES, "row": {"number": number, "value": value}}
        error = _error_in(self._transact(seconds, [STORE, insert, *more]))
        # The only constraint is the unique number, and the server checks it against committed
        # rows. So a violation means that an earlier attempt got through.
        if error and error["error"] != "constraint violation":
            raise NoAnswerError(describe(error))
        return self._term

    def _select(
        self, seconds: float, columns: list[str], where: list[Any], table: str = WRITES
    ) -> Any:
        """A member answers a read from its own copy, and never asks the leader."""
        select = {"op": "select", "table": table, "where": where, "columns": columns}
        return _rows(self._transact(seconds, [STORE, select]))

    def _transact(self, seconds: float, *transactions: list[Any]) -> Any:
        """Send them all within one round trip. Returns the results of the last."""
        deadline = time.monotonic() + seconds
        rpc = self._dial(deadline)
        try:
            requests = [rpc.send("transact", params, deadline) for params in transactions]
            results = [rpc.result(request, deadline) for request in requests]
            if self._monitor is not None:
                rpc.updates.appendleft(rpc.result(self._monitor, deadline))
                self._monitor = None
        except (OSError, RefusedError) as error:
            self.close()  # or the server would keep trying a transaction that has no leader
            raise NoAnswerError.caused_by(error) from error
        while rpc.updates:
            self._term = max(self._term, monitored_value(rpc.updates.popleft(), "term"))
        return results[-1]

    def _dial(self, deadline: float) -> JsonRpc:
        if self._rpc:
            try:
                self._rpc.catch_up(deadline)
                return self._rpc
            except OSError:
                self.close()  # the server hung up since the last request
        try:
            link = socket.create_connection(self._address, max(1e-3, deadline - time.monotonic()))
            self._rpc = JsonRpc(link)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # The server then sends each new term, so a write need not ask for it.
            self._monitor = self._rpc.send("monitor", monitor_of("term"), deadline)
        except OSError as error:
            self.close()
            raise NotAppliedError.caused_by(error) from error
        return self._rpc


def _error_in(results: list[Any]) -> Any:
    return next((result for result in results if result and "error" in result), None)


def _rows(results: list[Any]) -> Any:
    if error := _error_in(results):
        raise NoAnswerError(describe(error))
    return results[-1]["rows"]
