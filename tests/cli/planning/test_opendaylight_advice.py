"""For OpenDaylight, `plan` recommends only what a real cluster was seen to bear."""

import json
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from raftlab.main import app
from raftlab_fitting import plan
from raftlab_fitting.planning.timers import Tuning, usual_timers, why_not_advised
from raftlab_model.calibrated.cluster import Cluster
from raftlab_records.systems.description import profile_of
from raftlab_testbed.runner.campaign import load_campaign
from tests.support import ROOT

STOCK = Tuning(10_000, 10_100, 500)
QUICK_DETECTOR = {"heartbeat_interval": "100ms", "acceptable_heartbeat_pause": "400ms"}


def cluster(**driver):
    return Cluster(raft="opendaylight", profile=profile_of("opendaylight", driver))


def planned(deadline_ms, **settings):
    settings |= {"probability": 0.5, "replicas": [3]}
    return plan(None, raft="opendaylight", deadline_ms=deadline_ms, **settings)


def test_a_deadline_that_only_a_quick_detector_could_meet_gets_no_recommendation():
    found = planned(2000)
    assert found.recommended is None
    assert not any("failure-detector" in option.settings for option in found.options)


def test_a_deadline_under_the_stock_timeout_gets_the_settings_that_were_run():
    found = planned(8000)
    assert [option.election_timeout_ms[0] for option in found.options] == [3000, 10_000]
    chosen = found.options[found.recommended]
    assert [line for line in chosen.settings.splitlines() if not line.startswith("#")] == [
        "shard-heartbeat-interval-in-millis = 500",
        "shard-election-timeout-factor = 6",
    ]
    (run,) = load_campaign(ROOT / "examples/opendaylight/quick.toml").points
    assert chosen.election_timeout_ms == (run.timers.election_min_ms, run.timers.election_max_ms)
    assert (chosen.heartbeat_ms, chosen.driver_options) == (run.timers.heartbeat_ms, run.options)


def test_a_timeout_that_was_never_run_is_predicted_and_not_recommended():
    found = planned(9000, election_timeouts_ms=[(500, 600)])
    (option,) = found.options
    assert 3500 < option.response_ms < 9000
    assert (found.recommended, option.verdict) == (None, "cannot tell")
    assert "were tried" in option.reason


@pytest.mark.parametrize(
    ("driver", "timers", "reason"),
    [
        ({"failure_detector": QUICK_DETECTOR}, STOCK, "end every member"),
        ({}, replace(STOCK, detector=tuple(QUICK_DETECTOR.items())), "end every member"),
        ({"failure_detector": {"threshold": 2}}, STOCK, "end every member"),
        (
            {"failure_detector": {"heartbeat_interval": "4s", "acceptable_heartbeat_pause": "1s"}},
            STOCK,
            "end every member",
        ),
        ({"candidate_divisor": 4}, STOCK, "candidate_divisor"),
        ({}, Tuning(1000, 1100, 500), "were tried"),
        ({}, Tuning(3000, 3100, 1500), "were tried"),
        ({}, Tuning(5000, 5100, 500), "were tried"),
        ({}, Tuning(10_000, 10_100, 5000), "were tried"),
        ({}, Tuning(10_000, 10_100, 100), "were tried"),
        ({}, Tuning(45_000, 45_100, 500), "were tried"),
    ],
)
def test_what_was_not_seen_to_be_safe_is_not_advised(driver, timers, reason):
    assert reason in why_not_advised(cluster(**driver), timers)


@pytest.mark.parametrize("detector", [{}, QUICK_DETECTOR, {"acceptable_heartbeat_pause": "9s"}])
def test_the_ladder_is_advised_and_never_loses_patience(detector):
    own = cluster(failure_detector=detector)
    patience_ms = max(own.raft_profile.detector_ms, cluster().raft_profile.detector_ms)
    for timers in usual_timers(own):
        assert why_not_advised(own, timers) == ""
        assert timers.set_in(own).raft_profile.detector_ms == patience_ms


def test_other_systems_may_be_advised_any_timers():
    assert why_not_advised(Cluster(raft="etcd"), Tuning(50, 100, 5)) == ""


def test_a_file_with_a_quick_detector_is_told_to_restore_the_stock_one(tmp_path):
    (tmp_path / "own.toml").write_text(
        '[cluster]\nraft = "opendaylight"\nelection_timeout = "10s..10.1s"\n'
        '[driver.failure_detector]\nacceptable_heartbeat_pause = "400ms"\n'
    )
    goal = ["--deadline", "15s", "--probability", "0.5", "--replicas", "3"]
    out = tmp_path / "plan"
    command = ["plan", str(tmp_path / "own.toml"), *goal, "--out", str(out), "--json"]
    found = json.loads(CliRunner().invoke(app, command).stdout)
    assert found["recommended"] is not None
    assert "acceptable-heartbeat-pause = 3s" in (out / "settings.txt").read_text()
    (point,) = load_campaign(out / "chosen.toml").points
    assert profile_of("opendaylight", point.options) == profile_of("opendaylight")
