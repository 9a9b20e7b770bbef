"""What followed each fault: the slowest write, and how many elections there were.

An outage ends with the first acknowledgement, but a fault can do more harm later. A follower that
returns may depose the leader, and a paced workload has a backlog to work off. These two columns of
repairs.csv catch that. They are worked out from the other tables, so that old runs get them too.

The runner starts a trial only once the cluster has settled. So a fault's aftermath lasts until the
first fault of another trial that comes after its recovery, or else until the end of the case.
A fault counts from the earliest moment that its error allows. One that a slow command caused can be
dated after the election that it led to.
"""

import bisect
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from raftlab_records.formats.rows import Fault, Repair, Role, Write

FaultKey = tuple[str, float, str]  # the case, the moment and the replica


def with_aftermath(
    repairs: Iterable[Repair],
    faults: Iterable[Fault],
    roles: Iterable[Role],
    writes: Iterable[Write],
) -> list[Repair]:
    """The repairs, in their order, with `worst_write_ms` and `elections` filled in."""
    by_case = faults_by_case(faults)
    elected = elections_by_case(roles)
    moments = {case: list(map(earliest_ms, found)) for case, found in by_case.items()}
    began = {key_of(fault): earliest_ms(fault) for found in by_case.values() for fault in found}
    # Slot n is the time after the nth fault of a case. A write counts in the slot where it ends,
    # so one that is in flight when a fault comes is charged to that fault.
    slowest: dict[tuple[str, int], float] = {}
    for case, ended_ms, waited_ms in _waits(writes):
        slot = case, bisect.bisect_left(moments.get(case, []), ended_ms)
        slowest[slot] = max(waited_ms, slowest.get(slot, 0.0))

    def completed(repair: Repair) -> Repair:
        case_faults, times = by_case[repair.case], moments.get(repair.case, [])
        end = bisect.bisect_right(times, recovered_at_ms(repair))
        while end < len(times) and _trial_of(case_faults[end]) == _trial_of(repair):
            end += 1
        end_ms = times[end] if end < len(times) else math.inf
        began_ms = began.get(key_of(repair), repair.at_ms)
        slots = range(bisect.bisect_right(times, began_ms), end + 1)
        waits = [slowest[repair.case, n] for n in slots if (repair.case, n) in slowest]
        before, until = (
            bisect.bisect_right(elected[repair.case], at_ms, key=lambda role: role.at_ms)
            for at_ms in (began_ms, end_ms)
        )
        worst_ms = round(max(waits), 4) if waits else None
        return replace(repair, worst_write_ms=worst_ms, elections=until - before)

    return list(map(completed, repairs))


def key_of(row: Fault | Repair) -> FaultKey:
    """What a fault and its repair have in common."""
    return row.case, row.at_ms, row.replica


def earliest_ms(fault: Fault) -> float:
    return fault.at_ms - fault.error_ms


def recovered_at_ms(repair: Repair) -> float:
    """When the last phase ended, or was censored, counted from the start of the case."""
    back_ms = sum(ms or 0.0 for ms in (repair.detect_ms, repair.restart_ms, repair.rejoin_ms))
    return repair.at_ms + max(back_ms, repair.election_ms or 0.0, repair.outage_ms or 0.0)


def faults_by_case(faults: Iterable[Fault]) -> defaultdict[str, list[Fault]]:
    """Each case's faults, in the order of their earliest moments."""
    by_case = defaultdict(list)
    for fault in sorted(faults, key=earliest_ms):
        by_case[fault.case].append(fault)
    return by_case


def elections_by_case(roles: Iterable[Role]) -> defaultdict[str, list[Role]]:
    """Each case's elections, in time order. A leader may be reported twice in one term."""
    first_reports: dict[tuple[str, int], Role] = {}
    for role in sorted(roles, key=lambda role: role.at_ms):
        if role.role == "leader":
            first_reports.setdefault((role.case, role.term), role)
    by_case = defaultdict(list)
    for role in first_reports.values():
        by_case[role.case].append(role)
    return by_case


def _trial_of(row: Fault | Repair) -> tuple[str, int]:
    return row.scenario, row.trial


def _waits(writes: Iterable[Write]) -> Iterator[tuple[str, float, float]]:
    """The case, when a wait ended and how long it was.

    A write that fails may fail quickly, so it counts until the next one that is acknowledged.
    """
    failing_since_ms: dict[str, float] = {}
    for write in writes:
        since_ms = min(write.due_ms, failing_since_ms.pop(write.case, math.inf))
        if write.outcome != "ok":
            failing_since_ms[write.case] = since_ms
        yield (
            write.case,
            write.due_ms + write.latency_ms,
            write.due_ms - since_ms + write.latency_ms,
        )
