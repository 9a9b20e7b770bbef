"""The ssh backend, against OpenSSH servers in namespaces that share this machine's cores."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import Figure
from raftlab_testbed.backends.registry import backend_named
from tests.ssh_lab import SHIFT_S, SHIFTED, lab
from tests.testbed.experiments import live_cluster


def figures() -> Iterator[Figure]:
    with lab() as hosts, tempfile.TemporaryDirectory() as folder:
        cluster = {"backend": "ssh", "replicas": 5}
        table = hosts.table(keep=True, client=hosts.names[0])
        for state, target in (("from nothing", 20), ("already installed", 5)):
            backend_named.cache_clear()  # each run checks its hosts anew
            began = time.perf_counter()
            with live_cluster(Path(folder), cluster=cluster, ssh=table, start=False) as running:
                seconds = time.perf_counter() - began
                running.start()
                ready = time.perf_counter() - began
                shifted = running.hosts[f"r{hosts.names.index(SHIFTED) + 1}"]
                wrong_ms = abs(shifted.offset_ms - SHIFT_S * 1000)
                clock = f"off by {wrong_ms:.3f} ms, stated error {shifted.clock_error_ms:.2f} ms"
            measured = f"{seconds:.1f} s (first commit after {ready:.1f} s)"
            yield Figure(f"5 hosts set up, {state}", measured, f"{target} s", seconds <= target)
        yield Figure("Shifted clock", clock, "1 ms", wrong_ms <= 1)
