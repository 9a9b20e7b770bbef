"""Formats numbers and lists, the same way for the terminal and for the report."""

import math
import re
from collections.abc import Callable, Iterable

from raftlab_fitting.results import LEVELS, CaseAvailability, Interval, Model, RepairSummary
from raftlab_fitting.runs.waits import ScenarioWaits, Wait
from raftlab_records.durations import UNIT_MS, YEAR, format_duration
from raftlab_records.formats.parameters import Parameter, Unit, Value

_LONGEST_LIST = 6
ABSENT = "–"
SOURCES = {
    "measured": "measured",
    "calibrated": "simulator",
    "analytic": "analytic",
    "paper": "paper",
}
"""What a legend or a table calls each source of a comparison."""
WAITS_HEADER = ["the client's wait", "trials", "median", "longest", "elections", "trials with one"]


def figure(number: float | None, digits: int = 3) -> str:
    """A number to `digits` significant digits, but with all of its whole part."""
    if number is None or math.isnan(number):
        return ABSENT
    if number == 0 or not 1e-4 <= abs(number) < 1e9:
        return f"{number:.{digits}g}"
    rounded = float(f"{number:.{digits}g}")
    return f"{number:,.{max(0, digits - 1 - math.floor(math.log10(abs(rounded))))}f}"


def duration(ms: float | None, digits: int = 3) -> str:
    if ms is None:
        return ABSENT
    if math.isinf(ms):
        return "never"
    text = format_duration(ms, digits)
    number = text.rstrip("abcdefghijklmnopqrstuvwxyz")
    return f"{number} {text[len(number) :]}"


def wait(found: Wait) -> str:
    return f"{'at least ' if found.censored else ''}{duration(found.ms)}"


def waits_row(entry: ScenarioWaits) -> list[str]:
    """The cells under WAITS_HEADER."""
    times = wait(entry.median), wait(entry.longest)
    elections = f"{entry.elections:,}", f"{entry.trials_with_election:,}"
    return [entry.scenario, f"{entry.trials:,}", *times, *elections]


def nines(unavailability: float | None) -> str:
    if unavailability is None or unavailability <= 0:
        return ABSENT
    # Rounded down: 4.96 nines do not meet a goal of five.
    return f"{math.floor(-10 * math.log10(unavailability) + 1e-9) / 10:.1f}"


def downtime(unavailability: float | None) -> str:
    """The downtime in a year at this unavailability."""
    return ABSENT if unavailability is None else duration(unavailability * YEAR)


def downtime_range(unavailability: float | None, interval: tuple[float, float] | None) -> str:
    """Such as "17 min (16 to 18 min)", a year. A wide interval leaves the estimate one digit."""
    if unavailability is None or interval is None:
        return ABSENT
    low, high = interval
    digits = 2 if high < 2 * low else 1
    estimate = "all" if unavailability >= 1 else _rounded(unavailability * YEAR, digits, round)
    return estimate if low >= 1 else f"{estimate} ({downtime_ends(interval)})"


def downtime_ends(interval: tuple[float, float] | None) -> str:
    """Such as "16 to 18 min", a year. The ends are rounded outwards."""
    if interval is None:
        return ABSENT
    low, high = interval
    if low >= 1:
        return "all"
    digits = 2 if high < 4 * low else 1
    start = _rounded(low * YEAR, digits, math.floor)
    if high > 0.99:
        return f"at least {start}"
    end = _rounded(high * YEAR, digits, math.ceil)
    return f"{start.removesuffix(' ' + end.split()[1])} to {end}"


def downtime_of(entry: CaseAvailability, model: Model = "calibrated") -> str:
    """In a year. A stored comparison that has no interval gives no figure."""
    return downtime_range(entry.unavailability.get(model), entry.intervals.get(model))


def nines_of(entry: CaseAvailability, model: Model) -> str:
    """Those of the interval's bad end; empty if it has none to speak of."""
    _, most = entry.intervals.get(model, (0, 0))
    return f"≥ {nines(most)} nines" if 0 < most < 0.5 else ""


def _rounded(ms: float, digits: int, rounding: Callable[[float], float]) -> str:
    unit = next((u for u in ("d", "h", "min") if ms >= 2 * UNIT_MS[u]), "s" if ms >= 1000 else "ms")
    number = ms / UNIT_MS[unit]
    step = 10.0 ** (math.floor(math.log10(number or 1)) - digits + 1)
    return f"{rounding(round(number / step, 9)) * step:.6g} {unit}"


def percent_range(share: float, interval: Interval | None) -> str:
    """Such as "8.2% (5.1 to 13%)". Without an interval, only the share."""
    low, high = interval or (None, None)
    ends = (
        ""
        if low is None or high is None
        else f" ({figure(100 * low, 2)} to {figure(100 * high, 2)}%)"
    )
    return f"{figure(100 * share, 2)}%{ends}"


def change(ratio: float) -> str:
    """Such as +12%. A change that rounds to nothing has no sign."""
    return f"{ratio:+.0%}" if round(100 * ratio) else "0%"


def count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def listed(names: Iterable[str], most: int = 6) -> str:
    items = list(dict.fromkeys(names))
    if len(items) > most:
        items[most - 1 :] = [f"{len(items) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def sentence(text: str) -> str:
    """A name such as r2 or process:leader keeps its small letter."""
    is_name = re.match(r"[a-z]+([\d_]|:\S)", text)
    return (text if is_name else text[:1].upper() + text[1:]) + ("" if text.endswith(".") else ".")


def sampling(held_out: bool) -> str:
    return "held-out" if held_out else "in-sample"


def recovery(entry: RepairSummary) -> str:
    """The scenario, and the kind of failure if the scenario mixes several."""
    return entry.scenario if entry.kind in entry.scenario else f"{entry.scenario} ({entry.kind})"


def value(content: Value, unit: Unit) -> str:
    """A parameter's value. A long list is shortened to its first, middle and last item."""
    if isinstance(content, tuple):
        if len(content) > _LONGEST_LIST:
            ends = (content[0], content[len(content) // 2], content[-1])
            return " … ".join(value(item, unit) for item in ends)
        return f"[{', '.join(value(item, unit) for item in content)}]"
    if isinstance(content, str | bool):
        return str(content).lower() if isinstance(content, bool) else content
    return duration(content) if unit == "ms" else f"{content:.4g}"


def interval(parameter: Parameter) -> str:
    return " to ".join(value(end, parameter.unit) for end in parameter.interval or ())


def extrapolation_mark(level: str, n: int) -> str:
    """A star if `n` samples are too few to estimate the quantile `level`, else nothing."""
    return "*" if n * (1 - LEVELS[level]) < 0.999 else ""
