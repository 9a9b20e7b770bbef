"""Dates and times as logs and spreadsheets write them.

The shapes are listed here because dateutil guesses: it takes 3.5.9 for a date, swaps a day and a
month that do not fit the order asked for, and reads GMT+01 as an hour behind.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache

from raftlab_fitting.inputs.hints import AmbiguousError, DateStyle
from raftlab_fitting.inputs.numbers import clean

_TIME = re.compile(
    r"(?i)(?:[ T_,:]|at )*(?<!\d)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?([ap]\.?m\.?)? ?"
    r"(?:(z|utc|gmt)|(?:utc|gmt)?([-+]\d\d(?::?\d\d)?)(?: utc)?)?(?![\w:])"
)
_WEEKDAY = re.compile(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+")
_DAY, _MONTH, _GAP = r"(\d\d?)(?:st|nd|rd|th)?", r"([a-z]{3})[a-z]{0,6}", "[-/., ]+"
_YEAR = r"(\d{4}|\d\d)(?!\d)"
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2{_YEAR}")
_SHAPES = {  # each with strptime's format of its groups
    re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)"): "%Y %m %d",
    _YEAR_LAST: "{order} {year}",
    re.compile(f"(?i){_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}"): "%d %b {year}",
    re.compile(f"(?i){_MONTH}{_GAP}{_DAY}{_GAP}{_YEAR}"): "%b %d {year}",
}
_SERIAL_ZERO = datetime(1899, 12, 30)
_UNIX_SECONDS = (5e8, 5e9)  # 1985 to 2128: no other common count of time falls here
_WRITE_ISO = "Write dates as 2024-01-31."


def is_date(text: str) -> bool:
    """Whether the text spells a date. A bare number does not."""
    text = clean(text)
    return len(text) >= len("1/1/24") and bool(_written(text, True) or _written(text, False))


def is_time_of_day(text: str) -> bool:
    """Whether the text can be a time on a clock, without a date."""
    time = _TIME.fullmatch(clean(text))
    return time is not None and int(time[1]) < 24 and int(time[2]) < 60


def is_unix_time(number: float) -> bool:
    """Whether the number can be a moment, in seconds or any finer unit since 1970."""
    return _unix_seconds(number) is not None


def date_style(cells: Iterable[str]) -> DateStyle | None:
    """The order of day and month, if the cells prove one: 31/01 does, and 01/02 does not."""
    proved: set[DateStyle] = set()
    for text in cells:
        if found := _YEAR_LAST.match(_WEEKDAY.sub("", clean(text))):
            if int(found[1]) > 12:
                proved.add("day-first")
            if int(found[3]) > 12:
                proved.add("month-first")
    return proved.pop() if len(proved) == 1 else None


def parse_timestamp(text: str, style: DateStyle | None) -> datetime | None:
    """The date and time in a cell, or None. It has a time zone only if the cell gives one."""
    text = clean(text)
    if re.fullmatch(r"\d+([.,]\d+)?", text):
        return _numeric(text, style)
    moment = _written(text, day_first=style != "month-first")
    if style not in ("day-first", "month-first") and moment != _written(text, day_first=False):
        raise AmbiguousError(
            f"the file does not show whether {text!r} has the day or the month first.",
            "Pass --dates day-first or --dates month-first.",
            _WRITE_ISO,
        )
    return moment


def _unix_seconds(number: float) -> float | None:
    readings = (number / per_second for per_second in (1, 1e3, 1e6, 1e9))
    return next((s for s in readings if _UNIX_SECONDS[0] <= s < _UNIX_SECONDS[1]), None)


def _numeric(text: str, style: DateStyle | None) -> datetime | None:
    number = float(text.replace(",", "."))
    if style == "serial":
        # Spreadsheets round the fraction of a day, so anything finer than this is noise.
        return _SERIAL_ZERO + timedelta(seconds=round(number * 86400, 3)) if number < 1e6 else None
    if seconds := _unix_seconds(number):
        return datetime.fromtimestamp(seconds, UTC)
    if len(text) == len("20240131") and (compact := _written(f"{text}T00", day_first=False)):
        return compact
    raise AmbiguousError(
        f"{text!r} is a number, not a date.",
        "Pass --dates serial if it is a spreadsheet's count of days, or --unit if it is the time "
        "since observation began.",
        _WRITE_ISO,
    )


def _written(text: str, day_first: bool) -> datetime | None:
    if len(text) > 60:
        return None
    if re.match(r"\d{4}-\d\d-\d\d|\d{8}T", text):
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    clock = "00:00"
    if time := _TIME.search(text):
        hour, minute, second, fraction, am_pm, utc, offset = time.groups("")
        if am_pm and int(hour) > 12:
            return None
        hours = int(hour) % 12 + 12 * (am_pm[0] in "pP") if am_pm else int(hour)
        clock = f"{hours:02}:{minute}:{second or '00'}.{fraction or 0}{'Z' if utc else offset}"
        text = f"{text[: time.start()]} {text[time.end() :]}"
    if day := _calendar_day(text, day_first):
        with suppress(ValueError):
            return datetime.fromisoformat(f"{day}T{clock}")
    return None


@lru_cache(maxsize=4096)
def _calendar_day(text: str, day_first: bool) -> date | None:
    text = _WEEKDAY.sub("", clean(text))
    for shape, form in _SHAPES.items():
        if found := shape.fullmatch(text):
            parts = [part for part in found.groups() if part.isalnum()]
            order, year = "%d %m" if day_first else "%m %d", "%Y" if len(parts[2]) == 4 else "%y"
            form = form.format(order=order, year=year)
            with suppress(ValueError):
                return datetime.strptime(" ".join(parts), form).date()
    return None
