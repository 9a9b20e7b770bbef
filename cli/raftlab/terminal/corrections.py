"""The table of `raftlab study corrections`."""

from itertools import groupby
from typing import Any

from raftlab import wording
from raftlab.terminal.console import echo, print_table, say


def print_corrections(rows: list[dict[str, Any]]) -> None:
    for (case, scenario), group in groupby(rows, lambda row: (row["case"], row["scenario"])):
        first, *_ = steps = list(group)
        median, *ends = (first[f"measured_median{end}_ms"] for end in ("", "_low", "_high"))
        interval = f" (95%: {' to '.join(map(wording.duration, ends))})" * all(ends)
        trials = wording.count(first["trials"], "trial")
        say(f"{case}, {scenario}: {trials}, {wording.sampling(first['held_out'])}", style="bold")
        say(
            f"The measured median is {wording.duration(median)}{interval}. Sampling alone gives a "
            f"gap of up to {first['sampling_gap']:.2f}.",
            indent=2,
        )
        header = ["step", "gap", "removed", "median", "its error"]
        print_table(header, map(_cells, steps))
        echo()
    say(
        "A gap is the largest between the model's CDF and the measured one. What a step removes is "
        "a share of the first gap. Each step keeps those above it, so its share depends on their "
        "order. The second row is the analytic model with no correction, and the last with all."
    )


def _cells(row: dict[str, Any]) -> list[str]:
    removed, error = row["gap_removed"], row["median_error"]
    return [
        row["step"],
        f"{row['gap']:.2f}",
        "" if removed is None else f"{removed:z.0%}",
        wording.duration(row["median_ms"]),
        "" if error is None else f"{error:+z.0%}",
    ]
