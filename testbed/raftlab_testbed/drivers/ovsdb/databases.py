"""The two databases that each member serves, and their first files, in the format of ovsdb(5).

`STORE` is clustered, and holds the writes. `MEMBER` is the member's own, and is not replicated. It
exists because the server tells its term only on a control socket, which no other host can reach.
A client adds a random number to `questions`. The agent then asks the control socket, puts what it
heard into `status`, and removes the number. The agent also keeps `term` up to date unasked.
"""

import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any

from raftlab_testbed.drivers.base import Site, token

STORE = "Raftlab"
STORE_FILE = "store.db"
WRITES = "Write"
KEYS = "Key"
MEMBER = "Raftlab_Member"
STATE = "State"

_STORE_SCHEMA = {
    "name": STORE,
    "version": "1.0.0",
    "tables": {
        WRITES: {
            "columns": {"number": {"type": "integer"}, "value": {"type": "string"}},
            "indexes": [["number"]],
        },
        KEYS: {"columns": {"key": {"type": "integer"}, "value": {"type": "string"}}},
    },
}
_MEMBER_SCHEMA = {
    "name": MEMBER,
    "version": "1.0.0",
    "tables": {
        STATE: {
            "columns": {  # ephemeral, so that a change is never written to disk
                "questions": {
                    "type": {"key": "integer", "min": 0, "max": "unlimited"},
                    "ephemeral": True,
                },
                "status": {"type": "string", "ephemeral": True},
                "term": {"type": "integer", "ephemeral": True},
            },
        }
    },
}


def on_state(operation: str, **fields: Any) -> dict[str, Any]:
    """An operation on the one row of the member's own database."""
    return {"op": operation, "table": STATE, "where": [], **fields}


def monitor_of(column: str) -> list[Any]:
    """The parameters of a `monitor` request for one column of that row."""
    return [MEMBER, column, {STATE: {"columns": [column]}}]


def monitored_value(updates: dict[str, Any], column: str) -> Any:
    (row,) = updates[STATE].values()
    return row["new"][column]


def raft_address(site: Site, name: str) -> str:
    address = site.peers[name]
    return address if address.startswith("unix:") else f"tcp:{address}"


def create_member_file(path: Path) -> None:
    _write(path, "OVSDB JSON", _MEMBER_SCHEMA, {STATE: {str(uuid.uuid4()): {}}})


def create_store_file(path: Path, site: Site) -> None:
    """Every member starts from the same snapshot, which already lists them all.

    With `ovsdb-tool join-cluster`, the first member would commit alone until the others had joined,
    and one that was killed while joining could refuse to start again.
    """
    addresses = {name: raft_address(site, name) for name in site.peers}
    header = {
        "name": STORE,
        "cluster_id": _shared_id("cluster"),
        "server_id": _shared_id(site.name),
        "local_address": addresses[site.name],
        "prev_term": 1,
        "prev_index": 1,
        "prev_eid": _shared_id("snapshot"),
        "prev_servers": {_shared_id(name): address for name, address in addresses.items()},
        "prev_election_timer": int(site.timers.election_min_ms),
        "prev_data": [_STORE_SCHEMA, {}],
    }
    _write(path, "OVSDB CLUSTER", header, {"term": 1})


def _shared_id(name: str) -> str:
    """The same on every host of this case, and different in any other case."""
    return str(uuid.uuid5(uuid.NAMESPACE_OID, f"{token()}/{name}"))


def _write(path: Path, magic: str, *records: object) -> None:
    """The file appears whole or not at all, whenever the process is killed or the power cut."""
    draft = path.with_suffix(".draft")
    with draft.open("wb") as file:
        for record in records:
            line = json.dumps(record).encode() + b"\n"
            digest = hashlib.sha1(line, usedforsecurity=False).hexdigest()
            file.write(f"{magic} {len(line)} {digest}\n".encode() + line)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
