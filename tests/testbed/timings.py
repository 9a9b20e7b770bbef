"""What holds of a run's timings however busy the machine is."""

import statistics
from collections import defaultdict

from raftlab_records import Link

MAX_SHORTFALL_MS = 2  # of a round trip: calibration takes at most 1 ms off each direction


def assert_links_as_configured(run, round_trip_ms):
    """No trip is shorter than calibration allows. Each median is right, or the case says not."""
    (case,) = run.cases
    trips = defaultdict(list)
    for link in run.rows(Link):
        if link.source != "client":
            trips[link.phase, link.source, link.target].append(link.rtt_ms)
    assert {phase for phase, *_ in trips} == {"before", "after"}
    for (phase, *_), each in trips.items():
        assert min(each) > round_trip_ms - MAX_SHORTFALL_MS
        if abs(statistics.median(each) - round_trip_ms) > max(1, 0.1 * round_trip_ms):
            assert any(f"Round trips {phase} the case were off" in flag for flag in case.flags)
