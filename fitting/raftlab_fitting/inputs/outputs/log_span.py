"""How long a log covers, by the timestamps of its lines."""

import re
from datetime import MAXYEAR, UTC, datetime
from itertools import pairwise

from raftlab_fitting.inputs.dates import parse_timestamp
from raftlab_records.durations import DAY, SECOND

_ISO = re.compile(
    r"(\d{4})[-/](\d\d)[-/](\d\d)[T ](\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[-+]\d\d:?\d\d)?)"
)
_SYSLOG = re.compile(r"^([A-Z][a-z]{2}) +(\d\d?) (\d\d:\d\d:\d\d(?:\.\d+)?)")
_UNIX = re.compile(r'"ts": ?(\d{10}(?:\.\d+)?)')
_UPTIME = re.compile(
    r"^(?:\[[^\]]*\])*?\[(\d{1,20}(?:[.,]\d+s|ms|ns)) *\]|^(?:\S+: )?(\d{1,20}[.,]\d{3}): "
)
_MS = {"s": SECOND, "ms": 1.0, "ns": 1e-6}

STAMPED = re.compile(
    rf"^.{{0,40}}?(?:{_ISO.pattern}|\b\d\d:\d\d:\d\d\b)|{_UPTIME.pattern}|^\[ *\d+\.\d+\]"
)


def log_span_ms(text: str) -> float | None:
    """From the first timestamp to the last; None if there are not two.

    Uptime is preferred, since it does not count the time for which a JVM was down.
    """
    lines = text.split("\n")
    if uptimes := [_uptime_ms(found) for line in lines if (found := _UPTIME.match(line))]:
        # Threads log slightly out of order. After a restart, uptime begins again.
        runs = [[uptimes[0]]]
        for before, after in pairwise(uptimes):
            if after < before / 2 and before - after > SECOND:
                runs.append([])
            runs[-1].append(after)
        return sum(max(run) - min(run) for run in runs) or None
    spans = [_span(moments) for moments in (_iso(lines), _syslog(lines), _unix(lines))]
    return max(spans, key=lambda span: span[0])[1] or None


def _span(moments: list[float]) -> tuple[int, float]:
    return len(moments), (max(moments) - min(moments) if moments else 0.0)


def _uptime_ms(found: re.Match[str]) -> float:
    text = (found[1] or found[2] + "s").replace(",", ".")
    number = text.rstrip("mns")
    return float(number) * _MS[text[len(number) :]]


def _iso(lines: list[str]) -> list[float]:
    moments = []
    for found in filter(None, (_ISO.search(line[:200]) for line in lines)):
        try:
            moment = datetime.fromisoformat(f"{found[1]}-{found[2]}-{found[3]}T{found[4]}")
        except ValueError:
            continue
        if moment.year > 1970:  # Go prints an unset time as the year 1
            moments.append(_ms(moment))
    return moments


def _syslog(lines: list[str]) -> list[float]:
    """Syslog has no year, so a large step back is taken as New Year."""
    stamps = list(filter(None, map(_SYSLOG.match, lines)))
    year = 2000 if any(found.group(1, 2) == ("Feb", "29") for found in stamps) else 2001
    moments: list[float] = []
    for found in stamps:
        if moment := parse_timestamp(f"{found[1]} {found[2]} {year} {found[3]}", "month-first"):
            if moments and _ms(moment) < moments[-1] - 180 * DAY:
                if (year := year + 1) > MAXYEAR:
                    return []  # the lines are in no order
                moment = moment.replace(
                    year=year, day=min(moment.day, 28 + 3 * (moment.month != 2))
                )
            moments.append(_ms(moment))
    return moments


def _unix(lines: list[str]) -> list[float]:
    return [float(found[1]) * SECOND for line in lines if (found := _UNIX.search(line))]


def _ms(moment: datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * SECOND
