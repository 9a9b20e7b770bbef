"""One statement at the top of the report."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

Tone = Literal["good", "bad", "caution", "fact"]
_OPEN_DETAILS = 3


@dataclass(frozen=True)
class Finding:
    tone: Tone
    headline: str
    text: str = ""
    details: Sequence[str] = field(default_factory=list)

    @property
    def shown(self) -> Sequence[str]:
        """Only the details of what went wrong stand open."""
        return self.details[:_OPEN_DETAILS] if self.tone == "bad" else []

    @property
    def folded(self) -> Sequence[str]:
        return self.details[len(self.shown) :]
