"""An etcd in service whose disks stall at random, and the truth about what happened to it."""

import contextlib
import math
import random
import re
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from raftlab_testbed.disk.holder import SyncHolder
from raftlab_testbed.drivers.base import NoAnswerError, NotAppliedError
from raftlab_testbed.drivers.etcd.connection import connection_to
from tests.testbed.etcd_lab import NAMES, etcd_cluster

WRITES_PER_S = 30  # a third through each member
HEARTBEATS_IN_A_TIMEOUT = 10  # as with etcd's defaults
_CLIENT_TIMEOUT_S = 0.5


@dataclass(frozen=True)
class Disk:
    """After each stall it works for an exponential time. The stalls' lengths are lognormal."""

    mean_gap_s: float
    median_ms: float
    sigma: float


@dataclass
class StallingEtcd:
    urls: dict[str, str]
    folder: Path
    holders: dict[str, SyncHolder]
    stalls_ms: list[float] = field(default_factory=list)

    def elections(self) -> int:
        """So far, by the members' logs, which the metrics play no part in."""
        logs = ((self.folder / f"{name}.log").read_text(errors="replace") for name in NAMES)
        return sum(len(re.findall(r"became leader at term \d+", log)) for log in logs)

    def serve(self, seconds: float, disks: Sequence[Disk], seed: int) -> None:
        """Writes for that long, while the first members' disks stall as `disks` say."""
        stop = threading.Event()
        with ThreadPoolExecutor(2 * len(NAMES)) as threads:
            work = [threads.submit(self._write, name, stop) for name in NAMES]
            for name, disk in zip(NAMES, disks, strict=False):
                rng = random.Random(f"{seed}/{name}")
                work.append(threads.submit(self._stall, name, disk, rng, stop))
            try:
                time.sleep(seconds)
            finally:
                stop.set()
        for each in work:
            each.result()

    def _write(self, name: str, stop: threading.Event) -> None:
        with contextlib.closing(connection_to(f"{self.urls[name]}?prefix={name}/")) as member:
            for number in count():
                due = time.monotonic() + len(NAMES) / WRITES_PER_S
                with contextlib.suppress(NoAnswerError, NotAppliedError):
                    member.write(number, "value", _CLIENT_TIMEOUT_S)
                if stop.wait(due - time.monotonic()):
                    return

    def _stall(self, name: str, disk: Disk, rng: random.Random, stop: threading.Event) -> None:
        while not stop.wait(rng.expovariate(1 / disk.mean_gap_s)):
            self.stalls_ms.append(ms := rng.lognormvariate(math.log(disk.median_ms), disk.sigma))
            self.holders[name].stall(ms)
            time.sleep(ms / 1000)


@contextlib.contextmanager
def stalling_etcd(folder: Path, election_timeout_ms: int) -> Iterator[StallingEtcd]:
    with contextlib.ExitStack() as stack:
        holders = {name: stack.enter_context(contextlib.closing(SyncHolder(0))) for name in NAMES}
        cluster = etcd_cluster(
            folder,
            holders=holders,
            election_timeout=election_timeout_ms,
            heartbeat_interval=election_timeout_ms // HEARTBEATS_IN_A_TIMEOUT,
        )
        yield StallingEtcd(stack.enter_context(cluster).urls, folder, holders)
