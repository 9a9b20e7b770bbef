"""What the client suffered in each scenario: per trial, the worse of outage and worst write."""

from collections import defaultdict
from typing import NamedTuple

from raftlab_records.formats.reads import readers_of
from raftlab_records.formats.rows import Repair, of_reads
from raftlab_records.formats.run import Run


class Wait(NamedTuple):
    ms: float
    censored: bool


class ScenarioWaits(NamedTuple):
    scenario: str
    trials: int
    median: Wait
    longest: Wait
    elections: int
    trials_with_election: int


def waits_of(run: Run) -> dict[str, list[ScenarioWaits]]:
    """By the name of each case that had a fault."""
    trials: dict[tuple[str, str], dict[int, list[Repair]]] = defaultdict(lambda: defaultdict(list))
    for repair in run.rows(Repair):
        trials[repair.case, repair.scenario][repair.trial].append(repair)
    for repair in readers_of(run).repairs:
        trials[repair.case, of_reads(repair.scenario)][repair.trial].append(repair)
    by_case = defaultdict(list)
    for (case, scenario), repairs in trials.items():
        by_case[case].append(_summary(scenario, list(repairs.values())))
    return dict(by_case)


def _summary(scenario: str, trials: list[list[Repair]]) -> ScenarioWaits:
    waits = sorted(
        Wait(
            max(repair.longest_wait_ms for repair in trial),
            any("outage" in repair.censored_phases for repair in trial),
        )
        for trial in trials
    )

    def last_of(shortest: list[Wait]) -> Wait:
        """A censored wait among the shorter ones may really have been the longest of them."""
        return Wait(shortest[-1].ms, any(wait.censored for wait in shortest))

    elections = [max(repair.elections or 0 for repair in trial) for trial in trials]
    median = last_of(waits[: (len(waits) + 1) // 2])
    return ScenarioWaits(
        scenario, len(waits), median, last_of(waits), sum(elections), sum(map(bool, elections))
    )
