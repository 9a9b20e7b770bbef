"""How long a log covers, by the timestamps of its lines."""

import re
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from raftlab_fitting.inputs.dates import parse_timestamp
from raftlab_records.durations import DAY, SECOND

_ISO = re.compile(
    r"(\d{4})[-/](\d\d)[-/](\d\d)[T ]"
    r"(\d\d:\d\d:\d\d(?:\.\d+|,\d{3}\b)?(?:Z|[-+]\d\d:?\d\d)?)"
)
_SYSLOG = re.compile(r"^([A-Z][a-z]{2}) +(\d\d?) (\d\d:\d\d:\d\d(?:\.\d+)?)")
_UNIX = re.compile(r'"ts": ?(\d{10}(?:\.\d+)?)')
_UPTIME = re.compile(
    r"^(?:\[[^\]]*\])*?\[(\d{1,20}(?:[.,]\d+s|ms|ns)) *\]|^(?:\S+: )?(\d{1,20}[.,]\d{3}): "
)
_MS = {"s": SECOND, "ms": 1.0, "ns": 1e-6}
_MOST_NEW_YEARS = 100

STAMPED = re.compile(
    rf"^.{{0,40}}?(?:{_ISO.pattern}|\b\d\d:\d\d:\d\d\b)|{_UPTIME.pattern}|^\[ *\d+\.\d+\]"
)


def log_span_ms(text: str) -> float | None:
    """From the first timestamp to the last; None if there are not two.

    Uptime is preferred, since it does not count the time for which a JVM was down.
    """
    lines = text.split("\n")
    if uptimes := [_uptime_ms(found) for found in map(_UPTIME.match, lines) if found]:
        # Uptime begins again after a restart. Small steps back are threads that log out of order.
        ms = np.array(uptimes)
        restarts = np.flatnonzero((ms[1:] < ms[:-1] / 2) & (np.diff(ms) < -SECOND)) + 1
        return sum(float(np.ptp(run)) for run in np.split(ms, restarts)) or None
    unix = [float(found[1]) * SECOND for found in map(_UNIX.search, lines) if found]
    moments = max(_iso(lines), _syslog(lines), unix, key=len)
    return max(moments, default=0) - min(moments, default=0) or None


def _uptime_ms(found: re.Match[str]) -> float:
    text = (found[1] or found[2] + "s").replace(",", ".")
    number = text.rstrip("mns")
    return float(number) * _MS[text[len(number) :]]


def _iso(lines: list[str]) -> list[float]:
    moments = []
    for found in filter(None, (_ISO.search(line[:200]) for line in lines)):
        with suppress(ValueError):
            moments.append(datetime.fromisoformat(f"{found[1]}-{found[2]}-{found[3]}T{found[4]}"))
    # Go prints an unset time as the year 1.
    return [_ms(moment) for moment in moments if moment.year > 1970]


def _syslog(lines: list[str]) -> list[float]:
    """Syslog has no year, so a step back of over half a year is taken as New Year."""
    stamps = list(filter(None, map(_SYSLOG.match, lines)))
    leap = any(found.group(1, 2) == ("Feb", "29") for found in stamps)
    year, days = (2000, 366) if leap else (2001, 365)
    read = (parse_timestamp(f"{at[1]} {at[2]} {year} {at[3]}", "month-first") for at in stamps)
    ms = np.array([_ms(moment) for moment in read if moment])
    new_years = np.cumsum(np.diff(ms, prepend=ms[:1]) < -180 * DAY)
    shuffled = new_years.max(initial=0) > _MOST_NEW_YEARS
    return [] if shuffled else list((ms + new_years * days * DAY).tolist())


def _ms(moment: datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * SECOND
