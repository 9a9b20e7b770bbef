"""The charts of a plan's page: tables with bars, so that no label overlaps at any width."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from raftlab import wording
from raftlab.summary import plans
from raftlab_fitting.planning.results import Option, Plan

_SETTINGS = "election_timeout_ms", "heartbeat_ms", "watchdog", "turns_on_pre_vote"
_MOST_ROWS = 12
_LONGEST_BAR = 2  # deadlines. A far longer wait would leave the others no room


@dataclass(frozen=True)
class Bar:
    text: str
    share: float | None  # of the column's width
    goal: float | None  # where its line stands, likewise
    is_cut: bool  # it would be longer than the column


@dataclass(frozen=True)
class Row:
    name: str
    label: str  # such as "as it is now"
    verdict: str
    meets: bool
    is_marked: bool
    bars: list[Bar]


@dataclass(frozen=True)
class BarChart:
    title: str
    caption: str
    header: list[str]
    rows: list[Row]


@dataclass(frozen=True)
class _Column:
    header: str
    value: Callable[[Option], float | None]
    text: Callable[[Option], str]
    goal: float | None = None
    longest: float = float("inf")

    def bar(self, option: Option, among: Sequence[Option]) -> Bar:
        most = min(max(self.goal or 0, *(self.value(each) or 0 for each in among)), self.longest)
        value = self.value(option)
        share = None if value is None else min(1, value / most)
        return Bar(self.text(option), share, self.goal and self.goal / most, (value or 0) > most)


def bar_charts(plan: Plan) -> list[BarChart]:
    """A chart with a single option or no figure is left out."""
    marked, labels = plan.marked, plans.labels(plan)
    retimed, others = [], []
    for index, option in enumerate(plan.options):
        is_here = (option.replicas, option.placement) == (marked.replicas, marked.placement)
        is_so_timed = all(getattr(option, key) == getattr(marked, key) for key in _SETTINGS)
        if is_here and (index in labels or plans.switches(option) == plans.switches(marked)):
            retimed.append(index)
        if is_so_timed or (index in labels and not is_here):
            others.append(index)

    def placed(option: Option) -> str:
        is_retimed = option.election_timeout_ms != marked.election_timeout_ms
        return plans.layout(option) + f", timeout {plans.timeout(option)}" * is_retimed

    response = _Column(
        f"{plans.share(plan.probability)} answered within",
        lambda option: option.response_ms,
        lambda option: plans.response(option, plan.probability),
        plan.deadline_ms,
        _LONGEST_BAR * plan.deadline_ms,
    )
    elections = _Column(
        "Needless elections a day",
        lambda option: option.needless_elections_per_day,
        lambda option: plans.elections(option.needless_elections_per_day),
        plan.max_elections,
    )
    write = _Column("A usual write", lambda o: o.write_ms, lambda o: wording.duration(o.write_ms))
    downtime = _Column(
        "Down a year",
        lambda option: option.unavailability,
        lambda option: wording.downtime_ends(option.unavailability_interval),
        plan.availability and 1 - plan.availability,
    )
    timers = f"For {plans.layout(marked)}. A shorter timeout fails over sooner"
    timers += ", but lets more stalls cause an election." if plan.knows_stalls else "."
    clusters = f"With an election timeout of {plans.timeout(marked)}, unless another is named."
    charts = (
        ("Timeouts", timers, retimed, plans.timeout, [response, *[elections] * plan.knows_stalls]),
        (
            "Placements" if marked.placement else "Sizes",
            clusters,
            others,
            placed,
            [write, downtime],
        ),
    )
    return list(filter(None, (_chart(plan, *chart) for chart in charts)))


def _chart(
    plan: Plan,
    title: str,
    caption: str,
    indexes: list[int],
    name: Callable[[Option], str],
    columns: list[_Column],
) -> BarChart | None:
    labels = plans.labels(plan)
    preferred = sorted(indexes, key=lambda index: (index not in labels, plan.options[index].rank))
    shown = {index: plan.options[index] for index in sorted(preferred[:_MOST_ROWS])}
    options = list(shown.values())
    columns = [column for column in columns if any(map(column.value, options))]
    if len(shown) < 2 or not columns:
        return None
    rows = [
        Row(
            name(option) + plans.switches(option),
            labels.get(index, ""),
            plans.verdict(option),
            option.verdict == "meets",
            index == plan.effects_on,
            [column.bar(option, options) for column in columns],
        )
        for index, option in shown.items()
    ]
    caption += " A dashed line is the goal." * any(column.goal for column in columns)
    caption += " A bar that fades goes on." * any(bar.is_cut for row in rows for bar in row.bars)
    return BarChart(title, caption, [column.header for column in columns], rows)
