"""What `plan` chooses, from Python."""

import json
from itertools import pairwise

import pytest

from raftlab_fitting import plan
from raftlab_fitting.planning.timers import runnable, usual_timers
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.components import COMPONENTS
from raftlab_records import InputError
from raftlab_records.durations import DAY
from raftlab_records.formats.observed import Observed, ObservedMember, Stalls, observed_tables
from raftlab_testbed.drivers import base
from raftlab_testbed.drivers.registry import driver_reference, load_driver
from tests.support import raftlab, require

PARAMETERS = """
[calibrated.pysyncobj]
write_cost = ["1ms", "3ms"]
vote_cost = "2ms"
process_restart = "500ms"
"""
PARAMETERS += "".join(f'{name} = "0ms"\n' for name in COMPONENTS if name not in PARAMETERS)
USUAL, SHORT = (150.0, 300.0), (50.0, 100.0)
QUICK = {"probability": 0.9, "replicas": [3], "election_timeouts_ms": [USUAL]}


@pytest.fixture
def file(tmp_path):
    (tmp_path / "p.toml").write_text(PARAMETERS)
    return tmp_path / "p.toml"


def observed(*bins, timeout_ms=None):
    stalls = Stalls("disk", sum(count for *_, count in bins), DAY, bins)
    members = tuple(ObservedMember(name, stalls=(stalls,)) for name in "abc")
    return observed_tables(Observed("etcd", members, pre_vote=True, election_timeout_ms=timeout_ms))


def test_the_noise_of_simulated_stalls_is_no_effect_of_a_parameter():
    stalls = observed((200, 400, 900), (400, 800, 90), (2000, 4000, 9))
    found = plan(stalls, deadline_ms=9000, probability=0.9, replicas=[3])
    option = found.options[found.effects_on]
    assert option.in_stalls > option.unavailability / 2
    effects = {effect.parameter: effect.downtime for effect in found.effects}
    assert [effects[name] for name in ("search_cost", "request_cost", "vote_cost")] == [0, 0, 0]


def chosen_timeout_ms(found):
    return found.options[found.recommended].election_timeout_ms[0]


def test_the_smallest_option_that_meets_both_goals_is_marked(file):
    found = plan(
        file,
        deadline_ms=200,
        probability=0.9,
        availability=0.99999,
        replicas=[3, 5],
        election_timeouts_ms=[USUAL, SHORT, (15.0, 30.0)],
    )
    reasons = {(o.replicas, o.election_timeout_ms): o.reason for o in found.options}
    assert reasons[3, SHORT] == "availability"
    assert reasons[5, USUAL] == "deadline"
    assert "elections without a failure" in reasons[5, (15, 30)]
    best = found.options[found.recommended]
    assert (best.replicas, best.election_timeout_ms) == (5, SHORT)
    assert best.beyond_measured == ["replicas", "timers"]
    effects = {effect.parameter: effect for effect in found.effects}
    assert effects["election_timeout"].response > 0.3
    assert effects["hardware_mttf"].downtime < -0.2
    assert (effects["poll"].response, effects["poll"].downtime) == (0, 0)
    assert list(effects).index("election_timeout") < list(effects).index("poll")
    assert "assumed values for the time between a host's" in " ".join(found.warnings)


def test_with_no_run_the_default_timers_stay_and_so_does_the_watchdog():
    found = plan(None, raft="etcd", deadline_ms=10_000, probability=0.9, replicas=[3])
    assert chosen_timeout_ms(found) == 1000
    assert all(option.watchdog for option in found.options)
    assert "measured elsewhere" in " ".join(found.notes)
    assert "below etcd's default" not in " ".join(found.warnings)
    assert (
        "--election-timeout=1000 --heartbeat-interval=100"
        in found.options[found.recommended].settings
    )


def test_it_goes_below_the_default_only_as_far_as_it_must_and_says_so():
    found = plan(None, raft="etcd", deadline_ms=1000, probability=0.9, replicas=[3])
    assert chosen_timeout_ms(found) == 500
    assert "below etcd's default of 1s, and nothing is known" in " ".join(found.warnings)
    assert "The next longer timeout, 750ms, misses the goals." in found.reasons


def test_the_best_timer_lies_between_too_short_and_too_long():
    stalls = observed((500, 1000, 200), (1000, 1300, 60))
    found = plan(stalls, deadline_ms=6000, probability=0.9, replicas=[3])
    assert chosen_timeout_ms(found) == 1000
    by_timeout = {option.election_timeout_ms[0]: option for option in found.options}
    # After each crash of a leader, two a week, stalls cause elections until both followers have
    # drawn a timeout of 1.4 s or more. That has a chance of 0.6 squared. They do so too after a
    # longer stall than any seen, of which three days of watching leave one in six days.
    assert by_timeout[1000].needless_elections_per_day == pytest.approx(
        (2 / 7 + 1 / 6) * (1 / 0.36 - 1), rel=0.25
    )
    assert by_timeout[5000].reason == "deadline"
    elections = [by_timeout[ms].needless_elections_per_day for ms in (250, 750, 1500)]
    assert all(more > 2 * fewer + 1 for more, fewer in pairwise(elections))
    assert elections[0] == pytest.approx(260, rel=0.15)  # each stall of the leader
    assert "below" not in " ".join(found.warnings)


def test_a_limit_on_elections_can_leave_no_option():
    goals = {"deadline_ms": 600, "probability": 0.9, "replicas": [3]}
    stalls = observed((500, 1000, 200))
    assert "needless elections a day with these" in " ".join(plan(stalls, **goals).warnings)
    limited = plan(stalls, max_elections=5, **goals)
    assert limited.recommended is None
    assert {"elections", "deadline"} <= {option.reason for option in limited.options}


@pytest.mark.parametrize(
    ("parameters", "limit", "reason"),
    [
        (None, 100, "nothing is known of its stalls"),
        (observed(), 0.1, "its stalls were not watched for long enough"),
        (observed(), 10, ""),
    ],
)
def test_a_limit_on_elections_takes_evidence(parameters, limit, reason):
    settings = QUICK | {"election_timeouts_ms": [(1000, 2000)]}
    found = plan(parameters, raft="etcd", deadline_ms=9000, max_elections=limit, **settings)
    assert found.options[0].reason == reason


def test_observed_timers_that_do_well_are_left_alone():
    found = plan(observed(timeout_ms=700), deadline_ms=9000, probability=0.9, replicas=[3])
    assert chosen_timeout_ms(found) == 700
    assert "The timers are your own, and there is no need to change them." in found.reasons


@pytest.mark.parametrize("raft", ["pysyncobj", "etcd", "ovsdb", "opendaylight", "karaf"])
def test_each_driver_runs_the_timers_that_are_offered_as_they_are(raft):
    cluster, driver = Cluster(raft=raft), load_driver(driver_reference(raft))
    odd = [runnable(cluster, ms) for ms in (66.67, 67, 125, 333.3, 1999, 7777)]
    for timers in [*usual_timers(cluster), *odd]:
        asked = base.Timers(timers.low, timers.high, timers.heartbeat)
        run = driver.timers(asked, timers.driver_options)
        assert (run.election_min_ms, run.election_max_ms, run.heartbeat_ms) == (
            timers.low,
            timers.high,
            timers.heartbeat,
        )


def test_a_timeout_that_cannot_be_run_gives_way_to_the_nearest():
    settings = QUICK | {"election_timeouts_ms": [(66.67, 133.34)]}
    found = plan(None, raft="etcd", deadline_ms=900, **settings)
    assert (found.options[0].election_timeout_ms, found.options[0].heartbeat_ms) == ((70, 140), 7)
    assert "etcd cannot run a timeout of 66.67ms, so 70ms takes its place." in found.notes


@pytest.mark.slow
def test_dask_and_threads_give_the_same_plan(file):
    try:
        import distributed
    except ImportError:
        require(False, "pip install 'raftlab[dask]'")
    options = ["--deadline", "20ms", "--replicas", "3", "--election-timeout", "150ms..300ms"]
    options += ["--probability", "0.9", "--scenario", "steady", "--json"]
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", protocol="tcp", dashboard_address=None
    ) as cluster:
        done = raftlab("plan", "--params", file, *options, "--scheduler", cluster.scheduler_address)
    here = plan(file, deadline_ms=20, scenario="steady", **QUICK)
    assert json.loads(done.stdout) == here.model_dump(mode="json")
    assert plan(file, deadline_ms=20, scenario="steady", workers=3, **QUICK) == here
    assert here.recommended is not None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probability": 99.9}, "a fraction"),
        ({"availability": 1}, "below one"),
        ({"max_elections": 0}, "above zero"),
        ({"scenario": "proces:leader"}, "Did you mean 'process'"),
        ({"scenario": "process:leadr"}, "Did you mean 'leader'"),
        ({"scenario": "hardware:zone"}, "needs a network.matrix with zones"),
        ({"scenario": "burst:bundle:4"}, "1 to 3 replicas can fail"),
        ({"replicas": [2]}, "3 to 31 replicas"),
        ({"replicas": []}, "at least one size"),
        ({"raft": "etcd"}, "not on etcd"),
    ],
)
def test_bad_goals_and_scenarios_are_refused(file, options, message):
    with pytest.raises(InputError, match=message):
        plan(file, deadline_ms=400, **QUICK | options)
