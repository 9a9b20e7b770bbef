"""How far the simulator holds over several scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass

from raftlab_fitting.results import ScenarioComparison


@dataclass(frozen=True)
class Trust:
    """Of scenarios that are all held out, or all in-sample."""

    entries: Sequence[ScenarioComparison]

    @classmethod
    def foremost(cls, entries: Sequence[ScenarioComparison]) -> "Trust":
        """A prediction says more than a fit, so in-sample scenarios count only without others."""
        return cls([entry for entry in entries if entry.held_out] or entries)

    @property
    def held_out(self) -> bool:
        return any(entry.held_out for entry in self.entries)

    def with_verdict(self, verdict: str) -> list[ScenarioComparison]:
        return [entry for entry in self.entries if entry.models["calibrated"].verdict == verdict]

    @property
    def holding(self) -> list[ScenarioComparison]:
        """Those shown to hold at the median at least, and not refuted anywhere."""
        partly = self.with_verdict("too few samples")
        return self.with_verdict("agrees") + [e for e in partly if holds_up_to(e)]

    @property
    def undecided(self) -> list[ScenarioComparison]:
        return [entry for entry in self.with_verdict("too few samples") if not holds_up_to(entry)]


def holds_up_to(entry: ScenarioComparison) -> str | None:
    return entry.models["calibrated"].agrees_up_to
