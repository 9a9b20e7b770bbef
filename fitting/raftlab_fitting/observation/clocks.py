"""How much time a member's scrapes cover, without which no count is a rate.

A page of metrics does not say when it was made. Unless it was saved with a timestamp or its Date
header, two of its metrics still tell the time roughly. A file's modification time is never used,
since copying the file changes it.
"""

from collections.abc import Callable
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


@dataclass(frozen=True)
class _Clock:
    source: str
    error_s: float
    read: Callable[[Scrape], float | None]


def _time_by_probes(scrape: Scrape) -> float | None:
    """A peer's count runs ahead while it is down and lags if it joined late. All must agree."""
    counts = [each.count for each in scrape.round_trips.values()]
    if not counts or max(counts) - min(counts) > max(PROBERS, 0.02 * max(counts)):
        return None
    age_s = FIRST_RECORD_S + (min(counts) / PROBERS - 0.5) * RECORD_EVERY_S
    return (scrape.started_s or 0.0) + age_s


TIMESTAMPS = "the scrapes' own times"
STATED = "--for"
_CLOCKS = (
    _Clock(TIMESTAMPS, 0.0, lambda scrape: scrape.time_s),
    _Clock("the time of Go's last garbage collection", _FORCED_GC_S, lambda each: each.last_gc_s),
    _Clock("the count of round trips, two every 30 s", RECORD_EVERY_S, _time_by_probes),
)


def coverage(member: History, stated_ms: float | None) -> Coverage | None:
    """By the scrapes' timestamps, else as the user stated, else by the best rough clock."""
    found = [each for clock in _CLOCKS if (each := _by_clock(member, clock))]
    if found and found[0].source == TIMESTAMPS:
        return found[0]
    if stated_ms and not member.restarts:
        return Coverage(stated_ms, stated_ms, 0.0, STATED)
    return next((each for each in found if each.error_ms <= _LARGEST_ERROR * each.counted_ms), None)


def contradiction(member: History, stated_ms: float) -> Coverage | None:
    """What the scrapes themselves say, if that rules out the time that the user stated."""
    for clock in _CLOCKS:
        if found := _by_clock(member, clock):
            too_far = abs(found.window_ms - stated_ms) > found.error_ms + 0.1 * stated_ms
            return found if too_far else None
    return None


def _by_clock(member: History, clock: _Clock) -> Coverage | None:
    spans = [_span_s(step, clock) for step in member.steps]
    if None in spans:
        return None
    window_s, counted_s = map(sum, zip(*filter(None, spans), strict=True))
    if counted_s <= 0:
        return None
    error_s = clock.error_s * (1 + member.restarts)
    return Coverage(window_s * SECOND, counted_s * SECOND, error_s * SECOND, clock.source)


def _span_s(step: Step, clock: _Clock) -> tuple[float, float] | None:
    """The length of a step, and of the part that its counts cover."""
    now, started = clock.read(step.scrape), step.scrape.started_s
    counts_from_start = clock.read is _time_by_probes
    if now is None:
        return None
    if step.previous is None:
        age = now - started if started else now if counts_from_start else None
        return None if age is None else (age, age)
    before = clock.read(step.previous)
    if before is None:
        return None
    if counts_from_start and (bool(started) != bool(step.previous.started_s)):
        return None
    if not step.restarted:
        return now - before, now - before
    if not started:
        return None if counts_from_start else (now - before, now - before)
    # The member's clock may differ from the observer's, but it started within the step.
    return now - before, min(max(now - started, 0.0), now - before)
