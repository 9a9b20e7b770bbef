"""One case, from deployment to verdict."""

import re
import statistics
from functools import partial
from pathlib import Path
from typing import Any

from raftlab_records.errors import RaftlabError, StorageError
from raftlab_records.formats.manifest import CaseRecord
from raftlab_records.formats.registers import Registers
from raftlab_records.formats.rows import STEADY, WARMUP
from raftlab_records.formats.run import Run
from raftlab_records.formats.tables import TableWriter
from raftlab_records.machine import now_ms
from raftlab_records.progress import Progress
from raftlab_testbed.backends.leftovers import Claim
from raftlab_testbed.backends.registry import backend_named
from raftlab_testbed.cluster import cpu_check, disk_check, link_check
from raftlab_testbed.cluster.live import LiveCluster, NotSettledError
from raftlab_testbed.cluster.recorder import CaseRecorder
from raftlab_testbed.cluster.sweep import sweep
from raftlab_testbed.cluster.verdict import judge
from raftlab_testbed.common.channel import ChannelLostError
from raftlab_testbed.experiment.point import Point
from raftlab_testbed.faults.schedules import Schedule
from raftlab_testbed.host.replica import STOP_SECONDS


def run_case(
    point: Point,
    case: CaseRecord,
    run: Run,
    tables: dict[type, TableWriter[Any]],
    claim: Claim,
    progress: Progress,
) -> None:
    """Appends rows as they happen, and fills in the case's status, verdict, flags and notes."""

    def step(what: str, fraction: float = 0.0) -> None:
        progress(f"{case.name}: {what}", fraction)

    step("starting")
    logs = logs_folder(run, case.name)
    recorder = CaseRecorder(case.name, tables, logs)
    recorder.registers = Registers.of(case.setup) if case.setup.reads else None
    with backend_named(case.setup.backend).deploy(point, claim, logs) as deployment:
        cluster = LiveCluster(point, deployment, recorder, logs)
        try:
            run.manifest.versions |= cluster.start()
            point.note_version(case.setup, run.manifest.versions[case.setup.raft])
            case.ready_ms = recorder.case_ms(now_ms())
            case.notes.append(f"The cluster was ready after {case.ready_ms / 1000:.1f} s.")
            case.findings += _trouble_while_starting(recorder)
            case.clocks = {
                name: {"offset_ms": host.offset_ms, "error_ms": host.clock_error_ms}
                for name, host in cluster.hosts.items()
            }
            run.save_manifest()
            unsettled = None
            try:
                _measure(cluster, case, step)
            except NotSettledError as error:  # the cause may be a replica that has lost writes
                unsettled = error
                cluster.stop_workload()
            step("checking the replicas")
            _judge(cluster, case)
            if unsettled:
                if case.verdict != "invalid":
                    raise unsettled
                case.findings.append(f"The remaining faults were left out: {unsettled}")
            if deployment.cuts_power and recorder.power_cuts.single:
                case.power_cuts = recorder.power_cuts
            case.verdict_reason = case.verdict_explanation
            cluster.collect_logs()
            case.status = "complete"  # even if the clean-up fails
            run.save_manifest()
            step("clearing up")
        except RaftlabError as error:
            if isinstance(error, StorageError) or not (cause := disk_check.lack_of_space(cluster)):
                raise
            raise RaftlabError(f"{cause} {error}") from error
        finally:
            recorder.close()


def _judge(cluster: LiveCluster, case: CaseRecord) -> None:
    ledger, registers = cluster.recorder.ledger, cluster.recorder.registers
    case.verdict, case.verdict_reason = judge(ledger, cluster.histories(), registers)
    if not registers or case.verdict == "invalid":
        return
    strictly = case.setup.read == "linearizable" or cluster.point.settings.requirements.linearizable
    if found := registers.contradiction(strictly):
        what = "are not linearizable" if strictly else "saw what cannot be"
        case.verdict, case.verdict_reason = "invalid", f"the reads {what}: {found.words}"
        case.contradiction = found
    elif case.verdict == "valid" and not registers.reads:
        case.verdict, case.verdict_reason = "unknown", "no read was answered"
    elif case.verdict == "valid":
        what = "are linearizable" if strictly else "saw only values that had been written"
        case.verdict_reason += f"; the {registers.reads:,} answered reads {what}"


def _trouble_while_starting(recorder: CaseRecorder) -> list[str]:
    """It came before the measurement, so it is a finding and no reason to doubt the timings."""
    repaired = sorted(+recorder.unexplained_failures)
    recorder.unexplained_failures.clear()
    recorder.crashes.clear()
    return [f"While the cluster started, the watchdog had to repair {name}." for name in repaired]


def _measure(cluster: LiveCluster, case: CaseRecord, step: Progress) -> None:
    workload = cluster.point.settings.workload
    step("measuring the links", 0)
    if transit_ms := link_check.calibrate(cluster):
        case.notes.append(f"The injector's own {transit_ms:.3f} ms was taken off each delay.")
    cpu_check.cpu_flags(cluster, "starting")  # resets the counters: booting may use all the CPU
    disk_check.take_counts(cluster)  # likewise
    case.flags += cluster.deployment.flags + link_check.measure(cluster, "before")
    began_ms = now_ms()
    if workload.warmup:
        _write(cluster, WARMUP, workload.warmup, step)
    if workload.writes:
        before = cluster.cpu_ms()
        _write(cluster, STEADY, workload.writes, step)
        used = {} if workload.reads else cluster.cpu_ms()
        case.cpu_ms_per_write = {n: (ms - before[n]) / workload.writes for n, ms in used.items()}
        case.flags += load_flags(cluster, STEADY)
    case.flags += cpu_check.cpu_flags(cluster, "the steady writes")
    if elections := len(cluster.recorder.leaders_after(began_ms)):
        case.flags.append(f"The steady writes were disturbed by elections ({elections}).")
    if workload.sweep:
        sweep(cluster, case, step)
    for settings, scenario in zip(cluster.point.settings.faults, case.scenarios, strict=True):
        cluster.start_workload(scenario.name, None)
        Schedule(cluster, settings, scenario, partial(step, scenario.name)).run(case)
        cluster.stop_workload()
        case.flags += load_flags(cluster, scenario.name)
        case.flags += cpu_check.cpu_flags(cluster, scenario.name)
    case.flags += disk_check.flags_of(disk_check.take_counts(cluster))
    step("measuring the links again", 0)
    try:
        case.flags += link_check.measure(cluster, "after")
    except (StorageError, ChannelLostError):
        raise
    except RaftlabError as error:  # the replicas are still worth reading back
        case.flags.append(f"The links could not be measured after the case: {error}")
    case.findings += [
        f"{name} did not serve again after its bundle was started, so its watchdog restarted the "
        "process" + (f" ({times:,} times)." if times > 1 else ".")
        for name, times in sorted(cluster.recorder.escalations.items())
    ]
    case.findings += [
        f"{name} had not ended {STOP_SECONDS} s after it was asked to, so it was killed"
        + (f" ({times:,} times)." if times > 1 else ".")
        for name, times in sorted(cluster.recorder.killed_stops.items())
    ]
    if surprises := sorted(+cluster.recorder.unexplained_failures):
        case.flags.append(
            f"The watchdog of {', '.join(surprises)} found a failure that was not injected. "
            "Its trace is under logs/."
        )
    case.findings += [
        f"{name} crashed by itself: it {how}" + (f" ({times:,} times)." if times > 1 else ".")
        for (name, how), times in sorted(cluster.recorder.crashes.items())
        if name in surprises
    ]
    if (errors_ms := cluster.recorder.role_errors_ms) and case.scenarios:
        case.notes.append(
            f"Roles were polled every {cluster.point.role_poll_ms:g} ms. That dates a change to "
            f"within {statistics.median(errors_ms):.1f} ms, at the median of {len(errors_ms):,}. "
            "Outages are timed by the client, and have no such error."
        )


def load_flags(cluster: LiveCluster, scenario: str) -> list[str]:
    """For the writes that have just finished: a flag if they did not hold their rate."""
    steady = scenario == STEADY
    return cluster.recorder.paces[scenario].flags(
        cluster.point.settings.workload,
        cluster.client.call("workload_cpu_share"),
        "the steady writes" if steady else scenario,
        steady=steady,
    )


def _write(cluster: LiveCluster, scenario: str, count: int, step: Progress) -> None:
    cluster.start_workload(scenario, count)
    cluster.await_client(
        "workload_finished",
        lambda: step(f"{count:,} {scenario} writes", cluster.recorder.completed[scenario] / count),
    )


def logs_folder(run: Run, case: str) -> Path:
    folder = run.path / "logs" / re.sub(r"[^\w.=-]+", "_", case)[:200]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StorageError(folder, error) from error
    return folder
