"""Sends a description's three requests, and reads the replies as it says."""

import json
import threading
from collections.abc import Mapping
from typing import Any

import jmespath

from raftlab_testbed.drivers.base import (
    Connection,
    NoAnswerError,
    NotAppliedError,
    ReadDeclinedError,
    RequestError,
    Status,
)
from raftlab_testbed.drivers.json_http import JsonHttp
from raftlab_testbed.drivers.system_file.templates import Request

_EMPTY = "-"  # stands for an empty value, which many stores take for none. No other value is this
_QUOTED_BYTES = 400


class Terms:
    """The latest term that any member has shown. If the system shows none, reigns are counted."""

    def __init__(self) -> None:
        self.latest = 0
        self._reigns: dict[str, int] = {}  # of those that led when they were last asked
        self._lock = threading.Lock()

    def shown(self, term: int) -> int:
        with self._lock:
            self.latest = max(self.latest, term)
        return term

    def counted(self, member: str, leads: bool) -> int:
        with self._lock:
            if not leads:
                self._reigns.pop(member, None)
            elif member not in self._reigns or self.latest not in self._reigns.values():
                self._reigns[member] = self.latest = self.latest + 1
            return self._reigns.get(member, self.latest)


class DescribedConnection(Connection):
    def __init__(self, address: str, description: Mapping[str, Any], terms: Terms) -> None:
        self._address, self._description, self._terms = address, description, terms
        self._http = JsonHttp(address)
        self._requests = {key: Request.of(description[key]) for key in ("write", "read", "status")}
        if request := description["read"].get("linearizable"):
            self._requests["linearizable"] = Request.of(description["read"] | {"request": request})
        self._last: tuple[str, str, int, bytearray] | None = None

    def write(self, number: int, value: str, seconds: float) -> int:
        return self._put(f"raftlab{number}", value, seconds)

    def read(self, number: int, seconds: float) -> str | None:
        return self._get("read", f"raftlab{number}", seconds)

    def write_key(self, number: int, key: int, value: str, seconds: float) -> int:
        return self._put(f"raftlabkey{key}", value, seconds)

    def read_key(self, key: int, linearizable: bool, seconds: float) -> tuple[str | None, int]:
        value = self._get("linearizable" if linearizable else "read", f"raftlabkey{key}", seconds)
        return value, self._terms.latest

    def status(self, seconds: float) -> Status:
        try:
            code, body = self._send("status", seconds)
        except NotAppliedError:
            self._terms.counted(self._address, leads=False)
            raise
        if code >= 300:
            raise NoAnswerError(self.last_exchange())
        reply, table = self._parsed(body), self._description["status"]
        leads = self._flag("leads", reply)
        stands = "stands" in table and self._flag("stands", reply)
        if "term" in table:
            term = self._terms.shown(self._number("term", reply, needed=leads))
        else:
            term = self._terms.counted(self._address, leads)
        has_leader = self._flag("has_leader", reply) if "has_leader" in table else not stands
        commit, applied = (
            self._number(key, reply, needed=leads) if key in table else 0
            for key in ("commit_index", "applied_index")
        )
        role = "leader" if leads else "candidate" if stands else "follower"
        return Status(role, term, has_leader, commit, applied)

    def last_exchange(self) -> str:
        if self._last is None:
            return ""
        method, path, code, body = self._last
        text = " ".join(body[:_QUOTED_BYTES].decode(errors="replace").split())
        return f"{method} {path[:80]} gave HTTP {code} {text}".strip()

    def close(self) -> None:
        self._http.close()

    def _put(self, key: str, value: str, seconds: float) -> int:
        code, _ = self._send("write", seconds, key=key, value=value or _EMPTY)
        if code >= 300:
            refused = code in self._description["write"].get("not_applied", ())
            raise (NotAppliedError if refused else NoAnswerError)(self.last_exchange())
        return self._terms.latest

    def _get(self, request: str, key: str, seconds: float) -> str | None:
        code, body = self._send(request, seconds, key=key)
        if code == 404:
            return None
        if code >= 300:
            raise ReadDeclinedError(self.last_exchange())
        value: object = body.decode(errors="replace").removesuffix("\n")
        if "value" in self._description["read"]:
            value = self._find("read", "value", self._parsed(body))
        return None if value is None else "" if value == _EMPTY else str(value)

    def _send(self, table: str, seconds: float, **values: str) -> tuple[int, bytearray]:
        request = self._requests[table]
        path, body = request.path_with(values), request.body_with(values)
        headers = {"Content-Type": request.content_type} if body else None
        code, reply = self._http.send(request.method, path, body, seconds, headers, any_server=True)
        self._last = request.method, path, code, reply
        return code, reply

    def _parsed(self, body: bytearray) -> object:
        try:
            return json.loads(body)
        except (ValueError, RecursionError):
            raise NoAnswerError(f"{self.last_exchange()}, which is not JSON") from None

    def _find(self, table: str, key: str, reply: object) -> Any:
        try:
            return jmespath.search(self._description[table][key], reply)
        except (ValueError, TypeError) as error:
            raise self._misread(table, key, f"fails ({error})") from None

    def _flag(self, key: str, reply: object) -> bool:
        """A server may leave out what is false."""
        if not isinstance(found := self._find("status", key, reply), bool | None):
            raise self._misread("status", key, f"gives {found!r:.60}, not true or false")
        return bool(found)

    def _number(self, key: str, reply: object, needed: bool) -> int:
        """A server may leave out a zero, but a leader has none."""
        found = self._find("status", key, reply)
        if found is None and not needed:
            return 0
        if not (str(found).isascii() and str(found).isdecimal() and len(str(found)) < 20):
            what = "finds nothing" if found is None else f"gives {found!r:.60}, not a whole number"
            raise self._misread("status", key, what)
        return int(found)

    def _misread(self, table: str, key: str, what: str) -> RequestError:
        expression = self._description[table][key]
        return NoAnswerError(f'{table}.{key} = "{expression}" {what}: {self.last_exchange()}')
