"""How far the calibrated model holds in a run."""

from collections.abc import Sequence
from dataclasses import dataclass

from raftlab.wording import count
from raftlab_fitting.comparison.verdicts import FACE_VALUE
from raftlab_fitting.results import JUDGED_LEVELS, Judgement, ScenarioComparison


def verdict_in_words(judgement: Judgement) -> str:
    if judgement.verdict == "too few samples" and judgement.agrees_up_to:
        return f"holds up to {judgement.agrees_up_to}"
    return judgement.verdict


def explanation(judgement: Judgement, flags: Sequence[str]) -> str:
    """What a verdict and the case's `flags` do not say; empty unless something is amiss."""
    if judgement.verdict in ("agrees", "too few samples"):
        return ""
    reason = judgement.reason.partition(FACE_VALUE)[0].partition(" A sample of this size")[0]
    for flag in flags:
        reason = reason.replace(f"{flag} ", "")
    return reason


@dataclass(frozen=True)
class Trust:
    """Of scenarios that are all held out, or all in-sample."""

    entries: Sequence[ScenarioComparison]

    def with_verdict(self, verdict: str) -> list[ScenarioComparison]:
        return [entry for entry in self.entries if entry.models["calibrated"].verdict == verdict]

    @property
    def holding(self) -> list[ScenarioComparison]:
        """Those shown to hold at the median at least, and not refuted anywhere."""
        partly = self.with_verdict("too few samples")
        return self.with_verdict("agrees") + [e for e in partly if _level(e)]

    @property
    def undecided(self) -> list[ScenarioComparison]:
        return [entry for entry in self.with_verdict("too few samples") if not _level(entry)]

    def headline(self) -> str:
        kind = "held-out" if self.entries[0].held_out else "in-sample"
        total, holding = count(len(self.entries), f"{kind} scenario"), self.holding
        levels = [level for entry in holding if (level := _level(entry))]
        first = f"The model holds in {len(holding)} of {total}"
        if not holding:
            first = (
                f"The model is not shown to hold in {'any of ' * (len(self.entries) > 1)}{total}"
            )
        elif levels:
            lowest = min(levels, key=list(JUDGED_LEVELS).index)
            first += f", up to {lowest}{' or further' * (len(set(levels)) > 1)}"
        wrong, doubted, uncovered = (
            len(self.with_verdict(v)) for v in ("disagrees", "cannot tell", "not modelled")
        )
        few = len(self.undecided)
        others = [
            f"it disagrees with {wrong}" if wrong else "",
            f"{count(few, 'has', 'have')} too few samples to tell" if few else "",
            f"{doubted} cannot be judged" if doubted else "",
            f"{count(uncovered, 'is', 'are')} not modelled" if uncovered else "",
        ]
        return "; ".join(filter(None, [first, *others])) + "."


def _level(entry: ScenarioComparison) -> str | None:
    return entry.models["calibrated"].agrees_up_to
