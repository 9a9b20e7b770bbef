import pytest

from raftlab_records import InputError
from raftlab_testbed.runner.campaign import load_campaign
from tests.testbed.experiments import measure


@pytest.mark.slow
@pytest.mark.parametrize("driver", [{}, {"pre_vote": True}])
def test_pre_vote_is_off_unless_asked_for_whatever_the_version(tmp_path, etcd, driver):
    run = measure(
        tmp_path,
        cluster={"raft": "etcd"},
        network={"delay": "1ms"},
        workload={"writes": 1},
        driver=driver,
    )
    logs = "".join(log.read_text() for log in run.path.glob("logs/*/*agent.log"))
    assert "became leader" in logs
    assert ("became pre-candidate" in logs) == bool(driver)


@pytest.mark.parametrize(
    ("driver", "message"),
    [({"prevote": True}, "Did you mean 'pre_vote'"), ({"pre_vote": "yes"}, "true or false")],
)
def test_a_wrong_option_is_named(driver, message):
    with pytest.raises(InputError, match=message):
        load_campaign({"cluster": {"raft": "etcd"}, "driver": driver})
