"""Writes plan.html: the plans for several goals, of which a radio button shows one.

The page has no script, so it can show nothing but what was planned here.
"""

from collections.abc import Sequence
from pathlib import Path

from raftlab.report.plan_charts import bar_charts
from raftlab.report.rendering import write_html
from raftlab.summary import names, plans
from raftlab_fitting.planning.results import Plan

PAGE = "plan.html"


def write_page(asked: Plan, nearby: Sequence[Plan], path: Path) -> None:
    offered = [asked, *nearby]
    write_html(
        path,
        "plan.html",
        offered=offered,
        numbers={(plan.deadline_ms, plan.probability): n for n, plan in enumerate(offered)},
        deadlines=sorted({plan.deadline_ms for plan in offered}),
        probabilities=sorted({plan.probability for plan in offered}),
        bar_charts=bar_charts,
        names=names,
        plans=plans,
    )
