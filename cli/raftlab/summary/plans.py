"""A plan in words, for the terminal and for its page."""

import math

from raftlab.summary.names import occasion
from raftlab.wording import ABSENT, count, downtime, downtime_range, duration, listed, sentence
from raftlab_fitting.planning.results import Option, Plan
from raftlab_fitting.results import InService
from raftlab_records.durations import format_duration
from raftlab_records.zones import placement_name


def share(probability: float) -> str:
    return f"{100 * probability:.10g}%"


def goals(plan: Plan) -> str:
    when = occasion(plan.scenario)
    what = f"{plan.reads} reads" if plan.reads else "answers"
    in_time = f"{share(plan.probability)} of {what} within {deadline(plan.deadline_ms)} {when}"
    return listed([in_time, *other_goals(plan)])


def deadline(ms: float) -> str:
    """With all its digits, since the user chose them."""
    return duration(ms, digits=6)


def flags(plan: Plan) -> str:
    """Those that ask `raftlab plan` for its deadline and probability."""
    return f"--deadline {format_duration(plan.deadline_ms, 9)} --probability {plan.probability}"


def other_goals(plan: Plan) -> list[str]:
    found = []
    if plan.availability is not None:
        found.append(f"at most {downtime(1 - plan.availability)} down a year")
    if plan.max_elections is not None:
        found.append(f"at most {plan.max_elections:g} needless elections a day")
    return found


def layout(option: Option) -> str:
    return placement_name(option.placement) if option.placement else f"{option.replicas} replicas"


def timeout(option: Option) -> str:
    return duration(option.election_timeout_ms[0])


def described(option: Option) -> str:
    where = f" ({layout(option)})" if option.placement else ""
    return (
        f"{count(option.replicas, 'replica')}{where}, election timeout {timeout(option)}, "
        f"heartbeat {duration(option.heartbeat_ms)}{switches(option)}"
    )


def switches(option: Option) -> str:
    return ", no watchdog" * (not option.watchdog) + ", pre-vote on" * option.turns_on_pre_vote


def headline(plan: Plan) -> str:
    option = plan.marked
    if plan.recommended is not None:
        return f"Choice: {described(option)}."
    if option.verdict == "cannot tell" and option.probability is None:
        return f"No answer: {option.reason}."
    if option.verdict in ("cannot tell", "too close to call"):
        return (
            f"No option is shown to meet the goals: {option.reason}. The likeliest: "
            f"{described(option)}."
        )
    return f"No option meets the goals. The nearest: {described(option)}."


def in_short(plan: Plan) -> tuple[str, str]:
    """The chosen timeout, and the rest of the choice."""
    option = plan.marked
    if plan.recommended is not None:
        return timeout(option), count(option.replicas, "replica") + switches(option)
    return "none meets it" if option.verdict in ("misses", "unstable") else "cannot tell", ""


def explanation(plan: Plan) -> list[str]:
    """The sentences under the headline."""
    logged = plan.incident_log.summary() if plan.incident_log else ""
    return list(filter(None, [outlook(plan), *plan.reasons, plan.to_settle, logged]))


def labels(plan: Plan) -> dict[int, str]:
    """For the marked option and its alternatives, by their index."""
    marked = {plan.effects_on: "choice" if plan.recommended is not None else "nearest"}
    return marked | {each.option: each.label for each in plan.alternatives}


def response(option: Option, probability: float) -> str:
    """The time by which that share is answered, or a lower bound if too few were simulated."""
    if option.probability is None:
        return ABSENT
    if option.response_ms is None:
        return "very late"
    reaches = option.model == "analytic" or round(option.replications * (1 - probability), 6) >= 1
    return duration(option.response_ms) if reaches else f"over {duration(option.response_ms)}"


def elections(per_day: float | None) -> str:
    if per_day is None:
        return ABSENT
    return f"{per_day:,.0f}" if per_day >= 10 or per_day < 0.05 else f"{per_day:.1f}"


def verdict(option: Option) -> str:
    return f"misses {option.reason}" if option.verdict == "misses" else option.verdict


def down(plan: Plan, option: Option) -> str:
    """A sentence on the downtime, without its full stop."""
    if option.unavailability is None:
        return f"Its downtime is not known: {option.not_modelled}"
    if cause := unable(option):
        return f"It {cause}"
    assumed = any("mttf" in name for name in plan.assumed.get("availability", ()))
    basis = ", at assumed failure rates" if assumed else ""
    if (option.in_stalls or 0) > option.unavailability / 2:
        basis = ", mostly in stalls like those observed"
    time = downtime_range(option.unavailability, option.unavailability_interval)
    return f"It is down for {time} a year{basis}{because(option)}"


def unable(found: InService) -> str:
    """What a cluster does that never serves, even with every replica up; or empty."""
    if found.unavailability != 1 or found.elections_per_day is not None:
        return ""
    if (found.overloaded or 0) > (found.links_too_slow or 0):
        return "is overloaded, and falls ever further behind"
    return "never answers, since its links are too slow for its timeouts"


def because(found: InService) -> str:
    """The clause that follows a downtime, if most of it comes from a majority that is up."""
    half = (found.unavailability or 0) / 2
    if (found.overloaded or 0) > half:
        return ", mostly when it is overloaded"
    if (found.links_too_slow or 0) > half:
        return ", mostly when the client cannot reach a majority in time"
    return ""


def outlook(plan: Plan) -> str:
    option = plan.marked
    if option.probability is None:
        return sentence(down(plan, option)) if option.unavailability is not None else ""
    text = f"{share(plan.probability)} are answered within {response(option, plan.probability)}"
    if option.response_ms is None:
        text = f"Only {math.floor(1000 * option.probability) / 10:g}% are answered in time"
    text += f", and a usual write takes {duration(option.write_ms)}. {down(plan, option)}."
    if plan.knows_stalls and option.needless_elections_interval:
        low, high = map(elections, option.needless_elections_interval)
        needless = elections(option.needless_elections_per_day)
        text += f" It has {needless} needless elections a day ({low} to {high})."
    return text
