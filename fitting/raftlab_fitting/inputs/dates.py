"""Dates and times as logs and spreadsheets write them."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from raftlab_fitting.inputs.hints import AmbiguousError, DateStyle
from raftlab_fitting.inputs.numbers import clean

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(
    r"(?:[ T_,:]|at )*(?<!\d)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?([ap]\.?m\.?)? ?"
    r"(?:(z|utc|gmt)|(?:utc|gmt)?([-+]\d\d(?::?\d\d)?)(?: utc)?)?(?![\w:])",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)")
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH = r"(?P<month>[a-z]{3})[a-z]{0,6}"
_NAMED = [
    re.compile(rf"{first}[-/., ]+{second}[-/., ]+(?P<year>\d{{4}}|\d\d)", re.IGNORECASE)
    for first, second in ((_DAY, _MONTH), (_MONTH, _DAY))
]
_SERIAL_ZERO = datetime(1899, 12, 30)
_UNIX_SECONDS = (5e8, 5e9)  # 1985 to 2128: no other common count of time falls here


def is_date(text: str) -> bool:
    """Whether the text spells a date. A bare number does not."""
    text = clean(text)
    return len(text) >= len("1/1/24") and bool(
        _parse_written_date(text, "day-first") or _parse_written_date(text, "month-first")
    )


def is_time_of_day(text: str) -> bool:
    """Whether the text can be a time on a clock, without a date."""
    time = _TIME.fullmatch(clean(text))
    return time is not None and int(time[1]) < 24 and int(time[2]) < 60


def is_unix_time(number: float) -> bool:
    """Whether the number can be a moment, in seconds or any finer unit since 1970."""
    return any(_UNIX_SECONDS[0] <= number / per < _UNIX_SECONDS[1] for per in (1, 1e3, 1e6, 1e9))


def date_style(cells: Iterable[str]) -> DateStyle | None:
    """The order of day and month, if the cells prove one: 31/01 does, and 01/02 does not."""
    proved: set[DateStyle] = set()
    for text in cells:
        if date := _YEAR_LAST.match(_WEEKDAY.sub("", clean(text))):
            if int(date[1]) > 12:
                proved.add("day-first")
            if int(date[3]) > 12:
                proved.add("month-first")
    return proved.pop() if len(proved) == 1 else None


def parse_timestamp(text: str, style: DateStyle | None) -> datetime | None:
    """The date and time in a cell, or None. It has a time zone only if the cell gives one."""
    text = clean(text)
    if re.fullmatch(r"\d+([.,]\d+)?", text):
        return _parse_numeric_date(text, style)
    if style in ("day-first", "month-first"):
        return _parse_written_date(text, style)
    day_first, month_first = (
        _parse_written_date(text, "day-first"),
        _parse_written_date(text, "month-first"),
    )
    if day_first != month_first:
        raise AmbiguousError(
            f"the file does not show whether {text!r} has the day or the month first.",
            "Pass --dates day-first or --dates month-first.",
            "Write dates as 2024-01-31.",
        )
    return day_first


def _parse_numeric_date(text: str, style: DateStyle | None) -> datetime | None:
    number = float(text.replace(",", "."))
    if style == "serial":
        # Spreadsheets round the fraction of a day, so anything finer than this is noise.
        return _SERIAL_ZERO + timedelta(seconds=round(number * 86400, 3)) if number < 1e6 else None
    for per_second in (1, 1e3, 1e6, 1e9):
        if _UNIX_SECONDS[0] <= number / per_second < _UNIX_SECONDS[1]:
            return datetime.fromtimestamp(number / per_second, UTC)
    if len(text) == 8 and (
        compact := _parse_written_date(f"{text[:4]}-{text[4:6]}-{text[6:]}", None)
    ):
        return compact
    raise AmbiguousError(
        f"{text!r} is a number, not a date.",
        "Pass --dates serial if it is a spreadsheet's count of days, or --unit if it is the time "
        "since observation began.",
        "Write dates as 2024-01-31.",
    )


def _parse_written_date(text: str, style: DateStyle | None) -> datetime | None:
    if len(text) > 60:
        return None
    try:
        if re.match(r"\d{4}-\d\d-\d\d|\d{8}T", text):
            return datetime.fromisoformat(text)
    except ValueError:
        pass
    clock = "00:00"
    if time := _TIME.search(text):
        hour, minute, second, fraction, am_pm, utc, offset = time.groups("")
        if am_pm and int(hour) > 12:
            return None
        hours = int(hour) % 12 + 12 * (am_pm[0] in "pP") if am_pm else int(hour)
        clock = f"{hours:02}:{minute}:{second or '00'}.{fraction or 0}{'Z' if utc else offset}"
        text = f"{text[: time.start()]} {text[time.end() :]}"
    date = _calendar_day(_WEEKDAY.sub("", clean(text)), style)
    if date is None:
        return None
    try:
        return datetime.fromisoformat(f"{date[0]:04}-{date[1]:02}-{date[2]:02}T{clock}")
    except ValueError:
        return None


def _calendar_day(text: str, style: DateStyle | None) -> tuple[int, int, int] | None:
    if date := _YEAR_FIRST.fullmatch(text):
        return int(date[1]), int(date[2]), int(date[3])
    if date := _YEAR_LAST.fullmatch(text):
        day, month = (date[1], date[3]) if style == "day-first" else (date[3], date[1])
        return _full_year(date[4]), int(month), int(day)
    for pattern in _NAMED:
        if (date := pattern.fullmatch(text)) and date["month"].lower() in _MONTHS:
            number = _MONTHS.index(date["month"].lower()) + 1
            return _full_year(date["year"]), number, int(date["day"])
    return None


def _full_year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else datetime.strptime(digits, "%y").year
