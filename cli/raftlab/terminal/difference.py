"""The result of `raftlab diff` as plain text, for the terminal and for the report."""

import math
from collections import Counter
from typing import NamedTuple

from raftlab.summary.names import occasion
from raftlab.terminal.console import echo, print_table, say
from raftlab.wording import ABSENT, change, count, duration, figure, listed
from raftlab_fitting.difference.results import Change, Difference, Pair, Value
from raftlab_records.formats.rows import STEADY, of_reads

HEADER = ["", "A", "B", "change", "interval", "verdict", "to settle it"]
_NAMED = 3  # changes in a sentence of the headline


class Table(NamedTuple):
    """One scenario of one pair of cases. Its rows have the cells of HEADER."""

    title: str
    rows: list[list[str]]


class Wording(NamedTuple):
    headline: list[str]  # sentences
    tables: list[Table]
    settings: list[str]  # those that differ
    notes: list[str]


def in_words(difference: Difference) -> Wording:
    tables, settings = [], []
    for pair in difference.pairs:
        case = _prefix(difference, pair)
        for scenario in dict.fromkeys(each.scenario for each in pair.changes):
            changes = [each for each in pair.changes if each.scenario == scenario]
            title = f"{case}{scenario}: {_sizes(changes[0])}"
            tables.append(Table(title, list(map(_row, changes))))
        settings += [f"{each.name}: {each.a} → {each.b}" for each in pair.settings]
    notes = list(dict.fromkeys(difference.notes))
    return Wording(_headline(difference), tables, list(dict.fromkeys(settings)), notes)


def print_difference(difference: Difference) -> None:
    words = in_words(difference)
    echo(f"A: {difference.a} ({listed(pair.a for pair in difference.pairs)})")
    echo(f"B: {difference.b} ({listed(pair.b for pair in difference.pairs)})")
    say("Settings that differ:" if words.settings else "No setting differs.")
    for setting in words.settings:
        say(setting, 2)
    for table in words.tables:
        echo()
        say(table.title, style="bold")
        print_table(HEADER, table.rows, left=(0, 5, 6))
    echo()
    for note in words.notes:
        say(note, style="yellow")
    say("\n".join(words.headline), style="bold")


def gate_in_words(difference: Difference) -> str:
    margin = _margin(difference)
    if difference.worse_beyond_margin:
        return f"Failed: B is worse by more than {margin}."
    if any(pair.not_comparable for pair in difference.pairs):
        return "Not checked: measure both on one machine, with one backend."
    ends = [each.interval[1] or math.inf for each in difference.changes]
    unsure = sum(end > 1 + difference.margin for end in ends)
    rest = f", though {count(unsure, 'figure')} of {len(ends)} could be" if unsure else ""
    return f"Passed: B is not shown to be worse by more than {margin}{rest}."


def _headline(difference: Difference) -> list[str]:
    obstacles = [pair.not_comparable for pair in difference.pairs if pair.not_comparable]
    if len(obstacles) == len(difference.pairs):
        return [f"Cannot tell whether B is better or worse than A: {listed(obstacles)}."]
    sentences = []
    for verdict in ("worse", "better"):
        # One for each scenario comes first, so that a long list still names them all.
        seen: Counter[tuple[str, str]] = Counter()
        found = []
        for pair in difference.pairs:
            for each in (each for each in pair.changes if each.verdict == verdict):
                seen[pair.a, each.scenario] += 1
                found.append((seen[pair.a, each.scenario], _prefix(difference, pair), each))
        named = [case + _phrase(each) for _, case, each in sorted(found, key=lambda f: f[0])]
        if named:
            more = f"; and {len(named) - _NAMED} more" * (len(named) > _NAMED)
            sentences.append(f"B is {verdict} than A: {'; '.join(named[:_NAMED])}{more}.")
    verdicts = Counter(each.verdict for each in difference.changes)
    if difference.verdict == "same":
        return [f"B is the same as A, to within {_margin(difference)} in every figure."]
    same, unsure = verdicts["same"], verdicts["cannot tell"]
    rest = [
        f"{count(same, 'is', 'are')} the same to within {_margin(difference)}" if same else "",
        f"{count(unsure, 'is', 'are')} open" if unsure else "",
    ]
    sentences = sentences or ["B is not shown to be better or worse than A."]
    if same or unsure:
        sentences.append(f"Of {count(verdicts.total(), 'figure')}, {listed(filter(None, rest))}.")
    return sentences + [f"Some cases cannot be compared: {listed(obstacles)}."] * bool(obstacles)


def _margin(difference: Difference) -> str:
    return f"{100 * difference.margin:g}%"


def _prefix(difference: Difference, pair: Pair) -> str:
    return f"{pair.a}, " if len(difference.pairs) > 1 else ""


def _phrase(each: Change) -> str:
    values = f"from {_value(each.a, each)} to {_value(each.b, each)}"
    scenario = each.scenario.removesuffix(of_reads(""))
    of_what = " of reads" * (scenario != each.scenario)
    return f"{_name(each)}{of_what} {values} {occasion(scenario)}"


def _name(each: Change) -> str:
    if each.measure == "elections":
        return f"elections {each.unit}"
    if each.unit != "ms":
        return each.measure
    return f"{each.measure} {'wait' if _noun(each) == 'trial' else 'latency'}"


def _noun(each: Change) -> str:
    if each.measure == "downtime" or each.unit == "per minute":
        return "outage"
    return {STEADY: "write", of_reads(STEADY): "read"}.get(each.scenario, "trial")


def _sizes(each: Change) -> str:
    def size(side: Value) -> str:
        repeated = f" in {side.repetitions} repetitions" * (side.repetitions > 1)
        return count(side.samples, _noun(each)) + repeated

    a, b = size(each.a), size(each.b)
    return f"each has {a}" if a == b else f"A has {a}, and B has {b}"


def _row(each: Change) -> list[str]:
    return [
        _name(each),
        _value(each.a, each),
        _value(each.b, each),
        ABSENT if each.ratio is None else _change(each.ratio),
        _interval(*each.interval),
        each.verdict,
        _to_settle(each),
    ]


def _value(side: Value, each: Change) -> str:
    if each.unit == "ms":
        return "≥ " * side.at_least + duration(side.value)
    return f"{figure(100 * side.value, 2)}%" if each.unit == "share" else figure(side.value)


def _change(ratio: float) -> str:
    return f"×{figure(ratio)}" if ratio >= 10 else change(ratio - 1)


def _interval(low: float, high: float | None) -> str:
    """Its ends are rounded outwards."""
    start = _change(math.floor(100 * low) / 100)
    if high is None:
        return f"{start} or more" if low else ABSENT
    return f"{start} to {_change(math.ceil(100 * high) / 100)}"


def _to_settle(each: Change) -> str:
    if each.more_samples:
        return count(each.more_samples, f"more {_noun(each)}")
    if each.repetitions_needed:
        return f"{count(each.repetitions_needed, 'repetition')} in one run"
    return ""
