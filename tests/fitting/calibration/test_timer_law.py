"""A fit learns the election timer from runs whose elections were drawn from a known law."""

from dataclasses import replace

import numpy as np
import pytest

from raftlab_fitting.comparison.forecasts import forecast
from raftlab_fitting.forecast.limits import limit_of
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_model.calibrated.cluster import Failures
from raftlab_model.calibrated.predictions import predict_election
from raftlab_records.formats.manifest import Rule
from raftlab_records.formats.parameters import assumed
from tests.fitting.calibration.recording import Recording

RNG = np.random.default_rng


def afresh(rng, survivors):
    return rng.uniform(150, 300, survivors).min()


def in_ticks(rng, survivors):
    return (150 + 30 * rng.integers(0, 5, survivors) - rng.uniform(0, 30, survivors)).min()


def periodic_with_a_lease(rng, survivors):
    checks = rng.uniform(150, 300, (survivors, 30)).cumsum(axis=1) - 4000
    return np.sort(np.where(checks >= 150, checks, np.inf).min(axis=1))[survivors // 2]


def unheard_of(rng, survivors):
    return (600 + rng.exponential(400, survivors)).min()


def recorded(path, law, count=120, raft="own", **setup):
    """Links of 0.1 ms, so that an election is little more than its timers."""
    links = [[0.1] * 3] * 3
    recording = Recording(path / "run", raft=raft, delay_ms=links, tick_ms=0.0, **setup).writes(
        [1.0] * 50
    )
    rng = RNG(1)
    for number in range(count):
        at, took = 5000.0 * (number + 1), law(rng, 2)
        recording.role(at + took, "r2", "candidate", number + 2)
        recording.role(at + took + 0.2, "r2", "leader", number + 2)
        phases = {"detect": 3000.0, "restart": 100.0, "election": took + 0.2, "outage": took + 7}
        recording.failure(at, kind="hardware", by="timer", **phases)
    recording.record.scenarios[0].down_for_ms = 3000
    return recording


def profile_of(calibration, raft="own"):
    return ParameterFile.of(calibration.parameters).calibrated(raft).cluster.raft_profile


@pytest.mark.parametrize(
    ("law", "name"),
    [(afresh, ""), (in_ticks, "counts_ticks"), (periodic_with_a_lease, "checks_periodically")],
)
def test_a_known_law_is_recognised(tmp_path, law, name):
    found = recorded(tmp_path, law).fit()
    profile = profile_of(found)
    assert found.timers["own"].name == name
    assert (profile.counts_ticks, profile.checks_periodically, profile.timeout_law) == (
        name == "counts_ticks",
        name == "checks_periodically",
        (),
    )
    assert not {"counts_ticks", "checks_periodically"} & {*profile.undetermined}
    # Only under a periodic timer does a lease change how long an election takes.
    assert ("leader_lease" in profile.undetermined) == (name != "checks_periodically")


def test_a_known_law_is_kept_where_elections_are_a_little_slow(tmp_path):
    slow = recorded(tmp_path, lambda *draw: periodic_with_a_lease(*draw) + 30, count=200)
    assert slow.fit().timers["own"].name == "checks_periodically"


def test_a_starved_host_refutes_no_law(tmp_path):
    recording = recorded(tmp_path, unheard_of)
    assert "checks_periodically" not in profile_of(recording.fit()).undetermined
    recording.record.flags.append("The host was starved of CPU during hardware:leader.")
    found = recording.fit()
    assert "checks_periodically" in profile_of(found).undetermined
    file = ParameterFile.of(found.parameters)
    question = replace(Question.of(file.calibrated("own").cluster, file), failures=Failures())
    assert forecast(question)["calibrated"].distribution.quantile([0.5])[0] > 600


def test_an_unknown_law_is_measured_and_predicts_more_replicas_but_no_other_timeout(tmp_path):
    file = ParameterFile.of(recorded(tmp_path, unheard_of).fit().parameters)
    known = file.calibrated("own")
    five = replace(known.cluster, replicas=5, delay_ms=0.1)
    expected = 600 - 100 * np.log([0.5, 0.1])
    assert predict_election(five, {}).quantile([0.5, 0.9]) == pytest.approx(expected, rel=0.05)
    question = replace(Question.of(five, file), failures=Failures())
    assert limit_of(question) is None
    longer = replace(question, cluster=replace(five, election_ms=(200.0, 400.0)))
    assert "fits no known rule" in limit_of(longer).reason


def test_too_few_elections_determine_no_timer(tmp_path):
    found = recorded(tmp_path, periodic_with_a_lease, count=14).fit()
    assert {"counts_ticks", "checks_periodically"} <= {*profile_of(found).undetermined}


def test_a_description_vouches_for_its_timer_unless_the_fit_is_blind(tmp_path):
    recording = recorded(tmp_path, periodic_with_a_lease, raft="pysyncobj")
    assert not profile_of(recording.fit(), "pysyncobj").checks_periodically
    blind = profile_of(recording.fit(blind=True), "pysyncobj")
    assert blind.checks_periodically
    assert not blind.waits_for_a_peer


def test_an_experiment_overrules_a_description_only_where_it_contradicts_it(tmp_path):
    recording = recorded(tmp_path, afresh, count=3, raft="etcd", profile={"pre_vote": True})
    recording.record.rules = [
        Rule(name="pre_vote", value=True, evidence="As described."),
        Rule(name="check_quorum", value=False, evidence="Not as described."),
        Rule(name="leader_lease", value=None, evidence="Unclear."),
    ]
    file = ParameterFile.of(recording.fit().parameters)
    cluster = file.calibrated("etcd").cluster
    without = replace(cluster.raft_profile, pre_vote=False, check_quorum=True)
    profile = Question.of(replace(cluster, profile=without), file).cluster.raft_profile
    assert (profile.pre_vote, profile.check_quorum, profile.leader_lease) == (False, False, True)


def test_a_rule_that_the_user_states_is_no_longer_open(tmp_path):
    tables = recorded(tmp_path, afresh, count=3).fit().parameters
    tables["calibrated.own.profile"]["check_quorum"] = assumed(True, unit="")
    file = ParameterFile.of(tables)
    cluster = file.calibrated("own").cluster
    stated = replace(cluster, profile=replace(cluster.raft_profile, pre_vote=True, undetermined=()))
    profile = Question.of(stated, file).cluster.raft_profile
    assert (profile.pre_vote, profile.check_quorum) == (True, True)
    assert "leader_lease" in profile.undetermined
    assert not {"pre_vote", "check_quorum"} & {*profile.undetermined}
