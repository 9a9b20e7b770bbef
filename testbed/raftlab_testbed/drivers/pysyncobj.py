"""pysyncobj, embedded in our agent."""

from collections.abc import Iterator
from pathlib import Path

from raftlab_testbed.drivers.agent import AgentDriver, agent_http
from raftlab_testbed.drivers.base import (
    Connection,
    Site,
    Status,
)


class PySyncObjDriver(AgentDriver):
    name = "pysyncobj"
    component = "raftlab_testbed.agent.pysyncobj_store:PySyncObjComponent"
    agent_port = "client"

    def version(self) -> str:
        from importlib import metadata

        # Not from the package: importing it breaks socket.inet_ntop for the whole process.
        return metadata.version("pysyncobj")

    def discard_state(self, site: Site) -> None:
        """A deposed leader's log can differ in a way that pysyncobj 0.3.17 never repairs."""
        for file in Path(site.folder).glob("journal*"):
            file.unlink()

    def connect(self, address: str) -> Connection:
        return AgentConnection(address)


class AgentConnection(Connection):
    def __init__(self, address: str) -> None:
        self._http = agent_http(address)

    def write(self, number: int, value: str, seconds: float) -> int:
        write = {"id": number, "key": str(number), "value": value}
        return int(self._http.ask("/write", write, seconds)["term"])

    def write_key(self, number: int, key: int, value: str, seconds: float) -> int:
        write = {"id": number, "key": f"key{key}", "value": value}
        return int(self._http.ask("/write", write, seconds)["term"])

    def read_key(self, key: int, linearizable: bool, seconds: float) -> tuple[str | None, int]:
        reply = self._http.ask(f"/read?key=key{key}", None, seconds)
        return reply["value"], reply["term"]

    def status(self, seconds: float) -> Status:
        return Status(**self._http.ask("/status", None, seconds))

    def history(self, seconds: float) -> Iterator[int]:
        seen = 0
        while page := self._http.ask(f"/history?from={seen}", None, seconds)["ids"]:
            seen += len(page)
            yield from page

    def values(self, seconds: float) -> Iterator[tuple[int, str]]:
        seen = 0
        while page := self._http.ask(f"/values?from={seen}", None, seconds)["values"]:
            seen += len(page)
            yield from page

    def close(self) -> None:
        self._http.close()
