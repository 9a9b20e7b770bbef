"""Each member's scrapes in order, as steps from one to the next, with its restarts."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from raftlab_fitting.observation.scrape import SYNCS, Scrape
from raftlab_records.errors import InputError

# The start time is worked out from the time of boot, which moves when the clock is adjusted.
_SAME_START_S = 1.5
LONG_ABSENCE_S = 600.0  # longer than Prometheus may wait between scrapes


@dataclass(frozen=True)
class Step:
    """The time up to `scrape`. `previous` is None if that is the member's only scrape."""

    previous: Scrape | None
    scrape: Scrape
    restarted: bool = False

    @property
    def base(self) -> Scrape | None:
        """The scrape whose counts are subtracted; None if they start with the process."""
        return None if self.restarted else self.previous

    @property
    def times_s(self) -> tuple[float, float] | None:
        if self.previous and self.previous.time_s and self.scrape.time_s:
            return self.previous.time_s, self.scrape.time_s
        return None


@dataclass(frozen=True)
class History:
    name: str
    member_id: str | None
    scrapes: tuple[Scrape, ...]
    steps: tuple[Step, ...]

    @property
    def since_start(self) -> bool:
        """Whether there is one scrape, whose counts are totals since the process started."""
        return len(self.scrapes) == 1

    @property
    def restarts(self) -> int:
        return sum(step.restarted for step in self.steps)


def histories(scrapes: Sequence[Scrape]) -> list[History]:
    """One for each member, in the order of their first mention."""
    ids: dict[str, str] = {}
    for scrape in scrapes:
        if scrape.name and scrape.member_id:
            ids.setdefault(scrape.name, scrape.member_id)
    by_member: dict[str, list[Scrape]] = {}
    for scrape in scrapes:
        key = scrape.member_id or ids.get(scrape.name or "") or scrape.name or scrape.origin
        by_member.setdefault(key, []).append(scrape)
    found: list[History] = []
    for key, own in by_member.items():
        name = next((scrape.name for scrape in own if scrape.name), key)
        if ids.get(name, key) != key:
            name = f"{name} ({key})"  # it was replaced, or a load balancer has several behind it
        found.append(_history(name, own))
    _refuse_two_clusters(found)
    return found


def replaced(members: Sequence[History]) -> list[History]:
    """The members whose scrapes end early, as far as new members have taken their places."""
    times = [(member.scrapes[0].time_s or 0, member.scrapes[-1].time_s or 0) for member in members]
    if not all(first for first, _ in times):
        return []
    start, end = min(first for first, _ in times), max(last for _, last in times)
    scrapes = [scrape for member in members for scrape in member.scrapes]
    newcomers = sum(
        first - LONG_ABSENCE_S > start
        # One that was only down at first was a peer of the others all along.
        and not any(
            member.member_id in scrape.round_trips
            for scrape in scrapes
            if (scrape.time_s or 0) < first - LONG_ABSENCE_S
        )
        for member, (first, _) in zip(members, times, strict=True)
    )
    ended = sorted((last, at) for at, (_, last) in enumerate(times) if last < end - LONG_ABSENCE_S)
    return [members[at] for _, at in ended[:newcomers]]


def has_restarted(previous: Scrape, scrape: Scrape) -> bool:
    if previous.started_s and scrape.started_s:
        return abs(scrape.started_s - previous.started_s) > _SAME_START_S
    return has_fallen(previous, scrape)


def has_fallen(previous: Scrape, scrape: Scrape) -> bool:
    if previous.syncs and scrape.syncs and scrape.syncs.plus(previous.syncs, -1).falls:
        return True
    return scrape.leaders_seen is not None and scrape.leaders_seen < (previous.leaders_seen or 0)


def _history(name: str, given: list[Scrape]) -> History:
    lacking = [scrape for scrape in given if not scrape.syncs]
    if 0 < len(lacking) < len(given):
        raise InputError(f"{lacking[0].origin}: it lacks {SYNCS}, unlike {name}'s other scrapes.")
    scrapes: list[Scrape] = []
    for scrape in _in_order(given):
        if not (scrapes and _is_a_copy(scrapes[-1], scrape)):
            scrapes.append(scrape)
    steps = [Step(*pair, has_restarted(*pair)) for pair in pairwise(scrapes)]
    member_id = next((scrape.member_id for scrape in scrapes if scrape.member_id), None)
    return History(name, member_id, tuple(scrapes), tuple(steps or [Step(None, scrapes[0])]))


def _is_a_copy(one: Scrape, other: Scrape) -> bool:
    same = ("time_s", "started_s", "last_gc_s", "syncs", "round_trips", "leaders_seen")
    return all(getattr(one, name) == getattr(other, name) for name in same)


def _in_order(scrapes: list[Scrape]) -> list[Scrape]:
    """Sort by time. Without times, sort by process start and counters; without that, not at all."""

    def counts(scrape: Scrape) -> tuple[float, ...]:
        probes = sum(each.count for each in scrape.round_trips.values())
        syncs = scrape.syncs.count if scrape.syncs else 0
        return syncs, scrape.leaders_seen or 0, probes, scrape.last_gc_s or 0

    if all(scrape.time_s for scrape in scrapes):
        return sorted(scrapes, key=lambda scrape: (scrape.time_s, counts(scrape)))
    if not all(scrape.started_s for scrape in scrapes):
        return scrapes
    processes: list[list[Scrape]] = []
    for scrape in sorted(scrapes, key=lambda scrape: scrape.started_s or 0):
        if not processes or has_restarted(processes[-1][-1], scrape):
            processes.append([])
        processes[-1].append(scrape)
    return [scrape for process in processes for scrape in sorted(process, key=counts)]


def _refuse_two_clusters(members: list[History]) -> None:
    """Members are of one cluster only if their own and their peers' ids overlap."""
    circles = [
        (member, {member.member_id, *peers})
        for member in members
        if (peers := {peer for scrape in member.scrapes for peer in scrape.round_trips})
        and member.member_id
    ]
    for member, circle in circles[1:]:
        if not circle & circles[0][1]:
            raise InputError(
                f"{circles[0][0].name} and {member.name} have no peer in common, so they are of "
                "different clusters. Observe one at a time; in Prometheus, choose it with --match."
            )
