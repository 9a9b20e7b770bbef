"""Scrapes the members again and again, each from its own thread so that none holds up another."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from raftlab_fitting.observation.endpoint import Endpoint, NoAnswer
from raftlab_fitting.observation.history import has_fallen, has_restarted
from raftlab_fitting.observation.scrape import SYNCS, Scrape, parse_scrapes
from raftlab_records.durations import SECOND, format_duration
from raftlab_records.errors import InputError, RaftlabError
from raftlab_records.progress import Progress, silent

_PATIENCE_S = 12.0  # the wait for a scrape that is under way; its own timeout is shorter
_LONGEST_CALM_S = 30.0


def watch(
    endpoints: Sequence[Endpoint],
    for_ms: float,
    every_ms: float,
    shortest_stall_ms: float,
    progress: Progress = silent,
    warn: Callable[[str], None] = lambda message: None,
) -> tuple[list[Scrape], list[str]]:
    """The scrapes of `for_ms`, or of the time until Ctrl-C, and sentences on what was missed.

    Raises RaftlabError if no member answers at first. One that fails later is asked again.
    """
    stop, start = threading.Event(), time.monotonic()
    # Times follow the monotonic clock, so that setting the machine's clock changes no rate.
    watchers = [_Watcher(each, time.time() - start, shortest_stall_ms) for each in endpoints]
    scrapes = math.ceil(for_ms / every_ms)
    times = (start, for_ms / max(scrapes, 1) / SECOND, scrapes, stop)
    threads = [threading.Thread(target=each.run, args=times, daemon=True) for each in watchers]
    notes = []
    try:
        for thread in threads:
            thread.start()
        for watcher in watchers:
            watcher.tried.wait(start + _PATIENCE_S - time.monotonic())
        _check_first_answers(watchers, warn)
        step = f"watching for {format_duration(for_ms)}; Ctrl-C ends it early"
        give_up = start + for_ms / SECOND + _PATIENCE_S
        for thread in threads:
            while thread.is_alive() and time.monotonic() < give_up:
                progress(step, min(1.0, (time.monotonic() - start) * SECOND / max(for_ms, 1.0)))
                thread.join(0.2)
    except KeyboardInterrupt:
        if not any(watcher.scrapes for watcher in watchers):
            raise
        elapsed = format_duration((time.monotonic() - start) * SECOND, 3)
        notes.append(f"The watch was interrupted after {elapsed}.")
    finally:
        stop.set()
    notes += [note for watcher in watchers if (note := watcher.trouble())]
    return [scrape for watcher in watchers for scrape in list(watcher.scrapes)], notes


@dataclass
class _Watcher:
    endpoint: Endpoint
    epoch_s: float
    shortest_stall_ms: float
    scrapes: list[Scrape] = field(default_factory=list)
    tried: threading.Event = field(default_factory=threading.Event)
    attempts: int = 0
    failures: int = 0
    reason: str = "it did not answer in time"

    def run(self, start: float, every_s: float, last: int, stop: threading.Event) -> None:
        number, silent_before = 0, False
        while not stop.wait(start + number * every_s - time.monotonic()):
            self.attempts += 1
            try:
                self._keep(replace(self._scrape(), after_silence=silent_before))
                silent_before = False
            except RaftlabError as error:
                self.failures, self.reason, silent_before = self.failures + 1, str(error), True
            self.tried.set()
            if number == last:
                return
            # After a slow answer, the scrapes that are overdue are skipped.
            number = min(last, max(number + 1, math.ceil((time.monotonic() - start) / every_s)))

    def trouble(self) -> str | None:
        reason = self.reason.removesuffix(".")
        if not self.scrapes:
            return f"{self.endpoint.label} never answered: {reason}."
        if self.failures:
            missed = f"{self.failures:,} of {self.attempts:,} scrapes"
            return f"{self.endpoint.name} missed {missed}. The last time: {reason}."
        return None

    def _scrape(self) -> Scrape:
        page = self.endpoint.get()
        now_s = self.epoch_s + time.monotonic()
        found = parse_scrapes(page, "its page")
        if len(found) > 1:
            raise NoAnswer("its page holds several members; give each member's own URL")
        if not found or not found[0].syncs:
            raise NoAnswer(f"its page has no {SYNCS}, so it is not a member of etcd")
        return replace(found[0], origin=self.endpoint.label, name=self.endpoint.name, time_s=now_s)

    def _keep(self, scrape: Scrape) -> None:
        """A scrape in the middle of a calm stretch is dropped, so that a long watch stays small."""
        if len(self.scrapes) >= 2:
            older, last = self.scrapes[-2:]
            recent = (scrape.time_s or 0) - (older.time_s or 0) <= _LONGEST_CALM_S
            if recent and self._is_calm(older, last) and self._is_calm(last, scrape):
                self.scrapes[-1] = scrape
                return
        self.scrapes.append(scrape)

    def _is_calm(self, previous: Scrape, scrape: Scrape) -> bool:
        def events(each: Scrape) -> object:
            assert each.syncs
            threshold = each.syncs.round_down(self.shortest_stall_ms)
            stalls = sum(count for low, _, count in each.syncs.bins if low >= threshold)
            return each.member_id, each.is_leader, each.leaders_seen, stalls

        broken = has_restarted(previous, scrape) or has_fallen(previous, scrape)
        return not (broken or scrape.after_silence) and events(previous) == events(scrape)


def _check_first_answers(watchers: list[_Watcher], warn: Callable[[str], None]) -> None:
    failed = [
        f"{watcher.endpoint.label}: {watcher.reason.removesuffix('.')}."
        for watcher in watchers
        if not watcher.scrapes
    ]
    if len(failed) == len(watchers):
        raise RaftlabError("\n  ".join(["No member gave its metrics.", *failed]))
    for failure in failed:
        warn(f"{failure} It will be asked again.")
    labels: dict[str, str] = {}
    for watcher in watchers:
        if watcher.scrapes and (member := watcher.scrapes[0].member_id):
            if member in labels:
                raise InputError(
                    f"{labels[member]} and {watcher.endpoint.label} are both the member {member}. "
                    "Give each member once, and not through a load balancer."
                )
            labels[member] = watcher.endpoint.label
