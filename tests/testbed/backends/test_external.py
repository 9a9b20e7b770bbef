"""An etcd cluster that raftlab did not start, behind TLS with client certificates."""

import contextlib
import os
import ssl
from urllib.parse import urlencode

import pytest
import requests

from raftlab_records import InputError, RaftlabError
from raftlab_records.formats.rows import Fault, Link, Repair
from raftlab_testbed.backends.external.cleanup import remove_leftovers
from raftlab_testbed.runner.campaign import load_campaign
from tests.support import free_port, raftlab, wait_until
from tests.testbed.etcd_lab import CLUSTER, certificate, etcd_cluster, has_flag
from tests.testbed.experiments import await_writes, measure, running, write_experiment

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def theirs(tmp_path_factory):
    with etcd_cluster(tmp_path_factory.mktemp("etcd"), tls="serverAuth,clientAuth") as etcd:
        yield etcd


def refusal(folder, table):
    with pytest.raises(RaftlabError) as caught:
        measure(folder, cluster=CLUSTER, workload={"writes": 1}, external=table)
    assert not (folder / "run").exists()
    return str(caught.value)


def rewritten(table, old, new):
    return table | {"endpoints": [url.replace(old, new) for url in table["endpoints"]]}


def signal(theirs, name):
    return ["sh", "-c", f'kill -{name} $(cat "$0")', str(theirs.folder / "{replica}.pid")]


def test_it_is_measured_paused_by_the_users_command_and_left_as_it_was(tmp_path, theirs):
    pause = {"inject": signal(theirs, "STOP"), "repair": signal(theirs, "CONT")}
    table = theirs.table | {"commands": {"pause": pause}}
    faults = [{"kind": "pause", "target": "leader", "down_for": "2500ms"}]
    run = measure(tmp_path, cluster=CLUSTER, workload={"writes": 30}, faults=faults, external=table)
    assert run.manifest.verdict == "valid"
    (repair,) = run.rows(Repair)
    assert (repair.role, repair.censored) == ("leader", False)
    (fault,) = run.rows(Fault)
    assert repair.election_ms + fault.error_ms > 100
    assert {link.source for link in run.rows(Link)} == {"client"}
    theirs.assert_as_it_was()


def test_the_users_commands_can_hit_all_members(tmp_path, theirs):
    pause = {"inject": signal(theirs, "STOP"), "repair": signal(theirs, "CONT")}
    table = theirs.table | {"commands": {"pause": pause}}
    faults = [{"kind": "pause", "target": "all"}]
    run = measure(tmp_path, cluster=CLUSTER, workload={"writes": 5}, faults=faults, external=table)
    assert run.manifest.verdict == "valid"
    assert sorted(repair.replica for repair in run.rows(Repair)) == ["r1", "r2", "r3"]
    assert min(repair.outage_ms for repair in run.rows(Repair)) > 500


def test_clean_removes_the_keys_of_a_killed_run(tmp_path, theirs):
    file = write_experiment(
        tmp_path, cluster=CLUSTER, workload={"writes": 10**6}, external=theirs.table
    )
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    with running(file, tmp_path / "run", env=environment) as runner:
        await_writes(runner, tmp_path / "run")
    assert "etcd keys under raftlab/" in raftlab("clean", env=environment).stdout
    theirs.assert_as_it_was()


def test_clean_deletes_in_batches_through_the_first_member_that_answers(theirs):
    prefix = "raftlab/0123456789ab/"
    theirs.put_many([f"{prefix}case/{number}" for number in range(1000)], "value")
    files = {key: theirs.table[key] for key in ("ca_file", "cert_file", "key_file")}
    members = [f"https://127.0.0.1:{free_port()}", *theirs.urls.values()]
    note = {"etcd": [f"{url}?{urlencode({'prefix': prefix, **files})}" for url in members]}
    before = theirs.revision()
    assert remove_leftovers("0123456789ab", note) == [f"1000 etcd keys under {prefix}"]
    assert theirs.revision() - before >= 5
    theirs.assert_as_it_was()


def test_clean_repairs_the_member_that_a_killed_run_had_broken_and_only_that(tmp_path, theirs):
    log = tmp_path / "commands"

    def signal(name):
        script = f'kill -{name} $(cat "$0") && echo {name} >> "$1"'
        return ["sh", "-c", script, str(theirs.folder / "{replica}.pid"), str(log)]

    commands = {"pause": {"inject": signal("STOP"), "repair": signal("CONT")}}
    faults = [
        {"kind": "pause", "target": "r1", "down_for": "100ms"},
        {"kind": "pause", "target": "r2", "down_for": "1h", "recovery_timeout": "2h"},
    ]
    table = theirs.table | {"commands": commands}
    file = write_experiment(
        tmp_path, cluster=CLUSTER, workload={"writes": 5}, faults=faults, external=table
    )
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    with running(file, tmp_path / "run", env=environment):
        wait_until(lambda: log.exists() and len(log.read_text().split()) == 3, "the second pause")
    assert "the pause fault of r2" in raftlab("clean", env=environment).stdout
    assert log.read_text().split() == ["STOP", "CONT"] * 2
    theirs.assert_as_it_was()


@pytest.mark.parametrize(("writes", "value_bytes", "batches"), [(1000, 16, 5), (100, 60_000, 6)])
def test_keys_are_deleted_in_small_batches(tmp_path, theirs, writes, value_bytes, batches):
    before = theirs.revision()
    workload = {"writes": writes, "value_bytes": value_bytes, "clients": 4, "timeout": "5s"}
    run = measure(tmp_path, cluster=CLUSTER, workload=workload, external=theirs.table)
    assert run.manifest.verdict == "valid"
    # Each write, each of the two markers and each deletion makes one revision.
    assert theirs.revision() - before - writes - 2 >= batches
    theirs.assert_as_it_was()


def test_every_member_must_be_listed_once(tmp_path, theirs):
    first, second, _ = theirs.table["endpoints"]
    table = theirs.table | {"endpoints": [first, second, first]}
    assert "each of the 3 voting members" in refusal(tmp_path, table)


def test_a_ca_from_plain_openssl_is_trusted_under_python_3_13(tmp_path, theirs, monkeypatch):
    def strict(create=ssl.create_default_context, **options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    run = measure(tmp_path, cluster=CLUSTER, workload={"writes": 1}, external=theirs.table)
    assert run.manifest.verdict == "valid"


def test_each_tls_mistake_blames_its_own_setting(tmp_path, theirs):
    def without(*keys):
        return {key: value for key, value in theirs.table.items() if key not in keys}

    stranger = certificate(tmp_path, "stranger")
    nobody = [f"https://127.0.0.1:{free_port()}"] * 3
    hints = [
        (without("ca_file"), "Check external.ca_file:"),
        (theirs.table | {"ca_file": stranger["cert_file"]}, "Check external.ca_file:"),
        (theirs.table | {"ca_file": stranger["key_file"]}, "external.ca_file: cannot read"),
        (without("cert_file", "key_file"), "wants a client certificate"),
        (theirs.table | stranger, "Check external.cert_file:"),
        (theirs.table | {"key_file": stranger["key_file"]}, "a certificate and its own key"),
        (rewritten(theirs.table, "127.0.0.1", "localhost"), "a name that its certificate lists"),
        (rewritten(theirs.table, "https", "http"), "write it with https://"),
        (theirs.table | {"endpoints": nobody}, "that the member runs"),
    ]
    for table, hint in hints:
        said = refusal(tmp_path, table)
        assert hint in said
        assert ("ca_file" in said) == ("ca_file" in hint), said


def test_a_server_certificate_that_breaks_the_gateway_is_named(tmp_path):
    def serves(etcd, name):
        with contextlib.suppress(requests.RequestException):
            return etcd.session.get(f"{etcd.urls[name]}/version", timeout=5).ok

    with etcd_cluster(tmp_path, tls="serverAuth", ready=serves) as etcd:
        assert "needs the key usage clientAuth" in refusal(tmp_path, etcd.table)


@pytest.mark.parametrize("tls", [None, "serverAuth,clientAuth"], ids=["plain", "tls"])
def test_a_port_that_serves_only_grpc_is_named(tmp_path, tls):
    if not has_flag("--listen-client-http-urls"):
        pytest.skip("set RAFTLAB_TEST_ETCD to an etcd that has --listen-client-http-urls")
    with etcd_cluster(tmp_path, tls=tls, split_ports=True) as etcd:
        table = etcd.table | {"endpoints": list(etcd.grpc_urls.values())}
        assert "--listen-client-http-urls" in refusal(tmp_path, table)
        if not tls:
            assert "with http://" in refusal(tmp_path, rewritten(etcd.table, "http", "https"))


@pytest.mark.parametrize(
    ("external", "driver", "message"),
    [
        ({"user": "lab"}, {}, "either password_env or password_file"),
        ({"password_env": "SECRET"}, {}, "needs a user"),
        ({"user": "lab", "password_env": "open sesame"}, {}, "not its value"),
        ({"user": "lab", "password_file": "absent"}, {}, "password_file: there is no file"),
        ({"endpoints": ["http://:sesame@127.0.0.1:1"] * 3}, {}, "takes no login"),
        ({"key_file": "key.pem"}, {}, "key_file needs cert_file"),
        ({}, {"binary": "etcd"}, "driver.binary: raftlab does not start"),
    ],
)
def test_a_wrong_setting_is_named_and_no_password_is_repeated(external, driver, message):
    table = {"endpoints": ["http://127.0.0.1:1"] * 3} | external
    with pytest.raises(InputError, match=message) as caught:
        load_campaign({"cluster": CLUSTER, "external": table, "driver": driver})
    assert "sesame" not in str(caught.value)
