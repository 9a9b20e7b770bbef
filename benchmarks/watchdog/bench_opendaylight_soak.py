"""Three OpenDaylight members under their watchdogs: 20 minutes with every core busy, then hung."""

import math
import signal
import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks import Figure
from benchmarks.watchdog.busy_cores import busy_cores
from benchmarks.watchdog.restarts import most_at_once, restarts
from raftlab_records.formats.trace import read_trace
from raftlab_records.machine import now_ms
from raftlab_testbed.cluster.live import LiveCluster
from raftlab_testbed.cluster.verdict import judge
from raftlab_testbed.common.processes import signal_all
from tests.testbed.experiments import live_cluster

SECONDS = 1200
_EXPERIMENT = {
    "cluster": {"raft": "opendaylight", "ready_timeout": "12min"},
    "workload": {"pacing": "constant", "rate": 10},
}


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name, live_cluster(Path(name), **_EXPERIMENT) as cluster:
        traces = [Path(name, f"{replica}-trace.csv") for replica in cluster.point.replicas]
        yield from _busy(cluster, traces)
        yield _hung(cluster, traces)
        verdict, reason = judge(cluster.recorder.ledger, cluster.histories())
        yield Figure("The writes afterwards", reason, "valid", verdict == "valid")


def _jvms() -> list[psutil.Process]:
    return [child for child in psutil.Process().children(recursive=True) if child.name() == "java"]


def _busy(cluster: LiveCluster, traces: list[Path]) -> Iterator[Figure]:
    jvms, began_ms = _jvms(), now_ms()
    cluster.start_workload("steady", None)
    with busy_cores(SECONDS + 60):
        busy = psutil.cpu_percent(SECONDS)
    cluster.stop_workload()
    cluster.collect_logs()
    events = [e.event for trace in traces for e in read_trace(trace) if e.monotonic_ms > began_ms]
    kept = len(set(jvms) & set(_jvms()))
    written = cluster.recorder.completed["steady"]
    yield Figure("Cores busy", f"{busy:.1f}%, with {written:,} writes", "99%", busy >= 99)
    yield Figure(
        f"In {SECONDS // 60} minutes",
        f"{events.count('action')} actions, {len(events)} events of any kind; {kept} JVMs lived on",
        "no action; 3 JVMs",
        "action" not in events and kept == 3,
    )


def _hung(cluster: LiveCluster, traces: list[Path]) -> Figure:
    began_ms = now_ms()
    signal_all(_jvms(), signal.SIGSTOP)
    cluster.settle()
    seconds = (now_ms() - began_ms) / 1000
    cluster.collect_logs()
    spans = restarts(traces, began_ms)
    most = most_at_once(spans)
    met = len(spans) >= 3 and most == 1 and all(math.isfinite(end) for _, end in spans)
    measured = f"{len(spans)} restarts, {most} at once; whole again after {seconds:.0f} s"
    return Figure("All three frozen", measured, "each restarted, 1 at once", met)
