"""One statement at the top of the report."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

Tone = Literal["good", "bad", "caution", "fact"]
_MAX_DETAILS = 12


@dataclass(frozen=True)
class Finding:
    tone: Tone
    headline: str
    text: str = ""
    details: Sequence[str] = field(default_factory=list)

    @property
    def shown(self) -> Sequence[str]:
        return self.details[:_MAX_DETAILS]

    @property
    def folded(self) -> Sequence[str]:
        return self.details[_MAX_DETAILS:]
