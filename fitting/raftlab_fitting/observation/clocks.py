"""How much time a member's scrapes cover, which is needed to turn counts into rates.

A page of metrics does not say when it was made. Unless it was saved with a timestamp or its Date
header, two of its metrics still tell the time roughly. A file's modification time is never used,
since copying the file changes it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from raftlab_fitting.observation.history import History, Step
from raftlab_fitting.observation.round_trips import FIRST_RECORD_S, PROBERS, RECORD_EVERY_S
from raftlab_fitting.observation.scrape import Scrape
from raftlab_records.durations import SECOND

_FORCED_GC_S = 120.0  # Go collects garbage at least this often
_LARGEST_ERROR = 0.2  # of the covered time


@dataclass(frozen=True)
class Coverage:
    """`window_ms` runs from the first scrape to the last, or from the start to the only one.

    `counted_ms` is the part of it that the counters cover: a restart loses the time from the
    previous scrape to the new start. Both may be off by `error_ms`, and `source` says what told
    the time.
    """

    window_ms: float
    counted_ms: float
    error_ms: float
    source: str


def _time_by_probes(scrape: Scrape) -> float | None:
    """The time, from how many round trips etcd has recorded since it started.

    None if the peers' counts differ: one rises faster while its peer is down, and is behind if the
    peer joined late.
    """
    counts = [each.count for each in scrape.round_trips.values()]
    if not counts or max(counts) - min(counts) > max(PROBERS, 0.02 * max(counts)):
        return None
    age_s = FIRST_RECORD_S + (min(counts) / PROBERS - 0.5) * RECORD_EVERY_S
    return (scrape.started_s or 0.0) + age_s


TIMESTAMPS = "the scrapes' own times"
STATED = "--for"
_Clock = Callable[[Scrape], float | None]
# The best first: what it is called, how many seconds it may be off, and how to read it.
_CLOCKS: tuple[tuple[str, float, _Clock], ...] = (
    (TIMESTAMPS, 0.0, lambda scrape: scrape.time_s),
    ("the time of Go's last garbage collection", _FORCED_GC_S, lambda scrape: scrape.last_gc_s),
    ("the count of round trips, two every 30 s", RECORD_EVERY_S, _time_by_probes),
)


def coverage(member: History, stated_ms: float | None) -> Coverage | None:
    """By the scrapes' timestamps, else as the user stated, else by the best rough clock."""
    found = list(_by_each_clock(member))
    if stated_ms and not member.restarts and not (found and found[0].source == TIMESTAMPS):
        return Coverage(stated_ms, stated_ms, 0.0, STATED)
    return next((each for each in found if each.error_ms <= _LARGEST_ERROR * each.counted_ms), None)


def contradiction(member: History, stated_ms: float) -> Coverage | None:
    """What the scrapes themselves say, if that rules out the time that the user stated."""
    best = next(_by_each_clock(member), None)
    too_far = best and abs(best.window_ms - stated_ms) > best.error_ms + 0.1 * stated_ms
    return best if too_far else None


def _by_each_clock(member: History) -> Iterator[Coverage]:
    for source, error_s, clock in _CLOCKS:
        spans = [span for step in member.steps if (span := _span_s(step, clock))]
        window_s, counted_s = sum(span[0] for span in spans), sum(span[1] for span in spans)
        if len(spans) == len(member.steps) and counted_s > 0:
            error_ms = error_s * (1 + member.restarts) * SECOND
            yield Coverage(window_s * SECOND, counted_s * SECOND, error_ms, source)


def _span_s(step: Step, clock: _Clock) -> tuple[float, float] | None:
    """The length of a step, and of the part that its counts cover."""
    now, started = clock(step.scrape), step.scrape.started_s
    # Without a start time, this clock gives the age of the process and not the time of day.
    gives_age = clock is _time_by_probes
    if now is None:
        return None
    if step.previous is None:
        age = now - started if started else now if gives_age else None
        return None if age is None else (age, age)
    before = clock(step.previous)
    if before is None or (gives_age and bool(started) != bool(step.previous.started_s)):
        return None
    if step.restarted and started:
        # The member's clock may differ from the observer's, but it started within the step.
        return now - before, min(max(now - started, 0.0), now - before)
    return None if step.restarted and gives_age else (now - before, now - before)
