"""Rare stalls and rare failures get their weight, and an interval."""

import re
from pathlib import Path

import pytest

from raftlab import wording
from raftlab_records.durations import DAY, HOUR, MINUTE, YEAR
from raftlab_records.formats.observed import (
    Observed,
    ObservedMember,
    Stalls,
    observed_tables,
    with_stalls,
)
from raftlab_records.formats.parameters import measured, write_parameters
from tests.cli.planning.asking import answer, etcd_file, marked, printed
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("no_effects")

CASES = Path(__file__).parent / "cases"
THREE = ["--replicas", 3, "--delay", "1ms"]


def test_a_few_long_stalls_among_many_short_ones_cause_their_elections():
    goal = ["--deadline", "30s", "--election-timeout", "1500ms"]
    plan = answer("plan", "--params", CASES / "rare-stalls.toml", *THREE, *goal)
    option = next(each for each in plan["options"] if not each["turns_on_pre_vote"])
    # Of a leader's stalls, 8.2 a day are over 2 s, and 26 more between 1 and 2 s.
    assert 9 < option["needless_elections_per_day"] < 15
    low, high = option["needless_elections_interval"]
    assert 4 < low < 9 and 13 < high < 20


def test_the_stalls_of_an_open_bucket_keep_to_their_total():
    goal = ["--deadline", "60s", "--election-timeout", "5s"]
    option = marked(answer("plan", "--params", CASES / "open-bucket.toml", *THREE, *goal))
    # Each of 25 stalls over 8.192 s costs the client at least 5 s.
    assert 25 * 5000 / (20 * DAY) < option["in_stalls"] <= 3.743 * HOUR / (20 * DAY)


def test_the_timeouts_reach_as_far_as_the_stalls_and_the_deadline():
    def plan(deadline):
        goal = ["--raft", "ovsdb", "--deadline", deadline, "--max-elections", 1]
        return answer("plan", "--params", CASES / "long-stalls.toml", *THREE, *goal)

    found = plan("60s")
    assert 13_000 <= found["options"][found["recommended"]]["election_timeout_ms"][0] <= 29_000
    assert max(each["election_timeout_ms"][0] for each in plan("9s")["options"]) == 7500


@pytest.mark.parametrize(("timeout", "verdict"), [("250ms", "cannot tell"), ("2500ms", "meets")])
def test_a_log_says_nothing_of_stalls_that_are_too_short_for_it(tmp_path, timeout, verdict):
    logged = Stalls("disk", 2, 30 * DAY, ((1200, 1200, 2),), shortest_ms=1000)
    write_parameters(tmp_path / "p.toml", with_stalls({}, logged, raft="etcd"))
    goal = ["--params", tmp_path / "p.toml", *THREE, "--election-timeout", timeout]
    goal += ["--probability", 0.9]
    plan = answer("plan", *goal, "--deadline", "9s", "--max-elections", 1)
    assert marked(plan)["verdict"] == verdict
    assert (marked(plan)["needless_elections_per_day"] is None) == (verdict != "meets")
    assert ("raftlab observe" in plan["to_settle"]) == (verdict != "meets")
    for other in (["9s", "--availability", 0.99], ["50ms", "--scenario", "steady"]):
        option = marked(answer("plan", *goal, "--deadline", *other))
        assert (option["reason"], option["unavailability"]) == (
            "stalls under 1s could not be seen",
            None,
        )


@pytest.mark.parametrize("deadline_ms", [6800, 7000])
def test_a_choice_is_answered_within_its_deadline(tmp_path, deadline_ms):
    metrics = ROOT / "examples/data/etcd-metrics"
    printed("observe", metrics, "--election-timeout", "1s", "--out", tmp_path / "o.toml")
    goal = ["--replicas", 3, "--election-timeout", "2500ms", "--deadline", f"{deadline_ms}ms"]
    for option in answer("plan", "--params", tmp_path / "o.toml", *goal)["options"]:
        if option["verdict"] == "meets":
            assert option["response_ms"] <= deadline_ms and option["probability"] >= 0.999
        if option["verdict"] == "misses":
            assert option["response_ms"] > deadline_ms


def test_a_higher_quantile_has_a_higher_interval():
    for entry in answer("predict", ROOT / "examples/ovsdb.toml")["cases"]:
        for quantity, intervals in entry["intervals_ms"].items():
            lows, highs = zip(*intervals.values(), strict=True)
            assert list(lows) == sorted(lows)
            assert [end or 1e99 for end in highs] == sorted(end or 1e99 for end in highs)
            assert intervals["p99.9"][0] >= 0.999 * entry[quantity]["p50"]


def test_a_downtime_from_assumed_rates_is_shown_only_on_request(tmp_path):
    file = etcd_file(tmp_path)
    assert "a year" not in printed("predict", file)
    shown = printed("predict", file, "--downtime")
    assert re.search(r"down for \d\d min \(\d\d to \d\d min\) a year.*assumed failure rates", shown)
    (found,) = answer("predict", file)["long_run"]
    low, high = found["unavailability_interval"]
    assert low < found["unavailability"] < high < 1.1 * low


def test_two_logged_failures_give_a_wide_interval_and_no_assumed_rate(tmp_path):
    (log := tmp_path / "log.csv").write_text(
        "replica,kind,start,end\n"
        "a,hardware,2025-03-01T10:00:00Z,2025-03-01T14:00:00Z\n"
        "b,hardware,2025-09-01T10:00:00Z,2025-09-01T19:00:00Z\n"
    )
    parameters = tmp_path / "p.toml"
    printed("fit", log, "--replicas", 3, "--observed", "1year", "--out", parameters)
    text = printed("predict", etcd_file(tmp_path), "--params", parameters)
    assert re.search(r"down for \d0* \w+ \(", text) and "assumed failure rates" not in text
    (found,) = answer("predict", etcd_file(tmp_path), "--params", parameters)["long_run"]
    by_paper = answer("model", "availability", "--params", parameters)
    for each in (found, by_paper):
        low, high = each["unavailability_interval"]
        # The MTTF alone spans a factor of 30, and a lost majority goes with its square.
        assert low < each["unavailability"] < high and high > 100 * low
    text = printed("model", "availability", "--params", parameters)
    assert re.search(r"Unavailability \d\.\de-\d\d \(", text)


@pytest.mark.parametrize(
    ("minutes", "text"),
    [
        ((16.73, 16.41, 17.02), "17 min (16 to 18 min)"),
        ((16.73, 1.3, 700), "20 min (70 s to 20 h)"),
        ((16.73, 2.6, YEAR / MINUTE), "20 min (at least 2 min)"),
        ((YEAR / MINUTE,) * 3, "all"),
    ],
)
def test_a_downtime_has_the_digits_that_its_interval_supports(minutes, text):
    share, low, high = (each * MINUTE / YEAR for each in minutes)
    assert wording.downtime_range(share, (low, high)) == text


@pytest.mark.parametrize(
    ("changes", "restarts", "known"), [(3, 0, True), (60, 0, False), (60, 20, True)]
)
def test_leader_changes_that_the_disks_do_not_explain_overrule_the_model(
    tmp_path, changes, restarts, known
):
    calm = (Stalls("disk", 0, 9 * DAY, shortest_ms=128),)
    members = tuple(ObservedMember(name, stalls=calm, restarts=restarts) for name in "abc")
    observed = Observed("etcd", members, leader_changes=changes, watched_ms=9 * DAY)
    write_parameters(tmp_path / "p.toml", observed_tables(observed))
    goal = ["--election-timeout", "1s", "--deadline", "9s", "--probability", 0.9]
    option = marked(
        answer("plan", "--params", tmp_path / "p.toml", *THREE, *goal, "--max-elections", 1)
    )
    assert (option["verdict"] == "meets") == (option["unavailability"] is not None) == known
    assert ("more often than its stalls explain" in option["reason"]) != known


def test_a_quantile_beyond_the_calibrations_sample_has_no_upper_bound(tmp_path):
    write_parameters(
        tmp_path / "p.toml", {"calibrated.etcd": {"write_cost": measured((1.0, 3.0), 200)}}
    )
    (steady,) = answer("predict", etcd_file(tmp_path), "--params", tmp_path / "p.toml")["cases"]
    intervals = steady["intervals_ms"]["latency_ms"]
    assert [ends[1] is None for ends in intervals.values()] == [False, False, False, True]
