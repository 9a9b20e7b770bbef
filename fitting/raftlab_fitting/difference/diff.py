"""Sets B against A, in every scenario that both have."""

import math
import os
from collections.abc import Iterator, Sequence

from raftlab_fitting.difference.estimates import estimates_of
from raftlab_fitting.difference.lives import Life, lives_of
from raftlab_fitting.difference.ratios import Ratio, risk_of, verdict_of
from raftlab_fitting.difference.results import Change, Difference, Measure, Pair
from raftlab_fitting.difference.sides import (
    Side,
    differing,
    paired,
    refuse_broken,
    why_not_comparable,
)
from raftlab_fitting.results import finite
from raftlab_records.errors import InputError
from raftlab_records.formats.run import Run

MARGIN = 0.1
RunOrPath = Run | str | os.PathLike[str]


def diff(
    a: RunOrPath, b: RunOrPath | None = None, *, cases: Sequence[str] = (), margin: float = MARGIN
) -> Difference:
    """Say whether run `b` is better or worse than run `a`, in each figure of each scenario.

    Without `b`, it compares two cases of `a`. `cases` names A's case and B's, unless the runs leave
    no choice. A figure is the same if it is shown to be within `margin`, a share, either way.
    Raises InputError if a case is invalid or unfinished, or the two share no scenario.
    """
    if not 0 <= margin < math.inf:
        raise InputError(f"margin: {margin} is not a share such as 0.1.")
    first = _opened(a)
    second = first if b is None else _opened(b)
    one_run = second.path.samefile(first.path)
    sides, notes = paired(first, first if one_run else second, cases)
    figures = []
    for pair in sides:
        of_a, of_b = _lives(*pair)
        notes += _notes("A", pair[0], of_a, of_b) + _notes("B", pair[1], of_b, of_a)
        figures.append(
            {
                (scenario, measure): both
                for scenario in of_a
                if scenario in of_b
                for measure, both in estimates_of(of_a[scenario], of_b[scenario]).items()
            }
        )
    if not any(figures):
        raise InputError(" ".join(["A and B have no scenario in common.", *notes]))
    measures = [measure for found in figures for _, measure in found]
    risks = {measure: risk_of(measure, measures) for measure in set(measures)}
    pairs = []
    for pair, found in zip(sides, figures, strict=True):
        obstacle = why_not_comparable(*pair)
        changes = [
            _change(name, measure, Ratio(*both, risks[measure], one_run), margin, not obstacle)
            for (name, measure), both in found.items()
        ]
        pairs.append(
            Pair(
                a=pair[0].name,
                b=pair[1].name,
                settings=differing(*pair),
                changes=changes,
                not_comparable=obstacle,
            )
        )
    return Difference(
        a=str(first.path), b=str(second.path), margin=margin, pairs=pairs, notes=notes
    )


def _opened(run: RunOrPath) -> Run:
    return run if isinstance(run, Run) else Run.open(run)


def _lives(a: Side, b: Side) -> Iterator[dict[str, list[Life]]]:
    """For each side, its repetitions of each scenario."""
    election_min_ms = min(side.cases[0].record.setup.election_min_ms for side in (a, b))
    for side in (a, b):
        refuse_broken(side)
        found: dict[str, list[Life]] = {}
        for case in side.cases:
            for scenario, life in lives_of(case, election_min_ms).items():
                found.setdefault(scenario, []).append(life)
        yield found


def _notes(
    label: str, side: Side, own: dict[str, list[Life]], other: dict[str, list[Life]]
) -> list[str]:
    notes = [f"Only {label} has the scenario {name}." for name in own if name not in other]
    flagged = {
        name: flags
        for name, lives in own.items()
        if name in other and (flags := [flag for life in lives for flag in life.flags])
    }
    if flagged:
        notes.append(
            f"{label} ({side.name}) is flagged, which widens the intervals of "
            f"{', '.join(flagged)}. {next(iter(flagged.values()))[0]}"
        )
    notes += [
        f"{label} ({case.record.name}) may have lost writes: {case.record.verdict_reason}."
        for case in side.cases
        if case.record.verdict == "unknown"
    ]
    return notes


def _change(scenario: str, measure: Measure, ratio: Ratio, margin: float, judged: bool) -> Change:
    a, b = ratio.a, ratio.b
    low, high = ratio.interval() if judged else (0.0, math.inf)
    verdict = verdict_of(low, high, margin)
    is_open = judged and verdict == "cannot tell"
    samples, repetitions = ratio.to_settle(margin) if is_open else (None, None)
    return Change(
        scenario=scenario,
        measure=measure,
        unit=a.unit,
        a=a.shown(),
        b=b.shown(),
        ratio=b.value / a.value if a.value and not (a.at_least or b.at_least) else None,
        interval=(low, finite(high)),
        verdict=verdict,
        more_samples=samples,
        repetitions_needed=repetitions,
    )
