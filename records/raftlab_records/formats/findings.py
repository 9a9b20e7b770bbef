"""What a run showed about the cluster itself, in words: why leaders that no fault hit fell."""

import bisect
import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator

from raftlab_records.faults import fault_kind
from raftlab_records.formats.aftermath import (
    FaultKey,
    earliest_ms,
    elections_by_case,
    faults_by_case,
    key_of,
    recovered_at_ms,
)
from raftlab_records.formats.manifest import CaseRecord
from raftlab_records.formats.rows import Fault, Repair, Role, Write
from raftlab_records.formats.run import Run

# Why a leader fell, by whether it stepped down by itself and whether faults had taken its majority.
_CAUSES = {
    (True, True): "had lost its majority and stepped down by itself",
    (True, False): "had stepped down by itself",
    (False, True): "had lost its majority",
    (False, False): "no fault had hit",
}
_HINTS = {
    _CAUSES[True, False]: " A leader does so to hand over, or when its followers answer too late.",
    _CAUSES[False, False]: " The election timeout may be too short for this host.",
}
_STORM = 3  # elections after one fault, beyond the one that it called for


def findings_of(run: Run) -> dict[str, list[str]]:
    """By the name of each case: what the runner noted, and the elections that need a reason."""
    roles = sorted(run.rows(Role), key=lambda role: role.at_ms)
    faults, elections = faults_by_case(run.rows(Fault)), elections_by_case(roles)
    recovered_ms = {key_of(repair): recovered_at_ms(repair) for repair in run.rows(Repair)}
    ready_ms = _ready_ms(run)
    histories = defaultdict(list)
    for role in roles:
        histories[role.case, role.replica].append(role)
    found = {}
    for case in run.cases:
        own = faults[case.name]
        falls = [
            (
                new.at_ms,
                _cause(case, old, new, histories[case.name, old.replica], own, recovered_ms),
            )
            for old, new in _not_hit(case, elections[case.name], own, recovered_ms)
            if new.at_ms > ready_ms.get(case.name, math.inf)
        ]
        found[case.name] = [*case.findings, *_in_words(falls, own)]
    return found


def _ready_ms(run: Run) -> dict[str, float]:
    """When each cluster had started. In runs that do not say, its first write tells."""
    ready_ms = {case.name: case.ready_ms for case in run.cases if case.ready_ms is not None}
    unknown = {case.name for case in run.cases} - set(ready_ms)
    for write in itertools.takewhile(lambda _: unknown, run.rows(Write)):
        ready_ms.setdefault(write.case, write.due_ms)
        unknown.discard(write.case)
    return ready_ms


def _not_hit(
    case: CaseRecord,
    elections: list[Role],
    faults: list[Fault],
    recovered_ms: dict[FaultKey, float],
) -> Iterator[tuple[Role, Role]]:
    """The elections of each leader that no fault put out of action, and of its successor."""
    moments = list(map(earliest_ms, faults))

    def explains(fault: Fault, elected_ms: float) -> bool:
        # A leader that is back from a pause, partition or stall may already have been given up.
        back_ms = recovered_ms.get(key_of(fault), math.inf) + case.setup.election_max_ms
        return fault_kind(fault.kind).restarts or elected_ms <= back_ms

    stall_ms = {s.name: s.down_for_ms for s in case.scenarios if s.definition.holds_syncs}
    longest_stall_ms = max(stall_ms.values(), default=0.0)

    def latest_ms(fault: Fault) -> float:
        # A replica can win an election while its disk is stalled, and lose office for that stall.
        return fault.at_ms + fault.error_ms + stall_ms.get(fault.scenario, 0.0)

    for old, new in itertools.pairwise(elections):
        # A fault can be dated a little before the victim's last role change.
        first = bisect.bisect_left(moments, old.at_ms - longest_stall_ms) - case.setup.replicas
        hit_the_leader = (
            fault
            for fault in faults[max(0, first) : bisect.bisect_right(moments, new.at_ms)]
            if fault.replica == old.replica and latest_ms(fault) >= old.at_ms
        )
        if not any(explains(fault, new.at_ms) for fault in hit_the_leader):
            yield old, new


def _cause(
    case: CaseRecord,
    old: Role,
    new: Role,
    history: list[Role],
    faults: list[Fault],
    recovered_ms: dict[FaultKey, float],
) -> str:
    """`history` has the changes of role of the `old` leader's replica, in time order."""
    since = bisect.bisect_right(history, old.at_ms, key=lambda role: role.at_ms)
    later = itertools.islice(history, since, None)
    fall = next((r for r in later if (r.role, r.term) != ("leader", old.term)), new)
    # A deposed leader learns of a later term. One that steps down keeps its term, or stands again.
    stepped_down = (fall.role, fall.term) in (("follower", old.term), ("candidate", old.term + 1))
    # A replica that crashed by itself comes back as a follower of its old term too.
    crashed = any("not injected" in f and old.replica in re.findall(r"\w+", f) for f in case.flags)
    fell_ms = min(fall.at_ms, new.at_ms)
    outages = [
        (fault.replica, earliest_ms(fault), back_ms)
        for fault in faults[: bisect.bisect_right(faults, fell_ms, key=earliest_ms)]
        if (back_ms := recovered_ms.get(key_of(fault), math.inf))
        >= fell_ms - case.setup.election_max_ms
        and fault.replica != old.replica
    ]
    at_once = (
        len({replica for replica, start_ms, end_ms in outages if start_ms <= at_ms <= end_ms})
        for _, at_ms, _ in outages
    )
    alone = 2 * max(at_once, default=0) >= case.setup.replicas
    return _CAUSES[stepped_down and not crashed, alone]


def _in_words(falls: list[tuple[float, str]], faults: list[Fault]) -> Iterator[str]:
    trials_by_kind: dict[tuple[str | None, str], list[int]] = defaultdict(list)
    for at_ms, cause in falls:
        before = bisect.bisect_right(faults, at_ms, key=earliest_ms)
        last = faults[before - 1] if before else None
        trials_by_kind[last.scenario if last else None, cause].append(last.trial if last else 0)
    for (scenario, cause), trials in trials_by_kind.items():
        what = "1 election" if len(trials) == 1 else f"{len(trials):,} elections"
        what += f" replaced a leader that {cause}"
        if scenario is None:
            yield f"Before any fault, {what}.{_HINTS[cause]}"
        else:
            total = len({fault.trial for fault in faults if fault.scenario == scenario})
            most = max(Counter(trials).values())
            storm = f" That is an election storm: up to {most:,} followed one trial."
            yield (
                f"In {scenario}, {what}, after {len(set(trials)):,} of its {total:,} trials."
                + storm * (most >= _STORM)
            )
