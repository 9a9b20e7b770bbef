"""The arithmetic of OpenDaylight's phi accrual failure detector, and its configuration files."""

import math
from collections.abc import Mapping
from typing import Any

from raftlab_records.durations import parse_duration
from raftlab_records.systems.timers import Timers

# Those of [driver.failure_detector], as Akka and Pekko name them under `cluster`.
DETECTOR_KEYS = {
    "heartbeat_interval": "failure-detector.heartbeat-interval",
    "acceptable_heartbeat_pause": "failure-detector.acceptable-heartbeat-pause",
    "min_std_deviation": "failure-detector.min-std-deviation",
    "threshold": "failure-detector.threshold",
    "reaper_interval": "unreachable-nodes-reaper-interval",
}


def profile_fields(stock: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, float]:
    detector = stock["failure_detector"] | options.get("failure_detector", {})
    resolver = stock["resolver"] | options.get("resolver", {})
    period_ms = parse_duration(detector["heartbeat_interval"])
    late_ms = _deviations_at(detector["threshold"]) * parse_duration(detector["min_std_deviation"])
    detector_ms = period_ms + parse_duration(detector["acceptable_heartbeat_pause"]) + late_ms
    stable_ms = parse_duration(resolver["stable_after"])
    resolves = resolver["strategy"] != "off"
    return {
        "candidate_divisor": float(options.get("candidate_divisor", 1)),
        "detector_ms": detector_ms,
        "detector_period_ms": period_ms,
        "detector_check_ms": parse_duration(detector["reaper_interval"]),
        "downs_minority_after_ms": detector_ms + stable_ms if resolves else math.inf,
    }


def datastore_properties(timers: Timers) -> dict[str, object]:
    return {
        "shard-heartbeat-interval-in-millis": round(timers.heartbeat_ms),
        "shard-election-timeout-factor": round(timers.election_min_ms / timers.heartbeat_ms),
    }


def settings(timers: Timers, options: Mapping[str, Any]) -> str:
    lines = ["# etc/org.opendaylight.controller.cluster.datastore.cfg"]
    lines += [f"{key} = {value}" for key, value in datastore_properties(timers).items()]
    if detector := options.get("failure_detector"):
        lines.append("# configuration/initial/akka.conf or pekko.conf, under `cluster`")
        lines += [f"{DETECTOR_KEYS[key]} = {value}" for key, value in detector.items()]
    else:
        lines.append("# The failure detector must be no quicker than as shipped.")
    return "\n".join(lines)


def _deviations_at(phi: float) -> float:
    """By how many standard deviations a heartbeat is late when the detector's level reaches `phi`.

    Phi is minus the decimal logarithm of the chance that the heartbeat is merely late. Akka takes
    the log odds against that to be 1.5976 y + 0.070566 y^3, a shorter tail than the normal one.
    """
    log_odds = phi * math.log(10) + math.log(-math.expm1(-phi * math.log(10)))
    scale = math.sqrt(1.5976 / 0.070566 / 3)
    return 2 * scale * math.sinh(math.asinh(1.5 * log_odds / 1.5976 / scale) / 3)
