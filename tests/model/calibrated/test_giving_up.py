"""A client that does not retry, or not for long."""

import pytest

from raftlab_model.calibrated import Failures
from raftlab_model.calibrated.predictions import predict_trials
from tests.model.calibrated.scripts import cluster_with


def trials(target="leader", **client):
    failures = Failures(target=target, down_for_ms=5000)
    return predict_trials(cluster_with(**client), {}, failures, replications=300).trials


@pytest.mark.parametrize(("target", "lost"), [("leader", True), ("follower", False)])
def test_without_retries_a_write_is_lost_with_its_leader(target, lost):
    assert set(trials(target, retry=False)["given_up"]) == {lost}
    assert not trials(target)["given_up"].any()


def test_a_write_is_given_up_if_its_last_attempt_would_start_too_late():
    found = trials(give_up_ms=220)
    # That attempt takes a round trip of 10 ms.
    assert (found["given_up"] == (found["worst_write"] - 10 >= 220)).all()
    assert 0.2 < found["given_up"].mean() < 0.8
