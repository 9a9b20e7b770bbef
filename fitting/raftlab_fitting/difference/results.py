"""What `raftlab diff` finds. Its JSON has these fields."""

from typing import Literal

from pydantic import BaseModel, computed_field

Verdict = Literal["better", "worse", "same", "cannot tell"]
Measure = Literal["typical", "p50", "p90", "p99", "unanswered", "downtime", "elections"]
Unit = Literal["ms", "share", "per trial", "per minute"]


class Value(BaseModel):
    """One side's figure, over all its repetitions."""

    value: float
    at_least: bool  # censored: the true figure is this or more
    samples: int
    repetitions: int


class Change(BaseModel):
    """One figure of one scenario. Less is better in all of them."""

    scenario: str
    measure: Measure
    unit: Unit
    a: Value
    b: Value
    ratio: float | None  # B / A; None if A is zero or either is censored
    interval: tuple[float, float | None]  # of the ratio; None: the data set no upper end
    verdict: Verdict
    # What would settle an open one if the figures stay as they are. At most one is set.
    more_samples: int | None = None  # trials, writes or reads, on the side that has fewer
    repetitions_needed: int | None = None  # of each side, as cases of one run


class Setting(BaseModel):
    name: str
    a: str
    b: str


class Pair(BaseModel):
    """A case of A and a case of B, each with its repetitions."""

    a: str
    b: str
    settings: list[Setting]  # those that differ
    changes: list[Change]
    not_comparable: str = ""  # why no change has a verdict


class Difference(BaseModel):
    """B against A. All the intervals hold together, with a confidence of 95%."""

    a: str  # the run directories
    b: str
    margin: float  # "same" is within this share, either way
    pairs: list[Pair]
    notes: list[str]  # flags, and what only one side has

    @property
    def changes(self) -> list[Change]:
        return [change for pair in self.pairs for change in pair.changes]

    @computed_field  # type: ignore[prop-decorator]
    @property
    def verdict(self) -> Verdict | Literal["mixed"]:
        """Better or worse if some figure is, and mixed if both. The same only if all are."""
        found = {change.verdict for change in self.changes}
        if {"better", "worse"} <= found:
            return "mixed"
        order: tuple[Verdict, ...] = ("worse", "better", "cannot tell", "same")
        return next(verdict for verdict in order if verdict in found)

    @computed_field  # type: ignore[prop-decorator]
    @property
    def worse_beyond_margin(self) -> bool:
        """Whether some figure is shown to be worse by more than the margin."""
        return any(change.interval[0] > 1 + self.margin for change in self.changes)
