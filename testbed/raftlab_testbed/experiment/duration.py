"""A rough guess at how long a case will take, from its settings alone."""

import statistics

from raftlab_records.durations import SECOND
from raftlab_testbed.experiment.point import Point
from raftlab_testbed.experiment.settings import FaultSettings

_WRITE_OVERHEAD_MS = 2.0
_ROUND_TRIPS = 220  # to calibrate, and to measure the links twice
_START_MS = {"local": 2 * SECOND, "vm": 45 * SECOND}
_OTHER_START_MS = 10 * SECOND
_BOOT_MS = 30 * SECOND  # under emulation
_SWEEP_MS = 35 * SECOND
_BUNDLE_RESTART_MS = 0.4 * SECOND


def expected_ms(point: Point) -> float:
    settings = point.settings
    workload = settings.workload
    round_trip_ms = point.longest_round_trip_ms
    write_ms = round_trip_ms * (1 if workload.entry == "leader" else 2)
    write_ms += (
        2 * statistics.mean(point.client_delays_ms) + settings.disk.sync + _WRITE_OVERHEAD_MS
    )
    each_ms = max(write_ms / workload.clients, SECOND / workload.rate if workload.rate else 0.0)
    each_ms *= 1 if not workload.rate and workload.read == "local" else 1 / (1 - workload.reads)
    return (
        workload.sweep * _SWEEP_MS
        + _START_MS.get(settings.cluster.backend, _OTHER_START_MS)
        + point.driver.typical_start_ms
        + _ROUND_TRIPS * round_trip_ms
        + (workload.warmup + workload.writes) * each_ms
        + sum(_scenario_ms(point, fault) for fault in settings.faults)
    )


def _scenario_ms(point: Point, fault: FaultSettings) -> float:
    if fault.duration:
        return fault.duration
    watchdog = point.settings.watchdog
    watched = watchdog.enabled and fault.definition.watched
    down_ms = 0.0 if watched else min(fault.down_for, fault.recovery_timeout)
    in_process = fault.definition.keeps_process
    restart_ms = _BUNDLE_RESTART_MS if in_process else point.driver.typical_start_ms
    if point.settings.cluster.backend == "vm" and fault.definition.ends_host:
        restart_ms += _BOOT_MS
    recovery_ms = max(down_ms + restart_ms, point.timers.election_max_ms)
    faults = fault.repeat * (len(point.replicas) if fault.schedule == "rolling" else 1)
    return faults * (recovery_ms + watchdog.poll + 10 * point.longest_round_trip_ms)
