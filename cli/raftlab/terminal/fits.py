"""A fitted sample and a parameter file, for the terminal."""

import math

from raftlab import wording
from raftlab.terminal.console import console, printable
from raftlab.terminal.table import print_table
from raftlab_fitting import Fit, SampleFit
from raftlab_records.durations import DAY, format_duration
from raftlab_records.formats.observed import Stalls
from raftlab_records.formats.parameters import Parameter, ParameterTables


def print_fit(name: str, sample: SampleFit, most: int | None = None) -> None:
    """The families, best first; of the best, also the intervals of its parameters."""

    def between(ends: tuple[float, float] | None) -> str:
        return " to ".join(wording.figure(end, 4) for end in ends) if ends else wording.ABSENT

    def row(fit: Fit) -> list[str]:
        values = [f"{key} {number:.5g}" for key, number in fit.parameters.items()]
        return [
            fit.family,
            f"{fit.aic - sample.best.aic:.1f}",
            wording.figure(fit.p_value, 2),
            *(wording.figure(float(x), 4) for x in (fit.mean, *fit.quantile([0.5, 0.99]))),
            ", ".join(values),
        ]

    output, best = console(), sample.best
    censored = f", {sample.censored:,} censored" if sample.censored else ""
    size = f"n = {sample.n:,}{f' in {sample.bins:,} bins' if sample.bins else ''}{censored}"
    output.print(printable(f"{name}: {size}, in {sample.unit}"), style="bold")
    if own := [f"{key} {wording.figure(x, 4)}" for key, x in sample.summary.items() if x]:
        output.print(f"  Sample: {', '.join(own)}{', read from its bins' * bool(sample.bins)}.")
    header = ["family", "AIC gap", "fit p", "mean", "median", "p99", "parameters"]
    print_table(header, map(row, sample.fits[:most]), left=(0, 6))
    intervals = {"mean": best.mean_interval, **best.intervals}
    known = [f"{key} {between(ends)}" for key, ends in intervals.items() if ends]
    output.print(f"  Best: {best.family}." + (f" 95%: {'; '.join(known)}.\n" if known else "\n"))


def print_stalls(stalls: Stalls) -> None:
    watched, daily = format_duration(stalls.watched_ms), stalls.count * DAY / stalls.watched_ms
    floor = f" of {format_duration(stalls.shortest_ms)} or more" if stalls.shortest_ms else ""
    console().print(
        f"Stalls ({stalls.cause}){floor}: {stalls.count:,} in {watched}, "
        f"or {wording.figure(daily, 3)} a day."
    )


def print_parameters(tables: ParameterTables) -> None:
    """Print the measured parameters in a table, and list the assumed ones by name."""
    entries = {f"{table}.{name}": p for table, own in tables.items() for name, p in own.items()}
    rows = [
        [name, wording.value(p.value, p.unit), _interval(p), f"{p.n:,}" if p.n else ""]
        for name, p in entries.items()
        if p.source == "measured"
    ]
    if rows:
        print_table(["measured", "value", "95% interval", "n"], rows)
    for table, own in tables.items():
        assumed = [name for name, parameter in own.items() if parameter.source == "assumed"]
        if assumed and not table.endswith(".settings"):
            console().print(printable(f"  Assumed in [{table}]: {', '.join(assumed)}."))


def _interval(parameter: Parameter) -> str:
    if parameter.interval and math.isinf(parameter.interval[1]):
        low = parameter.interval[0]
        return f"above {wording.value(low, parameter.unit)}" if low else "unbounded"
    return wording.interval(parameter)
