import json

import pytest

from raftlab_fitting import plan
from raftlab_records import InputError
from tests.support import raftlab, require

PARAMETERS = """
[calibrated.pysyncobj]
write_cost = ["1ms", "3ms"]
vote_cost = "2ms"
process_restart = "500ms"
"""
USUAL, SHORT = (150.0, 300.0), (50.0, 100.0)
QUICK = {"probability": 0.9, "replicas": [3], "election_timeouts_ms": [USUAL]}


@pytest.fixture
def file(tmp_path):
    (tmp_path / "p.toml").write_text(PARAMETERS)
    return tmp_path / "p.toml"


@pytest.mark.slow
def test_the_smallest_option_that_meets_both_goals_is_marked(file):
    found = plan(
        file,
        deadline_ms=200,
        probability=0.9,
        availability=0.99999,
        replicas=[3, 5],
        election_timeouts_ms=[USUAL, SHORT, (15.0, 30.0)],
    )
    reasons = {(o.replicas, o.election_timeout_ms): o.reason for o in found.options if o.watchdog}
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
    assert all(words in " ".join(found.warnings) for words in ("beyond what", "assumed hardware"))


@pytest.mark.slow
@pytest.mark.parametrize("raft", ["pysyncobj", "etcd"])
def test_only_etcds_downtime_is_said_to_lack_deposed_leaders(file, raft):
    file.write_text(PARAMETERS.replace("pysyncobj", raft))
    found = plan(file, deadline_ms=20, scenario="steady", **QUICK)
    assert ("deposes a healthy leader" in " ".join(found.warnings)) == (raft == "etcd")


@pytest.mark.slow
def test_the_command_says_when_no_option_meets_the_goals(file):
    options = ["--deadline", "100ms", "--replicas", "3", "--election-timeout", "150ms..300ms"]
    done = raftlab("plan", "--params", file, *options, "--probability", "0.9")
    assert "No option meets the goals" in done.stdout
    assert "misses deadline" in done.stdout


@pytest.mark.slow
def test_dask_gives_the_same_plan(file):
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
    assert here.recommended is not None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probability": 99.9}, "a fraction"),
        ({"availability": 1}, "below one"),
        ({"scenario": "proces:leader"}, "Did you mean 'process'"),
        ({"scenario": "process:leadr"}, "Did you mean 'leader'"),
        ({"scenario": "burst:bundle:4"}, "1 to 3 replicas can fail"),
        ({"replicas": [2]}, "3 to 31 replicas"),
        ({"raft": "etcd"}, "not calibrated on etcd"),
    ],
)
def test_bad_goals_and_scenarios_are_refused(file, options, message):
    with pytest.raises(InputError, match=message):
        plan(file, deadline_ms=400, **QUICK | options)
