"""Turns scrapes into the evidence that a parameter file stores, and says what they cannot show."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import mean, median

from raftlab_fitting.observation import clocks, leaders
from raftlab_fitting.observation.clocks import Coverage
from raftlab_fitting.observation.history import (
    LONG_ABSENCE_S,
    History,
    has_fallen,
    histories,
    replaced,
)
from raftlab_fitting.observation.round_trips import round_trip_ms
from raftlab_fitting.observation.scrape import LEADER_CHANGES, SYNCS, Scrape
from raftlab_fitting.observation.syncs import Syncs, member_syncs
from raftlab_records.durations import SECOND, format_duration
from raftlab_records.errors import InputError
from raftlab_records.formats.observed import (
    SHORTEST_STALL_MS,
    Observed,
    ObservedMember,
    RoundTrips,
    Stalls,
)
from raftlab_records.systems.description import (
    is_version,
    profile_of,
    system_named,
    version_numbers,
)

_FEW_SYNCS_PER_S = 2.0
_MOST_LEADERS = 1.5  # on average; a stalled leader says for a while that it still leads


@dataclass(frozen=True)
class Stated:
    """What the user knows and the metrics do not. `covered_ms` is the time of saved scrapes."""

    covered_ms: float | None = None
    election_timeout_ms: float | None = None
    heartbeat_ms: float | None = None
    pre_vote: bool | None = None
    shortest_stall_ms: float = SHORTEST_STALL_MS

    def check(self) -> None:
        """Raises InputError for timers that no etcd can be running."""
        if self.election_timeout_ms and (rule := system_named("etcd").timers):
            heartbeat_ms = self.heartbeat_ms or rule.default.heartbeat_ms
            if refusal := rule.refusal(self.election_timeout_ms, heartbeat_ms):
                raise InputError(
                    f"etcd {refusal} Give the cluster's own --election-timeout and --heartbeat."
                )


@dataclass(frozen=True)
class Observation:
    """`observed` is what gets stored. The rest is for telling the user, also where the time is
    unknown and no rate can be stored. The mappings go by the names of the scraped members.
    `remarks` are facts that, unlike `observed.notes`, need not be repeated with a forecast."""

    observed: Observed
    members: Sequence[History]
    covered: Mapping[str, Coverage | None]
    syncs: Mapping[str, Syncs | None]
    changes: leaders.LeaderChanges | None
    causes: leaders.Causes | None
    long_stalls: leaders.LongStalls | None
    remarks: tuple[str, ...] = ()


def summarize(scrapes: Sequence[Scrape], stated: Stated, notes: Sequence[str] = ()) -> Observation:
    everyone = histories(scrapes)
    former = [member.name for member in replaced(everyone)]
    members = [m for m in everyone if not (m.scrapes[-1].is_learner or m.name in former)]
    if not members:
        raise InputError("Only learners were scraped, which neither vote nor lead.")
    covered = {member.name: clocks.coverage(member, stated.covered_ms) for member in members}
    syncs = {member.name: member_syncs(member, stated.shortest_stall_ms) for member in members}
    learners = [member.name for member in everyone if member.scrapes[-1].is_learner]
    unscraped, gone = _unscraped_peers(everyone)
    peers = _voters_among(unscraped, members) if not learners else {id_: id_ for id_ in unscraped}
    changes = leaders.leader_changes(members, covered)
    window = covered[changes.witness.name] if changes else None
    timeout_ms = stated.election_timeout_ms
    causes = leaders.causes(changes, members, syncs, timeout_ms) if changes else None
    disks = list(filter(None, syncs.values()))
    replicas = len(members) + len(peers)
    observed = Observed(
        raft="etcd",
        members=(
            *(_member(each, covered[each.name], syncs[each.name]) for each in members),
            *map(ObservedMember, peers),
        ),
        round_trips_ms=_round_trips(members, list(peers.values())),
        writes_per_s=_writes_per_s(members, covered),
        leader_changes=changes.count if changes and window else None,
        watched_ms=_watched_ms(window, covered),
        pre_vote=stated.pre_vote,
        election_timeout_ms=timeout_ms,
        heartbeat_ms=stated.heartbeat_ms,
        version=_version(members),
    )
    if sum(member.leading_share or 0 for member in observed.members) > _MOST_LEADERS:
        raise InputError(
            "Several members led at the same time, so they are of different clusters. Observe one "
            "at a time; in Prometheus, choose it with --match."
        )
    long = leaders.long_stalls(disks, replicas, timeout_ms) if disks and not causes else None
    found = Observation(observed, members, covered, syncs, changes, causes, long)
    notes = (
        *notes,
        *_notes_on_members(found, unscraped, gone),
        *_notes_on_time(found, stated),
        *_notes_on_metrics(found),
    )
    remarks = tuple(_remarks(found, stated, learners, former))
    return replace(found, observed=replace(observed, notes=notes), remarks=remarks)


def _member(member: History, covered: Coverage | None, syncs: Syncs | None) -> ObservedMember:
    share = leaders.leading_share(member)
    found = ObservedMember(member.name, leading_share=_rounded(share), restarts=member.restarts)
    if not syncs:
        return found
    found = replace(found, sync_bins=syncs.ordinary, sync_mean_ms=_rounded(syncs.mean_ms))
    # A member that never synced says nothing of its disk, not even that it had no stall.
    if not covered or not syncs.count:
        return found
    low, high = syncs.total_ms
    total = (round(low, 1), round(high, 1)) if syncs.stalls else None
    watched_ms = max(1.0, round(covered.counted_ms, 0))
    disk = Stalls(
        "disk", syncs.stall_count, watched_ms, syncs.stall_bins, syncs.threshold_ms, total
    )
    return replace(found, stalls=(disk,))


def _rounded(number: float | None) -> float | None:
    return None if number is None else float(f"{number:.4g}")


def _watched_ms(window: Coverage | None, covered: Mapping[str, Coverage | None]) -> float | None:
    windows = [window] if window else filter(None, covered.values())
    return max((max(1.0, round(each.window_ms, 0)) for each in windows), default=None)


def _unscraped_peers(members: Sequence[History]) -> tuple[list[str], list[str]]:
    """The ids of the other members, and of those that no member was connected to.

    A removed member's series stay until its peers restart. If a scraped member's own id is unknown,
    it may be among the peers of the others, so they cannot be counted.
    """
    if len(members) > 1 and not all(member.member_id for member in members):
        return [], []
    scrapes = [scrape for member in members for scrape in member.scrapes]
    listed = {peer for scrape in scrapes for peer in scrape.round_trips}
    listed -= {member.member_id or "" for member in members} | {each.name for each in members}
    active = {
        peer for each in scrapes for peer in each.round_trips if peer not in each.inactive_peers
    }
    return sorted(listed & active), sorted(listed - active)


def _voters_among(unscraped: list[str], scraped: Sequence[History]) -> dict[str, str]:
    """The ids of the unscraped peers that are taken to vote, by the names to store them under.

    etcd probes a learner like any peer, and no metric of the others marks it. But it allows one
    learner by default, and an even number of voters survives no more failures than one fewer.
    """
    total = len(scraped) + len(unscraped)
    if total % 2 or total == 2:  # with two, the page may be a pasted part that lacks the third
        return {peer: peer for peer in unscraped}

    def distance_ms(peer: str) -> float:
        return max(round_trip_ms(member, peer) or 0.0 for member in scraped)

    # Any of them may be the learner. Leave out the nearest, so that no forecast is too fast.
    farthest = sorted(unscraped, key=distance_ms)[1:]
    return {f"unscraped-{number}": peer for number, peer in enumerate(farthest, 1)}


def _round_trips(members: Sequence[History], peers: list[str]) -> RoundTrips | None:
    """Both ends of a link measure the same round trip, so their estimates are averaged."""
    ids = [*(member.member_id for member in members), *peers]
    estimates: dict[frozenset[int], list[float]] = {}
    for row, member in enumerate(members):
        for column, peer in enumerate(ids):
            if peer and (ms := round_trip_ms(member, peer)):
                estimates.setdefault(frozenset((row, column)), []).append(ms)
    if not estimates:
        return None
    links = {link: _rounded(mean(found)) for link, found in estimates.items()}
    places = range(len(ids))
    return tuple(
        tuple(0.0 if row == column else links.get(frozenset((row, column))) for column in places)
        for row in places
    )


def _writes_per_s(
    members: Sequence[History], covered: Mapping[str, Coverage | None]
) -> float | None:
    """By the growth of the commit index, or with one scrape by the count of puts and deletes.

    The index does not begin again with the process, except that it reads zero just after a start.
    """
    by_index, by_keys = [], []
    for member in members:
        if not (time := covered[member.name]):
            continue
        indexes = [scrape.commit_index for scrape in member.scrapes]
        if member.since_start and member.scrapes[0].key_writes is not None:
            by_keys.append(member.scrapes[0].key_writes / time.window_ms * SECOND)
        elif not member.since_start and indexes[0] and indexes[-1]:
            grown = sum(max(0, b - a) for a, b in pairwise(filter(None, indexes)))
            by_index.append(grown / time.window_ms * SECOND)
    return _rounded(median(by_index or by_keys)) if by_index or by_keys else None


def _version(members: Sequence[History]) -> str | None:
    """The oldest among the members, since it has the least safe defaults."""
    versions = filter(None, (member.scrapes[-1].version for member in members))
    return min(versions, key=version_numbers, default=None)


def _notes_on_members(found: Observation, peers: list[str], gone: list[str]) -> Iterator[str]:
    voters = len(found.observed.members)
    if voters < len(found.members) + len(peers):
        which = peers[0] if len(peers) == 1 else f"One of {', '.join(peers)}"
        yield (
            f"{which} is left out as a learner, since it was not scraped and would make "
            f"{voters + 1} voters. Scrape it too if it votes."
        )
    if voters > len(found.members):
        yield f"Not scraped, so nothing is known of their disks: {', '.join(peers)}."
    if gone:
        yield f"Left out as removed or down, since no member was connected: {', '.join(gone)}."
    end_s = max(member.scrapes[-1].time_s or 0 for member in found.members)
    for member in found.members:
        if (absent_s := end_s - (member.scrapes[-1].time_s or end_s)) > LONG_ABSENCE_S:
            yield (
                f"The scrapes of {member.name} end {format_duration(absent_s * SECOND, 3)} early. "
                "It is counted as a member; if it was removed, observe only the time since."
            )
        restarts = [step for step in member.steps if step.restarted]
        guessed = [step for step in restarts if not (step.scrape.started_s or step.times_s)]
        if guessed and guessed[0].previous:
            yield (
                f"The counts of {member.name} fall from {guessed[0].previous.origin} to "
                f"{guessed[0].scrape.origin}, which is taken for a restart. If the order is wrong, "
                "give the older scrape first."
            )


def _notes_on_time(found: Observation, stated: Stated) -> Iterator[str]:
    if totals := [member.name for member in found.members if member.since_start]:
        names = ", ".join(totals)
        yield f"With one scrape, the counts are totals since the process started: {names}."
    unknown = [member for member in found.members if not found.covered[member.name]]
    if unknown:
        remedy = "State it with --for"
        if any(member.restarts for member in unknown):
            remedy = "Leave out those from before the restart and state it with --for"
        yield (
            f"The scrapes of {', '.join(member.name for member in unknown)} do not tell how much "
            f"time they cover, so no rate is stored, not even of stalls. {remedy}, or save scrapes "
            "with `curl -si`, which keeps their date."
        )
    rough = {each.source: each for each in found.covered.values() if each and each.error_ms}
    for source, each in rough.items():
        yield (
            f"The time that the scrapes cover is told from {source}, and may be off by "
            f"{format_duration(each.error_ms)}."
        )
    for member in found.members:
        if stated.covered_ms and (own := clocks.contradiction(member, stated.covered_ms)):
            used = found.covered[member.name]
            yield (
                f"--for says {format_duration(stated.covered_ms)}, but by {own.source}, those of "
                f"{member.name} cover {format_duration(own.window_ms, 3)}. --for is "
                f"{'used' if used and used.source == clocks.STATED else 'not used'}."
            )


def _notes_on_metrics(found: Observation) -> Iterator[str]:
    observed = found.observed
    if lacking := [name for name, syncs in found.syncs.items() if not syncs]:
        yield f"Without {SYNCS}, nothing is known of the disk: {', '.join(lacking)}."
    idle = [
        name
        for name, syncs in found.syncs.items()
        if syncs and (time := found.covered[name])
        if syncs.count < _FEW_SYNCS_PER_S * time.counted_ms / SECOND
    ]
    if idle:
        yield (
            f"A stall shows only if it holds a sync, and there were fewer than "
            f"{_FEW_SYNCS_PER_S:g} a second on {', '.join(idle)}. Under more load, expect more "
            "stalls and longer ones."
        )
    if not found.changes:
        yield f"Without {LEADER_CHANGES}, the leader changes are not known."
    elif found.changes.witness.restarts:
        yield "No member was up throughout, so some leader changes may have gone uncounted."
    if observed.round_trips_ms is None:
        yield (
            "No round trip is known. It takes the members' ids and their histograms of round "
            "trips, which etcd fills every 30 s."
        )
    if observed.writes_per_s is None and observed.watched_ms:
        yield "The scrapes do not show the rate of writes."


def _remarks(
    found: Observation, stated: Stated, learners: list[str], former: list[str]
) -> Iterator[str]:
    if learners:
        yield f"Left out as learners, which neither vote nor lead: {', '.join(learners)}."
    if former:
        yield f"Left out, since new members took their places: {', '.join(former)}."
    for member in found.members:
        if member.restarts:
            times = "once" if member.restarts == 1 else f"{member.restarts:,} times"
            yield f"{member.name} restarted {times}."
        if any(step.base and has_fallen(step.base, step.scrape) for step in member.steps):
            yield f"A counter of {member.name} was reset, and is counted from zero after that."
    changes, observed = found.changes, found.observed
    if changes and not changes.witness.restarts and len(set(changes.seen.values())) > 1:
        counts = ", ".join(f"{name} {count:,}" for name, count in changes.seen.items())
        yield f"The members' counts of leader changes differ ({counts}); the median is taken."
    if stated.pre_vote is None:
        on = profile_of("etcd", {"version": observed.version}).pre_vote
        state, flag = ("on", "--no-pre-vote") if on else ("off", "--pre-vote")
        whose = observed.version if is_version(observed.version) else "since 3.5"
        yield (
            f"The metrics do not show pre-vote, which etcd {whose} has {state} by default. If "
            f"yours does not, say {flag}."
        )
