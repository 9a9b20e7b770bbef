"""The cluster's leader changes, and how many of them the disk explains.

Each member counts for itself, whenever it learns of a leader after knowing another or none. So the
first leader after a start counts, a member that is cut off counts the old leader again, and a
member that is down or stalled misses changes. The member with the median count is believed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from raftlab_fitting.observation.clocks import Coverage
from raftlab_fitting.observation.history import History, Step
from raftlab_fitting.observation.syncs import Syncs
from raftlab_records.durations import SECOND

DEFAULT_TIMEOUT_MS = 1000.0  # etcd's
# Prometheus scrapes once a minute by default. Further apart, a stall and a change meet by chance.
_LONGEST_STEP_S = 61.0
_MOST_UNKNOWN = 0.1  # of the time, for a member's share of leading
_ELECTION_S = 1.0  # how long after its cause a change may come, beyond the timeout
_SIMILAR_WINDOW = 0.9
# The shortest stall that can depose a leader, in election timeouts. The followers' timers have run
# since the last heartbeat and count whole ticks, and etcd allows a tick of a fifth of the timeout.
_DEPOSING = 0.6


@dataclass(frozen=True)
class Causes:
    """Leader changes by what happened to the leader at that time.

    `by_chance` is how many would fall on a stall of the leader's disk if the two were unrelated,
    and `leader_stalls` how many such stalls there were. `in_gaps` came while nobody scraped.
    """

    disk: int
    leader_down: int
    unexplained: int
    leader_stalls: int
    by_chance: float
    in_gaps: int = 0


@dataclass(frozen=True)
class LongStalls:
    """For scrapes too far apart to match events: the stalls that could depose a leader.

    With an election timeout of `timeout_ms`, `fewest` of them surely would, and `most` might. If
    each member led as often as any other, from `fewest_on_leader` to `most_on_leader` of them are
    expected to have hit the leader.
    """

    timeout_ms: float
    fewest: int
    most: int
    fewest_on_leader: float
    most_on_leader: float


@dataclass(frozen=True)
class LeaderChanges:
    """`witness` is the member whose count is taken. `seen` has the counts it was chosen among."""

    count: int
    witness: History
    seen: dict[str, int]
    by_step: tuple[tuple[Step, int], ...]


def leader_changes(
    members: Sequence[History], covered: Mapping[str, Coverage | None]
) -> LeaderChanges | None:
    counting = [m for m in members if all(each.leaders_seen is not None for each in m.scrapes)]
    counting = [member for member in counting if not member.since_start] or counting
    if not counting:
        return None
    windows = {name: each.window_ms if each else 0.0 for name, each in covered.items()}
    longest = max(windows[member.name] for member in counting)
    full = [member for member in counting if windows[member.name] >= _SIMILAR_WINDOW * longest]
    witnesses = [member for member in full if not member.restarts] or full
    by_step = {member.name: _changes_by_step(member, counting) for member in witnesses}
    seen = {name: sum(count for _, count in steps) for name, steps in by_step.items()}
    ranked = sorted(witnesses, key=lambda member: seen[member.name])
    # Members that all restarted can only have missed changes, so the highest count is the best.
    witness = ranked[-1 if ranked[0].restarts else (len(ranked) - 1) // 2]
    return LeaderChanges(seen[witness.name], witness, seen, by_step[witness.name])


def causes(
    changes: LeaderChanges,
    members: Sequence[History],
    syncs: Mapping[str, Syncs | None],
    timeout_ms: float | None,
) -> Causes | None:
    """None if the scrapes are too far apart to tell, or do not say who led."""
    steps = [(step.times_s, count) for step, count in changes.by_step]
    first, last = changes.witness.scrapes[0], changes.witness.scrapes[-1]
    if not (first.time_s and last.time_s) or first is last or first.is_leader is None:
        return None
    close = [(at, count) for at, count in steps if at and at[1] - at[0] <= _LONGEST_STEP_S]
    moments = sorted(times for times, count in close for _ in range(count))
    if 2 * len(moments) < changes.count:
        return None
    after_s = _ELECTION_S + 2 * (timeout_ms or DEFAULT_TIMEOUT_MS) / SECOND
    step_s = sum(end - start for start, end in moments) / max(len(moments), 1)
    # A leader may go down at any time up to the first scrape that it misses.
    downs = [span for m in members for span in _leader_down(m, last.time_s, after_s, step_s)]
    stalls = [
        (times[0] - stall.high_ms / SECOND, times[1] + _ELECTION_S, times[1] - times[0])
        for each in filter(None, syncs.values())
        for stall in each.stalls
        # A stalled leader cannot update its gauge, so it still says that it leads.
        if (times := stall.step.times_s) and stall.step.base and stall.step.base.is_leader
        if stall.high_ms >= _DEPOSING * (timeout_ms or 0)
        for _ in range(stall.count)
    ]
    not_down = _unmatched(moments, downs)
    unexplained = _unmatched(not_down, [(start, end) for start, end, _ in stalls])
    # A long step has had its scrapes dropped, and with them a stall would lie in a short one.
    stalled_s = sum(
        end - start + step_s - (own_s - step_s) * (own_s > _LONGEST_STEP_S)
        for start, end, own_s in stalls
    )
    return Causes(
        disk=len(not_down) - len(unexplained),
        leader_down=len(moments) - len(not_down),
        unexplained=len(unexplained),
        leader_stalls=len(stalls),
        by_chance=len(not_down) * min(1.0, stalled_s / max(last.time_s - first.time_s, 1e-9)),
        in_gaps=changes.count - len(moments),
    )


def long_stalls(syncs: Sequence[Syncs], replicas: int, timeout_ms: float | None) -> LongStalls:
    """A follower waits between one timeout and two, so only a stall of two is sure to depose."""
    timeout_ms = timeout_ms or DEFAULT_TIMEOUT_MS
    stalls = [stall for each in syncs for stall in each.stalls]
    fewest = sum(stall.count for stall in stalls if stall.low_ms >= 2 * timeout_ms)
    most = sum(stall.count for stall in stalls if stall.high_ms >= _DEPOSING * timeout_ms)
    return LongStalls(timeout_ms, fewest, most, fewest / replicas, most / replicas)


def leading_share(member: History) -> float | None:
    """The share of the time in which it led; None if the scrapes are too far apart to tell."""
    led = total = unknown = 0.0
    for step in member.steps:
        if not (step.previous and step.times_s) or step.previous.is_leader is None:
            return None
        seconds = step.times_s[1] - step.times_s[0]
        total += seconds
        if step.restarted or step.scrape.after_silence:
            continue
        if _own_changes(step) and seconds > _LONGEST_STEP_S:
            unknown += seconds
            continue
        led += seconds * (step.previous.is_leader + bool(step.scrape.is_leader)) / 2
    return min(1.0, led / (total - unknown)) if unknown < _MOST_UNKNOWN * total else None


def _own_changes(step: Step) -> int:
    """How much the member's counter grew, without the first leader that it saw after a start."""
    now, before = step.scrape.leaders_seen or 0, (step.base and step.base.leaders_seen) or 0
    return max(0, now - (max(before, 1) if now >= before else 1))


def _changes_by_step(member: History, members: Sequence[History]) -> tuple[tuple[Step, int], ...]:
    """The steps with changes. While the member was restarting, others may have counted more."""
    found = []
    for step in member.steps:
        accounts = [[(step, _own_changes(step))]]
        if step.restarted and (gap := step.times_s):
            accounts += [
                [
                    (each, _own_changes(each))
                    for each in other.steps
                    if each.times_s and gap[0] < sum(each.times_s) / 2 <= gap[1]
                ]
                for other in members
            ]
        found += max(accounts, key=lambda account: sum(count for _, count in account))
    return tuple((step, count) for step, count in found if count)


def _leader_down(
    member: History, end_s: float, after_s: float, step_s: float
) -> list[tuple[float, float]]:
    """The times in which a change may be due to this member going down while it led."""
    spans = []
    led_until = None
    for step in (*member.steps, None):
        last = step.previous if step else member.scrapes[-1]
        if not (last and last.time_s):
            continue
        led_until = last.time_s if last.is_leader else led_until
        gone = (
            step.restarted or step.scrape.after_silence
            if step
            else end_s - last.time_s > after_s + step_s
        )
        # On a clean stop, a leader hands over first.
        if gone and led_until and last.time_s - led_until <= after_s:
            back_s = step.scrape.time_s if step else end_s
            spans.append(
                (led_until, min(back_s or end_s, last.time_s + max(after_s, step_s)) + after_s)
            )
    return spans


def _unmatched(
    moments: list[tuple[float, float]], events: list[tuple[float, float]]
) -> list[tuple[float, float]]:
    """The changes that no event explains. An event explains at most one, which it must overlap."""
    left, unused = [], sorted(events, key=lambda event: event[1])
    for start, end in moments:
        event = next((each for each in unused if each[0] <= end and start <= each[1]), None)
        if event:
            unused.remove(event)
        else:
            left.append((start, end))
    return left
