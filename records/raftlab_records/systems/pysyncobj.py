"""The arguments of `SyncObjConf`, which the agent runs with and a plan prints."""

import math
from collections.abc import Mapping
from typing import Any

from raftlab_records.systems.timers import Timers


def conf_arguments(timers: Timers) -> dict[str, Any]:
    """Those that pysyncobj's measured and predicted times rest on."""
    return {
        "raftMinTimeout": timers.election_min_ms / 1000,
        "raftMaxTimeout": timers.election_max_ms / 1000,
        "appendEntriesPeriod": timers.heartbeat_ms / 1000,
        "autoTickPeriod": timers.tick_ms / 1000,
        "leaderFallbackTimeout": max(30.0, 10 * timers.election_max_ms / 1000),
        # Batching holds each write until the next heartbeat.
        "appendEntriesUseBatch": False,
        # The default of 5 s would be most of every rejoin.
        "connectionRetryTime": 0.02,
        # Links between followers are idle. By default, the first vote request after 3.5 s of that
        # drops the link instead of being sent. Keep-alive finds dead peers instead.
        "connectionTimeout": math.inf,
        "tcp_keepalive": (1, 1, 3),
    }


def settings(timers: Timers, options: Mapping[str, Any]) -> str:
    lines = [
        "# For every member, beside your other arguments. The prediction needs them all.",
        "SyncObjConf(",
        *(f"    {name}={_literal(value)}," for name, value in conf_arguments(timers).items()),
        ")",
    ]
    return "\n".join(lines)


def _literal(value: object) -> str:
    if isinstance(value, float):
        return 'float("inf")' if math.isinf(value) else f"{value:.12g}"
    return repr(value)
