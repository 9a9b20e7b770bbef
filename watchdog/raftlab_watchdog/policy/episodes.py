"""The policy's decisions, and its record of the failures of one bundle or controller."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from raftlab_records.formats.trace import EventName, Kind
from raftlab_watchdog.observation import Remedy
from raftlab_watchdog.settings import PolicySettings


@dataclass(frozen=True)
class Note:
    """An event for the trace, the log and the metrics."""

    event: EventName
    kind: Kind = ""
    subject: str = ""
    episode: int | None = None
    elapsed_ms: float | None = None
    detail: str = ""


@dataclass(frozen=True)
class Action:
    """A repair, to be carried out by the probe whose observation caused it."""

    subject: str
    remedy: Remedy


Decision = Note | Action


@dataclass
class Episode:
    """One failure: its number in the trace, when it was detected, and whether we tried a repair."""

    number: int
    since: float
    acted: bool = False


class Alarms:
    """The problems that need a person. Each is reported once, and again only after it cleared."""

    def __init__(self) -> None:
        self._reported: dict[str, str] = {}

    def report(self, topic: str, problem: str, *, once: bool = False) -> list[Decision]:
        """With `once`, a change in the problem's wording is not reported either."""
        known = self._reported.get(topic)
        if known == problem or (once and known):
            return []
        self._reported[topic] = problem
        return [Note("blocked", detail=problem)]

    def clear(self, topic: str) -> None:
        self._reported.pop(topic, None)

    def forget(self) -> None:
        self._reported.clear()


class Part:
    """A bundle or the controller: its open failure, and the attempts since it was last stable."""

    def __init__(
        self, kind: Kind, subject: str, settings: PolicySettings, numbers: Iterator[int]
    ) -> None:
        self._kind = kind
        self._subject = subject
        self._settings = settings
        self._numbers = numbers
        self.episode: Episode | None = None
        self.attempts = 0
        self.attempted_at = -math.inf
        self.gave_up = False
        self.skipped = False  # a dry run has said what it would do
        self._up_since: float | None = None

    @property
    def awaits_repair(self) -> bool:
        return self.episode is not None and self.episode.acted

    def note(self, now: float, event: EventName, detail: str = "") -> Note:
        if self.episode is None:
            return Note(event, self._kind, self._subject, detail=detail)
        elapsed = now - self.episode.since
        return Note(event, self._kind, self._subject, self.episode.number, elapsed, detail)

    def detect(self, now: float, detail: str) -> list[Decision]:
        if self.episode is not None or self.gave_up:
            return []
        self.episode = Episode(next(self._numbers), now)
        return [self.note(now, "detected", detail)]

    def close(self, now: float, event: EventName, detail: str = "") -> list[Decision]:
        notes: list[Decision] = [self.note(now, event, detail)] if self.episode else []
        self.episode = None
        return notes

    def seen_up(self, now: float) -> list[Decision]:
        came_back = self._up_since is None and self.gave_up
        if self._up_since is None:
            self._up_since = now
        self.skipped = False
        if now - self._up_since >= self._settings.stable_after:
            self.attempts, self.gave_up = 0, False
        if came_back:
            return [self.note(now, "recovered")]
        return self.close(now, "repaired" if self.awaits_repair else "cleared")

    def seen_down(self) -> None:
        self._up_since = None

    def backoff_elapsed(self, now: float) -> bool:
        """The first attempt comes at once; the pause before each further one doubles."""
        if self.attempts == 0:
            return True
        pause = self._settings.backoff * 2.0 ** min(self.attempts - 1, 60)
        return now - self.attempted_at >= min(pause, self._settings.backoff_max)

    def attempt(self, now: float, action: Action, dry_run: bool) -> list[Decision]:
        """The action and its note, unless backing off, giving up or in a dry run."""
        if self.gave_up:
            return self._retry(now, action)
        if self.skipped or not self.backoff_elapsed(now):
            return []
        if dry_run:
            self.skipped = True
            return [self.note(now, "skipped", f"dry run: would {action.remedy.value} it")]
        if 0 < self._settings.give_up_after <= self.attempts:
            note = self.note(now, "gave_up", f"{self.attempts} attempts did not last")
            self.gave_up, self.episode = True, None
            return [note]
        self.attempts += 1
        self.attempted_at = now
        if self.episode:
            self.episode.acted = True
        return [self.note(now, "action", action.remedy.value), action]

    def _retry(self, now: float, action: Action) -> list[Decision]:
        """A retry opens no episode: its time would pass for that of the whole repair."""
        if not 0 < self._settings.retry_every <= now - self.attempted_at:
            return []
        self.attempted_at = now
        return [self.note(now, "retried", action.remedy.value), action]
