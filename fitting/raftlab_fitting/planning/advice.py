"""What a plan says in words: why this option, which others to see, and what to distrust."""

import math
from collections.abc import Callable, Iterator, Sequence

from raftlab_fitting.forecast.remarks import warnings_on
from raftlab_fitting.parameter_file.words import all_in_words
from raftlab_fitting.planning.designs import Design
from raftlab_fitting.planning.judging import UNSURE_CALIBRATION, Judge
from raftlab_fitting.planning.results import Alternative, Option, Plan
from raftlab_fitting.planning.space import TOLERATED_ELECTIONS, Candidate, Space
from raftlab_model.calibrated import inputs
from raftlab_records.durations import format_duration

_MORE_DATA = (2, 4, 10, 30, 100)
_NOTABLE_SHARE = 0.2  # of the uncertainty, for a kind of measurement to be asked for
_MEASURED_BY = {
    "writes": ("write_cost", "service_time", "forward_cost", "follower_cpu", "sync_time"),
    "failovers": ("request_cost", "vote_cost", "search_cost"),
    "outages of a follower": ("follower_cost",),
    "bundle restarts": ("bundle_detect", "bundle_restart"),
    "process restarts": ("process_detect", "process_restart", "rejoin_cost"),
    "hardware restarts": ("hardware_restart",),
}
_TRIALS = {
    "writes": "steady writes",
    "failovers": "trials of process:leader",
    "outages of a follower": "trials of hardware:follower",
    "bundle restarts": "trials of bundle:leader",
    "process restarts": "trials of process:leader",
    "hardware restarts": "trials of hardware:follower",
}


def reasons(plan: Plan, space: Space, listed: Sequence[Candidate]) -> Iterator[str]:
    """Why the recommended option was preferred to the others that meet the goals."""
    if plan.recommended is None:
        return
    chosen, option = listed[plan.recommended], plan.options[plan.recommended]
    if chosen.layout.zones and chosen.layout.survives_a_zone:
        yield (
            "Of the placements that meet the goals and survive the loss of any one zone, it has "
            "the fewest replicas, and then the quickest writes."
        )
    elif len({layout.replicas for layout in space.layouts}) > 1:
        yield (
            "No smaller cluster is shown to meet the goals."
            if any(layout.replicas < option.replicas for layout in space.layouts)
            else "The smallest cluster is enough."
        )
    options = dict(zip(listed, plan.options, strict=True))
    if other := options.get(chosen._replace(turns_on_pre_vote=not chosen.turns_on_pre_vote)):
        yield _on_pre_vote(option, other, space.base.cluster.system.pre_vote_flag)
    siblings = {c.timers: each for c, each in options.items() if _retimes(c, chosen)}
    longer = min((timers for timers in siblings if timers.low > chosen.timers.low), default=None)
    shorter = max((timers for timers in siblings if timers.low < chosen.timers.low), default=None)
    preferred = space.preferred_timers
    whose = "your own" if preferred == space.own_timers else _default_name(space)
    if chosen.timers == preferred:
        yield f"The timers are {whose}, and there is no need to change them."
        return
    if longer and siblings[longer].verdict != "meets":
        verb = "misses" if siblings[longer].verdict == "misses" else "is not shown to meet"
        yield f"The next longer timeout, {format_duration(longer.low)}, {verb} the goals."
    if shorter and space.knows_stalls:
        more, fewer = (
            siblings[shorter].needless_elections_per_day,
            option.needless_elections_per_day,
        )
        if more is not None and fewer is not None and more > fewer + TOLERATED_ELECTIONS:
            yield (
                f"The next shorter timeout, {format_duration(shorter.low)}, has {_a_day(more)} "
                f"needless elections a day, against {_a_day(fewer)}."
            )


def _a_day(elections: float) -> str:
    return f"{float(f'{elections:.2g}'):,g}"


def _retimes(other: Candidate, chosen: Candidate) -> bool:
    return other._replace(timers=chosen.timers) == chosen


def _default_name(space: Space) -> str:
    system = space.base.cluster.system
    if system.timers:
        return f"{system.name}'s default"
    return "the file's" if space.default_timers == space.own_timers else "the calibration's"


def _on_pre_vote(chosen: Option, other: Option, flag: str | None) -> str:
    """Of two options that differ only in pre-vote."""
    on, off = (chosen, other) if chosen.turns_on_pre_vote else (other, chosen)
    gain = "a member that was cut off can depose the leader when it returns"
    fewer, more = on.needless_elections_interval, off.needless_elections_interval
    if off.verdict != "meets":
        gain = f"these timers {'miss' if off.verdict == 'misses' else 'may miss'} the goals"
    elif fewer and more and fewer[1] < more[0]:
        many, few = (_a_day(each.needless_elections_per_day or 0) for each in (off, on))
        gain = f"there are {many} needless elections a day, against {few}"
    advice = "It turns pre-vote on" if chosen is on else f"Consider {flag} too"
    return f"{advice}: without it, {gain}."


def alternatives(plan: Plan, space: Space, listed: Sequence[Candidate]) -> list[Alternative]:
    """The marked option's neighbours, each of which differs from it in one way."""
    marked, found = listed[plan.effects_on], {plan.effects_on: ""}

    def add(label: str, fits: Callable[[Candidate], bool], key: Callable[[int], float]) -> None:
        fitting = [index for index, each in enumerate(listed) if fits(each)]
        if fitting:
            found.setdefault(min(fitting, key=key), label)

    def rank(index: int) -> float:
        option = plan.options[index]
        away = abs(math.log(listed[index].timers.low / marked.timers.low))
        return option.rank - 1e12 if option.verdict == "meets" else away + 1e-9 * option.rank

    def timeout(index: int) -> float:
        return listed[index].timers.low

    def retimed(other: Candidate) -> bool:
        return _retimes(other, marked)

    if space.own_timers:
        own = space.own_layout or marked.layout, space.own_timers
        add("as it is now", lambda c: (c.layout, c.timers) == own and not c.turns_on_pre_vote, rank)
    whose = "default" if space.base.cluster.system.timers else _default_name(space)
    add(f"{whose} timers", lambda c: retimed(c) and c.timers == space.default_timers, rank)
    add("shorter timers", lambda c: retimed(c) and c.timers < marked.timers, lambda i: -timeout(i))
    add("longer timers", lambda c: retimed(c) and c.timers > marked.timers, timeout)
    add("fewer replicas", lambda c: c.layout.replicas < marked.layout.replicas, rank)
    add("more replicas", lambda c: c.layout.replicas > marked.layout.replicas, rank)
    add(
        "quickest writes",
        lambda c: c.timers == marked.timers and c.layout.travel_ms < marked.layout.travel_ms,
        lambda index: listed[index].layout.travel_ms,
    )
    add(
        f"watchdog {'off' if marked.watchdog else 'on'}",
        lambda c: c == marked._replace(watchdog=not marked.watchdog),
        rank,
    )
    add(
        f"pre-vote {'off' if marked.turns_on_pre_vote else 'on'}",
        lambda c: c == marked._replace(turns_on_pre_vote=not marked.turns_on_pre_vote),
        rank,
    )
    return [Alternative(option=index, label=label) for index, label in found.items() if label]


def to_settle(judge: Judge, design: Design, option: Option) -> str:
    """What to measure so that the verdict is no longer open; or empty."""
    if design.limit or (option.reason and option.reason == option.not_modelled):
        return option.to_settle
    failures = next(iter(design.failures), None)
    if option.reason.startswith("too few"):
        needed, short = judge.file.lacking_samples(
            design.cluster, failures, judge.goals.probability
        )
        return _measure({what: needed - count for what, count in short.items()})
    if option.reason != UNSURE_CALIBRATION:
        return ""
    used = judge.file.response_inputs(design.cluster, failures)
    if failures and not inputs.loses_majority(design.cluster, failures):
        used = {name for name in used if not name.endswith(("restart", "detect", "rejoin_cost"))}
    costs = design.components
    unsure_ms = {
        name: costs[name].at_bound(1).mean - costs[name].mean for name in used & set(costs)
    }
    widths = {what: sum(unsure_ms.get(n, 0) for n in each) for what, each in _MEASURED_BY.items()}
    asked = [what for what, ms in widths.items() if ms > _NOTABLE_SHARE * sum(widths.values())]
    names = {name for what in asked for name in _MEASURED_BY[what] if name in used & set(costs)}
    for factor in _MORE_DATA if (option.probability or 0) >= judge.goals.probability else ():
        if judge.is_assured(design, factor, tuple(sorted(names))):
            sizes = {
                what: max(costs[name].n for name in names.intersection(_MEASURED_BY[what]))
                for what in asked
            }
            return _measure({what: (factor - 1) * max(n, 1) for what, n in sizes.items()})
    return (
        f"Even {_MORE_DATA[-1]} times as many trials are unlikely to show that it meets the "
        "deadline. Allow a longer one, or try other timers."
    )


def _measure(counts: dict[str, int]) -> str:
    trials: dict[str, int] = {}
    for what, count in counts.items():
        trials[_TRIALS[what]] = max(count, trials.get(_TRIALS[what], 0))
    more = " and ".join(f"{count:,} more {what}" for what, count in trials.items())
    return f"About {more} should settle it. Pool them with `raftlab fit RUN NEW_RUN`."


def warnings(plan: Plan, space: Space, design: Design) -> Iterator[str]:
    option, cluster, file = plan.marked, design.cluster, space.source.file
    if space.is_risky(design.timers):
        default = f"{_default_name(space)} of {format_duration(space.default_timers.low)}"
        stalls = "stalls this short" if space.knows_stalls else "your stalls"
        how = "`raftlab observe`" if cluster.system.observable else "`raftlab fit LOG --out FILE`"
        yield (
            f"The timeout is below {default}, and nothing is known of {stalls}. Each stall that "
            f"outlasts it can cost an election. Measure them with {how}."
        )
    if space.knows_stalls and (option.needless_elections_per_day or 0) > 10 * TOLERATED_ELECTIONS:
        yield (
            f"Stalls will cause about {_a_day(option.needless_elections_per_day or 0)} needless "
            "elections a day with these timers. Set a limit with --max-elections, or cure the "
            "stalls."
        )
    if design.layout.zones and not design.layout.survives_a_zone:
        yield "This placement loses its majority when its largest zone fails."
    failures = next(iter(design.failures), None)
    yield from warnings_on(space.source, cluster, file.response_inputs(cluster, failures))
    if plan.availability is not None and (names := all_in_words(plan.assumed["availability"])):
        yield (
            f"The availability rests on assumed values for {names}. "
            "Measure them in a run or an incident log, or edit the parameter file."
        )
    if cluster.shared_cores and not (space.source.shipped or space.source.ideal):
        yield (
            f"The costs were measured with all replicas on one machine of {cluster.shared_cores} "
            "cores, and are predicted so. Calibrate on your own hosts before you rely on them."
        )
