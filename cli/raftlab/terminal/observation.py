"""Prints what `raftlab observe` found, as tables and sentences or as JSON."""

import math
import shlex
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from raftlab.terminal.console import echo, print_table, without_infinities
from raftlab.wording import ABSENT, count, duration, figure, listed
from raftlab_fitting.observation.leaders import Causes, LongStalls
from raftlab_fitting.observation.summary import Observation
from raftlab_records.durations import HOUR
from raftlab_records.formats.observed import Bins, ObservedMember

_NARROW = 1.25  # a bin whose ends are closer than this is printed as one length
_MUCH_CHANCE = 0.5


def print_observation(found: Observation) -> None:
    observed = found.observed
    watched = f" over {duration(observed.watched_ms)}" if observed.watched_ms else ""
    version = f" {observed.version}" if observed.version else ""
    echo(f"etcd{version}, {count(len(observed.members), 'member')}{watched}\n")
    header = ["member", "watched", "led", "syncs", "mean", "99% under", "stalls", "an hour"]
    rows = (_row(found, member) for member in observed.members)
    print_table([*header, "longest"], rows)
    if observed.round_trips_ms:
        echo()
        names = [member.name for member in observed.members]
        matrix = (
            [name, *("" if ms == 0 else duration(ms) for ms in row)]
            for name, row in zip(names, observed.round_trips_ms, strict=True)
        )
        print_table(["round trip", *names], matrix)
    echo()
    for sentence in findings(found):
        echo(sentence)
    if observed.notes:
        echo("\nWhat this does not show:")
    for note in observed.notes:
        echo(f"  - {note}")


def print_next_steps(out: Path | None) -> None:
    if not out:
        echo("\nTo predict from this, save it with --out FILE.")
        return
    params = f"--params {shlex.quote(str(out))}"
    echo(f"\nWrote {out}. With FILE an experiment that describes the cluster:")
    echo(f"  raftlab predict FILE {params}    # the leader changes that its timers give")
    echo(f"  raftlab plan FILE {params}       # which timers to set")


def findings(found: Observation) -> list[str]:
    sentences = [*_on_stalls(found), *_on_leader_changes(found)]
    if (rate := found.observed.writes_per_s) is not None:
        sentences.append(f"The cluster took {figure(rate)} writes a second.")
    return [*sentences, *found.remarks]


def as_json(found: Observation, out: Path | None) -> object:
    """The stored evidence, and beside it what is only told. An endless bin ends in null."""
    result = asdict(found.observed)
    scraped = {member.name: member for member in found.members}
    for member in result["members"]:
        name = member["name"]
        covered, syncs = found.covered.get(name), found.syncs.get(name)
        member |= {
            "id": scraped[name].member_id if name in scraped else name,
            "scraped": name in scraped,
            "since_start": name in scraped and scraped[name].since_start,
            "time_from": covered.source if covered else None,
            "syncs": syncs.count if syncs else None,
            "stall_count": syncs.stall_count if syncs else None,
        }
    result |= {
        "leader_changes": found.changes.count if found.changes else None,
        "causes": asdict(found.causes) if found.causes else None,
        "long_stalls": asdict(found.long_stalls) if found.long_stalls else None,
        "findings": findings(found),
        "out": str(out) if out else None,
    }
    return without_infinities(result)


def _row(found: Observation, member: ObservedMember) -> list[str]:
    covered, syncs = found.covered.get(member.name), found.syncs.get(member.name)
    start = [
        member.name,
        duration(covered.counted_ms if covered else None),
        ABSENT if member.leading_share is None else f"{member.leading_share:.0%}",
    ]
    if not syncs or not syncs.count:
        return [*start, "0" if syncs else ABSENT, *[ABSENT] * 5]
    return [
        *start,
        f"{syncs.count:,}",
        duration(member.sync_mean_ms),
        duration(_p99_edge(syncs.ordinary)),
        f"{syncs.stall_count:,}",
        figure(syncs.stall_count / covered.counted_ms * HOUR if covered else None),
        _longest(syncs.stall_bins),
    ]


def _p99_edge(bins: Bins) -> float | None:
    left = 0.99 * sum(number for _, _, number in bins)
    return next((high for _, high, number in bins if (left := left - number) <= 0), None)


def _longest(bins: Bins) -> str:
    if not bins:
        return ABSENT
    low, high = (max(each[end] for each in bins) for end in (0, 1))
    if math.isinf(high):
        return f"over {duration(low)}"
    return (
        duration((low + high) / 2)
        if high < _NARROW * low
        else f"{duration(low)} to {duration(high)}"
    )


def _on_stalls(found: Observation) -> Iterator[str]:
    disks = {name: syncs for name, syncs in found.syncs.items() if syncs and syncs.count}
    if not disks:
        return
    threshold = duration(max(each.threshold_ms for each in disks.values()))
    total = sum(each.stall_count for each in disks.values())
    if not total:
        times = [each.counted_ms for name in disks if (each := found.covered[name])]
        # With none seen, three is the upper end of a Poisson mean's one-sided 95% interval.
        bound = f" Stalls may still come as often as once in {duration(sum(times) / 3)} on a disk."
        yield f"No sync took longer than {threshold}.{bound if times else ''}"
        return
    longest = _longest(tuple(each for syncs in disks.values() for each in syncs.stall_bins))
    stalled = listed(name for name, each in disks.items() if each.stall_count)
    yield (
        f"The disk held {count(total, 'sync')} for longer than {threshold}, on {stalled}. The "
        f"longest stall took {longest}. The table's mean and 99% are of the other syncs."
    )


def _on_leader_changes(found: Observation) -> Iterator[str]:
    if not found.changes:
        return
    changes = found.changes.count
    if not changes:
        yield "The leader did not change."
        return
    said = f"The leader changed {'once' if changes == 1 else count(changes, 'time')}."
    if found.causes:
        yield " ".join([said, *_matched(found.causes)])
    elif found.long_stalls:
        given = found.observed.election_timeout_ms is not None
        yield f"{said} {_estimated(found.long_stalls, changes, given)}"
    else:
        yield said


def _matched(causes: Causes) -> Iterator[str]:
    if causes.disk:
        yield (
            f"The disk explains {causes.disk:,}: the leader's disk was stalled at that moment "
            f"({count(causes.leader_stalls, 'stall')} hit a leader in all)."
        )
    else:
        yield "The disk explains none: no stall was seen on the leader at such a moment."
    if causes.disk and causes.by_chance >= _MUCH_CHANCE * causes.disk:
        chance = figure(causes.by_chance, 2)
        yield f"But stalls are so frequent that about {chance} would coincide by chance."
    if causes.leader_down:
        yield f"{causes.leader_down:,} came when the leader restarted or stopped answering."
    if causes.in_gaps:
        yield f"{causes.in_gaps:,} came in a gap between scrapes."
    if causes.unexplained:
        yield (
            f"Nothing in the metrics explains {causes.unexplained:,}: look at the CPU, the network "
            "and transfers of leadership."
        )


def _estimated(stalls: LongStalls, changes: int, timeout_given: bool) -> str:
    timeout = f"an election timeout of {duration(stalls.timeout_ms)}"
    if not timeout_given:
        timeout += " (etcd's default; give yours with --election-timeout)"
    if not stalls.most:
        return (
            f"The disk explains none: no stall was long enough to depose a leader with {timeout}."
        )
    ends = (min(changes, round(each)) for each in (stalls.fewest_on_leader, stalls.most_on_leader))
    return (
        f"The scrapes are too far apart to match changes with stalls, but "
        f"{_range(stalls.fewest, stalls.most)} of the stalls were long enough to depose a "
        f"leader with {timeout}. If the leader had its share of them, the disk explains about "
        f"{_range(*ends)}; it can explain at most {min(changes, stalls.most):,}."
    )


def _range(low: int, high: int) -> str:
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"
