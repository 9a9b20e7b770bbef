"""The experiments of `raftlab identify`, which never see a profile, against systems' sources."""

import pytest

from raftlab_records.formats.manifest import Manifest
from raftlab_records.formats.run import Run
from raftlab_records.systems.description import profile_of
from raftlab_records.systems.timers import Timers
from raftlab_testbed.faults.rules import Outcome, _confirmed, hand_over_in
from raftlab_testbed.runner.identify import identification, record_rules
from tests.testbed.experiments import write_experiment


@pytest.mark.slow
@pytest.mark.parametrize(
    ("raft", "options"),
    [("etcd", {"pre_vote": True}), ("etcd", {"pre_vote": False}), ("ovsdb", {}), ("pysyncobj", {})],
)
def test_a_systems_rules_are_found_blind(tmp_path, request, held_syncs, raft, options):
    if raft != "pysyncobj":
        request.getfixturevalue(raft)
    file = write_experiment(tmp_path, cluster={"raft": raft}, driver=options)
    campaign = identification(str(file), 1, 400.0)
    (point,) = (each for each in campaign.points if not each.settings.workload.sweep)
    case = point.new_case("rules")
    run = Run(
        tmp_path, Manifest(name="", started="", seed=0, experiment=campaign.source, cases=[case])
    )
    record_rules(run, point, lambda *_: None)

    profile = profile_of(raft, options | {"version": point.driver.version()})
    assert len(case.rules) == 7
    assert [rule for rule in case.rules if rule.value != getattr(profile, rule.name)] == []


@pytest.mark.parametrize(
    ("values", "found"),
    [
        ([True, True], True),
        ([True, False, False, False], False),
        ([True, False, True, False], None),
        ([False, None, None, None], None),
    ],
)
def test_tries_that_differ_determine_nothing(values, found):
    first, *others = (Outcome(value, "It was seen.") for value in values)
    assert _confirmed(first, iter(others).__next__).value is found


@pytest.mark.parametrize(("elected_ms", "found"), [(35, True), (77, None), (125, False)])
def test_a_slow_hand_over_is_not_taken_for_a_timer(elected_ms, found):
    assert hand_over_in(elected_ms, Timers(150, 300, 15)).value is found
