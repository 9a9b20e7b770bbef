"""What the testbed, the model and a plan must agree on about the systems that raftlab knows."""

import math
import re
from collections.abc import Mapping
from typing import Any

ETCD_HEARTBEAT_MS = 100.0  # its default, whatever the election timeout
ETCD_LEAST_TICKS = 5
ETCD_LONGEST_TIMEOUT_MS = 50_000
IN_KARAF = ("karaf", "opendaylight")  # the systems whose bundle is one that the watchdog restarts
BUNDLE_DEBOUNCE_MS = 60_000.0  # for which a watchdog in service first leaves it stopped, by default
_ETCD_PRE_VOTE_SINCE = (3, 5)
# Open vSwitch 3.3 brought both pre-vote and RAFT that keeps running during long work. Its pre-vote
# held no one back before these releases of each series ("Actually suppress the disruptive server").
_OVSDB_NEW_RAFT_SINCE = (3, 3)
_OVSDB_PRE_VOTE_REPAIRED: dict[tuple[int, ...], int] = {(3, 3): 8, (3, 4): 5, (3, 5): 3, (3, 6): 2}
_PYSYNCOBJ_TICK_MS = 5.0


def version_numbers(version: str | None) -> tuple[int, ...]:
    """(3, 5, 9) for "3.5.9" or "v3.5.9-rc.1". Empty if the version is not known."""
    found = re.match(r"v?(\d{1,9}(?:\.\d{1,9}){1,2})", version or "")
    return tuple(map(int, found[1].split("."))) if found else ()


def is_version(text: object) -> bool:
    return isinstance(text, str) and bool(version_numbers(text))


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


def ovsdb_multitasks(version: str | None) -> bool:
    """Whether that ovsdb keeps RAFT running during long work. An unknown one is taken not to."""
    return version_numbers(version) >= _OVSDB_NEW_RAFT_SINCE


def election_rules(raft: str, version: str | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of `RaftProfile` that depend on the version, under the [driver] `options`.

    An ovsdb of unknown version is taken to have no pre-vote, which gives the most elections.
    """
    if raft == "etcd":
        stated = options.get("pre_vote")
        return {"pre_vote": etcd_pre_vote(version) if stated is None else bool(stated)}
    if raft == "ovsdb":
        numbers = version_numbers(version)
        repaired = (*numbers[:2], _OVSDB_PRE_VOTE_REPAIRED.get(numbers[:2], 0))
        pre_vote = numbers >= _OVSDB_NEW_RAFT_SINCE
        return {
            "pre_vote": pre_vote,
            "grants_every_pre_vote": pre_vote and (*numbers, 0) < repaired,
        }
    return {}


def pysyncobj_tick_ms(heartbeat_ms: float) -> float:
    return min(_PYSYNCOBJ_TICK_MS, heartbeat_ms)


def pysyncobj_settings(low_ms: float, high_ms: float, heartbeat_ms: float) -> dict[str, Any]:
    """The arguments of `SyncObjConf` that its measured and predicted times rest on."""
    return {
        "raftMinTimeout": low_ms / 1000,
        "raftMaxTimeout": high_ms / 1000,
        "appendEntriesPeriod": heartbeat_ms / 1000,
        "autoTickPeriod": pysyncobj_tick_ms(heartbeat_ms) / 1000,
        "leaderFallbackTimeout": max(30.0, 10 * high_ms / 1000),
        # Batching holds each write until the next heartbeat.
        "appendEntriesUseBatch": False,
        # The default of 5 s would be most of every rejoin.
        "connectionRetryTime": 0.02,
        # Links between followers are idle. By default, the first vote request after 3.5 s of that
        # drops the link instead of being sent. Keep-alive finds dead peers instead.
        "connectionTimeout": math.inf,
        "tcp_keepalive": (1, 1, 3),
    }
