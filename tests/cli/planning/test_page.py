"""plan.html, in Chromium."""

import json

import pytest
import tomli_w

from raftlab.summary import plans
from raftlab_fitting.planning.results import Plan
from tests.cli.browser import opened
from tests.support import raftlab

pytestmark = pytest.mark.slow

HOSTILE = "</script><b>x</b><img src=x onerror=alert(1)>"
ZONES = {"a": {"b": "4ms", HOSTILE: "9ms"}, "b": {HOSTILE: "7ms"}}
STALLS = {"kind": "disk", "schedule": "poisson", "mttf": "1h", "duration": "1s", "down_for": "0.7s"}


@pytest.fixture(scope="module")
def plan_for(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plan")
    experiment = {"cluster": {"raft": "etcd"}, "network": {"matrix": ZONES}, "faults": [STALLS]}
    (folder / "e.toml").write_text(tomli_w.dumps(experiment | {"driver": {"pre_vote": True}}))

    def plan_for(deadline_ms, probability, out="other"):
        flags = ["--replicas", 3, "--election-timeout", "250ms,500ms,1s", "--out", out, "--json"]
        flags += ["--deadline", f"{deadline_ms}ms", "--probability", probability]
        done = raftlab("plan", "e.toml", *flags, cwd=folder)
        return Plan(**json.loads(done.stdout)), folder / out / "plan.html"

    return plan_for


@pytest.fixture(scope="module")
def tab(plan_for, tmp_path_factory):
    with opened(plan_for(1200, 0.9, "first")[1], tmp_path_factory.mktemp("chromium")) as tab:
        yield tab


def move(tab, control, value):
    event = "change" if control == "probability" else "input"
    script = f"e => {{ e.value = {value}; e.dispatchEvent(new Event('{event}')) }}"
    tab.value(f"({script})(document.getElementById('{control}'))")
    return tab.value("document.getElementById('choice').textContent")


def test_it_draws_a_point_for_each_timer_and_placement_with_no_request(tab):
    assert (tab.requests(), tab.errors()) == (["forwarded.html"], [])
    count = "document.querySelectorAll('#{} .scatterlayer .point').length"
    assert [tab.value(count.format(chart)) for chart in ("timers", "placements")] == [3, 10]
    x, y = tab.value("(t => [t.x, t.y])(document.getElementById('timers').data[0])")
    assert x == sorted(x) and y[0] > 10 > 1 > y[2]


@pytest.mark.parametrize(
    ("deadline_ms", "probability", "timeout"),
    [(1200, 0.9, "500 ms"), (3000, 0.9, "1 s"), (600, 0.9, "250 ms"), (1600, 0.5, "1 s")],
)
def test_moving_the_goal_chooses_as_the_command_does(
    tab, plan_for, deadline_ms, probability, timeout
):
    move(tab, "deadline", deadline_ms)
    shown = move(tab, "probability", probability)
    assert shown == plans.headline(plan_for(deadline_ms, probability)[0])
    assert f"election timeout {timeout}" in shown
    assert tab.errors() == []


def test_the_slider_reaches_from_no_option_to_the_calmest(tab):
    move(tab, "probability", 0.9)
    assert move(tab, "slider", 0) == "No option is shown to meet the goals."
    assert "election timeout 1 s" in move(tab, "slider", 1000)


def test_a_zones_name_stays_text(tab):
    labels = tab.value("[...document.querySelectorAll('.ytick text')].map(t => t.textContent)")
    assert f"{HOSTILE} 3" in labels
    assert tab.value("document.querySelectorAll('b, [onerror]').length") == 0
