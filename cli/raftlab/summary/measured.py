"""What a run measured beside its waits, in words: stale reads, and the replacement of members."""

import statistics
from collections import defaultdict
from collections.abc import Iterator

from raftlab.wording import count, duration
from raftlab_records.faults import fault_kind
from raftlab_records.formats.reads import Staleness, readers_of
from raftlab_records.formats.rows import Repair
from raftlab_records.formats.run import Run


def further_results(run: Run) -> dict[str, list[str]]:
    """Sentences, by the name of each case."""
    replacements: dict[str, dict[str, list[Repair]]] = defaultdict(lambda: defaultdict(list))
    for repair in run.rows(Repair):
        if fault_kind(repair.kind).replaces:
            replacements[repair.case][repair.scenario].append(repair)
    staleness = readers_of(run).staleness
    return {
        case.name: [
            *(_stale(staleness.get(case.name, [])) if case.setup.read == "local" else ()),
            *map(_replaced, replacements[case.name].values()),
        ]
        for case in run.cases
    }


def _stale(scenarios: list[Staleness]) -> Iterator[str]:
    for each in scenarios:
        if not each.lags:
            yield f"{each.scenario}: none of {count(each.reads, 'local read')} was stale."
            continue
        times, writes = zip(*each.lags, strict=True)
        yield (
            f"{each.scenario}: {len(times):,} of {count(each.reads, 'local read')} "
            f"{'was' if len(times) == 1 else 'were'} stale, by "
            f"{duration(statistics.median(times))} at the median, and by at most "
            f"{duration(max(times))} and {count(max(writes), 'write')} to the key."
        )


def _replaced(repairs: list[Repair]) -> str:
    """Timed from the change of membership until the new member has caught up."""
    scenario = repairs[0].scenario
    times = [(r.restart_ms or 0.0) + (r.rejoin_ms or 0.0) for r in repairs if not r.censored]
    if late := len(repairs) - len(times):
        return f"{scenario}: {late:,} of {count(len(repairs), 'replacement')} did not end in time."
    return (
        f"{scenario}: once the replacement began, the cluster could survive another failure after "
        f"{duration(statistics.median(times))} at the median of {len(times):,}, and "
        f"{duration(max(times))} at most."
    )
