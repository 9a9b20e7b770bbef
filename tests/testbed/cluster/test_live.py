"""When a cluster counts as settled, so that the next trial may start."""

from dataclasses import asdict, replace
from types import SimpleNamespace

import pytest

from raftlab_testbed import Status
from raftlab_testbed.backends.base import Deployment
from raftlab_testbed.cluster.live import LiveCluster, NotSettledError
from raftlab_testbed.cluster.recorder import CaseRecorder
from raftlab_testbed.runner.campaign import load_campaign

FOLLOWER = Status("follower", term=2, has_leader=True, commit_index=9, applied_index=9)


def cluster_with(third, folder):
    statuses = {"r1": replace(FOLLOWER, role="leader"), "r2": FOLLOWER, "r3": third}
    client = SimpleNamespace(
        call=lambda _, **_keys: {name: asdict(s) for name, s in statuses.items()}
    )
    point = load_campaign({"cluster": {"ready_timeout": "1ms"}}).points[0]
    deployment = Deployment({"client": client}, None, external_members=dict.fromkeys(statuses))
    return LiveCluster(point, deployment, CaseRecorder("case", {}, folder), folder)


def test_it_has_settled_once_all_follow_the_leader(tmp_path):
    assert cluster_with(FOLLOWER, tmp_path).settle() == "r1"


@pytest.mark.parametrize(
    "change",
    [{"sees_all_members": False}, {"has_leader": False}, {"term": 1}, {"applied_index": 8}],
)
def test_one_replica_that_is_not_quite_back_holds_it_up(tmp_path, change):
    with pytest.raises(NotSettledError) as refusal:
        cluster_with(replace(FOLLOWER, **change), tmp_path).settle()
    assert (refusal.value.silent, refusal.value.lagging) == ([], ["r3"])
