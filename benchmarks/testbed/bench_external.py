"""What another client of a live etcd suffers while raftlab reads back and deletes its keys."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

from benchmarks import Figure
from raftlab_testbed.backends.external.cleanup import remove_leftovers
from raftlab_testbed.drivers.etcd.connection import connection_to
from tests.testbed.etcd_lab import etcd_cluster, under

KEYS = 100_000
_RUN = "raftlab/0123456789ab/"
_CASE = f"{_RUN}0a1b2c3d/"
_GAP_SECONDS = 0.005


def _write_until_told(url: str, pipe: Connection) -> None:
    with closing(connection_to(f"{url}?prefix=theirs/{time.time_ns()}/")) as etcd:
        etcd.write(0, "warm", 60)
        pipe.send("ready")
        waits: list[float] = []
        while not waits or not pipe.poll(_GAP_SECONDS):
            began = time.perf_counter()
            etcd.write(1 + len(waits), "value", 60)
            waits.append(time.perf_counter() - began)
    pipe.send(1000 * max(waits))


def _worst_wait(url: str, work: Callable[[], object]) -> tuple[float, float]:
    """Another process's slowest write during the work, in ms, and the seconds that it took."""
    ours, theirs = multiprocessing.Pipe()
    other = multiprocessing.Process(target=_write_until_told, args=(url, theirs), daemon=True)
    other.start()
    theirs.close()
    ours.recv()
    began = time.perf_counter()
    work()
    seconds = time.perf_counter() - began
    ours.send("stop")
    worst_ms = ours.recv()
    other.join()
    return worst_ms, seconds


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder, etcd_cluster(Path(folder)) as etcd:
        url = etcd.urls["r1"]

        def fill(prefix: str) -> None:
            etcd.put_many([f"{prefix}{number:010}" for number in range(KEYS)], "x" * 16)

        def read_back() -> None:
            with closing(connection_to(f"{url}?prefix={_CASE}")) as ours:
                assert len(list(ours.history(30))) == len(list(ours.values(30))) == KEYS

        def delete() -> None:
            """As a run does: the case's keys, and at its end whatever is left of the run's."""
            for prefix in (_CASE, _RUN):
                remove_leftovers("", {"etcd": [f"{url}?prefix={prefix}"]})

        fill(_CASE)
        for name, work in (("are read back", read_back), ("are deleted", delete)):
            worst_ms, seconds = _worst_wait(url, work)
            # The worst of a longer time is worse, so the idle cluster is watched for as long.
            usual_ms, _ = _worst_wait(url, partial(time.sleep, seconds))
            yield Figure(
                f"Another client's worst wait while {KEYS:,} keys {name}",
                f"{worst_ms / usual_ms:.1f} x its usual worst "
                f"({worst_ms:.0f} and {usual_ms:.0f} ms, over {seconds:.0f} s each)",
                "3 x",
                worst_ms <= 3 * usual_ms,
            )
        assert etcd.count("raftlab/") == 0
        fill("at-once/")
        worst_ms, _ = _worst_wait(url, lambda: etcd.ask("kv/deleterange", **under("at-once/")))
        yield Figure(
            "The same if they are deleted in one request",
            f"{worst_ms / usual_ms:.1f} x ({worst_ms:.0f} ms)",
        )
