"""How many members of a cluster their watchdogs had restarting at once, by the traces."""

import math
from collections.abc import Iterable
from pathlib import Path

from raftlab_records.formats.trace import is_trace, read_trace


def restarts(traces: Iterable[Path], since_ms: float) -> list[tuple[float, float]]:
    """Each lasts from the order to restart a running controller until its bundles are Active."""
    found = []
    for trace in filter(is_trace, traces):
        events = [event for event in read_trace(trace) if event.monotonic_ms >= since_ms]
        for number, event in enumerate(events):
            if (event.event, event.kind, event.detail) == ("action", "process", "restart"):
                ends = (later.monotonic_ms for later in events[number:] if later.event == "active")
                found.append((event.monotonic_ms, next(ends, math.inf)))
    return found


def most_at_once(spans: list[tuple[float, float]]) -> int:
    return max((sum(a <= start < b for a, b in spans) for start, _ in spans), default=0)
