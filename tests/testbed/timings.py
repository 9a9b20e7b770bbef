"""What holds of a run's timings however busy the machine is."""

import re
import statistics
from collections import defaultdict

from raftlab_records import Link


def shortest_round_trip_ms(run, configured_ms):
    """The floor under every round trip: calibration takes up to 1 ms off each direction."""
    (case,) = run.cases
    noted = re.search(r"own ([\d.]+) ms was taken off", " ".join(case.notes))
    transit_ms = float(noted[1]) if noted else 0
    assert transit_ms <= 1
    return configured_ms - 2 * transit_ms


def assert_links_as_configured(run, round_trip_ms):
    """No trip is shorter than calibration allows. Each median is right, or the case says not."""
    (case,) = run.cases
    trips = defaultdict(list)
    for link in run.rows(Link):
        if link.source != "client":
            trips[link.phase, link.source, link.target].append(link.rtt_ms)
    assert {phase for phase, *_ in trips} == {"before", "after"}
    for (phase, *_), each in trips.items():
        assert min(each) > shortest_round_trip_ms(run, round_trip_ms)
        if abs(statistics.median(each) - round_trip_ms) > max(1, 0.1 * round_trip_ms):
            assert any(f"Round trips {phase} the case were off" in flag for flag in case.flags)
