"""A cluster with etcd's user authentication, and a user whose role covers only raftlab's prefix."""

import base64
import contextlib
import http.server
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from raftlab_records import RaftlabError
from raftlab_records.formats.rows import Repair, Write
from raftlab_testbed.backends.external.diagnosis import explained_connection
from raftlab_testbed.drivers.etcd.gateway import Address
from tests.support import raftlab, wait_until
from tests.testbed.etcd_lab import CLUSTER, certificate, etcd_cluster, under
from tests.testbed.experiments import await_writes, measure, running, write_experiment

pytestmark = pytest.mark.slow

PASSWORD = "sesame-4711"
LOGIN = {"user": "lab", "password_env": "LAB_PASSWORD"}


@pytest.fixture(scope="module")
def theirs(tmp_path_factory):
    with etcd_cluster(tmp_path_factory.mktemp("etcd"), tls="serverAuth,clientAuth") as etcd:
        etcd.enable_auth("lab", PASSWORD)
        yield etcd


def logins(etcd):
    return etcd.metric('grpc_server_started_total{grpc_method="Authenticate"')


def test_a_password_from_a_file_serves_many_clients_with_few_logins(tmp_path, theirs):
    (tmp_path / "password").write_text(f"{PASSWORD}\n")
    table = theirs.table | {"user": "lab", "password_file": str(tmp_path / "password")}
    workload = {"writes": 100, "clients": 20, "entry": "any", "timeout": "5s"}
    before = logins(theirs)
    run = measure(tmp_path, cluster=CLUSTER, workload=workload, external=table)
    assert run.manifest.verdict == "valid"
    assert logins(theirs) - before == 6  # the runner and the client's host, at each member
    theirs.assert_as_it_was()


def test_the_password_is_stored_nowhere_and_clean_works_with_it(tmp_path, theirs):
    file = write_experiment(
        tmp_path, cluster=CLUSTER, workload={"writes": 10**6}, external=theirs.table | LOGIN
    )
    without = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment = without | {"LAB_PASSWORD": PASSWORD}
    with running(file, tmp_path / "run", env=environment) as runner:
        await_writes(runner, tmp_path / "run")
        commands = [child.cmdline() for child in psutil.Process(runner.pid).children(True)]
    assert commands
    assert list(tmp_path.glob("cache/raftlab/claims/*"))
    stored = str(commands) + "".join(p.read_text() for p in tmp_path.rglob("*") if p.is_file())
    assert PASSWORD not in stored
    assert base64.b64encode(PASSWORD.encode()).decode()[:12] not in stored
    refused = raftlab("clean", env=without, expect=1)
    assert "LAB_PASSWORD" in refused.stdout + refused.stderr
    assert "etcd keys under raftlab/" in raftlab("clean", env=environment).stdout
    theirs.assert_as_it_was()


def test_each_mistake_is_named_before_anything_is_written(tmp_path, theirs, monkeypatch):
    theirs.ask("auth/user/add", name="guest", password=PASSWORD)
    theirs.ask("auth/user/add", name="reader", password=PASSWORD)
    theirs.ask("auth/role/add", name="reader")
    theirs.ask("auth/role/grant", name="reader", perm={"permType": "READ", **under("raftlab/")})
    theirs.ask("auth/user/grant", user="reader", role="reader")
    monkeypatch.setenv("LAB_PASSWORD", PASSWORD)
    monkeypatch.setenv("WRONG", f"not {PASSWORD}")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    named = certificate(theirs.folder, "named", ca="ca", subject="/CN=lab")
    hints = [
        ({}, "Set external.user"),
        (LOGIN | {"password_env": "WRONG"}, "Check external.user and external.password_env"),
        (LOGIN | {"password_env": "UNSET"}, "set UNSET to the password of lab"),
        (LOGIN | {"user": "guest"}, "readwrite raftlab/"),
        (LOGIN | {"user": "reader"}, "readwrite raftlab/"),
        (LOGIN | named, "takes no client certificate that has a common name"),
    ]
    for keys, hint in hints:
        with pytest.raises(RaftlabError, match=hint) as caught:
            measure(tmp_path, cluster=CLUSTER, external=theirs.table | keys)
        assert PASSWORD not in str(caught.value)
        assert not list(tmp_path.iterdir())  # neither a run nor a claim


def test_the_role_in_the_manual_is_enough_for_this_version(tmp_path, theirs, monkeypatch):
    """RAFTLAB_TEST_ETCD can name one of the versions that need root."""
    monkeypatch.setenv("LAB_PASSWORD", PASSWORD)
    version = tuple(map(int, theirs.ask("maintenance/status")["version"].split(".")))
    root_only = {(3, 4): range(42, 46), (3, 5): range(28, 32), (3, 6): range(12)}
    experiment = {"cluster": CLUSTER, "workload": {"writes": 5}, "external": theirs.table | LOGIN}
    with contextlib.ExitStack() as stack:
        if version[2] in root_only.get(version[:2], ()):
            with pytest.raises(RaftlabError, match="etcdctl user grant-role lab root"):
                measure(tmp_path, **experiment)
            theirs.ask("auth/user/grant", user="lab", role="root")
            stack.callback(theirs.ask, "auth/user/revoke", name="lab", role="root")
        assert measure(tmp_path, **experiment).manifest.verdict == "valid"


@pytest.mark.parametrize("request_", ["version", "membership"])
def test_a_denied_status_names_the_role_root(request_):
    class Denying(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            body = b'{"code":7, "message":"etcdserver: permission denied"}'  # as 3.6.11 sends it
            self.send_response(403)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    with http.server.HTTPServer(("127.0.0.1", 0), Denying) as server, ThreadPoolExecutor(1) as pool:
        pool.submit(server.handle_request)
        address = Address(f"http://127.0.0.1:{server.server_port}", user="lab")
        hint = r"3\.6\.0 to 3\.6\.11 .* `etcdctl user grant-role lab root`"
        with pytest.raises(RaftlabError, match=hint), explained_connection(address) as etcd:
            getattr(etcd, request_)(10)


def test_a_token_that_a_restart_loses_is_replaced(tmp_path, theirs, monkeypatch):
    monkeypatch.setenv("LAB_PASSWORD", PASSWORD)
    kill = ["sh", "-c", 'kill -KILL $(cat "$0")', str(theirs.folder / "{replica}.pid")]
    commands = {"process": {"inject": kill, "repair": ["touch", str(tmp_path / "{replica}.up")]}}
    with ThreadPoolExecutor(1) as pool:
        measuring = pool.submit(
            measure,
            tmp_path,
            cluster=CLUSTER,
            workload={"writes": 10},
            faults=[{"kind": "process", "target": "leader"}],
            external=theirs.table | LOGIN | {"commands": commands},
        )
        wait_until(lambda: measuring.done() or list(tmp_path.glob("*.up")), "the repair")
        for asked in tmp_path.glob("*.up"):
            theirs.stop(asked.stem)
            theirs.start(asked.stem)
        run = measuring.result()
    assert run.manifest.verdict == "valid", run.cases[0].verdict_reason
    (repair,) = run.rows(Repair)
    assert (repair.role, repair.censored) == ("leader", False)
    theirs.assert_as_it_was()


def test_a_token_that_expires_is_replaced_without_a_failed_attempt(tmp_path, monkeypatch):
    monkeypatch.setenv("LAB_PASSWORD", PASSWORD)
    key = "ecparam -name prime256v1 -genkey -noout -out jwt.key"
    subprocess.run(["openssl", *key.split()], cwd=tmp_path, check=True)
    with etcd_cluster(tmp_path, auth_token="jwt,priv-key=jwt.key,sign-method=ES256,ttl=2s") as etcd:
        etcd.enable_auth("lab", PASSWORD)
        workload = {"writes": 100, "pacing": "constant", "rate": 20, "timeout": "5s"}
        run = measure(tmp_path, cluster=CLUSTER, workload=workload, external=etcd.table | LOGIN)
        assert run.manifest.verdict == "valid"
        assert logins(etcd) > 6
        assert {write.outcome for write in run.rows(Write)} == {"ok"}
        # A busy machine can cause an election, which is the only excuse for a second attempt.
        retried = [write for write in run.rows(Write) if write.attempts > 1]
        assert not retried or "disturbed by elections" in " ".join(run.cases[0].flags), retried
        etcd.assert_as_it_was()
