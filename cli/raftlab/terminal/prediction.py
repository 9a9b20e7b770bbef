"""Prints the result of `raftlab predict`."""

from collections.abc import Iterator

from raftlab.summary.plans import because, unable
from raftlab.terminal.console import echo, print_table, say, warn
from raftlab.wording import downtime_range, duration
from raftlab_fitting.forecast.export import AnalyticExport
from raftlab_fitting.forecast.results import (
    STALLS,
    ExperimentPrediction,
    PredictedLeader,
    PredictedLoad,
    PredictedScenario,
    PredictedService,
)
from raftlab_fitting.results import DEEP_LEVELS, Interval, Quantiles
from raftlab_records.formats.rows import of_reads

_ONLY_IN_JSON = ("p99.99", "p99.999")  # the table has no room for them
_SHOWN_LOADS = (0.3, 0.85)
_QUANTITIES = {
    "latency_ms": "write",
    "election_ms": "election",
    "outage_ms": "outage",
    "worst_write_ms": "worst write",
}


def print_prediction(result: ExperimentPrediction, downtime: bool = False) -> None:
    """`downtime` also shows one that rests on assumed rates."""
    for in_service in result.long_run:
        entries = [entry for entry in result.cases if entry.case == in_service.case]
        say(f"{entries[0].raft}, {in_service.case}", style="bold")
        told = {name for entry in entries for found in _quantiles(entry).values() for name in found}
        levels = [name for name in DEEP_LEVELS if name in told and name not in _ONLY_IN_JSON]
        rows = [row for entry in entries for row in _rows(entry, levels)]
        if rows:
            print_table(["", "", *levels, "your run's p50"], rows, left=(0, 1, 2 + len(levels)))
        leaders = [leader for leader in result.leaders if leader.case == in_service.case]
        sentences = [*filter(None, map(_sentence, entries)), *map(_leader, leaders)]
        sentences += [_load(each) for each in result.load if each.case == in_service.case]
        remedies = dict.fromkeys(entry.to_settle for entry in entries)
        for sentence in filter(None, [*sentences, *remedies, _in_service(in_service, downtime)]):
            say(sentence, indent=2)
        echo()
    say(
        "Ranges hold 19 times in 20, for as many trials as the file asks for. --json has one for "
        "each quantile.",
        style="dim",
    )
    _print_remarks(result)


def print_export(found: AnalyticExport, is_chain: bool) -> None:
    if is_chain:
        error = f"This chain's stages move the curve by at most {found.curve.stage_error:.2%}."
        say(f"The answer should be {found.probability:.6f}. {error}")
        if (slowest := found.curve.unresolved) > 1e-9:
            say(f"It says nothing of the slowest {100 * slowest:.2g}% of the answers.")
    _print_remarks(found)


def _print_remarks(result: ExperimentPrediction | AnalyticExport) -> None:
    for note in result.notes:
        say(note, style="dim")
    for message in result.warnings:
        warn(message)


def _quantiles(entry: PredictedScenario) -> dict[str, Quantiles]:
    return {key: found for key in _QUANTITIES if (found := getattr(entry, key))}


def _is_of_reads(entry: PredictedScenario) -> bool:
    return entry.scenario.endswith(of_reads(""))


def _rows(entry: PredictedScenario, levels: list[str]) -> Iterator[list[str]]:
    name = entry.scenario
    for key, quantiles in _quantiles(entry).items():
        ends = entry.run_range_ms.get(key, entry.intervals_ms[key])["p50"]
        times = (_time(quantiles[level]) if level in quantiles else "" for level in levels)
        what = _QUANTITIES[key].replace("write", "read" if _is_of_reads(entry) else "write")
        yield [name, what, *times, _time_range(ends)]
        name = ""


def _sentence(entry: PredictedScenario) -> str:
    if entry.not_modelled:
        return f"{entry.scenario}: no prediction, because {entry.not_modelled}."
    if entry.states:
        error = f"its stages move the curve by at most {entry.stage_error:.2%}"
        return f"{entry.scenario}: a chain of {entry.states:,} states; {error}."
    if entry.scenario == STALLS and entry.elections_per_day_interval:
        low, high = map(_count, entry.elections_per_day_interval)
        count = _count(entry.elections_per_day)
        text = f"In service, its stalls cause {count} elections a day ({low} to {high})"
        if entry.unavailability is not None:
            least, most = entry.unavailability_interval or (None, None)
            down = downtime_range(entry.unavailability, (least or 0, most or 0))
            text += f", and {down} of downtime a year"
        return f"{text}."
    if not entry.elections_range or (_is_of_reads(entry) and not entry.given_up_share):
        return ""
    ends = " to ".join(f"{end:,}" for end in dict.fromkeys(entry.elections_range))
    elections = f"{ends} election{'s' * (ends != '1')}"
    if entry.unavailability is not None and entry.unavailability_interval:
        low, high = (f"{end or 0:.1%}" for end in entry.unavailability_interval)
        share = f"{entry.unavailability:.1%} of the time ({low} to {high})"
        return f"{entry.scenario}: the client is in an outage for {share}, with {elections}."
    splits = entry.split_vote_share or 0
    split = f"; {splits:.0%} of failovers take more than one vote" if splits >= 0.005 else ""
    text = f"{entry.scenario}: {elections} in {entry.n:,} trial{'s' * (entry.n != 1)}{split}."
    if entry.given_up_share:
        share = f"{100 * entry.given_up_share:.3g}%"
        text += f" In {share} of trials the client gives a write up, so that it is never answered."
    return text


def _leader(leader: PredictedLeader) -> str:
    write = _time(leader.latency_ms["p50"])
    return f"{leader.leader} leads {leader.share:.0%} of the time; a write then takes {write}."


def _load(found: PredictedLoad) -> str:
    if not (found.saturation_per_s and found.saturation_interval):
        return ""
    likely, low, high = (
        f"{float(f'{rate:.2g}'):,g}"
        for rate in (found.saturation_per_s, *found.saturation_interval)
    )
    text = f"It saturates at {likely} writes a second ({low} to {high})."
    for point in (each for each in found.curve if each.share in _SHOWN_LOADS):
        median, tail = (_time(point.latency_ms[level]) for level in ("p50", "p99"))
        text += f" At {point.share:.0%} of that, p50 is {median} and p99 {tail}."
    return text


def _in_service(found: PredictedService, asked: bool) -> str:
    if cause := unable(found):
        return f"In service, it {cause}."
    assumed = any("mttf" in name for name in found.assumed)
    if assumed and not asked:
        return ""
    if found.unavailability is None:
        return (
            f"In service: no downtime is predicted, because {found.not_modelled}. {found.to_settle}"
        )
    down = downtime_range(found.unavailability, found.unavailability_interval)
    return (
        f"In service: down for {down} a year{because(found)}, with "
        f"{_count(found.elections_per_day)} elections a day"
        f"{', at assumed failure rates' * assumed}."
    )


def _time(ms: float | None) -> str:
    return "never" if ms is None else duration(ms)


def _time_range(ends: Interval) -> str:
    if ends[0] is not None and ends[1] is None:
        return f"at least {_time(ends[0])}"
    return " to ".join(dict.fromkeys(map(_time, ends)))


def _count(value: float | None) -> str:
    return f"{value:,.0f}" if (value or 0) >= 10 else f"{value or 0:.2g}"
