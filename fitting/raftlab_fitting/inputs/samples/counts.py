"""Reads a table of values and counts as a histogram.

A value may be a rounded duration (`12`), a range (`10-20ms`) or one end of its bin (`le`, `<20`),
or two columns may hold both ends. The counts may be running totals, as Prometheus's are.
"""

import math
import re
from collections import Counter
from itertools import pairwise

import numpy as np

from raftlab_fitting.inputs.dates import is_unix_time
from raftlab_fitting.inputs.hints import AmbiguousError, BinMeaning, Hints, Origin
from raftlab_fitting.inputs.numbers import clean, is_missing, name_words
from raftlab_fitting.inputs.samples import Bin, Sample, bins_up_to, rounded_bins
from raftlab_fitting.inputs.samples.evidence import check_chosen, find_duration_column
from raftlab_fitting.inputs.samples.quantities import column_unit, read_quantities
from raftlab_fitting.inputs.table import Table
from raftlab_records.errors import InputError

NO_COUNTS = "none"
# Each possible column of counts is compared with all the others, which is slow in a wide table.
_MOST_COMPARISONS = 10_000
_SURELY_COUNT = re.compile(
    r"((bin|bucket|sample|value|total|cum|cumulative) )?(counts?|cnt|freq|frequency)"
    r"|occurrences|observations|anzahl|häufigkeit"
)
_COUNT = re.compile(
    rf"{_SURELY_COUNT.pattern}|\w+ (count|cnt)|n|hits|samples|requests|ops|weight|cumulative"
    r"|(num|number|no)( of)? \w+s"
)
_WHOLE = re.compile(r"\d+|[1-9]\d{0,2}([.,]\d{3})+")
_CUMULATIVE = re.compile(r"\b(cum|cumulative|total ?count|running)\b")
_UPPER = re.compile(r"\b(le|lt|upper|high|hi|to|end|max|under|below)\b")
_LOWER = re.compile(r"\b(ge|lower|low|lo|from|start|min|above)\b")
_BUCKET = re.compile(r"\b(bucket|bin|bound|edge|boundary)s?\b")
_END = r"([\d.,]{1,80} ?[^\W\d_]*?|\+?inf(?:inity)?|∞)"
_RANGE = re.compile(rf"(?i)[\[(]?{_END} ?(?:-+>?|–|to|\.\.\.?|[,;] |~) ?{_END}[\])]?")
_ENDLESS = re.compile(r"(?i)\+?inf(inity)?|∞|more|overflow")


def find_count_column(table: Table, given: str | None, column: str | None) -> int | None:
    """The column of counts, if the table is a histogram.

    `given` is --count-column. Without it, the column must be named like a count, and hold whole
    numbers that do not just number the rows.
    """
    if given is not None:
        return None if given == NO_COUNTS else table.column(given)
    names = [name_words(name) for name in table.names]
    if names == ["", ""] and column is None:
        _ask_about_two_bare_columns(table)
    asked = table.column(column) if column else None
    beside_le = ("value",) if "le" in names else ()  # as Grafana exports a histogram's buckets
    comparisons = 0
    for counts, words in enumerate(names):
        if counts == asked or not (_COUNT.fullmatch(words) or words in beside_le):
            continue
        sizes = table.head_numbers(counts)
        serial = len(sizes) > 2 and all(b - a == 1 for a, b in pairwise(sizes))
        grouped = all(_WHOLE.fullmatch(clean(text)) for text in table.sample(counts))
        if serial or len(sizes) < 2 or not (grouped or all(map(float.is_integer, sizes))):
            continue
        if (comparisons := comparisons + len(names)) > _MOST_COMPARISONS:
            break
        try:
            values = _value_columns(table, counts, column)
        except InputError:
            if len(names) <= 3 and words in ("count", "frequency"):
                raise
            continue
        if len(values) == 2 or words in beside_le or _is_histogram(table, values[0], counts):
            return counts
        table.remarks.notes.append(
            f"Each row is taken as one duration. If '{table.label(counts)}' says how often it "
            "occurred, pass it as --count-column."
        )
    return None


def _is_histogram(table: Table, values: int, counts: int) -> bool:
    """Whether `values` look like bins, and not like single durations beside some other count."""
    words, sizes = name_words(table.names[counts]), table.head_numbers(counts)
    cells = [clean(text) for text in table.sample(values) if not is_missing(text)]
    numbers = table.head_numbers(values)
    ordered = sorted(numbers) in (numbers, numbers[::-1]) and len(set(cells)) > 2
    distinct = len(set(cells)) == len(cells)
    if _has_ranges(table, values) or (ordered and _CUMULATIVE.search(words)):
        return True
    if _SURELY_COUNT.fullmatch(words):
        return ordered or (len(table.names) == 2 and distinct)
    # An `n` or `requests` that only rises is the load of a benchmark, with a row for each run.
    return ordered and distinct and len(table.names) <= 4 and sorted(sizes) != sizes


def _ask_about_two_bare_columns(table: Table) -> None:
    """Refuse two columns without a header if they may be ascending values and their counts."""
    for values, counts in ((0, 1), (1, 0)):
        numbers, sizes = table.head_numbers(values), table.head_numbers(counts)
        steps = {after - before for before, after in pairwise(numbers)}
        whole = all(text.strip().isdecimal() for text in table.sample(counts))
        if len(numbers) < 3 or not whole or min(steps) <= 0 or is_unix_time(numbers[0]):
            continue
        peak = sizes.index(max(sizes, default=0)) if sizes else 0
        rise, fall = sizes[: peak + 1], sizes[peak:]
        one_hump = len(fall) > 1 and sorted(rise) == rise and sorted(fall) == fall[::-1]
        numbered = values == 0 and steps == {1} and numbers[0] in (0, 1)
        if one_hump or not (numbered or sorted(sizes) == sizes):
            raise AmbiguousError(
                f"{table.sheet.path}: it has no header, and column {counts + 1} may be durations, "
                f"or count how often each value of column {values + 1} occurred.",
                f"If it counts, pass --count-column {counts + 1}; if not, choose with --column.",
                "Add a header.",
            )


def _has_ranges(table: Table, column: int) -> bool:
    cells = table.sample(column)
    return 2 * sum(bool(_RANGE.fullmatch(clean(text))) for text in cells) >= max(len(cells), 1)


def _value_columns(table: Table, counts: int, column: str | None) -> list[int]:
    """The column of values; or two, of lower and upper ends, if each bin meets the next."""
    others = [i for i in range(len(table.names)) if i != counts]
    lows, highs = (
        [i for i in others if side.search(name_words(table.names[i])) and table.head_numbers(i)]
        for side in (_LOWER, _UPPER)
    )
    if len(lows) == len(highs) == 1 and lows != highs:
        ends = zip(table.head_numbers(highs[0]), table.head_numbers(lows[0])[1:], strict=False)
        if {round(next_low - high, 9) for high, next_low in ends} in ({0}, {1}):
            return lows + highs
    if column:
        check_chosen(table, table.column(column))
        return [table.column(column)]
    if ranged := [i for i in others if _has_ranges(table, i)]:
        return ranged[:1]
    if len(others) == 1 and _BUCKET.search(name_words(table.names[others[0]])):
        return others
    if (bounds := table.named(["le"])) is not None:
        return [bounds]
    return [find_duration_column(table, {counts})]


def read_counts(table: Table, hints: Hints, counts: int, column: str | None) -> Sample:
    path, remarks, side = table.sheet.path, table.remarks, hints.bins
    columns = _value_columns(table, counts, column)
    lines, (count_cells, *cells) = table.read([counts, *columns])
    cells = [[clean(text) for text in texts] for texts in cells]
    if len(columns) == 1 and _has_ranges(table, columns[0]):
        cells = [*map(list, zip(*map(_ends, cells[0]), strict=True))]
    elif len(columns) == 1 and sum(text.startswith(("<", "≤")) for text in cells[0]) > 1:
        cells[0] = ["inf" if text[:1] in ">≥" else text.lstrip("<≤= ") for text in cells[0]]
        side = side or "upper"
    # Both ends are read as one column, so that they share a unit.
    joined = [text for texts in cells for text in texts]
    known = next((i for i in columns if table.unit(i)), columns[0])
    unit, numbers = read_quantities(table, known, lines * len(cells), joined, hints)
    numbers = [
        math.inf if _ENDLESS.fullmatch(t) else n for t, n in zip(joined, numbers, strict=True)
    ]
    rows = []
    for row, line in enumerate(lines):
        low, high, size = numbers[row], numbers[row - len(lines)], _count(count_cells[row])
        if high is None and len(cells) == 2 and is_missing(cells[1][row]):
            high = math.inf
        if low is not None and high is not None and size is not None and 0 <= low <= high:
            rows.append(Bin(low, high, size))
        elif any(map(str.isdigit, cells[0][row])) and not cells[0][row].startswith("#"):
            raise InputError(
                f"{path}, line {line}: {cells[0][row]!r:.40} with the count "
                f"{clean(count_cells[row])!r:.40} is not a duration with a whole count."
            )
        else:
            remarks.leave_out("no bin", line, cells[0][row])
    counted = table.label(counts)
    if not any(row.size for row in rows):
        raise InputError(f"{path}: '{counted}' counts no duration.")
    rows.sort()
    growth = np.diff([row.size for row in rows], prepend=0).tolist()
    rising = len(rows) > 2 and min(growth) >= 0
    under_le = name_words(table.names[columns[0]]) == "le"
    if cumulative := _CUMULATIVE.search(name_words(table.names[counts])) or (under_le and rising):
        if min(growth) < 0:
            raise InputError(f"{path}: '{counted}' should be a running total, but it falls.")
        rows = [row._replace(size=size) for row, size in zip(rows, growth, strict=True)]
    elif rising:
        remarks.notes.append(
            f"'{counted}' only rises. If it is a running total, head it 'cumulative'."
        )
    if len(cells) == 2:
        bins, mean, meaning = _joined_ranges(table, rows), None, "a range"
    else:
        side = side or ("upper" if cumulative else _meaning(table, columns[0], rows))
        bins, mean = _bins_at(rows, side)
        meaning = "rounded" if side == "rounded" else f"the {side} end of its bin"
    name = table.label(known)
    what = f"'{name}' as a histogram, each value {meaning}, with the "
    what += f"{'cumulative ' * bool(cumulative)}counts in '{counted}'"
    remarks.origin = Origin.of(what, column_unit(table, known, hints)[1], lines, len(rows))
    return Sample(name, unit, [], [], remarks, bins, mean)


def _count(text: str) -> int | None:
    whole = re.fullmatch(r"(\d{1,3}(?:[,. ']\d{3}){1,4}|\d{1,15})([.,]0*)?", clean(text))
    return int(re.sub(r"\D", "", whole[1])) if whole else None


def _ends(text: str) -> tuple[str, str]:
    """Both ends of `10-20ms`, `[1, 2)`, `<10` or `500+`."""
    if ends := _RANGE.fullmatch(text):
        unit = "" if _ENDLESS.fullmatch(ends[2]) else ends[2].lstrip("0123456789., ")
        return ends[1] + unit * ends[1].strip()[-1].isdigit(), ends[2]
    if text.startswith(("<", "≤")):
        return "0", text.lstrip("<≤= ")
    if text.startswith((">", "≥")) or text.endswith("+"):
        return text.strip(">≥=+ "), "inf"
    return text, "unreadable"


def _joined_ranges(table: Table, rows: list[Bin]) -> list[Bin]:
    """The ranges as bins. Among whole numbers such as 0-9 and 10-19, 0-9 means up to 10."""
    gaps = [after.low - before.high for before, after in pairwise(rows)]
    if min(gaps, default=0) < -1e-9 * rows[-1].low:
        raise InputError(f"{table.sheet.path}: its bins overlap. Keep one histogram in the file.")
    if gaps and min(gaps) == 1:
        rows = [row._replace(high=row.high + 1) for row in rows]
    if any(row.low == row.high for row in rows):
        raise InputError(f"{table.sheet.path}: one of its bins ends where it starts.")
    return rows


def _meaning(table: Table, column: int, rows: list[Bin]) -> BinMeaning:
    """What a single value says of its bin, by the header. Refuses if that is in doubt."""
    words = name_words(table.names[column])
    if _UPPER.search(words) or rows[-1].high == math.inf:
        return "upper"
    if _LOWER.search(words.removesuffix("min")):
        return "lower"
    values = sorted({row.low for row in rows if row.low})
    growing = len(values) > 3 and all(b >= 1.45 * a for a, b in pairwise(values))
    if growing or (_BUCKET.search(words) and not re.search("mid|cent", words)):
        raise AmbiguousError(
            f"{table.sheet.path}: the values of '{table.label(column)}' look like the ends of "
            "bins, and the file does not say which.",
            "Pass --bins upper or --bins lower, or --bins rounded if they are the durations.",
            "Give each bin both its ends.",
        )
    return "rounded"


def _bins_at(rows: list[Bin], meaning: BinMeaning) -> tuple[list[Bin], float | None]:
    """The bins of rows that have one value each, and the sample's mean if the values give it."""
    sizes = Counter[float]()
    for row in rows:
        sizes[row.low] += row.size
    values = list(sizes)
    steps = [b - a for a, b in pairwise(values) if b < math.inf]
    if meaning == "upper" or values[-1] == math.inf:
        return bins_up_to(sizes.items()), None
    if meaning == "rounded":
        mean = sum(value * size for value, size in sizes.items()) / sizes.total()
        return rounded_bins(sizes), mean
    # The last bin is as wide as the others if they are all alike, and otherwise has no end.
    even = steps and max(steps) < 1.001 * min(steps)
    highs = [*values[1:], values[-1] + steps[0] if even else math.inf]
    return [Bin(low, high, sizes[low]) for low, high in zip(values, highs, strict=True)], None
