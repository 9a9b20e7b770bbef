"""A plan in words, for the terminal and for its page."""

from raftlab.wording import count, downtime, duration, listed
from raftlab_fitting.planning.results import Option, Plan
from raftlab_records.formats.rows import STEADY
from raftlab_records.zones import placement_name


def share(probability: float) -> str:
    return f"{100 * probability:.10g}%"


def goals(plan: Plan) -> str:
    when = "with no failure" if plan.scenario == STEADY else f"after {plan.scenario}"
    deadline = f"{share(plan.probability)} of answers within {duration(plan.deadline_ms)} {when}"
    return listed([deadline, *other_goals(plan)])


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
        f"heartbeat {duration(option.heartbeat_ms)}{'' if option.watchdog else ', no watchdog'}"
    )


def headline(plan: Plan) -> str:
    option = plan.options[plan.effects_on]
    if plan.recommended is not None:
        return f"Choice: {described(option)}."
    if option.verdict in ("cannot tell", "too close to call"):
        return (
            f"No option is shown to meet the goals: {option.reason}. The likeliest: "
            f"{described(option)}."
        )
    return f"No option meets the goals. The nearest: {described(option)}."


def response(option: Option, probability: float) -> str:
    """The time by which that share is answered, or a lower bound if too few were simulated."""
    if option.response_ms is None:
        return "very late"
    reaches = round(option.replications * (1 - probability), 6) >= 1
    return duration(option.response_ms) if reaches else f"over {duration(option.response_ms)}"


def elections(per_day: float) -> str:
    return f"{per_day:,.0f}" if per_day >= 10 or per_day < 0.05 else f"{per_day:.1f}"


def verdict(option: Option) -> str:
    return f"misses {option.reason}" if option.verdict == "misses" else option.verdict


def downtime_basis(plan: Plan, option: Option) -> str:
    """The clause that follows a downtime."""
    if option.in_stalls > option.unavailability / 2:
        return ", mostly in stalls like those observed"
    assumed = any(name.endswith("mttf") for name in plan.assumed.get("availability", ()))
    return ", at assumed failure rates" if assumed else ""


def outlook(plan: Plan) -> str:
    option = plan.options[plan.effects_on]
    text = (
        f"{share(plan.probability)} are answered within {response(option, plan.probability)}, and "
        f"a usual write takes {duration(option.write_ms)}. It is down for "
        f"{downtime(option.unavailability)} a year{downtime_basis(plan, option)}"
    )
    if plan.knows_stalls:
        low, high = map(elections, option.needless_elections_interval)
        needless = elections(option.needless_elections_per_day)
        text += f", and has {needless} needless elections a day ({low} to {high})"
    return f"{text}."
