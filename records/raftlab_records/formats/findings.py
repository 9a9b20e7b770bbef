"""What a run showed about the cluster itself, in words: elections that no fault accounts for."""

import bisect
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

from raftlab_records.formats.aftermath import (
    FaultKey,
    earliest_ms,
    elections_by_case,
    faults_by_case,
    key_of,
    recovered_at_ms,
)
from raftlab_records.formats.manifest import Case
from raftlab_records.formats.rows import CRASHES, Fault, Repair, Role, Write
from raftlab_records.formats.run import Run


def findings_of(run: Run) -> dict[str, list[str]]:
    """By the name of each case: what the runner noted, and the unexplained elections."""
    faults, elections = faults_by_case(run.rows(Fault)), elections_by_case(run.rows(Role))
    recovered_ms = {key_of(repair): recovered_at_ms(repair) for repair in run.rows(Repair)}
    ready_ms = _ready_ms(run)
    found = {}
    for case in run.cases:
        unexplained = [
            at_ms
            for at_ms in _unexplained(case, elections[case.name], faults[case.name], recovered_ms)
            if at_ms > ready_ms.get(case.name, math.inf)
        ]
        found[case.name] = [*case.findings, *_in_words(unexplained, faults[case.name])]
    return found


def _ready_ms(run: Run) -> dict[str, float]:
    """When each cluster had started. In runs that do not say, its first write tells."""
    ready_ms = {case.name: case.ready_ms for case in run.cases if case.ready_ms is not None}
    unknown = {case.name for case in run.cases} - set(ready_ms)
    for write in itertools.takewhile(lambda _: unknown, run.rows(Write)):
        ready_ms.setdefault(write.case, write.due_ms)
        unknown.discard(write.case)
    return ready_ms


def _unexplained(
    case: Case, elections: list[Role], faults: list[Fault], recovered_ms: dict[FaultKey, float]
) -> Iterator[float]:
    """The moments of elections that replaced a leader which no fault had put out of action."""
    moments = list(map(earliest_ms, faults))

    def explains(fault: Fault, elected_ms: float) -> bool:
        # A leader that is back from a pause, partition or stall may already have been given up.
        back_ms = recovered_ms.get(key_of(fault), math.inf) + case.setup.election_max_ms
        return fault.kind in CRASHES or elected_ms <= back_ms

    stall_ms = {s.name: s.down_for_ms for s in case.scenarios if s.kind == "disk"}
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
            yield new.at_ms


def _in_words(moments_ms: list[float], faults: list[Fault]) -> Iterator[str]:
    trials_by_scenario: dict[str | None, list[int]] = defaultdict(list)
    for at_ms in moments_ms:
        before = bisect.bisect_right(faults, at_ms, key=earliest_ms)
        last = faults[before - 1] if before else None
        trials_by_scenario[last.scenario if last else None].append(last.trial if last else 0)
    for scenario, trials in trials_by_scenario.items():
        what = "1 election" if len(trials) == 1 else f"{len(trials):,} elections"
        what += " replaced a leader that no fault had hit"
        if scenario is None:
            yield f"Before any fault, {what}. The election timeout may be too short for this host."
        else:
            total = len({fault.trial for fault in faults if fault.scenario == scenario})
            yield f"In {scenario}, {what}, after {len(set(trials)):,} of its {total:,} trials."
