"""Writes plan.html: one page that needs no network, on which the goal can be moved."""

from importlib import metadata
from pathlib import Path
from typing import Any

from raftlab import wording
from raftlab.report.rendering import write_html
from raftlab.summary import plans
from raftlab_fitting.planning.results import Option, Plan
from raftlab_records.durations import YEAR

PAGE = "plan.html"


def write_page(plan: Plan, path: Path) -> None:
    # Read as a file, since importing plotly takes longer than a plan.
    script = metadata.distribution("plotly").locate_file("plotly/package_data/plotly.min.js")
    data = {
        "deadline_ms": plan.deadline_ms,
        "probability": plan.probability,
        "marked": plan.effects_on,
        "knows_stalls": plan.knows_stalls,
        "options": [_option(plan, option) for option in plan.options],
    }
    plotly = Path(str(script)).read_text(encoding="utf-8")
    write_html(path, "plan.html", plan=plan, data=data, plotly=plotly, plans=plans)


def _option(plan: Plan, option: Option) -> dict[str, Any]:
    return {
        "rank": option.rank,
        "down": plans.down(plan, option),
        "down_ends": wording.downtime_ends(option.unavailability_interval),
        "described": plans.described(option),
        "layout": plans.layout(option) + plans.switches(option),
        "timeout_ms": option.election_timeout_ms[0],
        "times": [each.model_dump() for each in option.response_times],
        "meets_other_goals": option.meets_other_goals,
        "verdict": plans.verdict(option),
        "write_ms": option.write_ms,
        "down_ms": (option.unavailability or 0) * YEAR,
        "elections": option.needless_elections_per_day,
        "elections_interval": option.needless_elections_interval,
        "settings": "" if plan.recommended is None else option.settings,
    }
