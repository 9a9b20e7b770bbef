"""Whether the console answers, and for how long it has been silent or has refused us."""

from dataclasses import dataclass

from raftlab_records.durations import format_duration
from raftlab_watchdog.observation import Observation, Reach

# A single long poll may mean that the watchdog itself was paused, as by a suspend of its host.
_MIN_SILENT_POLLS = 3


@dataclass(frozen=True)
class Silence:
    since: float
    until: float
    polls: int
    last: Observation

    @property
    def length(self) -> float:
        return self.until - self.since


class Sight:
    def __init__(self) -> None:
        self.ever_answered = False
        self.forget()

    def forget(self) -> None:
        self.silence: Silence | None = None
        self.refused_since: float | None = None
        self.lost = False  # and the trace has said so

    def on_poll(self, now: float, seen: Observation, asked_at: float) -> None:
        """Errors count as silence from a console that has answered, and else as a refusal."""
        if seen.reach is Reach.ANSWERED:
            self.ever_answered = True
            self.forget()
        elif seen.reach is Reach.REFUSED or (
            seen.reach is Reach.FAILING and not self.ever_answered
        ):
            self.silence = None
            if self.refused_since is None:
                self.refused_since = now
        else:
            before = self.silence or Silence(asked_at, now, 0, seen)
            self.silence = Silence(before.since, now, before.polls + 1, seen)
            if seen.reach is not Reach.FAILING:  # refusals mixed with errors are still reported
                self.refused_since = None

    def hang_reason(self, limit: float) -> str:
        """Why the controller counts as hung, or "" if it does not."""
        silence = self.silence
        if silence is None or silence.polls < _MIN_SILENT_POLLS or silence.length < limit:
            return ""
        return f"silent for {format_duration(silence.length, digits=3)}: {silence.last.detail}"
