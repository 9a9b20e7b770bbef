"""`raftlab observe --prometheus` against a real Prometheus."""

import json
import os
import time

import pytest

from tests.fitting.observation.made_history import SYNCS_A_STEP, MadeHistory
from tests.prometheus_lab import backfill, prometheus
from tests.support import raftlab
from tests.testbed.etcd_lab import certificate

pytestmark = pytest.mark.slow

# bcrypt of "hunter2", at the lowest cost
PASSWORD = "$2b$04$I9a3vwspqDPPtKabRB9.Me.VTBdc.izTCtQwyqBjJA5pvlJQQVn7."


@pytest.fixture(scope="module")
def observe(tmp_path_factory):
    """Its Prometheus wants TLS and a login, has a path prefix, and gives few samples at once."""
    folder, end_s = tmp_path_factory.mktemp("prometheus"), int(time.time()) - 60
    ours = MadeHistory(
        end_s,
        600,
        step_s=60,
        stalls=[(0, 100, 2.5), *((2, at, 0.7) for at in range(5, 600, 10))],
        changes=[(1, 100)],
        restarts=[(2, 302)],
    )
    backfill(folder, [*ours.series(), *MadeHistory(end_s, 20, job="events").series()])
    ca = certificate(folder, "ca")["cert_file"]
    web = {
        "tls_server_config": certificate(folder, "server", ca="ca"),
        "basic_auth_users": {"me": PASSWORD},
    }
    flags = ["--query.max-samples=8000", "--web.route-prefix=/p"]
    with prometheus(folder, *flags, web=web) as url:

        def observe(*more, path="/p/graph?g0.expr=up", password="hunter2", expect=0):
            login = ["--ca-file", ca, "--user", "me", "--password-env", "SECRET"]
            arguments = ["observe", "--prometheus", url + path, *login, *more]
            return raftlab(*arguments, env=os.environ | {"SECRET": password}, expect=expect)

        yield observe


def test_a_history_is_read_whole_in_as_many_pieces_as_the_server_needs(observe):
    result = json.loads(observe("--match", "job=etcd", "--for", "1d", "--json").stdout)
    members = result["members"]
    assert [member["stall_count"] for member in members] == [1, 0, 60]
    assert [member["syncs"] - member["stall_count"] for member in members] == [
        599 * SYNCS_A_STEP
    ] * 3
    assert [member["restarts"] for member in members] == [0, 0, 1]
    assert (result["leader_changes"], result["causes"]["disk"]) == (1, 1)
    assert result["watched_ms"] == 599 * 60_000
    assert result["round_trips_ms"][0] == pytest.approx([0, 3.4, 3.4], rel=0.02)
    assert "Prometheus has only 9.98h of the last 24h." in result["notes"]


@pytest.mark.parametrize(
    ("flags", "options", "message"),
    [
        ([], {"expect": 2}, "different clusters"),
        (["--match", "job=etcd-typo"], {"expect": 2}, 'with job="etcd-typo" in the last'),
        (["--match", 'job=~"("'], {"expect": 1}, "refused the query"),
        ([], {"password": "wrong", "expect": 1}, "refused access"),
        ([], {"path": "", "expect": 1}, "path prefix"),
    ],
)
def test_a_mistake_is_named(observe, flags, options, message):
    assert message in " ".join(observe("--for", "1h", *flags, **options).stderr.split())
