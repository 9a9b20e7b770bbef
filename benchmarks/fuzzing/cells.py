"""The targets that read one cell: dates and numbers."""

import math
from contextlib import suppress
from datetime import UTC

from benchmarks.fuzzing.target import NUMBER_WORDS, Target, is_duration, require
from raftlab_fitting.inputs import dates, numbers
from raftlab_fitting.inputs.hints import DateStyle, DecimalMark
from raftlab_records.durations import format_duration, parse_duration, parse_range
from raftlab_records.errors import InputError

_STYLES: tuple[DateStyle | None, ...] = (None, "day-first", "month-first", "serial")
_MARKS: tuple[DecimalMark | None, ...] = (None, "point", "comma")
_DATES = (
    "2024-01-31T14:05:00.5Z|2024-01-31 19:35:00+05:30|2024-01-31 09:05 -0500|2024/1/31 14:05|"
    "31/01/2024 14:05|1/2/24 2:05 PM|31.01.2024, 14:05:00,000|31-JAN-24 14:05|20240131T1405|"
    "January 31st, 2024 at 2:05pm|Wed, 31 Jan 2024 14:05:00 GMT|Wed Jan 31 14:05:00 UTC 2024|"
    "1706709900|1706709900000.5|45322,586805556|20240131|14:05|0001-01-01T00:00+23:59|"
    "9999-12-31 23:59:59-23:59|2024-01-31 12:05 a.m. GMT+01"
)
_NUMBERS = (
    "12.5|-7,25|1,234.5|1.234,5|1 234|1'234.5e-3|5 ms|1h 30min|1h5m3s|0:03:30|3:30.5|1:15|.5s|"
    "2 days, 1:02:03|1-00:00:00|P1DT3M30.5S|150ms..300ms|26.9 Seconds|n/a|Down Time (min)|"
    "rtt_ms_min|latencyMs|ops per s|time [in µs]"
)


def _read_date(data: bytes) -> None:
    text = data[1:].decode(errors="replace")
    dates.is_time_of_day(text)
    dates.date_style([text])
    is_date = dates.is_date(text)
    moment = dates.parse_timestamp(text, _STYLES[data[0] % len(_STYLES)])
    if moment is None:
        require(not is_date or data[0] % len(_STYLES) in (1, 2), "a date is not read")
        return
    require(math.isfinite(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()), "no moment")
    require(dates.parse_timestamp(moment.isoformat(), None) == moment, "ISO does not read back")


def _read_number(data: bytes) -> None:
    text = data[1:].decode(errors="replace")
    numbers.is_quantity(text)
    numbers.header_unit(text)
    numbers.only_looks_like_a_unit(text)
    with suppress(InputError):
        ms = parse_duration(text)
        require(is_duration(ms), "a duration is negative or not finite")
        if 1e-300 < ms < 1e300:  # beyond these, rounding to four digits leaves the floats
            again = parse_duration(format_duration(ms))
            require(math.isclose(again, ms, rel_tol=1e-3), "a duration does not read back")
    with suppress(InputError):
        low, high = parse_range(text)
        require(0 < low < high < math.inf, "a range is empty")
    reader = numbers.NumberReader(_MARKS[data[0] % len(_MARKS)], numbers.decimal_marks([text]))
    plain, guess = reader.read_plain([text]), reader.guess(text)
    require(guess is None or math.isfinite(guess[0]), "a guess is not finite")
    quantity = reader.read(text)
    require(quantity is None or math.isfinite(quantity[0]), "a number is not finite")
    require(plain is None or quantity == (plain[0], None), "the quick and the slow way differ")


def _seeds(texts: str, modes: int) -> list[bytes]:
    return [bytes([mode]) + text.encode() for text in texts.split("|") for mode in range(modes)]


DATES = Target(
    _read_date,
    (InputError,),
    _seeds(_DATES, len(_STYLES)),
    (*NUMBER_WORDS, "Feb", "sept", "Mon", " at ", "T", "Z", "UTC", "pm", "+24:00", "-W05-", "29"),
)
NUMBERS = Target(
    _read_number,
    (InputError,),
    _seeds(_NUMBERS, len(_MARKS)),
    (*NUMBER_WORDS, "e", "_", "..", "PT", "(", ")", "[", "'", " days ", "east", "max", "\u2212"),
    lambda: [b"\0" + b"1" * 100_000 + b"!"],
)
