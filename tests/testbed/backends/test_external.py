"""An etcd cluster that raftlab did not start, behind TLS with client certificates."""

import contextlib
import os
import shutil
import subprocess
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest

from raftlab_records import RaftlabError
from raftlab_records.formats.rows import Link, Repair
from raftlab_testbed.common.ports import PortReservations
from raftlab_testbed.drivers.base import NoAnswerError, NotAppliedError
from raftlab_testbed.drivers.etcd import connection_to
from tests.support import raftlab, require, wait_until
from tests.testbed.experiments import await_writes, measure, running, write_experiment

pytestmark = pytest.mark.slow

CLUSTER = {"backend": "external", "election_timeout": "200ms..400ms", "heartbeat": "40ms"}


@pytest.fixture(scope="module")
def theirs(tmp_path_factory):
    require(shutil.which("etcd") and shutil.which("openssl"), "apt install etcd-server openssl")
    folder = tmp_path_factory.mktemp("etcd")
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /O=test"
    names = "-addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    subprocess.run(
        ["openssl", *request.split(), *names.split()], cwd=folder, check=True, capture_output=True
    )
    tls = {"ca_file": "cert.pem", "cert_file": "cert.pem", "key_file": "key.pem"}
    tls = {key: str(folder / file) for key, file in tls.items()}
    with contextlib.ExitStack() as stack:
        reservations = PortReservations()
        stack.callback(reservations.release)
        ports = {f"r{n}": reservations.reserve("127.0.0.1", ["peer", "client"]) for n in (1, 2, 3)}
        peers = {name: f"http://127.0.0.1:{port['peer']}" for name, port in ports.items()}
        urls = {name: f"https://127.0.0.1:{port['client']}" for name, port in ports.items()}
        for name in ports:
            flags = {
                "name": name,
                "listen-peer-urls": peers[name],
                "initial-advertise-peer-urls": peers[name],
                "listen-client-urls": urls[name],
                "advertise-client-urls": urls[name],
                "initial-cluster": ",".join(f"{peer}={url}" for peer, url in peers.items()),
                "cert-file": "cert.pem",
                "key-file": "key.pem",
                "trusted-ca-file": "cert.pem",
                "client-cert-auth": "true",
                "heartbeat-interval": 40,
                "election-timeout": 200,
            }
            command = ["etcd", *(f"--{flag}={value}" for flag, value in flags.items())]
            member = stack.enter_context(
                subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)
            )
            stack.callback(member.kill)
            (folder / f"{name}.pid").write_text(str(member.pid))

        def under(prefix, name="r1"):
            return contextlib.closing(
                connection_to(f"{urls[name]}?{urlencode(tls | {'prefix': prefix})}")
            )

        def takes_a_write(name):
            with (
                contextlib.suppress(NoAnswerError, NotAppliedError),
                under("theirs/", name) as etcd,
            ):
                return etcd.write(1, "precious", 1)

        wait_until(lambda: all(map(takes_a_write, urls)), "etcd")
        yield SimpleNamespace(
            folder=folder, table={"endpoints": list(urls.values()), **tls}, under=under
        )


def assert_as_it_was(theirs):
    with theirs.under("theirs/") as etcd:
        assert list(etcd.history(5)) == [1]
    with theirs.under("raftlab/") as etcd:
        assert etcd.delete_all(5) == 0


def test_it_is_measured_paused_by_the_users_command_and_left_as_it_was(tmp_path, theirs):
    def signal(name):
        return ["sh", "-c", f'kill -{name} $(cat "$0")', str(theirs.folder / "{replica}.pid")]

    table = theirs.table | {
        "commands": {"pause": {"inject": signal("STOP"), "repair": signal("CONT")}}
    }
    faults = [{"kind": "pause", "target": "leader", "down_for": "1500ms"}]
    run = measure(tmp_path, cluster=CLUSTER, workload={"writes": 30}, faults=faults, external=table)
    assert run.manifest.verdict == "valid"
    (repair,) = run.rows(Repair)
    assert (repair.role, repair.censored) == ("leader", False)
    assert repair.election_ms > 100
    assert {link.source for link in run.rows(Link)} == {"client"}
    assert_as_it_was(theirs)


def test_clean_removes_the_keys_of_a_killed_run(tmp_path, theirs):
    file = write_experiment(
        tmp_path, cluster=CLUSTER, workload={"writes": 10**6}, external=theirs.table
    )
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    with running(file, tmp_path / "run", env=environment) as runner:
        await_writes(runner, tmp_path / "run")
    assert "etcd keys under raftlab/" in raftlab("clean", env=environment).stdout
    assert_as_it_was(theirs)


@pytest.mark.parametrize("left_out", [("ca_file",), ("cert_file", "key_file")])
def test_a_missing_certificate_is_named(tmp_path, theirs, left_out):
    table = {key: value for key, value in theirs.table.items() if key not in left_out}
    with pytest.raises(RaftlabError, match=r"Check external\.ca_file"):
        measure(tmp_path, cluster=CLUSTER, external=table)


def test_every_member_must_be_listed_once(tmp_path, theirs):
    first, second, _ = theirs.table["endpoints"]
    with pytest.raises(RaftlabError, match="each of the 3 voting members"):
        measure(
            tmp_path, cluster=CLUSTER, external=theirs.table | {"endpoints": [first, second, first]}
        )
