"""Numbers and durations as people and spreadsheets write them, and units in headers."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from raftlab_fitting.inputs.hints import AmbiguousError, DecimalMark
from raftlab_records.durations import UNIT_MS, unit_named

Quantity = tuple[float, str | None]
"""A number, and its unit if the cell has one."""

MISSING = frozenset(["", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "nan", "null", "none"])


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)"  # noqa: RUF001
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_GRAMMARS: dict[DecimalMark, re.Pattern[str]] = {
    "point": _grammar(".", ","),
    "comma": _grammar(",", "."),
}
_TERM = re.compile(r"([-+]?[.,]?\d(?>(?:[\d.,'’]| (?=\d{3}))*)(?:[eE][-+]?\d+)?) ?([^\W\d_]*)\.? ?")  # noqa: RUF001
_CLOCK = re.compile(
    r"(?:(\d{1,6})(?: days?,? |d ?|-))?(?:(\d{1,9}):(?=[0-5]\d:)|(?=\d+:\d\d[.,]))"
    r"(\d{1,9}):([0-5]\d(?:[.,]\d+)?)"
)
TWO_PART_CLOCK = re.compile(r" *(\d{1,6}):([0-5]\d) *")
"""Hours and minutes, or minutes and seconds: the cell alone does not tell."""
_ISO_DURATION = re.compile(r"P(?:(\d+)D)?T(?=\d)(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?")
_AMBIGUOUS_QUANTITY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3} ?[^\W\d_]*")
_PLAIN_WITH_UNIT = re.compile(r"(\d+(?:\.\d*)?) ?([^\W\d_]+)")
_STATISTICS = ("min", "max", "avg", "mean", "median")
_MAX_CELL_LENGTH = 80
_MAX_NORMALIZED_LENGTH = 1000  # a run of accents takes quadratic time
_unit_named = lru_cache(unit_named)


def clean(text: str) -> str:
    """Text without look-alike characters and spare spaces."""
    if not text.isascii():
        if len(text) <= _MAX_NORMALIZED_LENGTH:
            text = unicodedata.normalize("NFKC", text)
        text = text.replace("−", "-").replace("\u200b", "").replace("\ufeff", "")
    return " ".join(text.split())


def is_missing(text: str) -> bool:
    return clean(text).casefold() in MISSING


@lru_cache(maxsize=4096)
def name_words(name: str) -> str:
    """The words of a name in lower case: `rttMin_2` is `rtt min 2`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", clean(name)[:200]).replace("#", " no ")
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def only_looks_like_a_unit(header: str) -> bool:
    """Whether the header ends in a unit that is also something else: `rtt_min`, `zone_d`."""
    *stem, last = name_words(header).split() or [""]
    if re.search(rf"(?i)[(\[] *{last}\.? *[)\]]", header):
        return False
    timed = re.search("latenc|time|durat|delay|elapsed|rtt", "".join(stem))
    return last in ("min", "w", "y", "mo") or (last in ("s", "h", "d", "us", "ns") and not timed)


def header_unit(header: str) -> str | None:
    """The unit in a header such as `latency_ms`, `Down Time (min)` or `hours`."""
    text = clean(header)[-_MAX_CELL_LENGTH:]
    for inside in reversed(re.findall(r"[(\[]\s*(?:in )?([^\W\d_]+)\.?\s*[)\]]", text)):
        if unit := unit_named(inside):
            return unit
    if text.casefold() in ("d", "w", "y") or re.search(r"(?i)(\b|_)per[ _]|\d \w+$", text):
        return None  # a variable, a rate, or a title such as "Last 30 days"
    words = re.split(r"[\s_,.-]+|(?<=[a-z]{2})(?=[A-Z][a-z])|(?<=\S)/(?!s$)", text.rstrip(".:"))
    if len(words) > 1 and words[-1].casefold() in _STATISTICS and words[-2].casefold() != "min":
        return unit_named(words[-2]) or unit_named(words[-1])  # rtt_ms_min
    if re.search(r"(?i)(east|west|central|north|south|region|zone)[\W_]*us$", text):
        return None
    return unit_named(words[-1])


def parse_quantity(text: str, decimal: DecimalMark) -> Quantity | None:
    """`12.5`, `5 ms`, `1h 30min`, `0:03:30`, `3:30.5` or `PT3M30S`; None for anything else."""
    text = clean(text)
    if clock := _CLOCK.fullmatch(text) or _ISO_DURATION.fullmatch(text):
        days, hours, minutes, seconds = (float(p.replace(",", ".")) for p in clock.groups("0"))
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds, "s"
    if len(text) > _MAX_CELL_LENGTH:
        return None
    pieces = _TERM.split(text)  # what lies before a term, its digits, its word, and so on
    if any(pieces[::3]):
        return None
    terms = []
    for digits, word in zip(pieces[1::3], pieces[2::3], strict=True):
        if not _GRAMMARS[decimal].fullmatch(digits):
            return None
        kept = re.sub(r"[^-+\deE.]" if decimal == "point" else r"[^-+\deE,]", "", digits)
        terms.append((float(kept.replace(",", ".")), word))
    if len(terms) == 1 and not terms[0][1]:
        return terms[0][0], None
    # Alone, "5m" could be minutes, months or metres. In "1h5m" it is clear.
    units = ["min" if word == "m" and len(terms) > 1 else unit_named(word) for _, word in terms]
    sizes = [UNIT_MS[unit] for unit in units if unit]
    if not terms or len(sizes) < len(terms) or sizes != sorted(set(sizes), reverse=True):
        return None
    total = sum(abs(n) * (size / sizes[-1]) for (n, _), size in zip(terms, sizes, strict=True))
    return math.copysign(total, terms[0][0]), units[-1]


def is_quantity(text: str) -> bool:
    readable = parse_quantity(text, "point") or parse_quantity(text, "comma")
    return bool(readable or TWO_PART_CLOCK.fullmatch(text))


def decimal_marks(cells: Iterable[str], enough: int = 1000) -> set[DecimalMark]:
    """The decimal marks that the cells must be using: `12,5` shows a comma, `1,234` neither."""
    proved: set[DecimalMark] = set()
    for text in cells:
        if ("," in text or "." in text) and not _AMBIGUOUS_QUANTITY.fullmatch(text):
            fitting = [mark for mark in _GRAMMARS if parse_quantity(text, mark)]
            if len(fitting) == 1:
                proved.update(fitting)
                if (enough := enough - 1) == 0:
                    break
    return proved


class NumberReader:
    """Reads the cells of one column, with the decimal mark given by the user or by the file."""

    def __init__(self, given: DecimalMark | None, proved: set[DecimalMark]) -> None:
        self._given = given
        self._mark = given or (next(iter(proved)) if len(proved) == 1 else None)
        self._point_is_safe = self._mark == "point" or not (given or proved)

    def read(self, text: str) -> Quantity | None:
        """The cell's quantity, or None if it is no finite number. May raise AmbiguousError."""
        quantity: Quantity | None = None
        if "_" not in text and not text[-1:].isalpha():  # Python would read 1_2 as twelve
            try:
                if self._point_is_safe or not ("." in text or "," in text):
                    quantity = float(text), None
                elif self._mark == "comma" and "." not in text:
                    quantity = float(text.replace(",", ".")), None
            except ValueError:
                pass
        quantity = quantity or self._read_slowly(text)
        return quantity if quantity and math.isfinite(quantity[0]) else None

    def guess(self, text: str) -> Quantity | None:
        """Like `read`, for judging a column: an ambiguous number gets a decimal point."""
        try:
            return self.read(text)
        except AmbiguousError:
            return NumberReader("point", set()).read(text)

    def read_plain(self, cells: list[str]) -> list[float] | None:
        """The whole column at once, if each cell is a bare number, as in most large files."""
        joined = "".join(cells)
        with_commas = self._mark == "comma" and "." not in joined
        if "_" in joined or not (self._point_is_safe or with_commas):
            return None
        try:
            texts = (text.replace(",", ".") for text in cells) if with_commas else cells
            numbers = list(map(float, texts))
        except ValueError:
            return None
        return numbers if math.isfinite(sum(numbers)) else None

    def _read_slowly(self, text: str) -> Quantity | None:
        simple = _PLAIN_WITH_UNIT.fullmatch(text) if self._point_is_safe else None
        if simple and (unit := _unit_named(simple[2])):
            return float(simple[1]), unit
        if self._mark and ((quantity := parse_quantity(text, self._mark)) or self._given):
            return quantity
        point, comma = parse_quantity(text, "point"), parse_quantity(text, "comma")
        if point and comma and point != comma and ("," in text or not self._point_is_safe):
            raise AmbiguousError(
                f"{clean(text)!r} is {point[0]:g} if the decimal mark is a point, and "
                f"{comma[0]:g} if it is a comma.",
                "Pass --decimal point or --decimal comma.",
                "Write it with a decimal point and no thousands separator.",
            )
        return point or comma
