"""Which column of a table holds durations, judged by its name and its first cells."""

import re
from dataclasses import dataclass
from itertools import pairwise

from raftlab_fitting.inputs.dates import is_date, is_time_of_day, is_unix_time
from raftlab_fitting.inputs.numbers import (
    NumberReader,
    header_unit,
    is_missing,
    is_quantity,
    name_words,
)
from raftlab_fitting.inputs.sheets import LIST_MARK
from raftlab_fitting.inputs.table import Table
from raftlab_records.errors import InputError


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile(rf"\b({'|'.join(words.split()).replace('_', ' ')})s?\b")


_DURATION = _any_of(
    r"latenc(y|ie) lat duration dur elapsed rtt delay took spent (down|up|run|life)_?time outage "
    r"m?tt(r|f|fb|d) mtbf wait(ing)? pause stall lag ping round_?trip f(data)?sync repair recovery "
    r"(response|resp|resolution|service|execution|exec|processing|request|wall|real)_?time "
    r"time_(to|taken|total) \w*dauer \w+zeit latenz durée duración latencia"
)
_VAGUE = _any_of("time t value val sample x avg average mean median min max p\\d+ zeit temps")
_RUNNING = _any_of("time t elapsed up_?time run_?time offset since clock zeit")
_ID = _any_of(
    "id uid uuid pid key no nr num number index idx seq serial ticket sha hash unnamed_\\d+"
)
_CALENDAR = re.compile(r"\b(year|yr|month|week|day|hour|minute|jahr)\b")
_MOMENT = _any_of(
    "timestamp stamp ts epoch date datetime unix start(ed)? end(ed)? begin began created opened "
    "closed updated resolved sent due arrival at"
)
_SETTING = _any_of("timeout interval limit threshold expected budget sla deadline")
_OTHER = _any_of(
    "count cnt n total byte size kb mb gb port code status rank version term percent(ile|age)? pct "
    "rate ratio ops [qrt]ps throughput per price cost score priority severity temperature cpu mem "
    "memory load thread client user error iteration run trial step row line rack node host server "
    "replica member machine ttl revision temp(?!s) humidity voltage weight amount usage loss"
)
_READER = NumberReader(None, set())
_NAMES_SHOWN = 12


class NoDurationsError(InputError):
    """Nothing in the table looks like a duration."""


@dataclass(frozen=True)
class ColumnGuess:
    """What a column of numbers seems to hold."""

    has_unit: bool
    named: bool  # its name is a word for a duration
    other: str  # what it holds instead of durations, such as "ids"; empty if it may hold them
    certain: bool  # it surely holds `other`, so even --column is refused


def names_a_duration(name: str) -> bool:
    return _DURATION.search(name_words(name)) is not None


def _guess(table: Table, column: int, alone: bool = False) -> ColumnGuess | None:
    """None if it holds no numbers. `alone` says that no other column could hold the durations."""
    cells = [c.partition(LIST_MARK)[0] for c in table.sample(column) if not is_missing(c)]
    readable = [text for text in cells if is_quantity(text.lstrip("<>"))]
    quantities = [found for text in readable if (found := _READER.guess(text))]
    words, in_header = name_words(table.names[column]), table.unit(column) is not None
    named = _DURATION.search(words) is not None
    if not readable or not (in_header or named or 2 * len(readable) > len(cells)):
        return None
    with_units = sum(unit is not None for _, unit in quantities)
    in_cells = with_units > 0 and (named or 2 * with_units >= len(quantities))
    has_unit = in_header or in_cells or all(":" in text for text in readable)
    numbers = [number for number, unit in quantities if unit is None]
    other, certain = _by_name(words, named, has_unit, numbers)
    if not (named or in_header) and _are_hexadecimal(cells):
        other = "ids"
    if not certain and (seen := _by_cells(table, column, readable, numbers, alone)):
        other, certain = seen
    return ColumnGuess(has_unit, named, other, certain)


def _are_hexadecimal(cells: list[str]) -> bool:
    """Whether the cells are ids such as 4be1. Then 712d is an id too, and not 712 days."""
    ids = [text for text in map(str.strip, cells) if re.fullmatch(r"[\da-f]{4,}", text)]
    return len(ids) == len(cells) and not all(map(is_quantity, ids))


def _by_name(words: str, named: bool, has_unit: bool, numbers: list[float]) -> tuple[str, bool]:
    """`other` and `certain` of a ColumnGuess, by the column's name."""
    last = words.rpartition(" ")[2]
    if _ID.fullmatch(last) or (_ID.search(words) and not (named or has_unit)):
        return "ids", True
    if last in ("count", "cnt", "at", "timestamp", "date", "bytes"):
        return "moments" if _MOMENT.fullmatch(last) else "counts", False
    if named:
        return "", False
    if _CALENDAR.search(words) and all(map(float.is_integer, numbers)) and numbers:
        years = all(1900 <= number <= 2100 for number in numbers)
        if years or (max(numbers) < 60 and not has_unit) or _CALENDAR.fullmatch(words):
            return "years" if years else "parts of a date", years
    if _MOMENT.search(words):
        return "moments", False
    if _SETTING.search(words):
        return "a setting", False
    vague = _VAGUE.search(words) and "time" in words
    return "another quantity" if _OTHER.search(words) and not (has_unit or vague) else "", False


def _by_cells(
    table: Table, column: int, cells: list[str], numbers: list[float], alone: bool
) -> tuple[str, bool] | None:
    """`other` and `certain`, if the cells look like a clock, years or a counter."""
    words = name_words(table.names[column])
    named, running = _DURATION.search(words), _RUNNING.search(words)
    if all(map(is_time_of_day, cells)) and not named:
        rising = sum(a <= b for a, b in pairwise(text.strip().zfill(8) for text in cells))
        dated = column > 0 and any(map(is_date, table.sample(column - 1)))
        in_order = len(cells) > 2 and rising >= 0.9 * (len(cells) - 1)
        if _MOMENT.search(words) or (dated and (running or not words)) or in_order:
            return "times of day", bool(dated or _MOMENT.search(words))
    if not numbers or len(numbers) < len(cells):
        return None
    close = max(numbers) < 1.5 * min(numbers)
    steps = [after - before for before, after in pairwise(numbers)]
    rising_numbers = len(steps) > 1 and min(steps) >= 0 and max(steps) > 0
    # A duration of about a second, in nanoseconds, looks like a Unix time in seconds.
    nanoseconds = (named or table.unit(column) == "ns") and numbers[0] <= 1e11
    if close and all(map(is_unix_time, numbers)) and not nanoseconds:
        return "clock times", True
    whole = all(map(float.is_integer, numbers))
    if whole and not words and len(numbers) > 2 and all(1990 <= n <= 2040 for n in numbers):
        return "years", False
    even = rising_numbers and len(steps) > 2 and max(steps) - min(steps) <= 0.01 * max(steps)
    # Rising times left of other columns are a clock. In the last column, they are sorted durations.
    if running and (even or (rising_numbers and not alone and column < len(table.names) - 1)):
        return "a running clock", False
    if named or table.unit(column) or len(table.names) == 1:
        return None
    if even and whole and steps[0] == 1:
        return "a counter", not words
    if rising_numbers and whole and len(steps) > 3 and not _VAGUE.search(words):
        return "a counter", False
    return None


def check_chosen(table: Table, column: int) -> None:
    """Refuse a column that the user named if it cannot hold durations; warn if it hardly does."""
    guess, name = _guess(table, column, alone=True), table.label(column)
    if guess and guess.certain:
        raise InputError(
            f"{table.sheet.path}: '{name}' holds {guess.other}, not durations, judging by its "
            "name and its values. If that is wrong, head the column 'duration'."
        )
    if guess and guess.other:
        table.remarks.notes.append(f"'{name}' seems to hold {guess.other}, not durations.")


def _guesses(table: Table, besides: set[int | None]) -> dict[int, ColumnGuess]:
    """One for each column of numbers that is not in `besides`."""
    columns = [i for i in range(len(table.names)) if i not in besides]
    found = {i: guess for i in columns if (guess := _guess(table, i, alone=True))}
    if sum(guess.other not in ("ids", "a counter") for guess in found.values()) > 1:
        found = {i: guess for i in found if (guess := _guess(table, i))}
    return found


def has_durations(table: Table, besides: set[int | None]) -> bool:
    """Whether a unit or a name shows that some column holds durations."""
    guesses = _guesses(table, besides).values()
    return any((each.has_unit or each.named) and not each.other for each in guesses)


def find_duration_column(table: Table, besides: set[int | None]) -> int:
    """The one column with a unit or a duration's name, or else the only one that may hold any."""
    path, guesses = table.sheet.path, _guesses(table, besides)
    possible = [i for i, guess in guesses.items() if not guess.other]
    timed = [i for i in possible if guesses[i].has_unit]
    named = [i for i in possible if guesses[i].named]
    if len(timed) == 1 and (timed[0] in named or not named):
        return timed[0]
    candidates = sorted({*timed, *named}) or possible
    if len(candidates) > 1:
        names = [table.names[i] or str(i + 1) for i in candidates]
        more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
        counted = len(table.names) == 2 and not any(table.names)
        raise InputError(
            f"{path}: several columns could be the durations: "
            f"{', '.join(names[:_NAMES_SHOWN]):.300}{more}. Choose one with --column."
            + " If the other counts how often each occurred, add --count-column."
            * counted
        )
    if candidates:
        (column,) = candidates
        name = table.names[column]
        if timed or named or _is_plain(table, column, len(guesses)):
            return column
        raise NoDurationsError(
            f"{path}: nothing shows that '{table.label(column)}' holds durations: it has neither "
            f"a unit nor such a name. If it does, pass --column {name or column + 1!r} and --unit."
        )
    empty = [i for i, own in enumerate(table.names) if i not in besides and header_unit(own)]
    if len(empty) == 1 and empty[0] not in guesses:
        return empty[0]  # it has a unit and no numbers; reading it gives the better message
    seen = "; ".join(f"'{table.label(i)}' holds {v.other}" for i, v in guesses.items())
    names = [name for name in table.names if name]
    raise NoDurationsError(
        f"{path}: no column holds durations: {seen:.400}."
        if seen
        else f"{path}: it holds no durations: no column is mostly numbers."
        + f" Its columns: {', '.join(names):.200}." * (len(names) > 1)
    )


def _is_plain(table: Table, column: int, numeric_columns: int) -> bool:
    """Whether the only candidate may be taken, though it has no unit and no duration's name."""
    words = name_words(table.names[column])
    if len(table.names) == 1 or _VAGUE.search(words):
        return True
    fractions = any(re.search(r"[.,]\d*[1-9]", text) for text in table.sample(column))
    return (numeric_columns == 1 and fractions) or (not words and len(table.names) <= 3)
