"""The load generator: paced writes to a server that only answers, down to writes.csv.

The client's host has one core. The server and the runner share the others.
"""

import os
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks import Figure
from raftlab_records.formats.rows import STEADY, Write
from raftlab_records.formats.tables import read_rows
from raftlab_testbed.runner.case import load_flags
from tests.testbed.host.client_rig import client_rig

_TARGET_PER_S = 5_000
_FLOOD_PER_S = 100_000
_WRITES = 30_000
_CLIENTS = 64


class _Load(NamedTuple):
    per_s: float
    late_ms: list[float]
    client_us: float  # CPU time for one write
    runner_us: float
    flags: list[str]


def figures() -> Iterator[Figure]:
    for raft in ("etcd", "ovsdb", "pysyncobj"):
        flood = _offer(raft, _FLOOD_PER_S)
        yield Figure(
            f"{raft}: ceiling of {_CLIENTS} clients on one core",
            f"{flood.per_s:,.0f} writes/s, {'flagged' if flood.flags else 'not flagged'}",
            f"at least {_TARGET_PER_S:,}, flagged",
            flood.per_s >= _TARGET_PER_S and bool(flood.flags),
        )
        paced = _offer(raft, _TARGET_PER_S)
        late_ms = statistics.quantiles(paced.late_ms, n=100)
        yield Figure(
            f"{raft}: Poisson writes at {_TARGET_PER_S:,} a second",
            f"{paced.per_s:,.0f} writes/s, sent {late_ms[49]:.2f} ms late at p50 and "
            f"{late_ms[98]:.2f} ms at p99. {' '.join(paced.flags) or 'Not flagged'}",
            "not flagged",
            not paced.flags,
        )
        yield Figure(
            f"{raft}: CPU for one of those, client and runner",
            f"{paced.client_us:.0f} and {paced.runner_us:.0f} µs",
        )


def _offer(raft: str, rate_per_s: int) -> _Load:
    cores = os.sched_getaffinity(0)
    own_core = {max(cores)}
    workload = {"pacing": "poisson", "rate": rate_per_s, "clients": _CLIENTS}
    with tempfile.TemporaryDirectory() as name:
        os.sched_setaffinity(0, cores - own_core or cores)
        try:
            with client_rig(Path(name), raft, **workload) as (cluster, client):
                for thread in client.threads():
                    os.sched_setaffinity(thread.id, own_core)
                client_s, runner_s = sum(client.cpu_times()[:2]), time.process_time()
                cluster.start_workload(STEADY, _WRITES)
                cluster.await_client("workload_finished")
                client_s = sum(client.cpu_times()[:2]) - client_s
                runner_s = time.process_time() - runner_s
                flags = load_flags(cluster, STEADY)
        finally:
            os.sched_setaffinity(0, cores)
        writes = list(read_rows(Path(name, "writes.csv"), Write))
    assert sorted(w.number for w in writes if w.outcome == "ok") == list(range(_WRITES))
    took_ms = max(w.due_ms + w.latency_ms for w in writes) - min(w.due_ms for w in writes)
    return _Load(
        1000 * _WRITES / took_ms,
        [write.sent_ms - write.due_ms for write in writes],
        1e6 * client_s / _WRITES,
        1e6 * runner_s / _WRITES,
        flags,
    )
