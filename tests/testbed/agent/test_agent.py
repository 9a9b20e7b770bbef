import json
import sys
from contextlib import closing

import psutil
import pytest

from raftlab_testbed.drivers.base import PASSWORD_VARIABLE, TOKEN_VARIABLE
from raftlab_testbed.drivers.json_http import JsonHttp
from tests.support import wait_until
from tests.testbed.experiments import alive, live_cluster

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("agents")
    with live_cluster(
        folder,
        cluster={"election_timeout": "2s..3s"},  # writes go to the leader once, so it must stay
        network={"delay": "1ms"},
        watchdog={"enabled": False},
    ) as started:
        started.folder = folder
        yield started


def descendants():
    return alive(psutil.Process().children(recursive=True))  # earlier tests may have left zombies


def agent_process(cluster, name):
    port = cluster.hosts[name].ports["client"]
    children = descendants()
    return next(p for p in children if any(c.laddr.port == port for c in p.net_connections("tcp")))


def ask(cluster, name, path, body=None, token=None):
    token = token or agent_process(cluster, name).environ()[TOKEN_VARIABLE]
    http = JsonHttp(cluster.hosts[name].address("client"), {"Authorization": f"Bearer {token}"})
    with closing(http):
        code, reply = http.exchange(path, body, 20)
    return code, json.loads(reply)


def test_a_write_at_one_replica_is_read_at_another_and_applied_once(cluster):
    leader = cluster.settle()
    assert ask(cluster, leader, "/write", {"id": 900, "key": "k", "value": "first"})[0] == 200
    assert ask(cluster, leader, "/write", {"id": 900, "key": "k", "value": "again"})[0] == 200
    cluster.settle()
    for name in cluster.point.replicas:
        term = ask(cluster, name, "/status")[1]["term"]
        assert ask(cluster, name, "/read?key=k") == (200, {"value": "first", "term": term})
        assert ask(cluster, name, "/history")[1]["ids"].count(900) == 1


def test_a_malformed_write_is_refused_and_harms_nothing(cluster):
    leader = cluster.settle()
    for body in (
        {"key": ["k"], "value": "v"},
        {"key": "k"},
        [1],
        {"key": "k", "value": "v", "id": {}},
    ):
        assert ask(cluster, leader, "/write", body)[0] == 400
    assert ask(cluster, leader, "/write", {"key": "fine", "value": "v"})[0] == 200


def test_a_client_that_asks_for_http_2_is_told_why_not(cluster):
    upgrade = {"Connection": "Upgrade", "Upgrade": "h2c"}
    with closing(JsonHttp(cluster.hosts["r1"].address("client"), upgrade)) as http:
        code, reply = http.exchange("/status", None, 20)
    assert (code, "Upgrade" in json.loads(reply)["error"]) == (400, True)


@pytest.mark.parametrize("path", ["/status", "/health", "/bundle/stop"])
def test_nothing_is_answered_without_the_token(cluster, path):
    assert ask(cluster, "r1", path, {} if "bundle" in path else None, token="wrong")[0] == 401
    assert ask(cluster, "r1", "/health")[0] == 200


def test_the_bundle_stops_and_starts_in_a_living_process_that_leaks_nothing(cluster):
    agent = agent_process(cluster, "r1")

    def pipes_and_files():
        return agent.num_fds() - len(agent.net_connections("all"))

    before = pipes_and_files()
    for _ in range(3):
        cluster.members["r1"].fail("bundle")
        assert ask(cluster, "r1", "/health")[0] == 503
        cluster.members["r1"].restart("bundle")
        assert ask(cluster, "r1", "/health")[0] == 200
    cluster.settle()
    assert agent.is_running()
    wait_until(lambda: pipes_and_files() <= before, "descriptors to be closed")


def test_everything_listens_on_loopback_and_no_secret_is_shown_or_stored(cluster):
    environment = agent_process(cluster, "r1").environ()
    secrets = [environment[TOKEN_VARIABLE], environment[PASSWORD_VARIABLE]]
    ours = [p for p in descendants() if "raftlab_" in str(p.cmdline())]
    assert {c.laddr.ip for process in ours for c in process.net_connections()} == {"127.0.0.1"}
    cluster.collect_logs()
    texts = [json.dumps(process.cmdline()) for process in ours]
    texts += [file.read_text() for file in cluster.folder.iterdir()]
    assert not [text for text in texts if any(secret in text for secret in secrets)]


@pytest.mark.skipif(sys.platform != "linux", reason="reads the memory map")
def test_the_agent_loads_no_numerical_stack(cluster):
    mapped = " ".join(region.path for region in agent_process(cluster, "r1").memory_maps())
    assert "cryptography" in mapped
    assert not any(name in mapped for name in ("numpy", "scipy", "pandas"))
