"""Rows that describe a sample, such as its percentiles, and so must not be fitted as one."""

import math
import re
from itertools import pairwise
from pathlib import Path

from raftlab_fitting.inputs.numbers import clean, name_words
from raftlab_fitting.inputs.table import Table
from raftlab_records.errors import InputError

_LEVEL_NAME = re.compile(
    r"(\w+ )?(percentiles?|quantiles?|pctl|e?cdf|percentage served)"
    r"|cum(ulative)? (percent(age)?|pct|fraction|share|probability|distribution)"
)
_SHARE_NAME = re.compile(
    r"(rel(ative)? )?freq(uency)?|prob(ability)?|share|fraction|pct|percent\w*"
)
_LEVEL = re.compile(r"(?i)p ?(\d+(?:\.\d+)?)|(\d+(?:\.\d+)?) ?(?:%|th)(?: percentile| in)?")
_STATISTIC = re.compile(
    r"\b(mean|avg|average|median|min(imum)?|max(imum)?|std ?(dev)?|percentile)\b"
)
_PERCENTILE_NAME = re.compile(
    r"(?i)(?<![a-z\d])(p ?(50|75|9[0589])(\.?9+)?|(50|75|9[0589])(\.9+)?(th|%? ?ile| ?pctl?)"
    r"|(percent|quant)ile)(?![a-z\d])"
)
_SWEPT = re.compile(r"\b(cpu|load|loss|util\w*|usage|fill|progress)\b")
_LEVEL_LINE = re.compile(
    r"(?im)^ *(p?\d+(?:\.\d+)?(?:%|th)?)(?: percentile)?:?[ \t]+(?:in |<= )?\d"
)


def refuse_summary(table: Table, column: int) -> None:
    """Refuse `column` if another shows that its rows are percentiles, statistics or bins."""
    values = table.head_numbers(column)
    if len(values) < 2:
        return
    ordered = sorted(values) in (values, values[::-1])
    for other in (i for i in range(len(table.names)) if i != column):
        words, cells = name_words(table.names[other]), list(map(clean, table.sample(other)))
        where = f"('{table.label(other)}')"
        if _LEVEL_NAME.fullmatch(words) and ordered and not _one_row_a_value(table, other):
            raise _no_sample(table.sheet.path, f"percentiles {where}")
        if _are_levels(cells) and not _SWEPT.search(words):
            raise _no_sample(table.sheet.path, f"percentiles {where}")
        statistics = {text for text in cells if _STATISTIC.search(name_words(text[:40]))}
        described = sum(text in statistics or bool(_LEVEL.fullmatch(text)) for text in cells)
        if len(statistics) > 1 and described > 0.6 * len(cells):
            raise _no_sample(table.sheet.path, f"a summary {where}")
        if _SHARE_NAME.fullmatch(words) and ordered and _add_up_to_all(cells):
            raise _no_sample(table.sheet.path, f"bins with their shares {where}")


def refuse_series_of_percentiles(name: str, path: Path) -> None:
    """Refuse what a dashboard exports: each point is a percentile of many durations."""
    if _PERCENTILE_NAME.search(name):
        raise InputError(
            f"{path}: by its name, '{name:.150}' holds percentiles, each of many durations. A fit "
            "would describe those figures and not the durations. Export the durations, or the "
            "histogram behind them."
        )


def refuse_printed_percentiles(text: str, path: Path) -> None:
    """Refuse the report of a load generator such as ab, whose lines are like `99% in 12 ms`."""
    levels = [found for found in _LEVEL_LINE.findall(text[:100_000]) if _LEVEL.fullmatch(found)]
    if len(levels) > 2 and _are_levels(levels):
        raise _no_sample(path, "percentiles")


def _no_sample(path: Path, what: str) -> InputError:
    return InputError(
        f"{path}: its rows are {what}, not single durations, and they do not say how many values "
        "lie behind each. Export the values, or a histogram with counts."
    )


def _are_levels(cells: list[str]) -> bool:
    """Whether the cells are percentiles such as p50 and p99, and not hosts called p1, p2..."""
    levels = [float(found[1] or found[2]) for text in cells if (found := _LEVEL.fullmatch(text))]
    usual = {50, 75, 90, 95, 99, 99.9, 999}.intersection(levels)
    numbered = len(set(levels)) > 30 and all(text[:1] in "pP" for text in cells)
    return len(usual) > 1 and 2 * len(levels) >= len(cells) and not numbered


def _one_row_a_value(table: Table, levels: int) -> bool:
    """Whether a CDF has a row for every measurement, and so is a sample after all.

    Its levels then rise in even steps of 1/n. Round steps such as 5% mean percentiles instead.
    """
    numbers = table.head_numbers(levels)
    steps = [after - before for before, after in pairwise(numbers)]
    if len(steps) < 2 or not 0 < max(steps) < 1.2 * min(steps):
        return False
    return not any(math.isclose(steps[0], step) for step in (0.01, 0.05, 0.1, 0.25, 1, 5, 10, 25))


def _add_up_to_all(cells: list[str]) -> bool:
    try:
        total = sum(float(text.rstrip("% ").replace(",", ".")) for text in cells)
    except ValueError:
        return False
    return abs(total - 1) < 0.02 or abs(total - 100) < 2
