"""Times every link before and after a case, and flags those that are not as configured."""

import itertools
import math
import statistics
from dataclasses import replace
from typing import Literal

from raftlab_records.formats.rows import Link
from raftlab_testbed.backends.host import ECHO_PORT
from raftlab_testbed.cluster.live import LiveCluster
from raftlab_testbed.common.parallel import in_parallel
from raftlab_testbed.experiment.configuration import shape_of
from raftlab_testbed.experiment.point import CLIENT, Point

_ROUND_TRIPS_A_PHASE = 90  # shared among the links
_LONGEST_PHASE_MS = 4000
_MIN_ROUND_TRIPS = 7
_CALIBRATION_TRIPS = (25, 200)
_CALIBRATION_MS = 500
_MAX_TRANSIT_MS = 1.0
_QUIET_SPREAD_MS = 0.2  # of round trips, from the fastest to the lower quartile
_TOLERANCE = 0.1
_MIN_TOLERANCE_MS = 1.0


def calibrate(cluster: LiveCluster) -> float:
    """Measure what the injector adds to a delay, and have it hold each frame that much less."""
    shape = shape_of(cluster.point)
    # Within a zone, a delay may be shorter than the injector's own, which it then cannot show.
    source, target = max(
        itertools.combinations(cluster.point.replicas, 2),
        key=lambda pair: min(_configured_ms(cluster.point, *pair) or 0.0, _MAX_TRANSIT_MS),
    )
    configured_ms = _configured_ms(cluster.point, source, target)
    if not configured_ms:
        return 0.0
    cluster.reshape(replace(shape, jitter_ms=0.0, loss=0.0))
    fewest, most = _CALIBRATION_TRIPS
    count = min(max(fewest, round(_CALIBRATION_MS / (2 * configured_ms))), most)
    trips = _round_trips(cluster, source, target, count)
    # A busy machine can slow most of these trips, which would make every later delay too short.
    # It rarely slows them all, so the fastest one limits what we take for usual.
    usual_ms = min(statistics.quantiles(trips)[0], min(trips) + _QUIET_SPREAD_MS)
    added_ms = usual_ms - _bare_ms(cluster, source, target, fewest)
    transit_ms = min(max(added_ms / 2 - configured_ms, 0.0), _MAX_TRANSIT_MS)
    cluster.reshape(replace(shape, transit_ms=transit_ms))
    return transit_ms


def measure(cluster: LiveCluster, phase: Literal["before", "after"]) -> list[str]:
    """Record round trips on every link. Returns a flag if any is not as configured."""
    point = cluster.point
    pairs = list(itertools.combinations(point.replicas, 2))
    count = max(_MIN_ROUND_TRIPS, _ROUND_TRIPS_A_PHASE // len(pairs))

    def measure_from(source: str) -> list[str]:
        targets = point.replicas if source == CLIENT else [b for a, b in pairs if a == source]
        problems = []
        for target in targets:
            configured_ms = _configured_ms(point, source, target)
            trips = _round_trips(cluster, source, target, count)
            for rtt_ms in trips:
                cluster.recorder.store(
                    Link(cluster.recorder.case, phase, source, target, configured_ms, rtt_ms)
                )
            if configured_ms is None:
                continue
            expected_ms = 2 * configured_ms + _bare_ms(cluster, source, target, count)
            if _is_off(point, trips, expected_ms):
                median_ms = statistics.median(trips)
                problems.append(
                    f"{source}-{target} took {median_ms:.2f} ms for {expected_ms:.4g} ms"
                )
        return problems

    # Probes that run together queue in the injector, so we overlap them only on long links.
    in_turn_ms = len(pairs) * count * point.longest_round_trip_ms
    together = math.ceil(in_turn_ms / _LONGEST_PHASE_MS) or 1
    off = list(itertools.chain(*in_parallel(measure_from, cluster.hosts, workers=together)))
    more = f", and {len(off) - 3} more" if len(off) > 3 else ""
    return [f"Round trips {phase} the case were off: {', '.join(off[:3])}{more}."] if off else []


def _configured_ms(point: Point, source: str, target: str) -> float | None:
    there, back = point.delay_ms(source, target), point.delay_ms(target, source)
    return None if there is None or back is None else (there + back) / 2


def _round_trips(cluster: LiveCluster, source: str, target: str, count: int) -> list[float]:
    address = cluster.network.route(source, target, ECHO_PORT)
    if target not in cluster.hosts:
        return list(cluster.hosts[source].call("handshakes", 120, address=address, count=count))
    patience = 60 + 4 * count * (_configured_ms(cluster.point, source, target) or 0.0) / 1000
    return list(cluster.hosts[source].call("round_trips", patience, address=address, count=count))


def _bare_ms(cluster: LiveCluster, source: str, target: str, count: int) -> float:
    """The round trip of the real link, which an injected delay comes on top of."""
    if not cluster.deployment.real_machines:
        return 0.0
    address = cluster.hosts[target].address(ECHO_PORT)
    return float(
        statistics.median(
            cluster.hosts[source].call("round_trips", 120, address=address, count=count)
        )
    )


def _is_off(point: Point, trips: list[float], expected_ms: float) -> bool:
    network = point.settings.network
    # Jitter adds four standard errors of the median. With loss, many trips include a
    # retransmission, so the fastest is judged.
    allowed_ms = max(_TOLERANCE * expected_ms, _MIN_TOLERANCE_MS)
    allowed_ms += 4 * network.jitter / math.sqrt(len(trips))
    if network.loss:
        return abs(min(trips) - expected_ms) > allowed_ms + 2 * network.jitter
    return abs(statistics.median(trips) - expected_ms) > allowed_ms
