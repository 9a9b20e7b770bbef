"""Varies the size of the values, the kind of operation and the load, to calibrate their costs."""

from typing import cast

from raftlab_records.durations import SECOND
from raftlab_records.formats.manifest import CaseRecord, SweepStep
from raftlab_records.formats.rows import ReadKind
from raftlab_records.machine import now_ms
from raftlab_records.progress import Progress
from raftlab_testbed.cluster.live import LiveCluster
from raftlab_testbed.experiment.settings import MAX_VALUE_BYTES
from raftlab_testbed.host.workload import Load

STEP_MS = 3 * SECOND
_SIZE_SHARES = (0.25, 1)  # of the largest value
_LARGE_WRITES, _READS = 120, 400
_CLIENTS = (8, 32, 128)
_SHARES = (0.2, 0.45, 0.7, 0.9)  # of the most writes a second that those clients achieved
MOST_STEPS = len(_SIZE_SHARES) + 2 + len(_CLIENTS) + len(_SHARES)


def sweep(cluster: LiveCluster, case: CaseRecord, progress: Progress) -> None:
    """Adds each step to the case once it is done."""
    workload = cluster.point.settings.workload

    def take(name: str, count: int | None = None, **changes: object) -> float:
        """Returns the writes a second."""
        given = {"scenario": f"sweep:{name}", "value_bytes": workload.value_bytes} | changes
        step = SweepStep.model_validate(given)
        progress(step.scenario, len(case.sweep) / MOST_STEPS)
        cluster.settle()
        cluster.start_workload(step.scenario, count, _load_of(step))
        began_ms = now_ms()
        if count:
            cluster.await_client("workload_finished")
        else:
            cluster.recorder.sleep_until(began_ms + STEP_MS)
            cluster.stop_workload()
        case.sweep.append(step)
        return SECOND * cluster.recorder.completed[step.scenario] / (now_ms() - began_ms)

    for read in cluster.point.driver.reads:
        take(f"{read} reads", _READS, read=cast(ReadKind, read))
    largest = cluster.point.system.largest_swept_bytes or MAX_VALUE_BYTES
    for size in (round(share * largest) for share in _SIZE_SHARES):
        take(f"{size} bytes", _LARGE_WRITES, value_bytes=size)
    most_per_s = 0.0
    for clients in _CLIENTS:
        most_per_s = max(most_per_s, take(f"{clients} clients", clients=clients))
        # The next step's clients would wait four times as long. Keep that under half their timeout.
        if 8 * SECOND * clients > workload.timeout * most_per_s:
            break
    for share in _SHARES if most_per_s else ():
        take(f"{share:.0%} load", clients=_CLIENTS[-1], rate_per_s=round(share * most_per_s, 1))


def _load_of(step: SweepStep) -> Load:
    return Load(
        clients=step.clients,
        value_bytes=step.value_bytes,
        pacing="poisson" if step.rate_per_s else "sequential",
        rate_per_s=step.rate_per_s,
        reads=1.0 if step.read else 0.0,
        read=step.read or "local",
    )
