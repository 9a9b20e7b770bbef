"""What the testbed, the model and a plan must agree on about the systems that raftlab knows."""

import re
from collections.abc import Mapping
from typing import Any

ETCD_HEARTBEAT_MS = 100.0  # its default, whatever the election timeout
ETCD_LEAST_TICKS = 5
ETCD_LONGEST_TIMEOUT_MS = 50_000
_ETCD_PRE_VOTE_SINCE = (3, 5)


def version_numbers(version: str | None) -> tuple[int, ...]:
    """(3, 5, 9) for "3.5.9" or "v3.5.9-rc.1". Empty if the version is not known."""
    found = re.match(r"v?(\d{1,9}(?:\.\d{1,9}){1,2})", version or "")
    return tuple(map(int, found[1].split("."))) if found else ()


def etcd_pre_vote(version: str | None) -> bool:
    """Whether that etcd has pre-vote on by default. An unknown one is taken to be recent."""
    return (version_numbers(version) or _ETCD_PRE_VOTE_SINCE) >= _ETCD_PRE_VOTE_SINCE


def etcd_timers_problem(timeout_ms: float, heartbeat_ms: float) -> str | None:
    """Why etcd would not start with this --election-timeout and --heartbeat-interval."""
    if timeout_ms > ETCD_LONGEST_TIMEOUT_MS:
        return "etcd takes no election timeout above 50 s."
    if timeout_ms < ETCD_LEAST_TICKS * heartbeat_ms:
        return (
            f"etcd needs five heartbeats in an election timeout, so it cannot run "
            f"{timeout_ms:g} ms with a heartbeat of {heartbeat_ms:g} ms."
        )
    return None


def election_rules(raft: str, version: str | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of `RaftProfile` that depend on the version, under the [driver] `options`."""
    if raft == "etcd":
        stated = options.get("pre_vote")
        return {"pre_vote": etcd_pre_vote(version) if stated is None else bool(stated)}
    return {}
