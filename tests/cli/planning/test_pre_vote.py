"""`plan` proposes pre-vote where it helps, and otherwise leaves it alone."""

import pytest

from tests.cli.planning.asking import answer, etcd_file, marked

pytestmark = pytest.mark.usefixtures("no_effects")

GOAL = ["--replicas", 3, "--election-timeout", "1s", "--probability", 0.9]
CUT = [{"kind": "partition", "down_for": "5s"}]


def test_it_is_turned_on_where_a_returning_follower_would_depose_the_leader(tmp_path):
    file = etcd_file(tmp_path, driver={"pre_vote": False}, faults=CUT)
    goal = [*GOAL, "--scenario", "partition:follower", "--deadline", "500ms"]
    plan = answer("plan", file, *goal, "--out", tmp_path / "plan")
    assert [(o["turns_on_pre_vote"], o["verdict"]) for o in plan["options"]] == [
        (False, "misses"),
        (True, "meets"),
    ]
    assert "--pre-vote=true" in (tmp_path / "plan/settings.txt").read_text()
    assert "pre_vote = true" in (tmp_path / "plan/chosen.toml").read_text()
    assert "It turns pre-vote on: without it, these timers miss the goals." in plan["reasons"]


@pytest.mark.parametrize(("driver", "options"), [({"pre_vote": False}, 2), ({}, 1)])
def test_the_settings_leave_it_alone_where_the_goals_do_not_need_it(tmp_path, driver, options):
    plan = answer("plan", etcd_file(tmp_path, driver=driver), *GOAL, "--deadline", "9s")
    assert len(plan["options"]) == options and "pre-vote" not in marked(plan)["settings"]
    assert ("Consider --pre-vote=true" in " ".join(plan["reasons"])) == (options == 2)
