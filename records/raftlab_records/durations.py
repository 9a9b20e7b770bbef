"""Durations. People write them with a unit; the code holds them as milliseconds."""

import math
import re

from raftlab_records.errors import InputError, choices

SECOND = 1000.0
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
YEAR = 365.25 * DAY

UNIT_MS = {
    "ns": 1e-6,
    "us": 1e-3,
    "ms": 1.0,
    "s": SECOND,
    "min": MINUTE,
    "h": HOUR,
    "d": DAY,
    "week": WEEK,
    "month": YEAR / 12,
    "year": YEAR,
}
_SPELLINGS = {
    "ns": "nsec nanosecond nanos",
    "us": "μs usec μsec microsecond micros",
    "ms": "msec millisecond millis",
    "s": "sec second",
    "min": "minute",
    "h": "hr hour",
    "d": "day",
    "week": "w wk",
    "month": "mo",
    "year": "y yr",
}
_UNIT_OF = {unit: unit for unit in UNIT_MS} | {
    word: unit for unit, words in _SPELLINGS.items() for word in words.split()
}
_DURATION = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d_]*)", re.UNICODE)


def unit_named(word: str) -> str | None:
    """The key of UNIT_MS that `word` spells ('Hours' is 'h'), or None."""
    folded = word.strip().casefold()  # also turns the micro sign into a Greek mu
    singular = folded.removesuffix("s") if len(folded) > 2 else folded
    return _UNIT_OF.get(folded) or _UNIT_OF.get(singular)


def parse_duration(text: object) -> float:
    """Milliseconds in a text such as '5ms' or '3 min'. A bare number is refused."""
    match = _DURATION.fullmatch(str(text).strip())
    if match is None:
        comma = " Use a point, not a comma." if re.search(r"\d,\d", str(text)) else ""
        raise InputError(f"{text!r} is not a duration such as '5ms', '26.9s' or '12h'.{comma}")
    number, word = match.groups()
    if not word:
        raise InputError(f"{text!r} has no unit. Write '{number}ms' or '{number}s', for example.")
    unit = unit_named(word)
    if unit is None:
        raise InputError(f"{text!r} has an unknown unit. {choices(word, UNIT_MS)}")
    ms = float(number) * UNIT_MS[unit]
    if ms < 0 or not math.isfinite(ms):
        raise InputError(f"{text!r} must be finite and not negative.")
    return ms + 0.0  # no negative zero


def parse_range(text: object) -> tuple[float, float]:
    """Both ends, in milliseconds, of a text such as '150ms..300ms'."""
    ends = str(text).split("..")
    if len(ends) != 2:
        raise InputError(f"{text!r} is not a range such as '150ms..300ms'.")
    low, high = map(parse_duration, ends)
    if not 0 < low < high:
        raise InputError(f"{text!r} must start above zero and end above its start.")
    return low, high


def format_duration(ms: float, digits: int = 4) -> str:
    """A text that parse_duration reads back, in the largest everyday unit that fits."""
    unit = "ms"
    for larger, least in (("s", SECOND), ("min", 2 * MINUTE), ("h", 2 * HOUR), ("d", 4 * DAY)):
        if ms >= least:
            unit = larger
    rounded = float(f"{ms / UNIT_MS[unit]:.{digits}g}")
    return f"{rounded:.15g}{unit}"
